import datetime

import dask
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st

import pleass_dask as pleass
from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import Clock
from pleass_dask.runtime import graphs
from pleass_dask.windowing import cutting, window_partitions
from pleass_dask.windowing.landmarking import moments_at
from tests.helpers import assert_same_cohort
from tests.windowing.formula import assert_windows, awkward, brute_force, random_moments

# Random cohorts have results after their end.
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*results after their follow-up ends", "ignore:.*have no time, though others do"
)

CHOICES = [{"every": 1.5}, {"every": 4}, {"at": [7, -1, 3.5]}, {"at": "last"}, {"at": "visits"}]


@settings(max_examples=12)
@pytest.mark.parametrize("choice", [*CHOICES, None], ids=str)
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(1, 12),
    lookback=st.sampled_from([0.5, 3, 100]),
    status=st.booleans(),
    text_ids=st.booleans(),
    horizon=st.sampled_from([None, 2.5]),
    n_partitions=st.integers(0, 4),
    size=st.sampled_from([12, 60, 10**6]),
)
def test_windows_match_the_formula(
    choice, seed, n, lookback, status, text_ids, horizon, n_partitions, size
):
    cohort = awkward(seed, n, status, text_ids)
    options = dict(choice or {"at": random_moments(cohort, seed)})
    options |= {"horizon": horizon} if status and horizon else {}
    with dask.config.set({"pleass.partition-size": size, "scheduler": "sync"}):
        source = cohort.pleass.partition(n_partitions) if n_partitions else cohort
        windows = pleass.windows(source, lookback, **options)
        assert_windows(windows, brute_force(cohort, lookback, **options))
    assert schema.is_lazy(windows) or not n_partitions


def test_counting_in_slabs_changes_nothing(monkeypatch):
    monkeypatch.setattr(window_partitions, "_WINDOWS_AT_ONCE", 7)
    cohort = awkward(1, 30, status=True)
    with dask.config.set({"pleass.partition-size": 100}):
        assert_windows(pleass.windows(cohort, 5, every=1), brute_force(cohort, 5, every=1))


def test_one_long_subject_fills_many_even_partitions():
    cohort = pleass.from_lists([np.arange(400)], [np.arange(400)])
    assert not schema.is_lazy(pleass.windows(cohort, 99, every=1))
    with dask.config.set({"pleass.partition-size": 2_000}):
        windows = pleass.windows(cohort, 99, every=1)
    assert 1_500 < min(windows.time.chunks[0]) <= max(windows.time.chunks[0]) < 2_200
    expected = np.concatenate([np.arange(max(k - 99, 0), k + 1) for k in range(400)])
    np.testing.assert_array_equal(windows.value, expected)


def test_a_cluster_gives_the_same(tmp_path, monkeypatch):
    cohort = awkward(3, 40, status=True, text_ids=True)
    table = random_moments(cohort, 0)
    table.to_csv(tmp_path / "moments.csv", index=False)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        dask.config.set({"pleass.partition-size": 100}),
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster),
    ):
        lazy = cohort.pleass.partition(3)
        regular = pleass.windows(lazy, 6, every=1, horizon=4)
        assert_windows(regular, brute_force(cohort, 6, every=1, horizon=4))
        listed = pleass.windows(lazy, 6, at=tmp_path / "moments.csv", response="y")
        assert_windows(listed, brute_force(cohort, 6, at=table))
        monkeypatch.setattr(graphs, "workers_see", lambda path: False)  # They share no disk.
        assert_windows(pleass.windows(lazy, 6, at=table), brute_force(cohort, 6, at=table))
        with pytest.raises(pleass.InputError, match="subject 'nobody'"):
            pleass.windows(lazy, 6, at=table[:1].assign(subject="nobody"))


def test_decimal_steps_keep_both_ends():
    times = np.arange(100) / 10
    windows = pleass.windows(pleass.from_lists([times], [times]), 0.3, every=0.1)
    np.testing.assert_array_equal(windows.moment, times)
    assert windows.rowsize.values.tolist() == [1, 2, 3] + [4] * 97
    assert (windows.time.min(), windows.time.max()) == (-0.3, 0)


