"""Put a table's columns of numbers, dates and durations on the cohort's clock."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pleass_dask.cohort.clock import DAY, DAYS_ONLY, EPOCH, LOCAL, ZONED, Clock, how_written
from pleass_dask.io.ingest import columns
from pleass_dask.io.ingest.column_roles import Layout
from pleass_dask.kernels.jit import Array

_SERIAL_ZERO = np.datetime64("1899-12-30", "us")


@dataclass(frozen=True)
class TableTimes:
    """Reads times in two steps, `read` and `on_clock`, so that a date is rounded only once.

    In between, dates are whole microseconds, from which a subject's origin is subtracted exactly.
    """

    frame: pd.DataFrame
    layout: Layout
    clock: Clock
    ids: Array

    def is_dated(self, name: str) -> bool:
        """Whether a column holds dates, or `name` is the one date of `last_seen`."""
        if name == self.layout.last_seen and self.layout.cutoff is not None:
            return isinstance(self.layout.cutoff, pd.Timestamp)
        return bool(columns.as_times(self.frame[name]).dtype.kind == "M")

    def is_number(self, name: str) -> bool:
        """Whether a column, or the one time of `last_seen`, is neither dates nor durations."""
        if name == self.layout.last_seen and self.layout.cutoff is not None:
            return isinstance(self.layout.cutoff, float)
        return columns.as_times(self.frame[name]).dtype.kind not in "Mm"

    @cached_property
    def _visits_are_dated(self) -> bool:
        # Where there are no visits, the origin tells.
        return any(map(self.is_dated, filter(None, (self.layout.roles.time, self.clock.column))))

    @cached_property
    def _zero(self) -> np.datetime64:
        return np.datetime64(self.clock.origin if self.clock.on_calendar else EPOCH, "us")

    def read(self, name: str) -> Array:
        """A column of dates in microseconds, or any other in the clock's unit."""
        times = columns.as_times(self.frame[name])
        if times.dtype.kind == "M":
            return self._microseconds(times)
        if times.dtype.kind == "m":
            return self.clock.numbers(times)
        return columns.as_numbers(times, self.ids)

    def _microseconds(self, dates: pd.Series) -> Array:
        # As integers, which is several times faster than arithmetic on dates.
        stamps = pd.DatetimeIndex(dates).as_unit("us").to_numpy("M8[us]")
        elapsed: Array = (stamps.view(np.int64) - self._zero.astype(np.int64)).astype(float)
        elapsed[np.isnat(stamps)] = np.nan
        return elapsed

    def on_clock(self, name: str, times: Array, origin: Array | None) -> Array:
        """What `read` gave for a column, counted from `origin` and in the clock's unit.

        Beside dated visits a number is a length of time, which counts from the origin already.
        """
        is_dated = self.is_dated(name)
        if origin is not None and is_dated == self._visits_are_dated:
            times = times - origin
        return times / self.clock.microseconds if is_dated else times

    def at_midnight(self, dates: Array) -> Array:
        """Which dates, in microseconds, have no time of day."""
        since_epoch = dates + self._zero.astype(np.int64)
        return np.asarray(np.round(since_epoch / DAY) * DAY == since_epoch)

    def known_at(self, time: Array) -> Array:
        """When each result became known. Beside timed results, a date alone means its end."""
        name = str(self.layout.roles.known_at)
        known = self.read(name)
        if not self.is_dated(name) or self.clock.written == DAYS_ONLY:
            return known
        # In a column that has hours too, a date alone shows by coming before its own result.
        is_date = name in self.layout.without_hours or (known < time) & self.at_midnight(known)
        return np.where(is_date, known + DAY, known)

    def cutoff(self) -> float:
        """The one time at which everyone was last seen, as `read` would give it."""
        cutoff = self.layout.cutoff
        return cutoff if isinstance(cutoff, float) else self._microseconds(pd.Series([cutoff]))[0]

    def cutoff_is_whole_day(self, event: str) -> bool:
        """Whether `last_seen` is a date alone, while the results or the column `event` have hours.

        Follow-up then ends with that day for everyone, as the day's events count.
        """
        cutoff = self.layout.cutoff
        if not isinstance(cutoff, pd.Timestamp) or how_written(cutoff) != DAYS_ONLY:
            return False
        events_have_hours = self.is_dated(event) and event not in self.layout.without_hours
        return events_have_hours or self.clock.written in (LOCAL, ZONED)

    def from_serial(self, numbers: Array | float) -> Array:
        """A spreadsheet's serial dates, as `read` gives dates."""
        return np.asarray(numbers * DAY + (_SERIAL_ZERO - self._zero).astype(float))

    def shown(self, name: str, values: Array) -> Array:
        """A column's values for a message, with what `read` made of dates as dates again."""
        if name not in self.layout.times or not self.is_dated(name):
            return values
        return np.asarray(pd.Index(self._zero + values.astype("m8[us]")).astype(str))
