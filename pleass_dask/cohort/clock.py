"""What a cohort's times count from, and in which unit."""

import datetime
import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pleass_dask.errors import DataWarning, InputError, require_choice
from pleass_dask.kernels.jit import Array

FIRST_VISIT = "first_visit"
COLUMN = "column:"
"""The start of an origin that is each subject's value of a column."""
EPOCH = "1970-01-01"
DAYS_IN = {
    "seconds": 1 / 86_400,
    "minutes": 1 / 1_440,
    "hours": 1 / 24,
    "days": 1.0,
    "weeks": 7.0,
    "months": 365.25 / 12,
    "years": 365.25,
}
DAY = 86_400_000_000
"""The microseconds in a day."""
ZONED, LOCAL, DAYS_ONLY = "with offsets", "without offsets", "without hours"
"""How dates are written: with an offset from UTC, with a time of day alone, or with neither."""
OFFSET_ADVICE = "They could be hours apart. Give all times an offset, or none."
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ][\d:.]+ ?(?:Z|UTC|GMT|[-+][\d:]+)?)?")
"""A date as an argument may spell it, perhaps with a time of day and an offset from UTC."""
WITHOUT_HOURS = "pleass_without_hours"
"""The attribute of `time` that lists the columns and markers whose dates have no time of day."""


