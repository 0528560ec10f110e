"""Appending gives the cohort that reading all the tables at once gives."""

import json
import signal
import subprocess
import sys

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

import pleass_dask as pleass
from pleass_dask.errors import DataWarning, InputError
from pleass_dask.io.appending import append

START = pd.Timestamp("2021-03-01")
ROLES = {
    "marker": "test",
    "response": "end",
    "status": "died",
    "covariates": ["age", "ward"],
    "known_at": "known",
}


@pytest.fixture(autouse=True)
def _small_partitions():
    with dask.config.set({"pleass.partition-size": 150}):
        yield


def tables(seed=0, n=60):
    rng = np.random.default_rng(seed)
    time = START + pd.to_timedelta(rng.integers(30 * 86_400, size=8 * n), "s")
    labs = pd.DataFrame(
        {
            "subject": rng.integers(n, size=8 * n),
            "time": time,
            "test": rng.choice(["b", "d", "e"], 8 * n),
            "value": rng.normal(size=8 * n).round(1),
            "known": (time + pd.Timedelta("2h")).where(rng.random(8 * n) < 0.7),
        }
    )
    people = pd.DataFrame(
        {
            "subject": np.arange(n),
            "end": START + pd.to_timedelta(rng.integers(31 * 24, 60 * 24, size=n), "h"),
            "died": rng.integers(2, size=n),
            "age": rng.normal(60, 9, n),
            "ward": rng.choice(["north", "south"], n),
        }
    )
    return pd.concat([labs, labs[:9]], ignore_index=True), people


def read(labs, people, **options):
    return pleass.from_dataframe(labs, subjects=people, **ROLES | options)


def appended(tmp_path, first, *others):
    first.pleass.to_zarr(path := tmp_path / "cohort.zarr", overwrite=True)
    for more in others:
        append(path, more)
    return pleass.open_cohort(path)


def assert_same(found, expected):
    found, expected = (
        c.compute().drop_indexes("subject", errors="ignore") for c in (found, expected)
    )
    xr.testing.assert_identical(found, expected)


@pytest.mark.parametrize(
    ("seed", "text_ids", "clock"),
    [(0, False, {}), (1, True, {"time_origin": "2021-02-03", "time_unit": "hours"})],
)
def test_a_night_with_an_overlap_equals_reading_everything(tmp_path, seed, text_ids, clock):
    labs, people = tables(seed)
    is_new = people.subject % 7 == 0
    late = (labs.time > START + pd.Timedelta("25D")) | (labs.subject % 7 == 0)
    labs.loc[late & (labs.subject % 3 == 0), "test"] = "a"
    labs.loc[late & (labs.subject % 3 == 1), "test"] = "c"
    overlap = labs.time > START + pd.Timedelta("15D")
    people.loc[is_new, "ward"] = "east"
    has_grown = people.subject % 5 == 0
    earlier = people.assign(end=people.end.mask(has_grown, START + pd.Timedelta("730h")))
    if text_ids:
        labs, people, earlier = (
            t.assign(subject="p" + t.subject.astype(str)) for t in (labs, people, earlier)
        )
    more = read(labs[late | overlap], people[is_new | has_grown], **clock)
    found = appended(tmp_path, read(labs[~late], earlier[~is_new]), more.pleass.partition(3))
    assert_same(found, read(labs, people))
    append(tmp_path / "cohort.zarr", more)
    assert_same(found, read(labs, people))  # It is still open, so nothing was written.


def test_a_large_addition_to_a_small_store_and_on_a_cluster(tmp_path):
    labs, people = tables()
    first = read(labs[labs.subject == 30], people[people.subject == 30])
    with Client(processes=False, n_workers=1, dashboard_address="127.0.0.1:0"):
        assert_same(appended(tmp_path, first, read(labs, people)), read(labs, people))


