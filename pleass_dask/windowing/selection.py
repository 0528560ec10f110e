"""The windows of one block: which rows each holds, and its follow-up from the landmark time."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pleass_dask import limits
from pleass_dask.cohort.clock import Clock
from pleass_dask.cohort.label_conventions import names_censoring, usually_censored
from pleass_dask.cohort.schema import Roles
from pleass_dask.kernels import window_rows as kernels
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.graphs import Block
from pleass_dask.text import as_text
from pleass_dask.windowing.availability import Availability
from pleass_dask.windowing.landmark_times import Candidates, History, Rule, offsets, tolerance_of


def rounding_error(moment: Array, length: float) -> Array:
    """How far rounding can move a time that lies exactly `length` from a moment."""
    return np.asarray(2 * np.finfo(float).eps * (np.abs(moment) + length))


@dataclass(frozen=True)
class Selection:
    """Some windows of a block, in the order of subject and then moment."""

    subject: Array
    """The position of each window's subject in the block."""
    moment: Array
    index: Array
    """The moment's index in its `Candidates`. With a table of moments, that is its row."""
    first: Array
    """Each window's first row."""
    size: Array
    """Each window's number of rows."""
    order: Array | slice
    """The block's rows in order of time, which is what `first` counts in."""
    availability: Availability | None
    """If there is one, it picks each window's rows among those from `first` up to `stop`."""
    stop: Array
    now: Array
    """The latest time at which a row may have become known."""

    def part(self, start: int, stop: int) -> "Selection":
        """The windows at the positions from `start` up to `stop`."""
        names = "subject", "moment", "index", "first", "size", "stop", "now"
        return replace(self, **{name: getattr(self, name)[start:stop] for name in names})

    @cached_property
    def _rows(self) -> Array:
        """The rows of all windows, end to end, as places in the order of time."""
        if self.availability is None:
            return kernels.gather(np.arange(self.stop.max(initial=0)), self.first, self.size)
        span = np.column_stack([self.first, self.stop])
        return self.availability.rows(self.subject, span, self.now, self.size.sum())

    def of_subjects(self, column: Array) -> Array:
        """A variable along `subject`, for each window."""
        return column.take(self.subject, axis=0)

    def of_table(self, column: Array) -> Array:
        """A column of the table of moments, for each window."""
        return column.take(self.index)

    def of_rows(self, column: Array, variable: str = "") -> Array:
        """The `variable` along `obs`, for the rows of each window."""
        column = column[self.order]
        is_plain = (
            column.ndim == 1 and column.dtype.isnative and column.dtype.char in "?bBhHiIlLqQfd"
        )
        if is_plain and self.availability is None:
            return kernels.gather(column, self.first, self.size)
        result = column.take(self._rows, axis=0)
        if self.availability and variable in self.availability.replaced:
            replaced = self.availability.replaced[variable][self._rows]
            result = np.where(replaced <= np.repeat(self.now, self.size), np.nan, result)
        return result

    def times(self, time: Array, lookback: float, gap: float) -> Array:
        """The times of each window's rows, counted from its moment. A row with none is the
        latest."""
        time, latest = time[self.order].astype(float, copy=False), 0.0 - gap
        if self.availability is None:
            times = kernels.gather_times(time, self.first, self.size, self.moment, lookback)
        else:
            times = (time[self._rows] - np.repeat(self.moment, self.size)).clip(-lookback)
        return np.fmin(times, latest, out=times) if gap or self.availability else times