def test_nothing_after_the_moment_gets_in():
    cohort = pleass.from_lists([[1.0, np.nextafter(1.0, 2)]], [[5, 6]])
    assert pleass.windows(cohort, 1, at=1).value.values.tolist() == [5]


def hourly(**options):
    times = pd.date_range("2024-03-01", periods=200, freq="h")
    visits = pd.DataFrame({"subject": 1, "time": times, "value": np.arange(200.0)})
    return pleass.from_dataframe(visits, **options)


@pytest.mark.parametrize(
    "lookback", ["1 day", "24h", 1, datetime.timedelta(1), np.timedelta64(24, "h")], ids=str
)
def test_durations_and_dates(lookback):
    windows = pleass.windows(hourly(), lookback, every="1 hour")
    assert windows.rowsize.values.tolist() == [*range(1, 25), *[25] * 176]
    assert Clock.of(windows.time.attrs) == Clock("", "days")
    assert Clock.of(windows.moment.attrs) == Clock("1970-01-01", "days")
    assert windows.attrs["pleass_lookback"] == 1


@pytest.mark.parametrize(
    "at",
    [
        "2024-03-03",
        datetime.date(2024, 3, 3),
        ["2024-03-03T00:00"],
        np.datetime64("2024-03-03"),
        pd.Series(pd.to_datetime(["2024-03-03"])),
        pd.DatetimeIndex(["2024-03-03"]),
    ],
)
def test_a_date_as_the_moment(at):
    assert pleass.windows(hourly(), "2 hours", at=at).value.values.tolist() == [46, 47, 48]
    with pytest.raises(pleass.InputError, match="which date they count from"):
        pleass.windows(hourly(time_origin="first_visit"), 1, at=at)


@pytest.mark.parametrize("origin", ["calendar", "first_visit"])
@pytest.mark.parametrize("unit", ["seconds", "minutes", "hours", "days", "weeks", "years"])
def test_dates_are_compared_to_the_microsecond(unit, origin):
    hours = pd.date_range("2024-03-01 07:00", periods=300, freq="h")
    times = hours.append(hours + pd.Timedelta(microseconds=1))
    visits = pd.DataFrame({"subject": 1, "time": times, "value": np.arange(600.0)})
    cohort = pleass.from_dataframe(
        visits.assign(end=hours[250], status=0),
        response="end",
        status="status",
        time_unit=unit,
        time_origin=origin,
    )
    windows = pleass.windows(cohort, "3 hours", every="1 hour")
    assert windows.rowsize.values.tolist() == [1, 3, 5] + [7] * 247
    assert windows.value.values[np.cumsum(windows.rowsize) - 1].tolist() == list(range(250))
    assert windows.time.max() == 0


def followed(status, name="status"):
    table = pd.DataFrame({"subject": [1, 2, 3], "time": 0, "value": 1.0, "end": [4, 9, 9]})
    return pleass.from_dataframe(table.assign(**{name: status}), response="end", status=name)


@pytest.mark.parametrize(
    ("status", "name", "expected", "left"),
    [
        ([1, 2, 0], "status", [1, 0, 0], 3),
        (["dead", "dead", "Alive"], "status", ["dead", "Alive", "Alive"], 3),
        ([1, np.nan, 0], "status", [1, np.nan, 0], 3),
        ([1, 2, 1], "status", [1, 2, 1], 8),
        ([1, 1, 0], "CNSR", [1, 1, 0], 8),
        (["dead", "dead", "gone"], "status", ["dead", "dead", "gone"], 8),
    ],
)
def test_the_horizon_censors_only_with_a_plain_code(status, name, expected, left):
    windows = pleass.windows(followed(status, name), 2, at=1, horizon=3)
    np.testing.assert_array_equal(windows[name], expected)
    assert windows.end.values.tolist() == [3, left, left]
    assert windows.attrs["pleass_horizon"] == 3
    assert ("pleass_censored" in windows[name].attrs) == (left == 3)