def test_a_store_in_another_order_keeps_it(tmp_path):
    whole = pleass.simulate(90, markers=2).compute()
    order = np.random.default_rng(0).permutation(70)
    more = whole.pleass.subset(np.arange(89, 49, -1))
    found = appended(tmp_path, whole.pleass.subset(order), more)
    assert_same(found, whole.pleass.subset([*order, *range(70, 90)]))


def test_results_alone_and_subjects_alone(tmp_path):
    labs, people = tables()
    late = labs.time > START + pd.Timedelta("25D")
    results = pleass.from_dataframe(
        labs[late].rename(columns={"test": "lab", "value": "x"}),
        marker="lab",
        value="x",
        known_at="known",
    )
    # A date alone comes to lie after that day's results, which are in the store.
    now = people.assign(end=people.subject.map(labs.groupby("subject").time.max().dt.floor("D")))
    now.loc[0, "age"] = np.nan
    with pytest.warns(DataWarning, match="match no id"):
        rows = read(labs[:1].assign(subject=99), now).pleass.subset(slice(60))
    assert rows.sizes["obs"] == 0
    found = appended(tmp_path, read(labs[~late], people), results, rows)
    xr.testing.assert_equal(found.compute().end.variable, read(labs, now).end.variable)
    pd.testing.assert_frame_equal(found.pleass.to_long(), read(labs, now).pleass.to_long())


def test_covariates_alone_need_no_clock(tmp_path):
    labs, people = tables()
    now = people.assign(age=people.age + 1)
    more = pleass.from_dataframe(labs[:0], subjects=now, marker="test", covariates="age")
    assert_same(appended(tmp_path, read(labs, people), more), read(labs, now))


def test_a_column_per_marker_completes_a_visit(tmp_path):
    nan = np.nan
    old = pd.DataFrame({"subject": 1, "time": [1, 2, 3], "a": [1, 2, 3], "b": [nan, 5, 6]})
    new = pd.DataFrame({"subject": 1, "time": [1, 2, 3], "a": [1, nan, 3], "b": [4, 5, 7], "c": 8})
    more = pleass.from_dataframe(new, value=["c", "b", "a"])
    found = appended(tmp_path, pleass.from_dataframe(old, value=["a", "b"]), more, more)
    expected = [[1, 1, 1, 4, 8], [1, 2, 2, 5, 8], [1, 3, 3, 6, nan], [1, 3, 3, 7, 8]]
    np.testing.assert_array_equal(found.pleass.to_long(), expected)


def test_plain_numbers_in_another_unit_are_not_added_twice(tmp_path):
    days = np.random.default_rng(0).random((1, 200))
    first = pleass.from_lists(days[:, :150], days[:, :150], time_unit="days")
    found = appended(tmp_path, first, pleass.from_lists(24 * days, days, time_unit="hours"))
    np.testing.assert_allclose(found.time, np.sort(days[0]), rtol=1e-14)


def test_a_subject_with_no_row_keeps_its_event_under_a_cutoff(tmp_path):
    def cohort(ids, time, people, cutoff):
        labs = pd.DataFrame({"subject": ids, "time": time, "value": 1.0})
        return pleass.from_dataframe(
            labs, subjects=people, response="death", covariates="age", last_seen=cutoff
        )

    people = pd.DataFrame({"subject": [1, 2, 3], "death": [5, np.nan, np.nan], "age": [50, 60, 70]})
    with pytest.warns(DataWarning, match="1 stored subjects are not among them"):
        found = appended(
            tmp_path, cohort([1, 2, 3], 1, people, 10), cohort([1, 2], 2, people[:0], 20)
        )
    expected = [[5, 1, 50], [20, 0, 60], [10, 0, 70]]
    np.testing.assert_array_equal(
        found.pleass.to_dataframe()[["death", "death_status", "age"]], expected
    )


