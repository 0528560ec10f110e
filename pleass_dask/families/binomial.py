"""A yes/no outcome."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from scipy.special import expit, logit

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.design import Scalar
from pleass_dask.design.variables import Observed
from pleass_dask.errors import InputError, listing
from pleass_dask.families.family import ALL_COLUMNS, Family, Linear, Trial
from pleass_dask.families.measures import Measures, Probabilities
from pleass_dask.kernels.jit import Array

# With this, `averaged_log_odds` is within 0.11 of the integral for a variance of up to 6.
_WIDENING = 0.66
# Models of formats 1 and 2 were fitted with expit(m / sqrt(1 + this * v)) as that integral.
_PROBIT = (16 * np.sqrt(3) / (15 * np.pi)) ** 2
_BEND_PRIOR = 0.5
# A correction of the link is shrunk by this much over its chi-square: two for each parameter.
_BEND_COST = 4.0


def averaged_log_odds(centre: Array, variance: Array) -> tuple[Array, Array, Array]:
    """The log odds of the mean chance, when the log odds are normal; and its two derivatives.

    Far from even odds it lies half the variance nearer to them, as for any rare event.
    """
    width = 2 + _WIDENING * variance
    pull = np.tanh(centre / width)
    flattening = variance / 2 * (1 - pull**2) / width
    by_variance = flattening * _WIDENING * centre / width - pull / 2
    return centre - variance / 2 * pull, 1 - flattening, by_variance


@dataclass(frozen=True)
class Binomial(Family):
    """0 or 1, with the log odds linear."""

    bend: Array = field(default_factory=lambda: np.zeros(4))
    """A shift, a slope and a soft hinge that correct the log odds; and the hinge's knot."""
    by_probit: bool = False

    name = "binomial"
    takes_event = True
    in_paper = True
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

    def intercept(self, outcome: Array, weight: Array) -> float:
        return float(
            logit((weight @ outcome[:, 0] + weight.min() / 2) / (weight.sum() + weight.min()))
        )

    def losses(self, eta: Array, outcome: Array) -> Array:
        return np.asarray(np.logaddexp(0, eta) - outcome[:, 0] * eta)

    def derivatives(self, eta: Array, outcome: Array) -> tuple[Array, Array]:
        chance = expit(eta)
        return outcome[:, 0] - chance, chance * (1 - chance)

    def mean(self, eta: Array) -> Array:
        return np.asarray(expit(eta))

    def averaged(self, centre: Array, variance: Array) -> Array:
        if self.by_probit:
            return np.asarray(centre / np.sqrt(1 + _PROBIT * variance))
        return averaged_log_odds(centre, variance)[0]

    def calibrate(self, trials: Sequence[Trial]) -> Entries:
        (trial,) = trials
        return {"link": ("link_term", _find_bend(trial))}

    @classmethod
    def load(cls, stored: Stored) -> Self:
        return cls(stored.get("link", np.zeros(4)), by_probit="options" not in stored)

    @property
    def has_link_correction(self) -> bool:
        return bool(self.bend[:3].any())

    def corrected(self, eta: Array) -> Array:
        return np.asarray(eta + _bend_columns(eta, self.bend[3]) @ self.bend[:3])

    def predict(self, linear: Linear, level: float, wald: bool) -> dict[str, Array]:
        chance, reach, tail = expit(linear.eta), linear.reach(level, wald), (1 - level) / 2
        lower = np.minimum(expit(linear.centre - reach), chance)
        upper = np.maximum(expit(linear.centre + reach), chance)
        not_ruled_out = (chance >= 1 - tail).astype(float), (chance > tail).astype(float)
        found = chance, np.sqrt(linear.curves), lower, upper, *not_ruled_out
        return dict(zip(ALL_COLUMNS, found, strict=True))

    def measures(self, stored: Stored, n_subjects: int, horizon: float | None) -> Measures:
        return Probabilities(stored["response_mean"])


def _find_bend(trial: Trial) -> Array:
    """The correction of log odds that held-out subjects show to be off.

    Real risks often level off below 1, where summed effects go on rising. The sample gives the
    correction's shape. It leaves the number of events as everyone's sums had it.
    """
    eta, event, weight = trial.held_out, trial.outcome[:, 0], trial.weight
    squares = weight * (event - expit(eta)) ** 2
    evidence = weight * squares.sum() / max(weight @ squares * trial.design_effect, 1e-300)
    bend, knot = (
        np.zeros(3),
        float(np.average(eta, weights=weight * expit(eta) * expit(-eta) + 1e-300)),
    )
    columns, precision = _bend_columns(eta, knot), np.diag([1.0, _BEND_PRIOR**-2, _BEND_PRIOR**-2])
    for _ in range(12):
        chance = expit(eta + columns @ bend)
        information = (columns.T * evidence * chance * (1 - chance)) @ columns + precision
        step = np.linalg.solve(
            information, evidence * (event - chance) @ columns - precision @ bend
        )
        bend += step / max(np.abs(step).max(), 1)
    chi_square = bend[1:] @ np.linalg.solve(np.linalg.inv(information)[1:, 1:], bend[1:])
    bend *= max(1 - _BEND_COST / max(float(chi_square), 1e-300), 0)
    bend /= max(-bend[1] / 0.9, -(bend[1] + bend[2]) / 0.9, 1)  # The risk must go on rising.
    if bend.any():
        from scipy.optimize import brentq  # It is slow to import, and seldom needed.

        corrected, total = (
            trial.eta + _bend_columns(trial.eta, knot) @ bend,
            weight @ expit(trial.eta),
        )
        bend[0] += brentq(lambda shift: weight @ expit(corrected + shift) - total, -50, 50)
    return np.append(bend, knot)


def _bend_columns(eta: Array, knot: float) -> Array:
    return np.stack([np.ones_like(eta), eta - knot, np.logaddexp(0, eta - knot)], axis=-1)