@dataclass(frozen=True)
class Clock:
    """What a cohort's times count from, and in which unit.

    `origin` is a date, "first_visit", "column:" and a column's name, or "" for plain numbers.
    `unit` is a key of `DAYS_IN`, or "" if it is unknown. `written` is how the table wrote its dates
    (`ZONED`, `LOCAL` or `DAYS_ONLY`), or "" if it had none or that is unknown.
    """

    origin: str = ""
    unit: str = ""
    written: str = field(default="", compare=False)

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> "Clock":
        """The clock that the attributes of a `time` variable record."""
        return cls(*(attrs.get(f"pleass_{name}", "") for name in ("origin", "unit", "written")))

    @classmethod
    def choose(cls, kind: str, origin: Any, unit: str | None) -> "Clock":
        """The clock for a column of dates (NumPy's kind "M"), durations ("m") or numbers."""
        if unit is not None:
            require_choice("time_unit", unit, DAYS_IN)
        unit = unit or ("days" if kind in "Mm" else "")
        if origin in (FIRST_VISIT, "first-visit"):
            return cls(FIRST_VISIT, unit)
        if column := origin_column(origin):
            return cls(COLUMN + column, unit)
        if kind != "M":
            if origin is not None:
                raise InputError(
                    f"time_origin={origin!r} needs a column of dates, but the times are numbers."
                )
            return cls("", unit)
        date = _timestamp(EPOCH if origin in (None, "calendar") else origin)
        return cls(date.isoformat().removesuffix("T00:00:00"), unit)

    @property
    def on_calendar(self) -> bool:
        """Whether a time stands for a date."""
        return self.origin not in ("", FIRST_VISIT) and not self.column

    @property
    def column(self) -> str:
        """The column that each subject's times count from, or ""."""
        return self.origin.removeprefix(COLUMN) if self.origin.startswith(COLUMN) else ""

    @property
    def microseconds(self) -> int:
        """The length of the unit."""
        return round(DAYS_IN[self.unit] * DAY)

    def resolving(self, day: float) -> "Clock":
        """A clock like this one, whose numbers tell microseconds apart up to a day since 1970.

        From 2149 on, successive floats of days since 1970 are more than a microsecond apart. The
        origin then moves to the start of that day's century.
        """
        if not self.on_calendar:
            return self
        date = np.datetime64(int(day) + 1, "D")
        if np.spacing(abs(self.numbers([date])[0])) * self.microseconds < 1:
            return self
        return replace(self, origin=f"{str(date)[:2]}00-01-01")

    def check_offsets(self, name: str, written: str) -> None:
        """Refuse dates that have an offset from UTC where the cohort's have none, or the
        reverse."""
        if {written, self.written} == {ZONED, LOCAL}:
            theirs, ours = ("an", "none") if written == ZONED else ("no", "one")
            raise InputError(
                f"{name} has {theirs} offset from UTC, and the cohort's times have {ours}. "
                + OFFSET_ADVICE
            )

    def attrs(self) -> dict[str, str]:
        """The clock as attributes. CF's `units` would make xarray turn the numbers into dates."""
        return {f"pleass_{name}": value for name, value in vars(self).items() if value}

    def describe(self) -> str:
        """The clock in words, for an axis or a summary.

        >>> Clock("first_visit", "weeks").describe()
        'weeks since first visit'
        """
        since = f"since {self.column or self.origin.replace('_', ' ')}" if self.origin else ""
        return f"{self.unit} {since}".strip()

    def numbers(self, times: Any) -> Array:
        """Dates or durations in this clock's unit; numbers as they are."""
        index = pd.Index(times)
        if isinstance(index, pd.PeriodIndex):
            index = index.to_timestamp()
        if index.inferred_type in ("string", "date", "datetime") and index.dtype.kind != "M":
            index = pd.Index(np.array([_timestamp(item).asm8 for item in index], "M8[us]"))
        if index.dtype.kind not in "Mm":
            return np.asarray(index, float)
        # In microseconds, as nanoseconds wrap around after the year 2262.
        if index.dtype.kind == "M":
            origin = np.datetime64(self.origin if self.on_calendar else EPOCH, "us")
            elapsed = pd.DatetimeIndex(index).as_unit("us").to_numpy("datetime64[us]") - origin
        else:
            elapsed = pd.TimedeltaIndex(index).values
        return np.asarray(elapsed / np.timedelta64(self.microseconds, "us"), float)

    def in_microseconds(self, times: Array) -> Array:
        """Times as whole microseconds since the origin, in floats. It undoes `numbers`.

        Where a number could stand for several microseconds, it is a whole millisecond if one fits.
        """
        whole = np.floor(times)
        nearest = whole * self.microseconds + np.round((times - whole) * self.microseconds)
        rounded = np.round(nearest / 1000) * 1000
        return np.asarray(np.where(rounded / self.microseconds == times, rounded, nearest))

    def shown(self, times: Array) -> Array:
        """Times as a reader knows them: dates on the calendar, and otherwise the numbers."""
        if not self.on_calendar:
            return times
        since = self.in_microseconds(np.asarray(times, float)).astype("m8[us]")
        return np.asarray(np.datetime64(self.origin, "us") + since)

    def user_times(self, name: str, times: Any) -> Array:
        """An argument as numbers. It may hold dates if this clock is on the calendar."""
        try:
            index = pd.Index(np.atleast_1d(times).tolist() if np.ndim(times) == 0 else times)
            is_length = index.dtype.kind in "iuf" or (index.dtype.kind == "m" and self.unit)
            numbers = self.numbers(index) if is_length or self.on_calendar else None
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must hold times, not {times!r}.") from error
        if numbers is None:
            raise InputError(f"{name} must hold numbers, as the times are not on the calendar.")
        for item in () if is_length else index.dropna():
            if isinstance(item, str | datetime.date):
                self.check_offsets(name, how_written(item))
        return numbers

    def one_time(self, name: str, time: Any) -> float:
        """The argument called `name` as one finite number on this clock."""
        found = self.user_times(name, time)
        if found.shape != (1,) or not np.isfinite(found[0]):
            raise InputError(f"{name} must be one finite time, not {time!r}.")
        return float(found[0])

    def check_convertible(self, target: "Clock") -> None:
        """Refuse times that cannot be put on a model's clock, and warn if they may not fit."""
        if (
            (self.on_calendar and not target.origin)
            or (self.origin and not self.on_calendar and target.on_calendar)
            or (self.origin and not self.column and target.column)
        ):
            raise InputError(
                f"The model's times are {target.describe() or 'plain numbers'}, but the cohort's "
                f"are {self.describe()}. Set time_origin and time_unit to match when reading it."
            )
        if self.on_calendar and not target.unit:
            raise InputError(
                "The cohort's times are dates, but the model does not know the unit of its own. "
                "Read the cohort with time_origin='first_visit' and the model's time_unit."
            )
        # Serial dates are days, so counting from the first visit in days makes them right.
        if target.origin and target.unit and not self.unit and target != Clock(FIRST_VISIT, "days"):
            warnings.warn(
                f"The model's times are {target.describe()}, and the cohort's plain numbers are "
                "taken to be the same. If they are a spreadsheet's serial dates, the scores are "
                "wrong: format them as dates. If not, read them with "
                f"time_unit={target.unit!r} (--time-unit {target.unit}).",
                DataWarning,
                stacklevel=5,
            )

    def restarts(self, target: "Clock") -> bool:
        """Whether times on `target` count from the first measurement, and these do not."""
        return target.origin == FIRST_VISIT and self.origin != FIRST_VISIT

    def convert(self, time: Array, target: "Clock") -> Array:
        """Change the unit and the date of origin. Plain numbers are taken as they are."""
        if self.unit and target.unit and self.unit != target.unit:
            time = time * DAYS_IN[self.unit] / DAYS_IN[target.unit]
        if self.on_calendar and target.on_calendar and self.origin != target.origin:
            time = time + target.numbers([self.origin])[0]
        return time