def test_a_later_extract_of_meds_keeps_births_ages_and_deaths(tmp_path):
    def meds(name, rows, **options):
        (tmp_path / name / "data").mkdir(parents=True)
        table = pd.DataFrame(rows, columns=["subject_id", "code", "time"])
        table.assign(time=pd.to_datetime(table.time)).to_parquet(tmp_path / name / "data/0.parquet")
        return pleass.read_meds(tmp_path / name, **options)

    births = [(k, "MEDS_BIRTH", f"195{k}-01-01") for k in (1, 2, 3)]
    old = [*births, *((k, "B", "2010-01-01") for k in (1, 2, 3)), (3, "MEDS_DEATH", "2012-01-01")]
    new = [births[0], (1, "A", "2015-01-01"), (2, "A", "2005-01-01"), (3, "C", "2011-01-01")]
    new.append((2, "MEDS_DEATH", "2016-01-01"))
    found = appended(tmp_path, meds("old", old), meds("new", new, time_unit="years"))
    xr.testing.assert_allclose(found.compute(), meds("all", old + new[1:]), rtol=1e-12)


def test_first_visits_need_whole_histories(tmp_path):
    labs, people = tables()
    early, options = labs.time < START + pd.Timedelta("20D"), {"time_origin": "first_visit"}
    first = read(labs[early], people, **options)
    with pytest.raises(InputError, match="first visit, whose date it does not keep"):
        appended(tmp_path, first, read(labs[~early], people, **options))
    assert_same(pleass.open_cohort(tmp_path / "cohort.zarr"), first)
    whole = read(labs, people, **options)
    assert_same(appended(tmp_path, first, whole), whole)


def one(subject=1, level=1.0, **options):
    return pleass.from_lists([[1]], [[2]], ids=[subject], covariates={"x": [level]}, **options)


@pytest.mark.parametrize(
    ("first", "more", "message"),
    [
        ({}, {"time_unit": "days"}, "cannot be converted"),
        ({}, {"time_origin": "first_visit"}, "cannot be converted"),
        ({}, {"subject": "a"}, "ids are numbers"),
        ({}, {"subject": "01"}, "ids are numbers"),
        ({}, {"subject": 1.5}, "ids are numbers"),
        ({"subject": "007"}, {"subject": 7}, "leading zeros"),
        ({}, {"level": "high"}, "holds numbers in the store"),
        ({"level": "high"}, {}, "holds text in the store"),
    ],
)
def test_what_does_not_fit_is_refused(tmp_path, first, more, message):
    with pytest.raises(InputError, match=message):
        appended(tmp_path, one(**first), one(**more))
    assert_same(pleass.open_cohort(tmp_path / "cohort.zarr"), one(**first))


def test_one_nights_types_give_way_to_the_stores(tmp_path):
    found = appended(
        tmp_path, one("a", np.nan), one("b", "3a"), one("c", "2"), one(7, 1), one(8, np.nan)
    )
    assert found.pleass.to_dataframe().x.to_dict() == {
        "7": "1",
        "8": "",
        "a": "",
        "b": "3a",
        "c": "2",
    }


KILLED = """
import json, os, signal, sys
import pleass_dask as pleass
from pleass_dask.cohort.storage import outputs, places
from pleass_dask.io.appending import append

path, options, moment = json.loads(sys.argv[1])
write, move = places.Place.write, outputs._move

def write_and_die(place, data):
    write(place, data)
    os.kill(os.getpid(), signal.SIGKILL)

def move_and_die(*arguments):
    move(*arguments)
    os.kill(os.getpid(), signal.SIGKILL)

if moment == "write":
    places.Place.write = write_and_die
else:
    outputs._move = move_and_die
append(path, pleass.from_lists([[3]], [[4]], ids=[2], covariates={"x": [1.0]}), **options)
"""


