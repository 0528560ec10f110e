"""Each role of a column, through both readers."""

import dask
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pleass_dask as pleass
from pleass_dask.kernels.ordering import find_ranges, group_rows, sort_groups
from tests.helpers import visits


def lists(cohort, *names):
    return [cohort[name].values.tolist() for name in names]


def test_ids_that_repeat_across_sites_stay_apart(make):
    table = pd.DataFrame({"site": ["a", "b", "a/1", "a"], "id": ["1", "1", "x", "1/x"], "time": 0})
    people = table[["site", "id"]].assign(y=[1, 2, 3, 4])
    found = make(
        table.assign(value=1), people, subject=["site", "id"], response="y", covariates="site"
    )
    assert lists(found, "subject", "y", "site") == [
        ["a/1", r"a/1\/x", r"a\/1/x", "b/1"],
        [1, 4, 3, 2],
        ["a", "a", "a/1", "b"],
    ]


DATES = pd.to_datetime(["1950-01-01", "2020-01-03", "2020-01-10", "2021-01-02"])
DATED = pd.DataFrame({"subject": [1, 1, 1, 2], "time": DATES, "value": [np.nan, 1, 2, 3]})
PEOPLE = pd.DataFrame(
    {
        "subject": [2, 1],
        "admitted": pd.to_datetime(["2021-01-01", "2020-01-01"]),
        "left": pd.to_datetime(["2021-01-31", "2020-01-21"]),
        "stay": [30, 20],
        "fate": ["dead", "alive"],
    }
)


@pytest.mark.parametrize(
    ("origin", "response", "times", "follow_up"),
    [
        ("admitted", "left", [2, 9, 1], [20, 30]),
        ("admitted", "stay", [2, 9, 1], [20, 30]),
        ("first_visit", "left", [0, 7, 0], [18, 29]),
    ],
)
def test_visits_and_follow_up_count_from_one_origin(make, origin, response, times, follow_up):
    found = make(DATED, PEOPLE, time_origin=origin, response=response, status="fate")
    assert found.time.values[1:].tolist() == times
    assert lists(found, response, "fate") == [follow_up, ["alive", "dead"]]


def test_times_that_count_from_nothing_are_refused(make):
    with pytest.raises(pleass.InputError, match="'admitted' is missing for subject 1"):
        make(DATED, PEOPLE[:1], time_origin="admitted")
    with pytest.raises(pleass.InputError, match="what it counts from"):
        make(DATED, PEOPLE, response="stay", status="fate")


RESULTS = (
    pd.concat(
        [
            visits(60).assign(test="Na", value=lambda t: t.value + 130),
            visits(50, 1).assign(test="pH"),
        ]
    )
    .sample(frac=1, random_state=0)[["subject", "time", "test", "value"]]
    .reset_index(drop=True)
)


@pytest.mark.parametrize("size", [100, 10**6])
def test_a_row_per_result_is_stored_once_with_its_marker(make, size):
    with dask.config.set({"pleass.partition-size": size}):
        found = make(RESULTS, marker="test")
    expected = RESULTS.sort_values(["subject", "time"])
    names = np.array(found.test.attrs["pleass_markers"])
    assert names[found.test.values].tolist() == expected.test.tolist()
    np.testing.assert_array_equal(found.value, expected.value)


def test_markers_read_as_one_curve_get_a_hint(make):
    with pytest.warns(pleass.DataWarning, match="marker='test'"):
        make(RESULTS)
    with pytest.raises(pleass.InputError, match="'test' is missing in 1 rows"):
        make(RESULTS.assign(test=RESULTS.test.mask(RESULTS.index == 5)), marker="test")


def test_a_batch_may_have_no_rows(make, pbc_model, tmp_path):
    empty = make(pleass.datasets.pbc()[:0], subject="id", time="day", value="alk_phos")
    pbc_model.predict(empty).pleass.write(tmp_path / "scores.csv")
    scores = pd.read_csv(tmp_path / "scores.csv")
    assert (len(scores), list(scores)[:2]) == (0, ["subject", "prediction"])


@given(st.integers(0, 999), st.sampled_from([1, 5, 20, 200]))
def test_the_kernels_order_and_bisect_as_numpy_does(seed, count):
    rng = np.random.default_rng(seed)
    owner, keys = rng.integers(count, size=500), rng.choice([np.nan, *range(9)], (2, 500))
    np.testing.assert_array_equal(
        sort_groups(*group_rows(owner, count), keys)[0], np.lexsort([*keys[::-1], owner])
    )
    bounds = np.unique(owner[: seed % 20])
    np.testing.assert_array_equal(
        find_ranges(bounds, owner), np.searchsorted(bounds, owner, "right")
    )


@pytest.mark.parametrize("other", ["ur\u00e9e.", "UR\u00c9E", "ure\u0301e", "\uff55r\u00e9e"])
def test_two_spellings_of_a_marker_are_pointed_out(other, tmp_path):
    table = pd.DataFrame({"subject": 1, "time": [0, 1, 2], "value": 1.0})
    table["test"] = ["ur\u00e9e", other, "Na"]
    table.to_csv(path := tmp_path / "labs.csv", index=False)
    for read, source in [(pleass.from_dataframe, table), (pleass.read_table, path)]:
        with pytest.warns(pleass.DataWarning, match="nearly the same") as caught:
            cohort = read(source, marker="test")
        assert "Na" not in str(caught[0].message)
        assert len(cohort.test.attrs["pleass_markers"]) == 3
