import numpy as np
import pandas as pd
import pytest

import pleass_dask as pleass
from pleass_dask.cohort.clock import Clock

MICROSECOND = pd.Timedelta(microseconds=1)


def results(times, **options):
    rows = pd.DataFrame({"subject": 1, "time": times, "value": np.arange(len(times)) * 1.0})
    return pleass.from_dataframe(rows, **options)


def table(*moments):
    return pd.DataFrame({"subject": 1, "moment": moments})


def hours(start="2024-03-01", tz=None):
    return pd.date_range(start, periods=24, freq="h", tz=tz)


@pytest.mark.parametrize("form", [table, str])
def test_offsets_on_only_one_side_are_refused(form):
    zoned, local = results(hours(tz="Australia/Sydney")), results(hours())
    for cohort, moment in (zoned, "2024-03-01 08:00"), (local, "2024-03-01 08:00+11:00"):
        with pytest.raises(pleass.InputError, match="offset from UTC"):
            pleass.windows(cohort, "2 days", at=form(moment))
    assert pleass.windows(zoned, "2 days", at=form("2024-03-01 08:00+11:00")).value.max() == 8
    with pytest.warns(pleass.DataWarning, match="midnight in UTC"):
        pleass.windows(zoned, "2 days", at=form("2024-03-01"))


@pytest.mark.parametrize("unit", ["days", "hours"])
@pytest.mark.parametrize("year", [2024, 2180])
@pytest.mark.parametrize("shift", [0, 1])
def test_microseconds_in_any_century(unit, year, shift):
    times = hours(f"{year}-03-01") + shift * MICROSECOND
    cohort, later = results(times, time_unit=unit), times[3:]
    for moments, latest in (later, np.arange(3, 24)), (later - MICROSECOND, np.arange(2, 23)):
        for at in list(moments), table(*moments):
            windows = pleass.windows(cohort, "59min", at=at) if latest[0] == 3 else None
            assert windows is None or windows.value.values.tolist() == latest.tolist()
            windows = pleass.windows(cohort, "2h", at=at, gap="1h")
            assert windows.value.values[np.cumsum(windows.rowsize) - 1].tolist() == list(latest - 1)
            shown = Clock.of(windows.moment.attrs).shown(windows.moment.values)
            assert list(pd.Index(shown)) == list(moments)


def test_hours_from_an_origin_in_2180_are_whole():
    cohort = results(hours("2180-03-01 07:13:11"), time_origin="first_visit", time_unit="hours")
    assert cohort.time.values.tolist() == list(range(24))


def test_moments_that_are_no_dates_name_their_file(tmp_path):
    cohort, path = results(hours()), tmp_path / "labels.csv"
    for moments, message in [
        ([45352.5], "labels.csv holds numbers such as 45352.5.*serial dates"),
        (["2024-03-01", "9999-12-31"], "labels.csv: .*'9999-12-31' in 1 row, a placeholder"),
        (["2024-03-01 08:00"] * 2, "labels.csv: .*repeats the moment 2024-03-01 08:00:00 "),
    ]:
        table(*moments).to_csv(path, index=False)
        with pytest.raises(pleass.InputError, match=message):
            pleass.windows(cohort, "2 days", at=path)
    assert pleass.windows(cohort, "2 days", at=table(19783.5)).rowsize.item() == 13


def test_results_with_dates_alone_beside_timed_moments():
    days = pd.date_range("2024-03-01", periods=24)
    assert pleass.windows(results(days), "2 days", at="2024-03-03").rowsize.item() == 3
    with pytest.warns(pleass.DataWarning, match="no time of day in 'time'"):
        pleass.windows(results(days), "2 days", at="2024-03-03 08:00")
    rows = pd.DataFrame({"time": [*days, *hours()], "marker": ["dx"] * 24 + ["hr"] * 24})
    cohort = pleass.from_dataframe(rows.assign(subject=1, value=1), marker="marker")
    with pytest.warns(pleass.DataWarning, match="no time of day in 'dx',"):
        pleass.windows(cohort, "2 days", every="12h")