@pytest.mark.parametrize("at", ["last", 12])
def test_for_scoring_everyone_gets_a_window(at):
    cohort = awkward(2, 30, status=True)
    windows = cutting.cut(cohort, 3, moments_at(at, Clock()), while_followed=False)
    expected = brute_force(cohort.drop_vars("state"), 3, at=at if at == "last" else [at])
    assert_windows(windows, {n: expected[n] for n in ("subject", "moment", "rowsize", "time", "a")})
    np.testing.assert_array_equal(windows.subject, cohort.subject)


def test_roles():
    cohort = awkward(0, status=True)
    windows = pleass.windows(cohort, 3, every=2)
    roles = schema.Roles.of(windows)
    assert (roles.group, roles.entry, roles.status) == ("subject", None, "state")
    assert "moment" in windows.coords
    grouped = cohort.assign_attrs(pleass_group="arm", pleass_weight="joined")
    roles = schema.Roles.of(pleass.windows(grouped, 3, every=2))
    assert (roles.group, roles.weight) == ("arm", "joined")


def test_other_variables_come_along():
    cohort = pleass.from_lists([[1, 2], [3]], [[1, 2], [3]]).drop_vars("subject")
    cohort["note"] = "obs", np.array(["a", "b", "c"], object)
    cohort["scores"] = ("k", "subject"), [[1, 2], [3, 4]]
    windows = pleass.windows(cohort, 1, at=[2, 3])
    assert windows.note.values.tolist() == ["a", "b", "b", "c"]
    assert windows.scores.values.tolist() == [[1, 1, 2, 2], [3, 3, 4, 4]]
    assert windows.subject.values.tolist() == [0, 0, 1, 1]
    assert pleass.windows(cohort, 1, at=2).subject.values.tolist() == [0, 1]


@pytest.mark.parametrize("lazy", [False, True])
def test_windows_are_an_ordinary_cohort(lazy, tmp_path):
    cohort = pleass.simulate(150, seed=0).compute()
    windows = pleass.windows(cohort.pleass.partition(3) if lazy else cohort, 1, at=[0.98, 0.99, 1])
    assert schema.is_lazy(windows) == lazy
    windows.pleass.to_zarr(tmp_path / "windows.zarr")
    stored = pleass.open_cohort(tmp_path / "windows.zarr")
    assert_same_cohort(stored, windows)
    assert schema.Roles.of(stored) == schema.Roles.of(windows)
    late = windows.pleass.subset(windows.moment == 1)
    assert_same_cohort(late, pleass.windows(cohort, 1, at=1))
    assert "450" in str(windows.pleass.summary())
    assert windows.pleass.plot().axes
    model = pleass.fit(windows, covariates="moment")
    assert model.predict(stored).sizes["subject"] == 450


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "one of every= and at="),
        ({"every": 1, "at": 1}, "one of every= and at="),
        ({"every": 1e-5}, "too many windows"),
        ({"every": 1e-320}, "too many windows"),
        ({"every": 0}, "every must be a positive"),
        ({"every": True}, "every must be a positive"),
        ({"every": "6m"}, "every must be a positive"),
        ({"every": "2 days"}, "without a unit"),
        ({"at": [1, 2, 1]}, "repeats the moment 1"),
        ({"at": []}, "is empty"),
        ({"at": [1, np.nan]}, "finite times"),
        ({"at": "latest"}, "no file at 'latest'.*'last'"),
        ({"at": 1, "horizon": 2}, "status="),
        ({"at": 1, "response": "y"}, "table of moments"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(pleass.InputError, match=message):
        pleass.windows(awkward(0), 3, **options)


def test_bad_cohorts():
    cohort = pleass.from_lists([[1, 2], [3]], [[1, 2], [3]])
    with pytest.raises(pleass.InputError, match="windows already"):
        pleass.windows(pleass.windows(cohort, 1, at=2), 1, at=0)
    with pytest.raises(pleass.InputError, match="reordered"):
        pleass.windows(cohort.isel(subject=[1, 0]), 1, at=2)
