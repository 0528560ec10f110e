import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import pleass_dask as pleass
from pleass_dask.cohort import schema
from tests.windowing.formula import assert_windows, awkward, brute_force, random_moments

# Random cohorts have results after their end.
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*results after their follow-up ends", "ignore:.*have no time, though others do"
)


def saved(table, path):
    table.to_csv(path, index=False) if path.suffix == ".csv" else table.to_parquet(path)
    return path


FORMS = {
    "pandas": lambda table, _: table,
    "indexed": lambda table, _: table.set_index(["subject", "moment"]),
    "dask": lambda table, _: dd.from_pandas(table, 4),
    "polars": lambda table, _: pl.from_pandas(table),
    "lazy polars": lambda table, _: pl.from_pandas(table).lazy(),
    "arrow": lambda table, _: pa.table(table),
    "csv": lambda table, folder: str(saved(table, folder / "m.csv")),
    "files": lambda t, folder: [saved(t[:9], folder / "a.csv"), saved(t[9:], folder / "b.parquet")],
    "meds": lambda t, folder: saved(
        t.rename(columns={"moment": "prediction_time"}), folder / "m.parquet"
    ),
}


@pytest.mark.parametrize("text_ids", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_each_window_gets_its_own_row(form, text_ids, tmp_path):
    cohort = awkward(5, 20, status=True, text_ids=text_ids)
    table = random_moments(cohort, 1).assign(w=lambda t: t.y.abs())
    with dask.config.set({"pleass.partition-size": 40}):
        windows = pleass.windows(
            cohort.pleass.partition(3),
            4,
            at=FORMS[form](table, tmp_path),
            response="y",
            covariates=["ward", "arm", "moment"],
            weight="w",
        )
    expected = brute_force(cohort, 4, at=table)
    rows = pd.DataFrame({name: expected[name] for name in ("subject", "moment")}).merge(table)
    assert_windows(windows, expected | {name: rows[name] for name in ("y", "ward", "w")})
    roles = schema.Roles.of(windows)
    assert (roles.responses, roles.status, roles.weight) == (("y",), None, "w")
    assert roles.covariates == ("arm", "ward", "moment")


@pytest.mark.parametrize("form", ["pandas", "csv", "meds"])
def test_dates_and_several_ids(form, tmp_path):
    days = pd.date_range("2024-03-01", periods=4)
    visits = pd.DataFrame({"site": list("aabb"), "id": 7, "time": days, "value": [1, 2, 3, 4]})
    table = pd.DataFrame({"site": ["b", "a"], "id": 7, "moment": days[[3, 0]], "bed": [2, 1]})
    options = {"at": FORMS[form](table, tmp_path), "covariates": "bed", "categorical": "bed"}
    cohort = pleass.from_dataframe(visits, subject=["site", "id"])
    windows = pleass.windows(cohort, "1 week", **options)
    assert windows.subject.values.tolist() == ["a/7", "b/7"]
    assert windows.value.values.tolist() == [1, 3, 4]
    assert windows.bed.values.tolist() == ["1", "2"]
    cohort = pleass.from_dataframe(visits, subject=["site", "id"], time_origin="first_visit")
    with pytest.raises(pleass.InputError, match="days since first visit"):
        pleass.windows(cohort, 7, **options)


def two(ids=(1, 2)):
    return pleass.from_lists([[1, 2], [3]], [[1, 2], [3]]).assign_coords(subject=list(ids))


def test_ids_match_as_numbers_or_as_text():
    table = pd.DataFrame({"subject": [2], "moment": [3]})
    assert pleass.windows(two(["2", "x"]), 9, at=table).value.values.tolist() == [1, 2]
    assert pleass.windows(two(), 9, at=table.astype(str)).value.values.tolist() == [3]
    assert pleass.windows(two(), 9, at=table[:0]).sizes == {"subject": 0, "obs": 0}


@pytest.mark.parametrize("form", ["pandas", "dask", "csv"])
@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"subject": [1, 99], "moment": [1, 1]}, "the subject 99, which the cohort does not"),
        ({"subject": ["1", "x"], "moment": [1, 1]}, "the subject 'x', which the cohort does not"),
        ({"subject": [2, 1, 2], "moment": [5, 5, 5]}, "repeats the moment 5.0 for subject 2"),
        ({"subject": [1, 2], "moment": [1, np.nan]}, "'moment' is missing.*subject 2"),
        ({"subject": [1], "when": [1]}, "no column 'moment' or 'prediction_time'"),
        ({"id": [1], "moment": [1]}, "no column 'subject'"),
    ],
)
def test_bad_tables(columns, message, form, tmp_path):
    with pytest.raises(pleass.InputError, match=message):
        pleass.windows(
            two().pleass.partition(2), 3, at=FORMS[form](pd.DataFrame(columns), tmp_path)
        )


def test_bad_names():
    table = pd.DataFrame({"subject": [1], "moment": [1], "value": [0]})
    with pytest.raises(pleass.InputError, match="nor the cohort has 'y'"):
        pleass.windows(two(), 3, at=table, response="y")
    with pytest.raises(pleass.InputError, match="Rename that column"):
        pleass.windows(two(), 3, at=table, response="value")
    with pytest.raises(pleass.InputError, match="more than one subject with the id 1"):
        pleass.windows(two([1, 1]), 3, at=table)
