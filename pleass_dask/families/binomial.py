"""A yes/no outcome."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from scipy.special import expit, logit

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.core.statistic import Keyed
from pleass_dask.design import Scalar
from pleass_dask.design.variables import Observed
from pleass_dask.errors import InputError, listing
from pleass_dask.families.base import ALL_COLUMNS, Family, Linear, Trial
from pleass_dask.families.measures import Errors, Measures
from pleass_dask.kernels.jit import Array

# The mean of expit over N(m, v) is close to expit(m / sqrt(1 + this * v)).
ATTENUATION = (16 * np.sqrt(3) / (15 * np.pi)) ** 2
_BEND_PRIOR = 0.5
# The AUC comes from a histogram of the log odds, whose bins count as ties.
_BINS, _REACH = 20_000, 15.0


@dataclass(frozen=True)
class Binomial(Family):
    """0 or 1, with the log odds linear."""

    bend: Array = field(default_factory=lambda: np.zeros(4))
    """A shift, a slope and a soft hinge that correct the log odds; and the hinge's knot."""

    name = "binomial"
    takes_event = True
    in_paper = True
    priors = (10.0, 2.5)
    columns = ALL_COLUMNS
    scale_label, ratio = "log odds", "odds_ratio"
    loss_name, loss_label = "log_loss", "log loss"

    @classmethod
    def settle_response(cls, response: Observed, event: Any) -> Scalar:
        """The levels are the non-event and then the event."""
        levels = response.levels
        if len(levels) != 2:
            raise InputError(
                f"family='binomial' needs a response with two values, but {response.name!r} holds "
                f"{listing(levels[:5])}{' and more' if len(levels) > 5 else ''}."
            )
        if event is not None:
            label = response.level("event", event)
            levels.sort(key=lambda level: level == label)
        return Scalar(response.name, tuple(levels))

    def intercept(self, outcome: Array) -> float:
        return float(logit((outcome[:, 0].sum() + 0.5) / (len(outcome) + 1)))

    def losses(self, eta: Array, outcome: Array) -> Array:
        return np.asarray(np.logaddexp(0, eta) - outcome[:, 0] * eta)

    def derivatives(self, eta: Array, outcome: Array) -> tuple[Array, Array]:
        chance = expit(eta)
        return outcome[:, 0] - chance, chance * (1 - chance)

    def mean(self, eta: Array) -> Array:
        return np.asarray(expit(eta))

    def averaged(self, centre: Array, variance: Array) -> Array:
        return np.asarray(centre / np.sqrt(1 + ATTENUATION * variance))

    def attenuation(self, trial: Trial) -> float:
        return float(np.sqrt(max(1 - ATTENUATION * trial.variance.mean(), 0.25)))

    def calibrate(self, trials: Sequence[Trial]) -> Entries:
        (trial,) = trials
        return {"link": ("link_term", _find_bend(trial.held_out, trial.outcome[:, 0]))}

    @classmethod
    def load(cls, stored: Stored) -> Self:
        return cls(stored.get("link", np.zeros(4)))

    def bent(self, eta: Array) -> Array:
        return np.asarray(eta + _bend_columns(eta, self.bend[3]) @ self.bend[:3])

    def predict(self, linear: Linear, level: float, wald: bool) -> dict[str, Array]:
        chance, reach, tail = expit(linear.eta), linear.reach(level, wald), (1 - level) / 2
        lower = np.minimum(expit(linear.centre - reach), chance)
        upper = np.maximum(expit(linear.centre + reach), chance)
        not_ruled_out = (chance >= 1 - tail).astype(float), (chance > tail).astype(float)
        found = chance, np.sqrt(linear.curves), lower, upper, *not_ruled_out
        return dict(zip(ALL_COLUMNS, found, strict=True))

    def measures(self, stored: Stored, n_subjects: int, horizon: float | None) -> Measures:
        return _Chances(stored["response_mean"])


def _find_bend(eta: Array, event: Array) -> Array:
    """The correction of log odds that held-out subjects show to be off.

    Real risks often level off below 1, where summed effects go on rising. The correction is zero
    unless it gains a nat each for the slope and the hinge.
    """
    weight = expit(eta) * expit(-eta)
    bend, knot = np.zeros(3), float(weight @ eta / max(weight.sum(), 1e-300))
    terms, precision = _bend_columns(eta, knot), np.diag([1.0, _BEND_PRIOR**-2, _BEND_PRIOR**-2])
    for _ in range(10):
        chance = expit(eta + terms @ bend)
        information = (terms.T * chance * (1 - chance)) @ terms + precision
        bend += np.linalg.solve(information, (event - chance) @ terms - precision @ bend)
    bend /= max(-bend[1] / 0.9, -(bend[1] + bend[2]) / 0.9, 1)  # The risk must go on rising.
    before, after = (
        np.sum(np.logaddexp(0, own) - event * own) for own in (eta, eta + terms @ bend)
    )
    return np.append(bend * (before - after > 2), knot)


def _bend_columns(eta: Array, knot: float) -> Array:
    return np.stack([np.ones_like(eta), eta - knot, np.logaddexp(0, eta - knot)], axis=-1)


class _Chances(Errors):
    def terms(self, response: Array, found: dict[str, Array]) -> dict[str, Array]:
        terms = super().terms(response, found)
        return terms | {"log_loss": -np.log(np.maximum(1 - terms["mae"], 1e-15))}

    def tally(self, outcome: Array, found: dict[str, Array]) -> Keyed:
        odds = np.clip(logit(found["prediction"]), -_REACH, _REACH)
        histogram = [
            np.histogram(odds[outcome[:, 0] == k], _BINS, (-_REACH, _REACH))[0] for k in (0, 1)
        ]
        return Keyed(super().tally(outcome, found), histogram=np.array(histogram))

    def figures(self, total: Keyed) -> dict[str, float]:
        found: dict[str, Any] = super().figures(total)
        others, events = found.pop("histogram")
        pairs = others.sum() * events.sum()
        auc = events @ (np.cumsum(others) - others / 2) / pairs if pairs else np.nan
        del found["rmse"], found["mae"]
        return {"brier": found.pop("mse"), "log_loss": found.pop("log_loss"), "auc": auc} | found