def test_follow_up_keeps_its_place_when_moments_need_a_finer_clock():
    rows = pd.DataFrame({"subject": 1, "time": hours("2180-03-01"), "value": 1.0, "dead": 1})
    rows = rows.assign(came=pd.Timestamp("2180-03-01 06:00"), end=pd.Timestamp("2180-03-02 06:00"))
    cohort = pleass.from_dataframe(rows, response="end", status="dead", entry="came")
    cohort = cohort.assign(joined=cohort.came.variable)
    windows = pleass.windows(cohort, 1, at=["2180-03-01 05:00", "2180-03-01 18:00:00.000001"])
    np.testing.assert_allclose(windows.end, [0.5])
    np.testing.assert_allclose(windows.joined - windows.moment, [-0.5])


def test_a_model_of_windows_reads_known_at_as_in_training(tmp_path):
    rng = np.random.default_rng(0)
    level, who = rng.normal(size=60), np.repeat(np.arange(60), 8)
    rows = pd.DataFrame({"subject": who, "time": rng.uniform(0, 7, 480), "y": level[who]})
    rows = rows.assign(value=rows.y + rng.normal(size=480), stored=rows.time + 2)
    cohort = pleass.from_dataframe(rows, response="y", known_at="stored")
    pleass.fit(pleass.windows(cohort, 6, at=6)).save(tmp_path / "model.zarr")
    model = pleass.load_model(tmp_path / "model.zarr")
    scores = model.predict(model.read(rows), at=6, unusable="skip")
    assert scores.n_used.sum() == (rows.stored <= 6).sum()


def test_serial_dates_are_no_moments_since_the_first_visit():
    cohort = results(hours(), time_origin="first_visit")
    for at in 45352.5, table(45352.5, 45353):
        with pytest.raises(pleass.InputError, match="serial dates"):
            pleass.windows(cohort, 2, at=at)
    assert pleass.windows(cohort, 2, at=[0.5, 4000]).rowsize.values.tolist() == [13, 0]


def test_a_duration_is_a_moment_only_from_a_chosen_origin():
    for at in "12h", table(pd.Timedelta("12h")):
        with pytest.raises(pleass.InputError, match="count from 1970"):
            pleass.windows(results(hours()), 2, at=at)
        assert pleass.windows(results(hours(), time_origin="2024-03-01"), 2, at=at).rowsize == 13


@pytest.mark.parametrize("at", [["1900-01-01", "2024-03-01"], "1900-01-01", table("1970-01-01")])
def test_a_placeholder_is_no_moment(at):
    with pytest.raises(pleass.InputError, match="a placeholder for no date"):
        pleass.windows(results(hours()), 2, at=at)
    assert pleass.windows(results(hours("2100-01-01")), 2, at="2100-01-01").rowsize == 1


@pytest.mark.parametrize("at", ["2024-03-01 08:00 +11:00", "2024-02-29 21:00:00 UTC"])
def test_a_space_before_the_offset(at):
    assert pleass.windows(results(hours(tz="Australia/Sydney")), 2, at=at).value.max() == 8


def test_dates_alone_in_a_rare_marker_a_column_or_half_of_the_rows():
    start = pd.Timestamp("2024-03-01")
    hourly = pd.DataFrame({"time": pd.date_range(start, periods=30_000, freq="h"), "test": "hr"})
    rounds = pd.DataFrame({"time": pd.date_range(start, periods=99, freq="12h"), "test": "bp"})
    rare = hourly[:480:24].assign(test="culture")
    half = pd.concat([rare, hourly[1:21]]).assign(test="urea")
    rows = pd.concat([hourly, rounds, rare, half], ignore_index=True).assign(subject=1, value=1.0)
    wide = rows.join(rows.pivot(columns="test", values="value"))
    for cohort in (
        pleass.from_dataframe(rows, marker="test"),
        pleass.from_dataframe(wide, value=["hr", "bp", "culture", "urea"]),
    ):
        with pytest.warns(pleass.DataWarning, match="no time of day in 'culture', 'urea', and"):
            pleass.windows(cohort, 2, at="2024-03-02 08:00")