@pytest.mark.parametrize(("remote", "moment"), [(False, "write"), (True, "swap")])
def test_a_killed_append_leaves_the_old_store(tmp_path, request, remote, moment):
    options = request.getfixturevalue("s3") if remote else {}
    path = "s3://study/cohort.zarr" if remote else str(tmp_path / "cohort.zarr")
    one().pleass.to_zarr(path, **options)
    done = subprocess.run([sys.executable, "-c", KILLED, json.dumps([path, options, moment])])
    assert done.returncode == -signal.SIGKILL
    assert_same(pleass.open_cohort(path, **options), one())
    append(path, one(3), **options)
    assert pleass.open_cohort(path, **options).subject.values.tolist() == [1, 3]


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_the_long_table_reads_back(zone):
    labs, people = tables()
    people.loc[3, "ward"] = None
    if zone:
        for table, name in (labs, "time"), (labs, "known"), (people, "end"):
            table[name] = table[name].dt.tz_localize("UTC").dt.tz_convert(zone)
    cohort = read(labs, people)
    long = cohort.pleass.partition(3).pleass.to_long()
    assert sorted(long.time) == sorted(labs.time)
    assert_same(pleass.from_dataframe(long, **ROLES), cohort)


def admitted(days, values, early="0h", **options):
    """One subject's results, so many days after START, and an admission `early` before START."""
    time = START + pd.to_timedelta(list(days), "D")
    labs = pd.DataFrame({"subject": "a", "time": time, "value": values})
    people = pd.DataFrame({"subject": ["a"], "came": START - pd.Timedelta(early)})
    return pleass.from_dataframe(labs, subjects=people, time_origin="came", **options)


@pytest.mark.parametrize(
    ("stored", "added", "early", "unit"),
    [
        (range(2), range(2), "12h", "days"),
        (range(2), range(5), "-7min", "hours"),
        (range(20), range(14, 25), "30D", "days"),
        (range(10, 20), range(16), "1D", "days"),
    ],
)
def test_an_overlap_shows_a_corrected_origin(tmp_path, stored, added, early, unit):
    first = admitted(stored, np.sqrt(stored)).drop_vars("pleass_origin")
    with pytest.raises(InputError, match=r"subject 'a' repeat .* as if 'came' had changed"):
        appended(tmp_path, first, admitted(added, np.sqrt(added), early, time_unit=unit))
    assert_same(pleass.open_cohort(tmp_path / "cohort.zarr"), first)


@pytest.mark.parametrize("unit", ["days", "hours", "years"])
@pytest.mark.parametrize("early", ["1s", "-3D"])
def test_a_corrected_origin_needs_no_overlap(tmp_path, early, unit):
    first = admitted([0, 1], [5, 6], "7min")
    with pytest.raises(InputError, match="subject 'a' have another 'came'"):
        appended(tmp_path, first, admitted([2], [7], early, time_unit=unit))
    assert_same(pleass.open_cohort(tmp_path / "cohort.zarr"), first)
    found = appended(tmp_path, first, admitted([2], [7], "7min", time_unit=unit))
    assert_same(found, admitted([0, 1, 2], [5, 6, 7], "7min"))
    assert found.pleass.to_long().columns.tolist() == ["subject", "time", "value"]


def test_a_store_without_origins_gains_them(tmp_path):
    first, more = admitted([0], [5]).drop_vars("pleass_origin"), admitted([1], [6])
    assert_same(appended(tmp_path, first, more), admitted([0, 1], [5, 6]))
    append(tmp_path / "cohort.zarr", admitted([2], [7]).drop_vars("pleass_origin"))
    with pytest.raises(InputError, match="have another 'came'"):
        append(tmp_path / "cohort.zarr", admitted([3], [8], "1h"))


def test_known_origins_let_a_whole_history_recur(tmp_path):
    values = [*range(8)] * 2
    found = appended(tmp_path, admitted(range(8), values[:8]), admitted(range(8, 16), values[8:]))
    assert_same(found, admitted(range(16), values))


