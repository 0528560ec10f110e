"""`at="now"`, on a machine whose zone is far from UTC."""

import time

import pandas as pd
import pytest

import pleass_dask as pleass


@pytest.fixture
def far_east(monkeypatch):
    if not hasattr(time, "tzset"):
        pytest.skip("The zone of a process cannot be set here.")
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "XXX-11")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_now_is_on_the_clock_of_the_cohort(zone, far_east):
    now = pd.Timestamp.now(zone)
    times = now + pd.to_timedelta([-2, 2, -3], "h")
    rows = pd.DataFrame({"subject": [1, 1, 2], "time": times, "value": [1.0, 2.0, 3.0]})
    rows["died"] = pd.Series(pd.NaT, rows.index, rows.time.dtype)
    cohort = pleass.from_dataframe(rows, time_unit="hours", response="died", last_seen="time")
    windows = pleass.windows(cohort, "1 day", at="now")
    assert windows.value.values.tolist() == [1, 3]
    assert windows.time.values == pytest.approx([-2, -3], abs=0.25)


def test_now_needs_the_calendar():
    with pytest.raises(pleass.InputError, match=r"at='now' needs dates.*plain numbers"):
        pleass.windows(pleass.from_lists([[1, 2]], [[3, 4]]), 5, at="now")
