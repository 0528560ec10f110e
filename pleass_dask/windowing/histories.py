"""Some subjects' results in order of time, and the time for which each was followed."""

from dataclasses import dataclass

import numpy as np

from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import DAYS_IN, Clock
from pleass_dask.errors import InputError
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.window_rows import in_order
from pleass_dask.runtime.graphs import Block


def offsets(sizes: Array) -> Array:
    """Where each of some runs starts, and where the last one ends.

    >>> offsets(np.array([2, 0, 3])).tolist()
    [0, 2, 2, 5]
    """
    return np.concatenate([np.zeros(1, np.int64), np.cumsum(sizes, dtype=np.int64)])


def slack_of(clock: Clock) -> float:
    """How far apart two numbers on a clock may be, and yet stand for the same date.

    Dates have whole microseconds. They become days in one rounding, which keeps equal dates equal.
    A change of unit or a subject's own origin rounds them again, by less than half of one.
    """
    if not (clock.origin and clock.unit) or (clock.on_calendar and clock.unit == "days"):
        return 0.0
    return 0.5e-6 * DAYS_IN["seconds"] / DAYS_IN[clock.unit]


@dataclass(frozen=True)
class History:
    """Subject `i` has the times `time[starts[i]:starts[i + 1]]`, ascending with NaN last."""

    block: Block
    starts: Array
    order: Array | slice
    """The block's rows in the order of `time`."""
    time: Array
    entry: Array
    """When follow-up began, or NaN where that sets no bound on the moments."""
    end: Array
    """When follow-up ended, or NaN where that sets no bound on the moments."""
    slack: float
    """Times this close are one instant. `entry` and `end` are that much early, to allow for it."""

    @classmethod
    def of(cls, block: Block, entry: str | None, end: str | None, slack: float) -> "History":
        """From a block, and the names of its variables that bound the moments."""
        rowsize, time = block["rowsize"].astype(np.int64), block["time"].astype(float, copy=False)
        schema.check_row_sizes(rowsize, len(time))
        if np.isinf(time).any():
            raise InputError("'time' holds an infinite value. Correct it, or make it NaN.")
        starts = offsets(rowsize)
        order: Array | slice = slice(None)
        if not in_order(time, starts):
            order = np.lexsort((time, np.repeat(np.arange(len(rowsize)), rowsize)))

        def bound(name: str | None) -> Array:
            return block[name].astype(float) - slack if name else np.full(len(rowsize), np.nan)

        return cls(block, starts, order, time[order], bound(entry), bound(end), slack)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def results(self, values: tuple[str, ...]) -> tuple[Array, Array]:
        """The times of the rows that have one of these values, and where each subject's start.
        With no `values`, every row counts."""
        blank = np.full(len(self.time), bool(values))
        for name in values:
            blank &= np.isnan(self.block[name])
        blank = blank[self.order] | np.isnan(self.time)
        if not blank.any():
            return self.time, self.starts
        return self.time[~blank], offsets(~blank)[self.starts]

    def span(self, values: tuple[str, ...]) -> tuple[Array, Array]:
        """The times of each subject's first and last result, or NaN."""
        time, starts = self.results(values)
        first, last = np.full((2, len(self)), np.nan)
        seen = starts[1:] > starts[:-1]
        first[seen], last[seen] = time[starts[:-1][seen]], time[starts[1:][seen] - 1]
        return first, last

    def follows(self, owner: Array, moment: Array) -> Array:
        """Whether each moment is neither before its subject's entry nor from its end on."""
        return np.asarray(~((moment < self.entry[owner]) | (moment >= self.end[owner])))