def test_an_origin_may_change_if_no_stored_time_counts_from_it(tmp_path):
    def cohort(came, subjects, **options):
        labs = pd.DataFrame({"subject": [1, 2], "time": [11.0, 12.0], "value": 5.0})
        people = pd.DataFrame({"subject": [1, 2], "came": [10, came], "end": 20, "died": [0, 1]})
        labs = labs[labs.subject.isin(subjects)]
        return pleass.from_dataframe(labs, subjects=people, time_origin="came", **options)

    follow_up = {"response": "end", "status": "died"}
    first = cohort(10, [1], **follow_up)
    found = appended(tmp_path, first, cohort(8, [2], **follow_up))
    assert_same(found, cohort(8, [1, 2], **follow_up))
    with pytest.raises(InputError, match="subject 2 have another 'came'"):
        appended(tmp_path, first, cohort(8, [2]))


@pytest.mark.parametrize("unit", ["days", "hours"])
def test_a_corrected_origin_shows_in_a_table_of_subjects_alone(tmp_path, unit):
    first = admitted([0, 1], [5, 6])
    assert_same(appended(tmp_path, first, admitted([], [], time_unit=unit)), first)
    with pytest.raises(InputError, match="have another 'came'"):
        appended(tmp_path, first, admitted([], [], "1h", time_unit=unit))


def test_only_the_subject_with_a_corrected_origin_is_named(tmp_path):
    labs, people = tables()
    people["came"], early = START, labs.time < START + pd.Timedelta("25D")
    first = read(labs[early], people, time_origin="came")
    more = read(labs[labs.time > START + pd.Timedelta("15D")], people, time_origin="came")
    assert_same(appended(tmp_path, first, more), read(labs, people, time_origin="came"))
    people.loc[41, "came"] -= pd.Timedelta("27s")
    with pytest.raises(InputError, match="subject 41 have another 'came'"):
        appended(tmp_path, first, read(labs, people, time_origin="came"))


@pytest.mark.parametrize(
    ("values", "n_stored", "first_added"),
    [([15] * 20, 10, 10), ([1, 2] * 10, 10, 10), ([1, 2] * 2, 2, 2), ([*range(8)] * 2, 8, 0)],
)
def test_values_that_recur_are_no_corrected_origin(tmp_path, values, n_stored, first_added):
    days = range(len(values))
    first = admitted(days[:n_stored], values[:n_stored]).drop_vars("pleass_origin")
    more = admitted(days[first_added:], values[first_added:])
    assert_same(appended(tmp_path, first, more), admitted(days, values))


def test_a_corrected_origin_that_is_a_covariate_needs_no_overlap(tmp_path):
    def cohort(time, came, unit="days"):
        labs = pd.DataFrame({"subject": 1, "time": time, "value": time, "came": came})
        return pleass.from_dataframe(labs, time_origin="came", covariates="came", time_unit=unit)

    with pytest.raises(InputError, match="subject 1 have another 'came'"):
        appended(tmp_path, cohort([11], 10), cohort([12], 9.5))
    found = appended(tmp_path, cohort([11], 10), cohort([12], 10), cohort([312], 240, "hours"))
    assert found.time.values.tolist() == [1, 2, 3]


@pytest.mark.parametrize("types", [("f4", "f8"), ("f8", "f4")])
@pytest.mark.parametrize("value", ["a", ["a", "b"]])
def test_an_overlap_in_single_precision_is_not_added_again(tmp_path, types, value):
    labs = pd.DataFrame({"subject": 1, "time": [1, 2, 3], "a": [1.1, 1.3, 1.7], "b": 0.1})
    first, more = (
        pleass.from_dataframe(rows.astype({"a": dtype, "b": dtype}), value=value)
        for rows, dtype in zip((labs[:2].assign(b=[0.1, np.nan]), labs), types, strict=True)
    )
    found = appended(tmp_path, first, more, first, more).pleass.to_long()
    np.testing.assert_allclose(found, labs[found.columns], rtol=1e-7)


def test_values_that_single_precision_cannot_hold_stay_apart(tmp_path):
    first = pleass.from_lists([[1, 2, 3]], [[1e-60, 1e60, 1.1]])
    more = pleass.from_lists([[1, 2, 3]], [[2e-60, 2e60, 1.100001]])
    assert appended(tmp_path, first, more).sizes["obs"] == 6
