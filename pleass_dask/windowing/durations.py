"""Parse the durations and landmark times that users give, as numbers on a cohort's clock."""

import datetime
import numbers
import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pleass_dask.cohort.clock import (
    DAYS_IN,
    DAYS_ONLY,
    EPOCH,
    ISO_DATE,
    LOCAL,
    ZONED,
    Clock,
    as_timestamp,
    how_written,
)
from pleass_dask.errors import InputError, listing
from pleass_dask.io.ingest.date_checks import Dates
from pleass_dask.kernels.jit import Array
from pleass_dask.windowing.landmark_times import Fixed, Given

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_SECONDS_IN = {unit: round(days * 86_400) for unit, days in DAYS_IN.items()}


def _seconds(value: Any) -> float | None:
    """The seconds in a duration, or None for anything else."""
    if isinstance(value, str):
        if not (match := re.match(rf"\s*({_NUMBER})\s*([a-zA-Z]+)\s*", value)):
            return None
        unit = match[2].lower().removesuffix("s") + "s"
        if match.end() == len(value) and unit in _SECONDS_IN:  # pandas has no months or years.
            return float(match[1]) * _SECONDS_IN[unit]
        if unit == "ms":  # "6m" is minutes to pandas, and months to many people.
            return None
    elif not isinstance(value, datetime.timedelta | np.timedelta64):
        return None
    try:
        return float(pd.Timedelta(value) / pd.Timedelta(seconds=1))
    except ValueError:
        return None


def _is_number(value: Any) -> bool:
    if isinstance(value, str):
        return bool(re.fullmatch(_NUMBER, value.strip()))
    return isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)


def _is_date(value: Any) -> bool:
    if isinstance(value, str):
        return bool(ISO_DATE.fullmatch(value))
    return isinstance(value, datetime.date | np.datetime64 | pd.Period)


def is_time(value: Any) -> bool:
    """Whether a value is a number, a duration or a date, or is text that spells one."""
    return _is_number(value) or _is_date(value) or _seconds(value) is not None


def check_placeable(name: str, kind: str, clock: Clock) -> None:
    """Refuse dates (NumPy's kind "M") or durations ("m") that have no place on a clock."""
    if kind == "M" and not clock.on_calendar:
        raise InputError(
            f"{name} holds dates, but the cohort's times are {clock.describe() or 'plain numbers'}"
            ", and it does not know which date they count from. Give numbers on that clock, or "
            "read a cohort of dates with time_origin='calendar'."
        )
    if kind == "m" and not clock.unit:
        raise InputError(
            f"{name} is a duration, but the cohort's times are numbers without a unit. Give a "
            "number, or read the cohort with time_unit= (--time-unit)."
        )


def check_moments_placeable(name: str, kind: str, clock: Clock) -> None:
    """As `check_placeable`, for moments. As one of those, a duration needs a chosen origin."""
    check_placeable(name, kind, clock)
    if kind == "m" and clock.origin == EPOCH:
        raise InputError(
            f"{name} holds a duration, but the cohort's times are on the calendar, where it would "
            "count from 1970. Give dates, or read the cohort with the time_origin= that it counts "
            "from, such as 'first_visit'."
        )


def _elapsed(name: str, value: Any, clock: Clock) -> float:
    """A number or a duration in the clock's unit. Anything else is NaN."""
    if _is_number(value):
        return float(value)
    if (seconds := _seconds(value)) is None:
        return np.nan
    check_placeable(name, "m", clock)
    return seconds / _SECONDS_IN[clock.unit]


def length(name: str, value: Any, clock: Clock) -> float:
    """An argument that is a positive length of time.

    >>> length("lookback", "2 days", Clock(unit="hours"))
    48.0
    """
    number = _elapsed(name, value, clock)
    if not 0 < number < np.inf:
        raise InputError(
            f"{name} must be a positive number, or a duration such as '2 days', not {value!r}."
        )
    return number


def in_words(number: float, clock: Clock) -> str:
    """A length of time, in years if it is a whole number of them.

    >>> in_words(730.5, Clock(unit="days")), in_words(1000, Clock(unit="days"))
    ('2 years', '1,000 days')
    """
    unit = clock.unit or "units of time"
    if clock.unit and (years := round(number * DAYS_IN[unit] / DAYS_IN["years"], 9)).is_integer():
        number, unit = years, "years"
    return f"{number:,g} {unit.removesuffix('s') if number == 1 else unit}"