@dataclass(frozen=True)
class Selector:
    """Finds the windows of a block: the rows with `moment - lookback <= time <= moment - gap`.

    `entry` and `end` name the variables that bound follow-up.
    """

    rule: Rule
    lookback: float
    gap: float
    roles: Roles
    entry: str | None
    end: str | None
    clock: Clock
    births: tuple[int, ...] = ()
    """The codes of the marker that record a birth. Such a row is no visit, and starts no
    windows."""

    @property
    def values(self) -> tuple[str, ...]:
        """The variables that say whether a row has a result.

        With a row per result there are none: one that has no value is a code, or a word.
        """
        return self.roles.values if self.rule.reads_values and not self.roles.marker else ()

    @property
    def names(self) -> list[str]:
        """The cohort's variables that decide the windows."""
        per_visit = self.roles.per_visit if self.roles.known_at else ("time", *self.values)
        marker = self.roles.marker if self.births else None
        return [name for name in ("rowsize", *per_visit, marker, self.entry, self.end) if name]

    def candidates(self, block: Block) -> tuple[History, Candidates]:
        """A block's subjects, and the moments that the rule proposes for them."""
        history = History.of(block, self.entry, self.end, tolerance_of(self.clock))
        time, roles = history.time, self.roles

        def ordered(name: str | None) -> Any:
            return block[name][history.order] if name else None

        known_at, marker, values = ordered(roles.known_at), None, {}
        if known_at is not None:
            marker, values = ordered(roles.marker), {name: ordered(name) for name in roles.values}
            arrival = np.fmax(time, known_at)
            # A result that is known only when it has left the lookback is in no window.
            history = replace(
                history, arrival=np.where(arrival - time <= self.lookback, arrival, np.nan)
            )
        if self.births:
            is_birth = np.isin(ordered(roles.marker), self.births)
            arrival = time if history.arrival is None else history.arrival
            history = replace(history, arrival=np.where(is_birth, np.nan, arrival))
        availability = Availability.of(time, history.starts, known_at, marker, values)
        history = replace(history, availability=availability)
        return history, self.rule.candidates(history, self.values)

    def select(self, history: History, candidates: Candidates, start: int, stop: int) -> Selection:
        """The windows of the subjects at the positions from `start` up to `stop`."""
        count = candidates.count[start:stop]
        subject = np.repeat(np.arange(start, stop), count)
        index = np.repeat(candidates.first[start:stop] - offsets(count)[:-1], count)
        index += np.arange(len(index))
        moment = candidates.moment(index)
        if self.end:
            kept = history.follows(subject, moment)
            subject, index, moment = subject[kept], index[kept], moment[kept]
        earliest, now = self._before(moment, self.lookback, -1), moment + history.tolerance
        latest = self._before(moment, self.gap, 1) if self.gap else now
        first, size = kernels.find_rows(history.time, history.starts, subject, earliest, latest)
        ends, availability = first + size, history.availability
        if availability:
            now = np.nan_to_num(now, nan=np.finfo(float).max)  # With no moment, all is known.
            size = availability.count(subject, np.column_stack([first, ends]), now)
        return Selection(
            subject, moment, index, first, size, history.order, availability, ends, now
        )

    def _before(self, moment: Array, length: float, side: int) -> Array:
        """The time `length` before each moment, with room on one `side` for its rounding."""
        clock = self.clock
        if clock.on_calendar and clock.written:  # In whole microseconds nothing is rounded.
            exact = clock.in_microseconds(moment) - round(length * clock.microseconds)
            return np.asarray(exact / clock.microseconds)
        return moment - length + side * (rounding_error(moment, length) + tolerance_of(clock))


def _is_known(status: Array) -> Array:
    known = ~pd.isna(status)
    return np.asarray(known & (status != "") if status.dtype.kind in "OUT" else known)


def codes_in(status: Array) -> list[Any]:
    """The distinct codes of a status, or enough of them to show that there are too many."""
    return list(pd.Series(status[_is_known(status)]).unique()[: limits.STATUS_CODES + 1])


def _as_label(code: Any) -> str:
    return str(as_text(pd.Series([code]))[0])


def censored_code(status: xr.DataArray, codes: Collection[Any]) -> Any:
    """The status code that means censored by convention, or None if that is ambiguous."""
    found = [code for code in codes if usually_censored(_as_label(code))]
    if len(found) != 1 or names_censoring(str(status.name)):
        return None
    labels = status.attrs.get("pleass_labels", {})
    labelled = {code for label, code in labels.items() if usually_censored(label)}
    return found[0] if labelled <= {_as_label(found[0])} else None


@dataclass(frozen=True)
class Censoring:
    """Administrative censoring: follow-up past `horizon` ends there, with the status `code`."""

    horizon: float = np.inf
    code: Any = None
    tolerance: float = 0.0

    def attrs(self) -> dict[str, str]:
        """Attributes that record the code written, so that a fit can check it means censored."""
        return {} if self.code is None else {"pleass_censored": _as_label(self.code)}

    def time_left(self, windows: Selection, end: Array) -> Array:
        """The time from each moment to the end of follow-up."""
        left = end[windows.subject] - windows.moment
        # A subject whose follow-up ends at the very moment is still at risk then.
        return np.where(np.abs(left) <= self.tolerance, 0.0, np.minimum(left, self.horizon))

    def status(self, windows: Selection, status: Array, end: Array) -> Array:
        """Each window's status. An event at the horizon itself stands, and so does a blank."""
        left = end[windows.subject] - windows.moment
        past = left > self.horizon + rounding_error(windows.moment, self.horizon) + self.tolerance
        result: Array = status[windows.subject]
        result[past & _is_known(status)[windows.subject]] = self.code
        return result
