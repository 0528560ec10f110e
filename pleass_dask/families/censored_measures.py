"""Measures of predictions of censored times, from a table of cells that adds over partitions.

A cell holds the subjects with one time, status and score. The status is 0 for censored, 1 for the
event, and 2 for an event that competes. For risks by a horizon, the cells are also kept apart by
their stratum of censoring (see `censoring_strata`).
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pleass_dask.core.statistic import Keyed
from pleass_dask.errors import InputError
from pleass_dask.families.measures import LEVEL, WEIGHT, Cells, Measures
from pleass_dask.families.risk_table import Pairs, RiskTable, share
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.ordering import count_below

STRATUM = "stratum"
"""Beside some subjects' predictions, optionally: each one's stratum of censoring."""
# Up to this many subjects the measures are exact. Past it, times are rounded to about so many
# steps and log hazards to this step, which bounds the number of cells.
EXACT_UP_TO = 100_000
_TIME_STEPS, _SCORE_STEP = 400, 0.01
_ROUGH_TIME_STEPS, _ROUGH_SCORE_STEP = 25, 0.1


def concordant_pairs(cells: Cells) -> Pairs:
    """Harrell's pairs: a subject with the event, and one who outlived it.

    A pair is ranked rightly if the first has the higher score, and equal scores count as half. A
    subject who left in another way at the very time of an event counts as having outlived it.
    """
    (time, status, score), weight = cells.keys, cells.sums[0]
    lateness = 2 * np.unique(time, return_inverse=True)[1] + (status != 1)
    order, ranks = np.argsort(-lateness, kind="stable"), np.unique(score, return_inverse=True)[1]
    concordant, comparable = count_below(lateness[order], ranks[order], weight[order])
    events = (weight * (status == 1))[order]
    return float(events @ concordant), float(events @ comparable)


def concordance(cells: Cells) -> float:
    """Harrell's concordance: the share of `concordant_pairs` that are ranked rightly."""
    return share(concordant_pairs(cells))


def _life_table(cells: Cells) -> tuple[Array, Array, Array]:
    """The distinct times, the weight at risk at each, and (status, time) the weight that left."""
    times, place = np.unique(cells.keys[0], return_inverse=True)
    left = np.array(
        [np.bincount(place, cells.sums[0] * (cells.keys[1] == k), len(times)) for k in range(3)]
    )
    return times, np.cumsum(left.sum(axis=0)[::-1])[::-1], left


def incidence(cells: Cells) -> tuple[Array, Array]:
    """The distinct times, and the Aalen-Johansen estimate of the risk of the event by each."""
    times, at_risk, left = _life_table(cells)
    event_free = np.append(1, np.cumprod(1 - left[1:].sum(axis=0) / at_risk)[:-1])
    return times, np.cumsum(event_free * left[1] / at_risk)


def _uncensored(cells: Cells, horizon: float) -> Array:
    """For each cell, the Kaplan-Meier probability of staying uncensored until its outcome is known.

    Where an event and a censoring tie, the event comes first.
    """
    times, at_risk, left = _life_table(cells)
    exposed = np.maximum(np.append(at_risk[1:], 0) + left[0], 1e-300)
    staying = np.append(1, np.cumprod(1 - left[0] / exposed))
    steps = np.minimum(
        np.searchsorted(times, cells.keys[0]), np.searchsorted(times, horizon, "right")
    )
    return np.asarray(staying[steps])


def censoring_weights(cells: Cells, horizon: float) -> Array:
    """For each cell, one over its probability of staying uncensored, or 0 if it was censored.

    Each stratum has a curve of its own. A stratum in which nobody is followed past the horizon
    could not stand for its censored subjects, so it joins the next one that is censored less.
    """
    time, status, stratum, _ = cells.keys
    followed = np.unique(stratum[time > horizon])
    pooled = np.maximum(np.searchsorted(followed, stratum, "right") - 1, 0)
    probability = np.empty(len(time))
    for k in np.unique(pooled):
        probability[pooled == k] = _uncensored(cells[pooled == k], horizon)
    return np.asarray(((time > horizon) | (status > 0)) / np.maximum(probability, 1e-300))


def at_horizon(cells: Cells, horizon: float) -> RiskTable:
    """The cases and controls by a horizon, weighted for censoring (Graf and others 1999).

    The cells' keys are the time, status, stratum and level of risk. Their sums are the weight, and
    the weighted risks and squared risks. A subject with a competing event is a control.
    """
    (time, status, _, level), (weight, risks, squares) = cells.keys, cells.sums
    inverse, is_case = censoring_weights(cells, horizon), (time <= horizon) & (status == 1)
    levels, row = np.unique(level, return_inverse=True)
    return RiskTable(
        levels,
        weight=np.bincount(row, weight),
        predicted=np.bincount(row, risks),
        cases=np.bincount(row, weight * inverse * is_case),
        controls=np.bincount(row, weight * inverse * ~is_case),
        squared_error=float(inverse @ (squares + is_case * (weight - 2 * risks))),
    )


