"""The ways to choose each subject's moments."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from pleass_dask.errors import InputError
from pleass_dask.kernels.jit import Array
from pleass_dask.windowing.histories import History, offsets

MOMENT = "moment"
N_LISTED = "\0listed"
"""In a block: how many rows each subject has in a table of moments."""

# Regular moments are refused past either limit: on one subject, beyond its number of results, or
# on a partition, once it has many.
_MOST_PER_SUBJECT = 100_000
_MOST_PER_ROW, _MANY = 1_000, 10_000_000
_FINEST_FRACTION = 10**6


@dataclass(frozen=True)
class Offer:
    """Subject `i` has the ascending moments `moment(first[i] + k)` for `k` below `count[i]`."""

    first: Array
    count: Array
    moment: Callable[[Array], Array]


class Rule(ABC):
    """Chooses moments. Those outside a subject's follow-up are dropped afterwards."""

    reads_values = False

    @abstractmethod
    def offer(self, history: History, values: tuple[str, ...]) -> Offer:
        """The moments of some subjects, whose results are in the variables `values`."""


@dataclass(frozen=True)
class Regular(Rule):
    """The multiples of a length, from the first result to the end of follow-up or the last."""

    every: float
    reads_values = True

    def offer(self, history: History, values: tuple[str, ...]) -> Offer:
        first, last = history.span(values)
        first, last = first - history.slack, last + history.slack
        start = np.where(history.entry > first, history.entry, first)
        stop = np.where(np.isnan(history.end), last, history.end)
        some = start <= stop
        start, stop = np.where(some, start, 0), np.where(some, stop, 0)
        self._refuse_too_many(start, stop, history)
        # A rounded quotient may be one step off, so the multiples themselves decide.
        low, high = np.round(start / self.every), np.round(stop / self.every)
        low += self._multiples(low) < start
        high -= self._multiples(high) > stop
        count = np.where(some, high - low + 1, 0)
        return Offer(low.astype(np.int64), count.astype(np.int64), self._multiples)

    def _multiples(self, steps: Array) -> Array:
        """By way of a fraction, since 3 * 0.1 misses a result at 0.3, and 3 / 10 does not."""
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
            or total > max(_MOST_PER_ROW * (len(history) + len(history.time)), _MANY)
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

    def offer(self, history: History, values: tuple[str, ...]) -> Offer:
        first = np.searchsorted(self.times, np.nan_to_num(history.entry, nan=-np.inf))
        stop = np.searchsorted(self.times, history.end)  # NaN sorts last.
        return Offer(first, np.maximum(stop - first, 0), self.times.take)


class Last(Rule):
    """The time of the last result. A subject without one gets an empty window, at NaN."""

    reads_values = True

    def offer(self, history: History, values: tuple[str, ...]) -> Offer:
        _, last = history.span(values)
        return Offer(np.arange(len(last)), np.ones(len(last), np.int64), last.take)


class Visits(Rule):
    """Each time at which the subject has a result."""

    reads_values = True

    def offer(self, history: History, values: tuple[str, ...]) -> Offer:
        time, starts = history.results(values)
        is_new = np.diff(time, prepend=np.nan) != 0
        is_new[starts[starts < len(time)]] = True
        starts = offsets(is_new)[starts]
        return Offer(starts[:-1], np.diff(starts), time[is_new].take)


@dataclass(frozen=True)
class Listed(Rule):
    """The moments of a table, whose rows are in the order of the cohort and then of time."""

    def offer(self, history: History, values: tuple[str, ...]) -> Offer:
        count = history.block[N_LISTED]
        return Offer(offsets(count)[:-1], count, history.block[MOMENT].take)


@dataclass(frozen=True)
class Table:
    """A table of moments as Dask arrays, with one block for each of the cohort's partitions."""

    counts: Any
    """The number of rows of each subject."""
    moments: Any
    columns: Mapping[str, Any]
    """The windows' own variables."""


NAMED_RULES = {"last": Last(), "visits": Visits()}
