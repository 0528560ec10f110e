"""MEDS folders, laid out as the standard's own tools write them."""

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from pyarrow import parquet

import pleass_dask as pleass

SCHEMA = pa.schema(
    {
        "subject_id": pa.int64(),
        "time": pa.timestamp("us"),
        "code": pa.string(),
        "numeric_value": pa.float32(),
        "text_value": pa.large_string(),
    }
)
SPLITS = {1: "train", 2: "train", 3: "tuning", 4: "held_out"}
ROWS = [
    (1, None, "HEIGHT", 170),
    (1, "1950-01-01", "MEDS_BIRTH", None),
    (1, "1950-01-01", "RACE//A", None),
    (1, "2010-01-01 08:00", "LAB//urea", 4.5),
    (1, "2012-01-01 08:00", "ICD//I10", None),
    (1, "2013-06-01 12:00", "MEDS_DEATH//hospital", None),
    (1, "2013-06-03 12:00", "MEDS_DEATH", None),
    (1, "2013-06-05 09:00", "BILL", None),
    (2, "1970-01-01", "MEDS_BIRTH//estimated", None),
    (2, "2010-01-01 08:00", "LAB//urea", 5.5),
    (2, "2011-01-01 08:00", "LAB//urea", 6.5),
    (3, "2010-03-01 08:00", "ICD//I10", None),
    (4, "1980-01-01", "MEDS_BIRTH", None),
    (4, "2010-01-01 08:00", "ONLY_HELD_OUT", None),
]


def write(root, in_folders=True, with_table=True):
    rows = pd.DataFrame(ROWS, columns=SCHEMA.names[:4]).assign(text_value="a note")
    rows["time"] = pd.to_datetime(rows.time, format="ISO8601")
    for folder, shard in rows.groupby(rows.subject_id.map(SPLITS if in_folders else lambda _: "")):
        (root / "data" / folder).mkdir(parents=True, exist_ok=True)
        table = pa.Table.from_pandas(shard, SCHEMA, preserve_index=False)
        parquet.write_table(table, root / "data" / folder / "0.parquet", row_group_size=3)
    (root / "metadata").mkdir()
    rows[["code"]].drop_duplicates().to_parquet(root / "metadata/codes.parquet")
    if with_table:
        splits = pd.DataFrame(SPLITS.items(), columns=["subject_id", "split"])
        splits.to_parquet(root / "metadata/subject_splits.parquet")
    return root


def days(*dates):
    return [(pd.Timestamp(date) - pd.Timestamp(0)) / pd.Timedelta(days=1) for date in dates]


@pytest.mark.parametrize(("in_folders", "with_table"), [(True, True), (True, False), (False, True)])
def test_held_out_is_read_only_on_request(in_folders, with_table, tmp_path):
    write(tmp_path, in_folders, with_table)
    with pytest.warns(pleass.DataWarning, match="'held_out' .* is left out"):
        cohort = pleass.read_meds(tmp_path)
    assert cohort.subject.values.tolist() == [1, 2, 3]
    assert "ONLY_HELD_OUT" not in cohort.code.attrs["pleass_markers"]
    for split, ids in [("train", [1, 2]), (["tuning", "held_out"], [3, 4]), ("all", [1, 2, 3, 4])]:
        assert pleass.read_meds(tmp_path, split).subject.values.tolist() == ids
    with pytest.raises(pleass.InputError, match=r"no split 'test'.*'held_out', 'train'"):
        pleass.read_meds(tmp_path, "test")
    with pytest.raises(pleass.InputError, match="folder that holds data/"):
        pleass.read_meds(tmp_path / "data")


def test_birth_and_death_are_no_codes(tmp_path):
    cohort = pleass.read_meds(write(tmp_path), "all")
    assert not [name for name in cohort.code.attrs["pleass_markers"] if "MEDS" in name]
    assert cohort.death_status.values.tolist() == [1, 0, 0, 0]
    ends = days("2013-06-01 12:00", "2011-01-01 08:00", "2010-03-01 08:00", "2010-01-01 08:00")
    np.testing.assert_allclose(cohort.death, ends)
    np.testing.assert_allclose(cohort.age, [60, 40, np.nan, 30], atol=0.01)
    with dask.config.set({"pleass.partition-size": 4}):
        lazy = pleass.read_meds(tmp_path, "all")
    assert lazy.time.data.npartitions > 1
    for name in cohort.data_vars:
        xr.testing.assert_equal(lazy[name].variable, cohort[name].variable)


@pytest.mark.parametrize("clock", [{}, {"time_origin": "first_visit", "time_unit": "hours"}])
def test_windows_have_the_age_at_their_moment_and_the_static_rows(clock, tmp_path):
    pleass.read_meds(write(tmp_path), "train", **clock).pleass.to_zarr(tmp_path / "cohort.zarr")
    cohort = pleass.open_cohort(tmp_path / "cohort.zarr").pleass.subset([0])
    windows = pleass.windows(cohort, "1 year", every="1 year").compute()
    np.testing.assert_allclose(windows.age, [60, 61, 62, 63] if clock else [61, 62, 63], atol=0.01)
    codes = np.array(windows.code.attrs["pleass_markers"])[windows.code.values].tolist()
    assert codes.count("HEIGHT") == codes.count("RACE//A") == windows.sizes["subject"]


@pytest.mark.parametrize(
    ("name", "values"), [("boolean_value", [True, False]), ("categorical_value", ["a", "b"])]
)
def test_a_label_file_of_all_splits_gives_the_moments(name, values, tmp_path):
    # The second is at the subject's last row, where follow-up for death ends.
    times = pd.to_datetime(["2012-01-01 08:00", "2011-01-01 08:00", "2011-01-01 08:00"])
    labels = {"subject_id": [1, 2, 4], "prediction_time": times, name: [*values, values[0]]}
    pd.DataFrame(labels).assign(float_value=None).to_parquet(path := tmp_path / "labels.parquet")
    cohort = pleass.read_meds(write(tmp_path), "train")
    with pytest.warns(pleass.DataWarning, match="1 rows of the table of moments"):
        windows = pleass.windows(cohort, "5 years", at=path, response=name)
    assert windows[name].values.tolist() == values
    np.testing.assert_allclose(windows.age, [62, 41], atol=0.01)


def test_a_row_of_birth_in_any_table_starts_no_windows():
    rows = pd.DataFrame({"subject": 1, "code": ["MEDS_BIRTH", "A", "A"], "value": [np.nan, 1, 2]})
    rows["time"] = pd.to_datetime(["1950-01-01", "2015-01-01", "2017-02-01"])
    cohort = pleass.from_dataframe(rows, marker="code", time_origin="first_visit")
    assert pleass.windows(cohort, 365, every=365).moment.values.tolist() == [0, 365, 730]
    assert pleass.windows(cohort, 365, at="visits").moment.values.tolist() == [0, 762]