def gap_length(gap: Any, lookback: float, clock: Clock) -> float:
    """The argument `gap`, which may be None or zero, and is shorter than the lookback."""
    if gap is None or _elapsed("gap", gap, clock) == 0:
        return 0.0
    if (number := length("gap", gap, clock)) >= lookback:
        raise InputError(
            f"gap={gap!r} leaves nothing of a lookback of {in_words(lookback, clock)}. Both count "
            "back from the moment, so the gap must be the shorter."
        )
    return number


def fixed_moments(at: Any, clock: Clock) -> Array:
    """The argument `at`, which is one time or several, as ascending numbers on the clock."""
    rule = fixed_rule(at, clock)
    return (rule.given.clock or clock).convert(rule.times, clock)


def fixed_rule(at: Any, clock: Clock) -> Fixed:
    """The rule for an argument `at` that is one time or several."""
    items = _items(at)
    if not items:
        raise InputError("at= is empty. Give at least one moment.")
    times = np.array([_moment(item, clock) for item in items])
    dates = {k: item for k, item in enumerate(items) if _is_date(item)}
    forms = set(map(how_written, dates.values()))
    for form in forms:
        clock.check_offsets("at=", form)
    written = next((form for form in (ZONED, LOCAL, DAYS_ONLY) if form in forms), "")
    numbers = [float(item) for item in items if _is_number(item)]
    finer, summary = None, Dates()
    if dates:
        days = np.array([Clock(EPOCH, "days").numbers([date])[0] for date in dates.values()])
        summary = Dates.of(pa.chunked_array([np.floor(days).astype("M8[D]").astype("M8[us]")]))
        if found := summary.placeholders(summary):
            day = np.datetime64(min(found), "D")
            raise InputError(f"at= holds {day}, a placeholder for no date. Correct or remove it.")
        resolving = clock.resolving(days.max())
        if resolving != clock and any(map(_has_microseconds, dates.values())):
            finer, times = resolving, clock.convert(times, resolving)
            times[list(dates)] = [resolving.numbers([date])[0] for date in dates.values()]
    order = np.argsort(times)
    if (repeats := order[1:][np.diff(times[order]) == 0]).size:
        raise InputError(f"at= repeats the moment {items[repeats[0]]}. Give each one once.")
    span = (min(numbers), max(numbers)) if numbers else None
    return Fixed(times[order], Given("at=", written, span, finer, tuple(summary.suspects)))


def rule_for_now(clock: Clock) -> Fixed:
    """The rule for `at="now"`. Times with no offset from UTC are taken to be this machine's."""
    if not clock.on_calendar:
        raise InputError(
            "at='now' needs dates on the calendar, but the cohort's times are "
            f"{clock.describe() or 'plain numbers'}. Use at='last', or a number on that clock, or "
            "read a cohort of dates with time_origin='calendar'."
        )
    now = datetime.datetime.now(datetime.UTC if clock.written == ZONED else None)
    # No result is from later today, so dates without hours need no warning.
    return Fixed(clock.numbers([pd.Timestamp(now).ceil("ms")]), Given("at='now'"))


def _has_microseconds(date: Any) -> bool:
    return not isinstance(date, pd.Period) and as_timestamp(date).microsecond % 1000 != 0


def _items(at: Any) -> list[Any]:
    if hasattr(at, "__array__"):
        return list(np.atleast_1d(np.asarray(at)))
    return list(at) if pd.api.types.is_list_like(at) and not isinstance(at, dict) else [at]


def _moment(item: Any, clock: Clock) -> float:
    if _is_date(item) and not pd.isna(item):
        check_placeable("at=", "M", clock)
        return float(clock.numbers([item])[0])
    if not _is_number(item) and _seconds(item) is not None:
        check_moments_placeable("at=", "m", clock)
    if not np.isfinite(time := _elapsed("at=", item, clock)):
        raise InputError(
            "at= takes finite times or dates such as '2020-01-31', 'last', 'visits', 'now', or "
            f"a table of moments, not {listing([str(item)])}."
        )
    return time
