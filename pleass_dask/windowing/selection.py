"""The windows of one block: which rows each holds, and its follow-up from the landmark time."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pleass_dask import limits
from pleass_dask.cohort.label_conventions import names_censoring, usually_censored
from pleass_dask.kernels import window_rows as kernels
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.graphs import Block
from pleass_dask.text import as_text
from pleass_dask.windowing.landmark_times import Candidates, History, Rule, offsets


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

    def part(self, start: int, stop: int) -> "Selection":
        """The windows at the positions from `start` up to `stop`."""
        arrays = self.subject, self.moment, self.index, self.first, self.size
        subject, moment, index, first, size = (array[start:stop] for array in arrays)
        return Selection(subject, moment, index, first, size, self.order)

    def of_subjects(self, column: Array) -> Array:
        """A variable along `subject`, for each window."""
        return column.take(self.subject, axis=0)

    def of_table(self, column: Array) -> Array:
        """A column of the table of moments, for each window."""
        return column.take(self.index)

    def of_rows(self, column: Array) -> Array:
        """A variable along `obs`, for the rows of each window."""
        column = column[self.order]
        if column.ndim == 1 and column.dtype.isnative and column.dtype.char in "?bBhHiIlLqQfd":
            return kernels.gather(column, self.first, self.size)
        return column.take(kernels.gather(np.arange(len(column)), self.first, self.size), axis=0)

    def times(self, time: Array, lookback: float) -> Array:
        """The times of each window's rows, counted from its moment."""
        time = time[self.order].astype(float, copy=False)
        return kernels.gather_times(time, self.first, self.size, self.moment, lookback)


@dataclass(frozen=True)
class Selector:
    """Finds the windows of a block: the rows with `moment - lookback <= time <= moment`.

    `values` names the variables that hold results, and `entry` and `end` those that bound
    follow-up. Times within `tolerance` of each other count as equal.
    """

    rule: Rule
    lookback: float
    values: tuple[str, ...]
    entry: str | None
    end: str | None
    tolerance: float
    gap: float = 0.0

    @property
    def names(self) -> list[str]:
        """The cohort's variables that decide the windows."""
        return [name for name in ("rowsize", "time", *self.values, self.entry, self.end) if name]

    def candidates(self, block: Block) -> tuple[History, Candidates]:
        """A block's subjects, and the moments that the rule proposes for them."""
        history = History.of(block, self.entry, self.end, self.tolerance)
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
        # Only the far end needs a subtraction, and so only that end allows for its rounding.
        earliest = moment - self.lookback - (rounding_error(moment, self.lookback) + self.tolerance)
        latest = moment + self.tolerance
        if self.gap:
            latest += rounding_error(moment, self.gap) - self.gap
        first, size = kernels.find_rows(history.time, history.starts, subject, earliest, latest)
        return Selection(subject, moment, index, first, size, history.order)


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
        return np.asarray(np.minimum(end[windows.subject] - windows.moment, self.horizon))

    def status(self, windows: Selection, status: Array, end: Array) -> Array:
        """Each window's status. An event at the horizon itself stands, and so does a blank."""
        left = end[windows.subject] - windows.moment
        past = left > self.horizon + rounding_error(windows.moment, self.horizon) + self.tolerance
        result: Array = status[windows.subject]
        result[past & _is_known(status)[windows.subject]] = self.code
        return result
