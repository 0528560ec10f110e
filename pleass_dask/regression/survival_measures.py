"""Measures of a prediction of censored times, from a table of cells that adds.

A cell holds the subjects with one time, status and score. The status is 0 for censored, 1 for the
event, and 2 for one that competes.
"""

from dataclasses import dataclass

import numpy as np

from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.ordering import count_below


@dataclass(frozen=True)
class Cells:
    """`keys` is (time, status, score) by cell, in order; `sums` has the subjects first."""

    keys: Array
    sums: Array

    @classmethod
    def of(cls, keys: Array, sums: Array) -> "Cells":
        """Merge the columns that have equal keys."""
        if not keys.size:
            return cls(keys, sums)
        order = np.lexsort(keys[::-1])
        keys = keys[:, order]
        starts = np.flatnonzero(np.append(True, (keys[:, 1:] != keys[:, :-1]).any(axis=0)))
        return cls(keys[:, starts], np.add.reduceat(sums[:, order], starts, axis=1))

    def __add__(self, other: "Cells") -> "Cells":
        return Cells.of(np.hstack([self.keys, other.keys]), np.hstack([self.sums, other.sums]))


def _pairs(level: Array, score: Array, asking: Array, asked: Array) -> float:
    """Of the weighted pairs of one who asks and one at a higher level, the share in which the one
    who asks has the higher score. Equal scores count as half."""
    order, ranks = np.argsort(-level, kind="stable"), np.unique(score, return_inverse=True)[1]
    below, total = count_below(level[order], ranks[order], asked[order])
    return float(asking[order] @ below / pairs) if (pairs := asking[order] @ total) else np.nan


def concordance(cells: Cells) -> float:
    """Harrell's. A subject who left otherwise at the time of an event counts as having outlived
    it."""
    (time, status, score), count = cells.keys, cells.sums[0]
    level = 2 * np.unique(time, return_inverse=True)[1] + (status != 1)
    return _pairs(level, score, count * (status == 1), count)


def by_time(cells: Cells) -> tuple[Array, Array, Array]:
    """The distinct times, the number at risk at each, and (status, time) the numbers who left."""
    times, place = np.unique(cells.keys[0], return_inverse=True)
    left = np.array(
        [np.bincount(place, cells.sums[0] * (cells.keys[1] == k), len(times)) for k in range(3)]
    )
    return times, np.cumsum(left.sum(axis=0)[::-1])[::-1], left


def incidence(cells: Cells) -> tuple[Array, Array]:
    """The times, and the Aalen-Johansen estimate of the chance of the event by each."""
    times, at_risk, left = by_time(cells)
    before = np.append(1, np.cumprod(1 - left[1:].sum(axis=0) / at_risk)[:-1])
    return times, np.cumsum(before * left[1] / at_risk)


def at_horizon(cells: Cells, horizon: float) -> tuple[float, float]:
    """The AUC and the Brier score of risks, each known outcome weighted by the inverse of its
    chance of staying uncensored. `sums` holds the subjects, their risks, and the squares."""
    (time, status, risk), (count, first, second) = cells.keys, cells.sums
    times, at_risk, left = by_time(cells)
    # Where an event and a censoring tie, the event comes first.
    staying = np.append(1, np.cumprod(1 - left[0] / np.maximum(at_risk - left[1:].sum(axis=0), 1)))
    later = time > horizon
    chance = staying[
        np.where(later, np.searchsorted(times, horizon, "right"), np.searchsorted(times, time))
    ]
    weight, case = (later | (status > 0)) / chance, ~later & (status == 1)
    auc = _pairs(1 - case, risk, count * weight * case, count * weight * ~case)
    return auc, float(weight @ (second + case * (count - 2 * first)) / count.sum())
