"""OMOP folders, with the gaps and quirks of real exports."""

import gc
import io
import warnings

import dask
import numpy as np
import pandas as pd
import pytest

import pleass_dask as pleass

TABLES = {
    "person": """person_id,gender_concept_id,year_of_birth,month_of_birth,day_of_birth,\
birth_datetime
1,8507,1950,1,1,1950-01-01 00:00:00
2,8532,1960,,,
3,0,1970,1,1,1900-01-01 00:00:00
4,8532,1980,1,1,
5,8507,1990,1,1,
""",
    "observation_period": """person_id,observation_period_start_date,observation_period_end_date
1,2010-01-01,2015-01-01
2,2010-01-01,2015-01-01
3,2010-01-01,2011-01-01
3,2013-01-01,2016-01-01
4,2010-01-01,2011-01-01
4,2013-01-01,2016-01-01
5,2013-01-01,2016-01-01
5,2010-01-01,2011-01-01
""",
    "death": """person_id,death_date,death_datetime
1,2015-01-01,2015-01-01 18:00:00
2,2015-01-02,
3,2014-01-01,
4,2012-01-01,
""",
    "measurement": """person_id,measurement_concept_id,measurement_date,measurement_datetime,\
value_as_number,value_as_concept_id,unit_concept_id,unit_source_value
1,11,2010-02-01,2010-02-01 06:00:00,90.5,0,8840,mg/dl
1,11,2010-03-01,,5.25,,0,mmol/L
2,12,2010-02-01,1970-01-01 00:00:00,80,,8840,MG/DL
2,0,2010-02-01,,1,,8840,mg/dl
3,13,2010-02-01,,,9191,,
""",
    "condition_occurrence": """person_id,condition_concept_id,condition_start_date,\
condition_start_datetime
3,21,2010-05-01,
4,0,2010-05-01,
""",
    "drug_exposure": "person_id,drug_concept_id,drug_exposure_start_date\n4,31,2010-05-01\n",
    "procedure_occurrence": "person_id,procedure_concept_id,procedure_date\n",
}
# As Athena writes it: with tabs, and quotes that are only text.
CONCEPTS = """concept_id\tconcept_name\tdomain_id
0\tNo matching concept\tMetadata
11\tGlucose\tMeasurement
12\tGlucose\tMeasurement
13\tCulture\tMeasurement
20\t"Unused\tDevice
21\tWound, 2" long\tCondition
22\t"Flu" like illness\tCondition
8840\tmilligram per deciliter\tUnit
9191\tPositive\tMeas Value
"""


def write(root, form="csv", without=()):
    for name, text in TABLES.items():
        header, _, body = text.partition("\n")
        if name in without:
            continue
        if form == "csv":
            (root / f"{name}.csv").write_text(text)
        elif form == "upper":
            (root / f"{name.upper()}.CSV").write_text(f"{header.upper()}\n{body}")
        else:
            frame = pd.read_csv(io.StringIO(text))
            for column in frame.filter(like="_date"):
                times = pd.to_datetime(frame[column])
                frame[column] = times if column.endswith("time") else times.dt.date
            (root / name).mkdir()
            for k in range(2):
                frame[k::2].to_parquet(root / name / f"part-{k}.parquet", index=False)
    return root


def dates(days):
    return pd.to_datetime(np.asarray(days), unit="D").strftime("%Y-%m-%d %H").tolist()


def markers(cohort):
    return np.array(cohort.concept.attrs["pleass_markers"])[cohort.concept.values].tolist()


@pytest.mark.parametrize(
    ("form", "size"), [("csv", 10**6), ("upper", 10**6), ("parts", 10**6), ("parts", 8), ("csv", 8)]
)
def test_every_form_gives_the_same_cohort(form, size, tmp_path):
    with dask.config.set({"pleass.partition-size": size}):
        cohort = pleass.read_omop(write(tmp_path, form))
    assert bool(cohort.time.chunks) == (size == 8)
    assert markers(cohort) == ["11 (8840)", "11 (mmol/L)", "12 (8840)", "13=9191", "21", "31"]
    assert len(cohort.concept.attrs["pleass_markers"]) == 6
    np.testing.assert_array_equal(cohort.value_as_number[:4], [90.5, 5.25, 80, np.nan])
    assert dates(cohort.time)[:3] == ["2010-02-01 06", "2010-03-01 00", "2010-02-01 00"]
    assert cohort.sex.values.tolist() == ["male", "female", "", "female", "male"]
    np.testing.assert_allclose(cohort.age, [60, 49.5, 40, 30, 20], atol=0.01)
    # On the last day; a day late; in a second period; between two periods; and alive.
    assert cohort.death_status.values.tolist() == [1, 0, 1, 0, 0]
    ends = ["2015-01-01 18", "2015-01-01 00", "2014-01-01 00", "2011-01-01 00", "2016-01-01 00"]
    assert dates(cohort.death) == ends


def test_concepts_of_one_name_stay_apart(tmp_path):
    (write(tmp_path) / "CONCEPT.csv").write_text(CONCEPTS)
    (tmp_path / "CONCEPT_CLASS.csv").write_text("concept_class_id\nx\n")
    assert markers(pleass.read_omop(tmp_path)) == [
        "Glucose [11] (milligram per deciliter)",
        "Glucose [11] (mmol/L)",
        "Glucose [12] (milligram per deciliter)",
        "Culture [13]=Positive",
        'Wound, 2" long [21]',
        "31",
    ]


def test_tables_may_be_absent(tmp_path):
    write(tmp_path, without=("measurement", "death", "person"))
    (tmp_path / "death.csv").touch()
    cohort = pleass.read_omop(tmp_path)
    assert markers(cohort) == ["21", "31"]
    assert cohort.death_status.values.tolist() == [0] * 5
    assert "age" not in cohort


def test_without_periods_the_last_row_is_the_last_contact(tmp_path):
    with pytest.warns(pleass.DataWarning, match="no observation periods"):
        cohort = pleass.read_omop(write(tmp_path, without=["observation_period"]))
    assert cohort.death_status.values.tolist()[:4] == [1] * 4


def test_a_row_with_no_date_is_in_no_window(tmp_path):
    (write(tmp_path) / "drug_exposure.csv").write_text(TABLES["drug_exposure"] + "4,32,\n")
    with pytest.warns(pleass.DataWarning, match="1 rows .* have no date"):
        assert "32" not in markers(pleass.read_omop(tmp_path))


def test_a_table_in_two_forms_is_refused(tmp_path):
    with pytest.raises(pleass.InputError, match="several forms"):
        pleass.read_omop(write(write(tmp_path), "parts"))


@pytest.mark.parametrize("encoding", [None, "cp1252"])
def test_files_are_closed(encoding, tmp_path, recwarn):
    write(tmp_path)
    warnings.simplefilter("always", ResourceWarning)
    pleass.read_omop(tmp_path, encoding=encoding)
    gc.collect()
    assert [str(w.message) for w in recwarn if str(tmp_path) in str(w.message)] == []
