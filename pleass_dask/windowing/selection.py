"""Which rows of a block each window holds, and the columns that follow from that."""

from dataclasses import dataclass

import numpy as np

from pleass_dask.kernels import window_rows as kernels
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.graphs import Block
from pleass_dask.windowing.histories import History, offsets
from pleass_dask.windowing.landmark_times import Offer, Rule


def rounding(moment: Array, length: float) -> Array:
    """How far rounding can move a time that lies exactly `length` from a moment."""
    return np.asarray(2 * np.finfo(float).eps * (np.abs(moment) + length))


@dataclass(frozen=True)
class Selection:
    """Some windows of a block, in the order of subject and then moment."""

    owner: Array
    moment: Array
    place: Array
    """The moment's index in its `Offer`. With a table of moments, that is its row."""
    first: Array
    size: Array
    order: Array | slice
    """The block's rows in order of time, which is what `first` counts in."""

    def part(self, start: int, stop: int) -> "Selection":
        """A run of these windows."""
        arrays = self.owner, self.moment, self.place, self.first, self.size
        owner, moment, place, first, size = (array[start:stop] for array in arrays)
        return Selection(owner, moment, place, first, size, self.order)

    def of_subjects(self, column: Array) -> Array:
        """A variable along `subject`, for each window."""
        return column.take(self.owner, axis=0)

    def of_table(self, column: Array) -> Array:
        """A column of the table of moments, for each window."""
        return column.take(self.place)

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
    """Finds the windows of a block. The names are those of the variables that it reads."""

    rule: Rule
    lookback: float
    values: tuple[str, ...]
    entry: str | None
    end: str | None
    slack: float

    @property
    def names(self) -> list[str]:
        """The cohort's variables that decide the windows."""
        return [name for name in ("rowsize", "time", *self.values, self.entry, self.end) if name]

    def offer(self, block: Block) -> tuple[History, Offer]:
        """A block's subjects, and the moments on offer to them."""
        history = History.of(block, self.entry, self.end, self.slack)
        return history, self.rule.offer(history, self.values)

    def select(self, history: History, offer: Offer, start: int, stop: int) -> Selection:
        """The windows of a run of subjects."""
        count = offer.count[start:stop]
        owner = np.repeat(np.arange(start, stop), count)
        place = np.repeat(offer.first[start:stop] - offsets(count)[:-1], count)
        place += np.arange(len(place))
        moment = offer.moment(place)
        if self.end:
            kept = history.follows(owner, moment)
            owner, place, moment = owner[kept], place[kept], moment[kept]
        # Only the far end needs a subtraction, and so only that end allows for its rounding.
        earliest = moment - self.lookback - (rounding(moment, self.lookback) + self.slack)
        latest = moment + self.slack
        first, size = kernels.find_rows(history.time, history.starts, owner, earliest, latest)
        return Selection(owner, moment, place, first, size, history.order)
