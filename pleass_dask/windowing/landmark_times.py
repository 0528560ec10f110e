"""The rules that choose each subject's landmark times, which the public interface calls moments.

A rule reads a `History`, which holds some subjects' results in order of time and the span of their
follow-up, and returns their `Candidates`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import DAYS_IN, Clock
from pleass_dask.errors import InputError
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.window_rows import in_order
from pleass_dask.runtime.graphs import Block
from pleass_dask.windowing.availability import Availability

MOMENT = "moment"
N_LISTED = "\0listed"
"""In a block: how many rows each subject has in a table of moments."""

# A step in the wrong unit would fill the memory. Regular moments are refused when one subject
# would have this many more windows than results,
_MOST_PER_SUBJECT = 100_000
# or when a partition would have both this many for each of its rows, and this many in all.
_MOST_PER_ROW = 1_000
_MOST_PER_PARTITION = 10_000_000
# The largest denominator that is tried when a step is written as a fraction.
_FINEST_FRACTION = 10**6


def offsets(sizes: Array) -> Array:
    """Where each of some runs starts, and where the last one ends.

    >>> offsets(np.array([2, 0, 3])).tolist()
    [0, 2, 2, 5]
    """
    return np.concatenate([np.zeros(1, np.int64), np.cumsum(sizes, dtype=np.int64)])


def tolerance_of(clock: Clock) -> float:
    """How far apart two numbers on a clock may be, and yet stand for the same date.

    Dates have whole microseconds. They become numbers in one rounding, which keeps equal dates
    equal. Times from a subject's own origin meet lengths, which may be off by less than half of
    one. So may the times of an older store, which lacks `written`, if they are not in days.
    """
    if not (clock.origin and clock.unit) or (
        clock.on_calendar and (clock.unit == "days" or clock.written)
    ):
        return 0.0
    return 0.5e-6 * DAYS_IN["seconds"] / DAYS_IN[clock.unit]


@dataclass(frozen=True)
class History:
    """Some subjects' results in order of time, and the span of their follow-up.

    Subject `i` has the times `time[starts[i]:starts[i + 1]]`, ascending with NaN last.
    """

    block: Block
    starts: Array
    order: Array | slice
    """The block's rows in the order of `time`."""
    time: Array
    entry: Array
    """When follow-up began, or NaN where that sets no bound on the moments."""
    end: Array
    """When follow-up ended, or NaN where that sets no bound on the moments."""
    tolerance: float
    """Times this close count as equal. `entry` and `end` are moved earlier by this much."""
    arrival: Array | None = None
    """When each row can first be in a window, or NaN for never. None if that is its `time`."""
    availability: Availability | None = None

    @classmethod
    def of(cls, block: Block, entry: str | None, end: str | None, tolerance: float) -> "History":
        """Sort a block's rows by time. `entry` and `end` name the bounds of follow-up."""
        rowsize, time = block["rowsize"].astype(np.int64), block["time"].astype(float, copy=False)
        schema.check_row_sizes(rowsize, len(time))
        if np.isinf(time).any():
            raise InputError("'time' holds an infinite value. Correct it, or make it NaN.")
        starts = offsets(rowsize)
        order: Array | slice = slice(None)
        if not in_order(time, starts):
            order = np.lexsort((time, np.repeat(np.arange(len(rowsize)), rowsize)))

        def bound(name: str | None) -> Array:
            return block[name].astype(float) - tolerance if name else np.full(len(rowsize), np.nan)

        return cls(block, starts, order, time[order], bound(entry), bound(end), tolerance)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def results(self, values: tuple[str, ...]) -> tuple[Array, Array]:
        """The times of the rows that have a result, and each subject's offset among them.

        A row has a result if any variable in `values` is not NaN. With no `values`, all rows do.
        """
        blank = np.full(len(self.time), bool(values))
        for name in values:
            blank &= np.isnan(self.block[name])
        blank = blank[self.order] | np.isnan(self.time)
        if not blank.any():
            return self.time, self.starts
        return self.time[~blank], offsets(~blank)[self.starts]

    def arrivals(self, values: tuple[str, ...]) -> tuple[Array, Array]:
        """Like `results`, with the ascending times at which the results became known."""
        if self.arrival is None:
            return self.results(values)
        order = np.lexsort((self.arrival, np.repeat(np.arange(len(self)), np.diff(self.starts))))
        rows = np.arange(len(order))[self.order][order]
        return replace(self, order=rows, time=self.arrival[order]).results(values)

    def span(self, values: tuple[str, ...]) -> tuple[Array, Array]:
        """The times of each subject's first and last result, as they became known, or NaN."""
        time, starts = self.arrivals(values)
        first, last = np.full((2, len(self)), np.nan)
        seen = starts[1:] > starts[:-1]
        first[seen], last[seen] = time[starts[:-1][seen]], time[starts[1:][seen] - 1]
        return first, last

    def follows(self, subject: Array, moment: Array) -> Array:
        """Whether each moment is neither before its subject's entry nor from its end on."""
        return np.asarray(~((moment < self.entry[subject]) | (moment >= self.end[subject])))


@dataclass(frozen=True)
class Candidates:
    """The landmark times that a rule proposes, without an array of them all.

    Subject `i` has the ascending moments `moment(first[i] + k)` for `k` below `count[i]`.
    """

    first: Array
    count: Array
    moment: Callable[[Array], Array]