@dataclass(frozen=True)
class Ranking(Measures):
    """For censored times: the concordance, and by a horizon the measures of a `RiskTable`.

    Attributes:
        horizon: The time that the risks are for, if there are any.
        event_times: The times of the training cohort's events, to which times are rounded.
        rounding: In a large cohort, the number of steps of time, and the step of the scores.
    """

    horizon: float | None
    event_times: Array
    rounding: tuple[int, float] | None

    @classmethod
    def of(cls, event_times: Array, n_subjects: int, horizon: float | None) -> "Ranking":
        """The measures for a cohort of this size."""
        rounding = None if n_subjects <= EXACT_UP_TO else (_TIME_STEPS, _SCORE_STEP)
        return cls(horizon, event_times, rounding)

    def rough(self) -> Self:
        return replace(self, rounding=(_ROUGH_TIME_STEPS, _ROUGH_SCORE_STEP))

    def _rounded_times(self, time: Array) -> Array:
        if not self.rounding:
            return time
        some = self.event_times[:: len(self.event_times) // self.rounding[0] + 1]
        steps = np.unique([*some, self.event_times[-1], self.horizon or 0, np.inf])
        return np.asarray(steps[np.searchsorted(steps, time)])

    def _rounded_scores(self, score: Array) -> Array:
        return np.round(score / self.rounding[1]) if self.rounding else score

    def tally(self, outcome: Array, found: dict[str, Array]) -> Keyed:
        time, status = self._rounded_times(outcome[:, 0]), np.minimum(outcome[:, 1], 2)
        weight, score = found[WEIGHT], self._rounded_scores(found["prediction"])
        total = Keyed(
            by_score=Cells.of(np.array([time, status, score]), weight[None]),
            counts=Keyed(n_events=int(np.count_nonzero(status == 1))),
        )
        if self.horizon is None:
            return total
        risk, later = found["risk"][:, 0], time > self.horizon
        log_hazard = np.log(-np.log1p(-np.clip(risk, 1e-300, 1 - 1e-15)))
        keys = [
            np.where(later, np.inf, time),
            np.where(later, 0, status),
            found.get(STRATUM, np.zeros(len(time))),
            found.get(LEVEL, self._rounded_scores(log_hazard)),
        ]
        total["by_risk"] = Cells.of(np.array(keys), weight * risk ** np.arange(3)[:, None])
        total["counts"]["n_events_by_horizon"] = int(np.count_nonzero(self.cases(outcome)))
        return total

    def _is_followed(self, total: Keyed) -> bool:
        """Whether anybody is known to have outlived the horizon."""
        return bool(np.isinf(total["by_risk"].keys[0]).any())

    def check(self, total: Keyed) -> None:
        if self.horizon is not None and not self._is_followed(total):
            raise InputError(
                f"No subject of this cohort is followed past horizon={self.horizon:g}."
            )

    def figures(self, total: Keyed) -> dict[str, float]:
        figures = {**total["counts"], "concordance": concordance(total["by_score"])}
        if (table := self.risk_table(total)) is None:
            return figures
        found = table.figures()
        return figures | (found if self._is_followed(total) else dict.fromkeys(found, np.nan))

    def pairs(self, total: Keyed) -> dict[str, Pairs]:
        found = {"concordance": concordant_pairs(total["by_score"])}
        if table := self.risk_table(total):
            found["auc"] = table.pairs() if self._is_followed(total) else (0.0, 0.0)
        return found

    def risks(self, found: dict[str, Array]) -> Array | None:
        return None if self.horizon is None else found["risk"][:, 0]

    def cases(self, outcome: Array) -> Array:
        return np.asarray((outcome[:, 1] == 1) & (outcome[:, 0] <= self.horizon))

    def risk_table(self, total: Keyed) -> RiskTable | None:
        return None if self.horizon is None else at_horizon(total["by_risk"], self.horizon)

    def calibration_cells(self, total: Keyed) -> Cells | None:
        return total.get("by_risk")

    def observed_mean(self, cells: Cells) -> float:
        """The risk by the horizon. With one stratum, it is the Aalen-Johansen estimate."""
        assert self.horizon is not None
        return float(at_horizon(cells, self.horizon).cases.sum() / cells.sums[0].sum())

    def survival(self, total: Keyed, groups: int) -> list[tuple[Array, Array]]:
        curves = map(incidence, total["by_score"].groups(groups))
        return [(times[np.isfinite(times)], 1 - risk[np.isfinite(times)]) for times, risk in curves]
