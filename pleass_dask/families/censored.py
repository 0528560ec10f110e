"""Measures of a prediction of censored times, from a table of cells that adds.

A cell holds the subjects with one time, status and score. The status is 0 for censored, 1 for the
event, and 2 for one that competes.
"""

from dataclasses import dataclass

import numpy as np

from pleass_dask.core.statistic import Keyed
from pleass_dask.errors import InputError
from pleass_dask.families.measures import Measures
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.ordering import count_below

# Up to this many subjects the measures are exact. Past it, times are rounded to about so many
# steps and log hazards to this step, which bounds the number of cells.
EXACT_UP_TO = 100_000
_TIME_STEPS, _SCORE_STEP = 400, 0.01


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


@dataclass(frozen=True)
class Ranking(Measures):
    """The concordance, and by a `horizon` the AUC and the Brier score."""

    horizon: float | None
    steps: Array | None
    """What times are rounded up to, in a large cohort."""

    @classmethod
    def of(cls, event_times: Array, n_subjects: int, horizon: float | None) -> "Ranking":
        """`event_times` are the training cohort's."""
        if n_subjects <= EXACT_UP_TO:
            return cls(horizon, None)
        some = event_times[:: len(event_times) // _TIME_STEPS + 1]
        return cls(horizon, np.unique([*some, event_times[-1], horizon or 0, np.inf]))

    def tally(self, outcome: Array, found: dict[str, Array]) -> Keyed:
        time, status = outcome[:, 0], np.minimum(outcome[:, 1], 2)
        risk = np.zeros(len(time)) if self.horizon is None else found["risk"][:, 0]
        ranked = np.log(-np.log1p(-np.clip(risk, 1e-300, 1 - 1e-15)))
        scores = {"by_score": found["prediction"], "by_risk": ranked}
        if self.steps is not None:
            time = self.steps[np.searchsorted(self.steps, time)]
            scores = {name: np.round(own / _SCORE_STEP) for name, own in scores.items()}
        sums = np.array([np.ones(len(time)), risk, risk**2])
        return Keyed({n: Cells.of(np.array([time, status, s]), sums) for n, s in scores.items()})

    def figures(self, total: Keyed) -> dict[str, float]:
        by_score, by_risk = total["by_score"], total["by_risk"]
        events = by_score.sums[0][by_score.keys[1] == 1].sum()
        figures = {"n_events": events, "concordance": concordance(by_score)}
        if self.horizon is None:
            return figures
        if by_risk.keys[0].max() <= self.horizon:
            raise InputError(
                f"No subject of this cohort is followed past horizon={self.horizon:g}."
            )
        auc, brier = at_horizon(by_risk, self.horizon)
        return figures | {"auc": auc, "brier": brier}
