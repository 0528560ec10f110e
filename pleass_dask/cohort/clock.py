"""What a cohort's times count from, and in which unit."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pleass_dask.errors import InputError, require_choice
from pleass_dask.kernels.jit import Array

FIRST_VISIT = "first_visit"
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


@dataclass(frozen=True)
class Clock:
    """`origin` is a date, "first_visit", or "" for plain numbers. `unit` may be unknown: ""."""

    origin: str = ""
    unit: str = ""

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> "Clock":
        """From the attributes of a `time` variable."""
        return cls(attrs.get("pleass_origin", ""), attrs.get("pleass_unit", ""))

    @classmethod
    def choose(cls, kind: str, origin: Any, unit: str | None) -> "Clock":
        """The clock for a column of dates (NumPy's kind "M"), durations ("m") or numbers."""
        if unit is not None:
            require_choice("time_unit", unit, DAYS_IN)
        unit = unit or ("days" if kind in "Mm" else "")
        if origin in (FIRST_VISIT, "first-visit"):
            return cls(FIRST_VISIT, unit)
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
        return self.origin not in ("", FIRST_VISIT)

    def attrs(self) -> dict[str, str]:
        """As attributes. CF's `units` would make xarray turn the numbers into dates."""
        return {f"pleass_{name}": value for name, value in vars(self).items() if value}

    def describe(self) -> str:
        """For an axis or a summary.

        >>> Clock("first_visit", "weeks").describe()
        'weeks since first visit'
        """
        since = f"since {self.origin.replace('_', ' ')}" if self.origin else ""
        return f"{self.unit} {since}".strip()

    def numbers(self, times: Any) -> Array:
        """Dates or durations in this clock's unit; numbers as they are."""
        index = pd.Index(times)
        if index.inferred_type in ("string", "date", "datetime"):
            index = pd.DatetimeIndex([_timestamp(item) for item in index])
        if index.dtype.kind == "M":
            index = pd.DatetimeIndex(index)
            index = index.tz_convert(None) if index.tz else index
            index = index - pd.Timestamp(self.origin if self.on_calendar else EPOCH)
        if index.dtype.kind == "m":
            return np.asarray(index / pd.Timedelta(days=1) / DAYS_IN[self.unit], float)
        return np.asarray(index, float)

    def shown(self, times: Array) -> Array:
        """Times as a reader knows them: dates on the calendar, and otherwise the numbers."""
        if not self.on_calendar:
            return times
        since = pd.to_timedelta(times * DAYS_IN[self.unit], "D")
        return np.asarray(pd.Timestamp(self.origin) + since.as_unit("us"))

    def user_times(self, name: str, times: Any) -> Array:
        """An argument as numbers. It may hold dates if this clock is on the calendar."""
        try:
            index = pd.Index(np.atleast_1d(times).tolist() if np.ndim(times) == 0 else times)
            if (
                index.dtype.kind in "iuf"
                or self.on_calendar
                or (index.dtype.kind == "m" and self.unit)
            ):
                return self.numbers(index)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must hold times, not {times!r}.") from error
        raise InputError(f"{name} must hold numbers, as the times are not on the calendar.")

    def check_convertible(self, target: "Clock") -> None:
        """Refuse times that cannot be put on a model's clock."""
        if (self.on_calendar and not target.origin) or (
            self.origin == FIRST_VISIT and target.on_calendar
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

    def convert(self, time: Array, rowsize: Array, target: "Clock") -> Array:
        """Put times on another clock. Plain numbers are taken to be in its unit already."""
        if target.origin == FIRST_VISIT and self.origin != FIRST_VISIT:
            time = since_first(time, rowsize)
        if self.unit and target.unit and self.unit != target.unit:
            time = time * DAYS_IN[self.unit] / DAYS_IN[target.unit]
        if self.on_calendar and target.on_calendar and self.origin != target.origin:
            time = time + target.numbers([self.origin])[0]
        return time


def _timestamp(value: Any) -> pd.Timestamp:
    try:
        stamp = pd.Timestamp(
            datetime.datetime.fromisoformat(value) if isinstance(value, str) else value
        )
    except (TypeError, ValueError):
        raise InputError(
            f"{value!r} is not a date like 2020-01-31 (nor, as a time_origin, 'calendar' or "
            f"{FIRST_VISIT!r})."
        ) from None
    return stamp.tz_convert(None) if stamp.tz else stamp


def since_first(time: Array, rowsize: Array) -> Array:
    """Each time less its subject's earliest."""
    sizes = rowsize[rowsize > 0]
    if not len(sizes):
        return time
    result: Array = time - np.repeat(np.fmin.reduceat(time, np.cumsum(sizes) - sizes), sizes)
    return result
