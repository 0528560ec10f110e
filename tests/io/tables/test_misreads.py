"""Files that are easily read wrongly, each with its right value or the message of its cause."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import parquet

import pleass_dask as pleass

TWO = pd.DataFrame({"subject": [1, 2], "time": 0.0, "value": 1.0})
WRITERS = {"sav": pyreadstat.write_sav, "dta": pyreadstat.write_dta, "xpt": pyreadstat.write_xport}
JANUARY_2020 = 18_262


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def text(name, content):
    with open(name, "w") as file:
        file.write(content)
    return name


@pytest.mark.parametrize(
    ("kind", "style", "stored", "days"),
    [
        ("sav", "DTIME11", 36 * 3600, 1.5),
        ("sav", "TIME8", 36 * 3600, 1.5),
        ("sav", "MOYR8", 159_690 * 86_400, JANUARY_2020),
        ("xpt", "TIME8.", 36 * 3600, 1.5),
        ("xpt", "WORDDATE18.", 21_915, JANUARY_2020),
        ("xpt", "E8601DA10.", 21_915, JANUARY_2020),
        ("xpt", "DATEAMPM22.", 21_915.5 * 86_400, JANUARY_2020 + 0.5),
        ("xpt", "BEST12.", 21_915, 21_915),
        ("dta", "%tdnn/dd/CCYY", 21_915, JANUARY_2020),
        ("dta", "%tcDDmonCCYY_HH:MM", 21_915.5 * 86_400e3, JANUARY_2020 + 0.5),
        ("dta", "%tcHH:MM", 36 * 3600e3, 1.5),
        ("dta", "%tw", 60 * 52 + 1, JANUARY_2020 + 7),
    ],
)
def test_a_display_format_says_what_a_number_means(kind, style, stored, days):
    WRITERS[kind](TWO.assign(time=[stored, np.nan]), "t", variable_format={"time": style})
    np.testing.assert_array_equal(pleass.read_table("t").time, [days, np.nan])


def test_each_file_has_its_own_labels():
    for k, labels in enumerate([{0: "alive", 1: "dead"}, {0: "dead", 1: "alive"}, {2: "lost"}]):
        table = TWO.assign(subject=TWO.subject + 10 * k, fate=[0, 1] if k < 2 else 2)
        pyreadstat.write_dta(table, f"{k}.dta", variable_value_labels={"fate": labels})
    found = pleass.read_table(["0.dta", "1.dta"], response="fate")
    assert found.fate.values.tolist() == ["alive", "dead", "dead", "alive"]
    found = pleass.read_table(["0.dta", "2.dta"], response="fate")
    assert found.fate.attrs["pleass_labels"] == {"alive": "0", "dead": "1", "lost": "2"}


def test_sparks_far_dates_do_not_wrap_around():
    table = pa.table({"subject": [1], "time": [datetime.datetime(2620, 1, 1)], "value": [1]})
    parquet.write_table(table, "t.parquet", use_deprecated_int96_timestamps=True)
    assert (
        pleass.read_table("t.parquet").time.item()
        == (datetime.date(2620, 1, 1) - datetime.date(1970, 1, 1)).days
    )


@pytest.mark.parametrize("frames", [False, True])
def test_times_with_and_without_an_offset_do_not_mix(frames):
    def read(second, admitted):
        rows = f"1,2021-01-05 12:00:00+10:00,1\n1,2021-01-06 16:00:00{second},2\n"
        labs = text("labs", f"subject,time,value\n{rows}")
        people = text("people", f"subject,admitted\n1,2021-01-05 10:00:00{admitted}\n")
        options = {"time_origin": "admitted", "time_unit": "hours"}
        if frames:
            return pleass.from_dataframe(pd.read_csv(labs), subjects=pd.read_csv(people), **options)
        return pleass.read_table(labs, subjects=people, **options)

    np.testing.assert_allclose(read("+10:00", "+10:00").time, [2, 30])
    with pytest.raises(pleass.InputError, match=r"'time' have an offset.*'admitted' have none"):
        read("+10:00", "")
    with pytest.raises(pleass.InputError, match="16:00:00', with no offset"):
        read("", "Z")


@pytest.mark.parametrize(
    ("style", "wide"),
    [
        ("f.4080.{}.{}", "f.4080."),
        ("4080-{}.{}", "4080-"),
        ("p4080_i{}_a{}", "p4080_i"),
        ("n_4080_{}_{}", True),
    ],
)
def test_repeated_readings_share_their_visits_time(style, wide):
    header = ",".join(style.format(visit, reading) for visit in (0, 1) for reading in (0, 1))
    found = pleass.read_table(text("t", f"subject,{header}\n1,120,121,130,131\n"), wide=wide)
    assert found.time.values.tolist() == [0, 0, 1, 1]
    assert found.value.values.tolist() == [120, 121, 130, 131]


def test_what_may_be_readings_or_decimals_is_refused():
    with pytest.raises(pleass.InputError, match="several readings"):
        pleass.read_table(text("t", "subject,bp.1.1,bp.1.2,bp.2.1,bp.2.2\n1,1,2,3,4\n"), wide=True)
    found = pleass.read_table(text("t", "subject,h.0.0,h.0.5,h.1.0,h.1.5\n1,1,2,3,4\n"), wide=True)
    assert found.time.values.tolist() == [0, 0.5, 1, 1.5]


def test_ids_that_lost_their_zeros_in_one_table_are_noticed():
    def read(visited, listed):
        labs = text("labs", "subject,time,value\n" + "".join(f"{i},0,1\n" for i in visited))
        people = text("people", "subject,y\n" + "".join(f"{i},1\n" for i in listed))
        return pleass.read_table(labs, subjects=people, response="y")

    with pytest.raises(pleass.InputError, match="leading zeros, as in '0007' and '7'"):
        read(["0007", "1200"], ["7", "1200"])
    with pytest.warns(pleass.DataWarning, match="leading zeros"):
        read(["8", "1200"], ["0007", "1200"])
    assert read(["1200"], ["0007", "1200"]).rowsize.values.tolist() == [0, 1]


def test_categories_that_no_row_has_are_no_markers():
    tests = pd.Categorical(["t7", "t1"], [f"t{k}" for k in range(300)])
    TWO.assign(test=tests).to_parquet("t.parquet")
    TWO.assign(test=tests).to_feather("t.feather")
    for name in ("t.parquet", "t.feather"):
        assert pleass.read_table(name, marker="test").test.attrs["pleass_markers"] == ["t1", "t7"]


def test_one_workbook_holds_both_tables():
    def write(**sheets):
        with pd.ExcelWriter("b.xlsx") as book:
            for title, table in sheets.items():
                table.to_excel(book, sheet_name=title, index=False)

    people = pd.DataFrame({"subject": [1, 2], "y": [5, 6]})
    write(labs=TWO, people=people)
    for options in ({}, {"sheet": "labs"}):
        found = pleass.read_table("b.xlsx", subjects="b.xlsx", response="y", **options)
        assert found.y.values.tolist() == [5, 6]
    write(labs=TWO, people=people, old=people.assign(y=0))
    with pytest.raises(pleass.InputError, match=r"'people', 'old' all have.*--subjects-sheet"):
        pleass.read_table("b.xlsx", subjects="b.xlsx", response="y")
    assert pleass.read_table("b.xlsx", subjects_sheet="old", response="y").y.sum() == 0


def test_a_column_missing_from_the_subjects_names_that_table():
    people, roles = pd.DataFrame({"subject": [1, 2], "y": 1, "years": 5}), {"response": "y"}
    TWO.to_csv("labs.csv"), people.to_csv("people.csv", index=False)
    message = "no column 'age' in the table of subjects.* are 'subject', 'y', 'years', nor in"
    with pytest.raises(pleass.InputError, match=message):
        pleass.read_table("labs.csv", subjects="people.csv", covariates="age", **roles)
    with pytest.raises(pleass.InputError, match=message):
        pleass.from_dataframe(TWO, subjects=people, covariates="age", **roles)


def test_a_long_cell_within_the_limit_is_read():
    content = f'subject,time,value,note\n1,0,1,"{"x" * 200_000}"\n\n2,0,2,y\n'
    assert pleass.read_table(text("t", content)).value.values.tolist() == [1, 2]


def test_capped_ages_in_a_frame_are_no_categories():
    table = pd.DataFrame({"subject": range(4), "time": 0, "value": 1, "age": [40, 50, 60, "> 89"]})
    with pytest.raises(pleass.InputError, match="'age' holds numbers, but also the text '> 89'"):
        pleass.from_dataframe(table, covariates="age")
    for labels in (table.age.astype("category"), ["1", "2", "3a", ">3"]):
        assert pleass.from_dataframe(table.assign(age=labels), covariates="age").age.dtype == object


def test_the_categories_of_polars_are_read():
    table = pl.DataFrame(TWO.to_dict("list") | {"test": ["b", "a"], "sex": ["f", None]})
    table = table.cast({"test": pl.Categorical, "sex": pl.Enum(["m", "f"])})
    table.write_ipc("t.feather")
    roles = {"marker": "test", "covariates": "sex"}
    for found in (pleass.from_dataframe(table, **roles), pleass.read_table("t.feather", **roles)):
        assert (found.test.values.tolist(), found.sex.values.tolist()) == ([1, 0], ["f", ""])
