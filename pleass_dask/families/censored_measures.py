"""Measures of a prediction of censored times, from a table of cells that adds.

A cell holds the subjects with one time, status and score. The status is 0 for censored, 1 for the
event, and 2 for one that competes.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pleass_dask.core.statistic import Keyed
from pleass_dask.errors import InputError
from pleass_dask.families.measures import WEIGHT, Cells, Measures, Pairs, share
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.ordering import count_below

# Up to this many subjects the measures are exact. Past it, times are rounded to about so many
# steps and log hazards to this step, which bounds the number of cells.
EXACT_UP_TO = 100_000
_TIME_STEPS, _SCORE_STEP = 400, 0.01
_ROUGH_TIME_STEPS, _ROUGH_SCORE_STEP = 25, 0.1


def _pairs(level: Array, score: Array, asking: Array, asked: Array) -> Pairs:
    """The weighted pairs of one who asks and one at a higher level. They are ranked rightly if the
    one who asks has the higher score. Equal scores count as half."""
    order, ranks = np.argsort(-level, kind="stable"), np.unique(score, return_inverse=True)[1]
    below, total = count_below(level[order], ranks[order], asked[order])
    return float(asking[order] @ below), float(asking[order] @ total)


def concordant_pairs(cells: Cells) -> Pairs:
    """Harrell's. A subject who left otherwise at the time of an event counts as having outlived
    it."""
    (time, status, score), count = cells.keys, cells.sums[0]
    level = 2 * np.unique(time, return_inverse=True)[1] + (status != 1)
    return _pairs(level, score, count * (status == 1), count)


def concordance(cells: Cells) -> float:
    """The share of those pairs that are ranked rightly."""
    return share(concordant_pairs(cells))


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


def incidence_by(cells: Cells, horizon: float) -> float:
    """That chance by one time."""
    times, seen = incidence(cells)
    return float(np.append(0, seen)[np.searchsorted(times, horizon, "right")])


def _at_horizon(cells: Cells, horizon: float) -> tuple[Pairs, float]:
    (time, status, risk), (count, first, second) = cells.keys, cells.sums
    if time.max() <= horizon:
        return (0.0, 0.0), np.nan
    times, at_risk, left = by_time(cells)
    # Where an event and a censoring tie, the event comes first.
    exposed = np.maximum(np.append(at_risk[1:], 0) + left[0], 1e-300)
    staying = np.append(1, np.cumprod(1 - left[0] / exposed))
    later = time > horizon
    chance = staying[
        np.where(later, np.searchsorted(times, horizon, "right"), np.searchsorted(times, time))
    ]
    weight, case = (later | (status > 0)) / chance, ~later & (status == 1)
    pairs = _pairs(1 - case, risk, count * weight * case, count * weight * ~case)
    return pairs, float(weight @ (second + case * (count - 2 * first)) / count.sum())


def at_horizon(cells: Cells, horizon: float) -> tuple[float, float]:
    """The AUC and the Brier score of risks, each known outcome weighted by the inverse of its
    chance of staying uncensored. `sums` holds the subjects, their risks, and the squares."""
    pairs, brier = _at_horizon(cells, horizon)
    return share(pairs), brier


@dataclass(frozen=True)
class Ranking(Measures):
    """The concordance, and by a `horizon` the AUC and the Brier score."""

    horizon: float | None
    event_times: Array
    """The training cohort's."""
    rounding: tuple[int, float] | None
    """In a large cohort, the number of steps of time, and the step of the scores."""

    @classmethod
    def of(cls, event_times: Array, n_subjects: int, horizon: float | None) -> "Ranking":
        """For a cohort of this size."""
        rounding = None if n_subjects <= EXACT_UP_TO else (_TIME_STEPS, _SCORE_STEP)
        return cls(horizon, event_times, rounding)

    def rough(self) -> Self:
        return replace(self, rounding=(_ROUGH_TIME_STEPS, _ROUGH_SCORE_STEP))

    def tally(self, outcome: Array, found: dict[str, Array]) -> Keyed:
        time, status, weight = outcome[:, 0], np.minimum(outcome[:, 1], 2), found[WEIGHT]
        scores = {"by_score": (found["prediction"], weight[None])}
        if self.horizon is not None:
            risk = found["risk"][:, 0]
            ranked = np.log(-np.log1p(-np.clip(risk, 1e-300, 1 - 1e-15)))
            scores["by_risk"] = ranked, np.array([weight, weight * risk, weight * risk**2])
        if self.rounding:
            (count, step), times = self.rounding, self.event_times
            some = times[:: len(times) // count + 1]
            steps = np.unique([*some, times[-1], self.horizon or 0, np.inf])
            time = steps[np.searchsorted(steps, time)]
            scores = {name: (np.round(own / step), sums) for name, (own, sums) in scores.items()}
        cells = {n: Cells.of(np.array([time, status, s]), sums) for n, (s, sums) in scores.items()}
        return Keyed(cells, n_events=int(np.count_nonzero(status == 1)))

    def check(self, total: Keyed) -> None:
        if self.horizon is not None and total["by_risk"].keys[0].max() <= self.horizon:
            raise InputError(
                f"No subject of this cohort is followed past horizon={self.horizon:g}."
            )

    def figures(self, total: Keyed) -> dict[str, float]:
        figures = {"n_events": total["n_events"], "concordance": concordance(total["by_score"])}
        if self.horizon is None:
            return figures
        auc, brier = at_horizon(total["by_risk"], self.horizon)
        return figures | {"auc": auc, "brier": brier}

    def pairs(self, total: Keyed) -> dict[str, Pairs]:
        found = {"concordance": concordant_pairs(total["by_score"])}
        if self.horizon is not None:
            found["auc"] = _at_horizon(total["by_risk"], self.horizon)[0]
        return found

    def calibration(self, total: Keyed, groups: int) -> list[tuple[float, float]]:
        if self.horizon is None:
            return []
        return [
            (cells.sums[1].sum() / cells.sums[0].sum(), incidence_by(cells, self.horizon))
            for cells in total["by_risk"].groups(groups)
        ]

    def survival(self, total: Keyed, groups: int) -> list[tuple[Array, Array]]:
        curves = map(incidence, total["by_score"].groups(groups))
        return [(times[np.isfinite(times)], 1 - seen[np.isfinite(times)]) for times, seen in curves]