@dataclass(frozen=True)
class Given:
    """How the user wrote some moments."""

    name: str = "at="
    """What a message calls them."""
    written: str = ""
    """The form of their dates, as in `Clock.written`."""
    numbers: tuple[float, float] | None = None
    """The least and the greatest of them, if they are plain numbers."""
    clock: Clock | None = None
    """The clock that they were put on, if the cohort's is too coarse for their microseconds."""
    suspects: tuple[int, ...] = ()
    """Their days since 1970 that are placeholders, if they are far from all results."""


class Rule(ABC):
    """A way to choose landmark times. Those outside a subject's follow-up are dropped later."""

    reads_values = False
    kind = "fixed"
    """What `Landmarking.moments` calls the rule."""
    given = Given()

    @abstractmethod
    def candidates(self, history: History, values: tuple[str, ...]) -> Candidates:
        """The moments of some subjects, whose results are in the variables `values`."""


@dataclass(frozen=True)
class Regular(Rule):
    """The multiples of `every`, from the first result to the end of follow-up.

    Where follow-up has no end, they stop at the last result.
    """

    every: float
    reads_values = True

    def candidates(self, history: History, values: tuple[str, ...]) -> Candidates:
        first, last = history.span(values)
        first, last = first - history.tolerance, last + history.tolerance
        start = np.where(history.entry > first, history.entry, first)
        stop = np.where(np.isnan(history.end), last, history.end)
        has_any = start <= stop
        start, stop = np.where(has_any, start, 0), np.where(has_any, stop, 0)
        self._refuse_too_many(start, stop, history)
        # A rounded quotient may be one step off, so the multiples themselves decide.
        low, high = np.round(start / self.every), np.round(stop / self.every)
        low += self._multiples(low) < start
        high -= self._multiples(high) > stop
        count = np.where(has_any, high - low + 1, 0)
        return Candidates(low.astype(np.int64), count.astype(np.int64), self._multiples)

    def _multiples(self, steps: Array) -> Array:
        """`steps * every`, computed with `every` as a fraction where it is one.

        In floating point 3 * 0.1 misses a result at 0.3, and 3 / 10 does not.
        """
        ratio = Fraction(self.every).limit_denominator(_FINEST_FRACTION)
        if float(ratio) != self.every:
            return steps * self.every
        return steps * float(ratio.numerator) / ratio.denominator

    def _refuse_too_many(self, start: Array, stop: Array, history: History) -> None:
        with np.errstate(over="ignore"):
            count = (stop - start) / self.every
            total = count.sum()
        too_fine = self.every < np.spacing(np.abs(start).max(initial=0))
        if (
            too_fine
            or (count > _MOST_PER_SUBJECT + np.diff(history.starts)).any()
            or total > max(_MOST_PER_ROW * (len(history) + len(history.time)), _MOST_PER_PARTITION)
        ):
            raise InputError(
                f"every={self.every:g} would give too many windows: up to {count.max() + 1:.3g} "
                f"for one subject, whose times span {(stop - start).max():g}. It is in the unit of "
                "the cohort's times. Choose a longer step, or name the moments with at=."
            )


@dataclass(frozen=True)
class Fixed(Rule):
    """The same moments for everyone."""

    times: Array
    """Distinct and ascending."""
    given: Given = Rule.given

    def candidates(self, history: History, values: tuple[str, ...]) -> Candidates:
        first = np.searchsorted(self.times, np.nan_to_num(history.entry, nan=-np.inf))
        stop = np.searchsorted(self.times, history.end)  # NaN sorts last.
        return Candidates(first, np.maximum(stop - first, 0), self.times.take)


class Last(Rule):
    """The time of the last result. A subject without one gets an empty window, at NaN."""

    kind = "last"
    reads_values = True

    def candidates(self, history: History, values: tuple[str, ...]) -> Candidates:
        _, last = history.span(values)
        return Candidates(np.arange(len(last)), np.ones(len(last), np.int64), last.take)


class Visits(Rule):
    """Each time at which the subject has a result."""

    kind = "visits"
    reads_values = True

    def candidates(self, history: History, values: tuple[str, ...]) -> Candidates:
        time, starts = history.arrivals(values)
        is_new = np.diff(time, prepend=np.nan) != 0
        is_new[starts[starts < len(time)]] = True
        starts = offsets(is_new)[starts]
        return Candidates(starts[:-1], np.diff(starts), time[is_new].take)


@dataclass(frozen=True)
class Listed(Rule):
    """The moments of a table, whose rows are in the order of the cohort and then of time."""

    def candidates(self, history: History, values: tuple[str, ...]) -> Candidates:
        count = history.block[N_LISTED]
        return Candidates(offsets(count)[:-1], count, history.block[MOMENT].take)


@dataclass(frozen=True)
class Table:
    """A table of moments as Dask arrays, with one block for each of the cohort's partitions."""

    counts: Any
    """The number of rows of each subject."""
    moments: Any
    columns: Mapping[str, Any]
    """The table's other columns, which become variables of the windows."""
    given: Given


NAMED_RULES = {"last": Last(), "visits": Visits()}
NOW = "now"