def as_timestamp(date: Any) -> pd.Timestamp:
    """One date, with its offset if it has one. Text that is not in ISO form raises ValueError.

    >>> str(as_timestamp("2024-03-01 08:00 +11:00")), str(as_timestamp("2024-03-01 08:00 UTC"))
    ('2024-03-01 08:00:00+11:00', '2024-03-01 08:00:00+00:00')
    """
    if isinstance(date, str):
        text = re.sub(r" (?=[-+Z])", "", re.sub("(UTC|GMT)$", "Z", date))
        date = datetime.datetime.fromisoformat(text)
    return pd.Timestamp(date)


def _timestamp(value: Any) -> pd.Timestamp:
    try:
        stamp = as_timestamp(value)
    except (TypeError, ValueError):
        raise InputError(
            f"{value!r} is not a date like 2020-01-31 (nor, as a time_origin, 'calendar' or "
            f"{FIRST_VISIT!r})."
        ) from None
    return stamp.tz_convert(None) if stamp.tz else stamp


def how_written(date: Any) -> str:
    """The form of one date, as `Clock.written` names it.

    >>> how_written("2020-01-31 08:00+01:00"), how_written("2020-01-31")
    ('with offsets', 'without hours')
    """
    if isinstance(date, pd.Period):
        date = date.to_timestamp()
    stamp = as_timestamp(date)
    return ZONED if stamp.tz else DAYS_ONLY if stamp == stamp.normalize() else LOCAL


def origin_column(origin: Any) -> str | None:
    """The column that a `time_origin` names, unless it is a date or one of the known words.

    >>> origin_column("admitted"), origin_column("2020-01-31")
    ('admitted', None)
    """
    words = FIRST_VISIT, "first-visit", "calendar"
    is_name = (
        isinstance(origin, str) and origin not in words and not re.match(r"\d+[-/.\d]", origin)
    )
    return origin if is_name else None


def first_measured(time: Array, rowsize: Array, values: Iterable[Array]) -> Array:
    """Each subject's earliest time with some value; failing that, its earliest time."""
    first, seen = np.full(len(rowsize), np.nan), rowsize > 0
    if seen.any():
        starts = (np.cumsum(rowsize) - rowsize)[seen]
        blank = np.all([np.isnan(value) for value in values], axis=0)
        found = np.fmin.reduceat(np.where(blank, np.nan, time), starts)
        first[seen] = np.where(np.isnan(found), np.fmin.reduceat(time, starts), found)
    return first
