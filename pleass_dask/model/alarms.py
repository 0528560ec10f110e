"""Count what a subject's windows add up to: distinct subjects, and events with an alarm before
them.

A subject's windows lie next to each other, but may run on into the next partition. So each sum
keeps its first and last subject apart, until the partitions are added in order.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pleass_dask.families.measures import Cells
from pleass_dask.families.risk_table import ratio
from pleass_dask.kernels.jit import Array

# Warning times are rounded to this many binary digits, which bounds the number of cells.
_DIGITS = 14


@dataclass(frozen=True)
class DistinctSubjects:
    """The number of subjects that some windows belong to."""

    count: int
    first: Any
    last: Any

    @classmethod
    def of(cls, ids: Array) -> "DistinctSubjects":
        """From the ids of one or more windows."""
        return cls(len(pd.unique(ids)), ids[0], ids[-1])

    def __add__(self, later: "DistinctSubjects") -> "DistinctSubjects":
        count = self.count + later.count - int(self.last == later.first)
        return DistinctSubjects(count, self.first, later.last)


@dataclass(frozen=True)
class Alarms:
    """For each threshold, how long before each event its first alarm came.

    An event counts if some window had it within the horizon. It had an alarm if one of those
    windows was flagged. The warning time of an event with no alarm is -1.

    Attributes:
        cells: The weight of the events, by the threshold's place and the warning time.
        ends: For the first and last subject, a row of its weight and its warning times.
    """

    cells: Cells
    ends: pd.DataFrame

    @classmethod
    def of(cls, ids: Array, weight: Array, wait: Array, flagged: Array) -> "Alarms":
        """From the windows that an event followed after a `wait`, flagged as (window,
        threshold)."""
        rows = np.column_stack([weight, np.where(flagged, wait[:, None], -1.0)])
        return cls._merged(Cells(np.empty((2, 0)), np.empty((1, 0))), pd.DataFrame(rows, ids))

    @classmethod
    def _merged(cls, cells: Cells, rows: pd.DataFrame) -> "Alarms":
        events = rows.groupby(level=0, sort=False).max()
        ends = events if len(events) < 3 else events.iloc[[0, -1]]
        return cls(cells + _as_cells(events.iloc[1:-1]), ends)

    def __add__(self, later: "Alarms") -> "Alarms":
        if self.ends.empty or later.ends.empty:
            return later if self.ends.empty else self
        return self._merged(self.cells + later.cells, pd.concat([self.ends, later.ends]))

    def figures(self) -> dict[str, list[float]]:
        """By threshold, the share of events with an alarm, and the median warning time of those."""
        cells, shares, medians = self.cells + _as_cells(self.ends), [], []
        for place in range(self.ends.shape[1] - 1):
            events = cells[cells.keys[0] == place]
            alarmed = events[events.keys[1] >= 0]
            shares.append(float(ratio(alarmed.sums.sum(), events.sums.sum())))
            medians.append(_median(alarmed.keys[1], alarmed.sums[0]))
        return {"events_alarmed": shares, "median_warning_time": medians}


def _as_cells(events: pd.DataFrame) -> Cells:
    weight, times = events.to_numpy()[:, 0], events.to_numpy()[:, 1:]
    mantissa, exponent = np.frexp(times)
    rounded = np.ldexp(np.round(mantissa * 2**_DIGITS), exponent - _DIGITS)
    places = np.broadcast_to(np.arange(times.shape[1]), times.shape)
    keys = np.array([places.ravel(), rounded.ravel()])
    return Cells.of(keys, np.repeat(weight, times.shape[1])[None])


def _median(ordered: Array, weight: Array) -> float:
    """The weighted median, which lies halfway between two values if they part the weight evenly."""
    if not len(ordered):
        return np.nan
    middle = np.searchsorted(np.cumsum(weight) / weight.sum(), [0.5 - 1e-12, 0.5 + 1e-12])
    return float(ordered[middle].mean())
