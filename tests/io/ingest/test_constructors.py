import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pleass_dask as pleass
from tests.helpers import assert_same_cohort, by_subject, cohort_of, visits

TABLE = visits(300)


def test_the_layout_is_a_cf_ragged_array():
    table = pd.DataFrame(
        {"id": ["b", "a", "b"], "day": [9, 4, 2], "ml": [1, 2, 3], "y": [5, 6, None]}
    )
    cohort = pleass.from_dataframe(table, subject="id", time="day", value="ml", response="y")
    found = {
        name: cohort[name].values.tolist() for name in ("subject", "rowsize", "time", "ml", "y")
    }
    assert found == {
        "subject": ["a", "b"],
        "rowsize": [1, 2],
        "time": [4, 2, 9],
        "ml": [2, 3, 1],
        "y": [6, 5],
    }
    assert cohort.rowsize.attrs["sample_dimension"] == "obs"
    assert cohort.subject.attrs["cf_role"] == "timeseries_id"


@pytest.mark.usefixtures("small_sample")
@pytest.mark.parametrize("kind", [int, float, "string", "category", object])
def test_dask_and_pandas_agree_in_any_row_order(kind):
    ids = TABLE.subject if kind in (int, float) else "p" + TABLE.subject.astype(str)
    arm = pd.Categorical(TABLE.subject // 200)
    table = TABLE.assign(subject=ids.astype(kind), time=TABLE.time.round(1), arm=arm)
    shuffled = table.sample(frac=1, random_state=1).reset_index(drop=True)
    lazy = cohort_of(dd.from_pandas(shuffled, 7), covariates="arm")
    assert lazy.value.data.npartitions > 1
    assert_same_cohort(lazy, cohort_of(table, covariates="arm"))


def test_lists_and_dense_arrays_give_the_same_cohort():
    table = TABLE.assign(time=TABLE.time.round(1)).drop_duplicates(["subject", "time"])
    expected = cohort_of(table)
    lists = ([part[::-1] for part in by_subject(expected, name)] for name in ("time", "value"))
    assert_same_cohort(pleass.from_lists(*lists, response=expected.response.values), expected)
    curves = xr.DataArray(table.pivot(index="subject", columns="time", values="value"))
    for dense in (curves, curves.T, curves.chunk(subject=70)):
        assert_same_cohort(pleass.from_dense(dense, expected.response[::-1]), expected)


def test_the_last_value_as_the_response_leaves_the_curve():
    cohort = cohort_of(TABLE, response="value", response_from="last")
    whole = by_subject(cohort_of(TABLE), "value")
    assert cohort.value_last.values.tolist() == [part[-1] for part in whole]
    assert cohort.value.values.tolist() == [x for part in whole for x in part[:-1]]


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (
            TABLE.rename(columns={"time": "day"}),
            "no column 'time'. The columns are 'subject', 'day'",
        ),
        (TABLE.assign(response=TABLE.value), "'response' differs within subject 0"),
        (TABLE.assign(value="high"), "must be numeric, but holds 'high'"),
        (TABLE.assign(time=np.inf), "infinite"),
        (TABLE.assign(subject=TABLE.subject.mask(TABLE.index == 4)), "belong to no subject"),
        (TABLE[:0], "no rows"),
    ],
)
def test_bad_tables_are_refused_with_their_cause(table, cause, lazy):
    with pytest.raises(pleass.InputError, match=cause):
        cohort_of(dd.from_pandas(table, 2) if lazy else table)


def test_bad_lists_are_refused():
    for arguments, cause in [
        (([[1, 2]], [[1]]), "same length"),
        (([[1]], [[1], [2]]), "for 1 subjects"),
        (([[1]], [[1]], [1, 2]), "'response' has the shape"),
    ]:
        with pytest.raises(pleass.InputError, match=cause):
            pleass.from_lists(*arguments)


def test_too_many_visits_are_refused():
    many = np.arange(1_000_001.0)
    with pytest.raises(pleass.InputError, match="past the limit"):
        pleass.from_dataframe(pd.DataFrame({"subject": 1, "time": many, "value": many}))
