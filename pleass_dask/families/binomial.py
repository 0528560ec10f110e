"""A yes/no outcome."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from scipy.special import expit, logit

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.core.newton import Derivatives, minimise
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
_CORRECTION_DEVIATION = 0.5
# A correction of the link is shrunk by this much over its chi-square: Akaike's two a parameter.
_AIC_PENALTY = 4.0


def averaged_log_odds(centre: Array, variance: Array) -> tuple[Array, Array, Array]:
    """logit(E[expit(η)]) for a normal η, and its derivatives by the centre m and the variance v.

    It is taken as m - (v / 2) tanh(m / (2 + 0.66 v)). Far from even odds that is m ∓ v / 2, which
    is exact for a rare event, where the usual probit approximation fails.
    """
    width = 2 + _WIDENING * variance
    pull = np.tanh(centre / width)
    flattening = variance / 2 * (1 - pull**2) / width
    by_variance = flattening * _WIDENING * centre / width - pull / 2
    return centre - variance / 2 * pull, 1 - flattening, by_variance


@dataclass(frozen=True)
class Binomial(Family):
    """0 or 1, with the log odds linear."""

    correction: Array = field(default_factory=lambda: np.zeros(4))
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
        risk = expit(eta)
        return outcome[:, 0] - risk, risk * (1 - risk)

    def mean(self, eta: Array) -> Array:
        return np.asarray(expit(eta))

    def averaged(self, centre: Array, variance: Array) -> Array:
        if self.by_probit:
            return np.asarray(centre / np.sqrt(1 + _PROBIT * variance))
        return averaged_log_odds(centre, variance)[0]

    def calibrate(self, trials: Sequence[Trial]) -> Entries:
        (trial,) = trials
        return {"link": ("link_term", _fit_correction(trial))}

    @classmethod
    def load(cls, stored: Stored) -> Self:
        return cls(stored["link"], by_probit=bool(stored["probit_average"]))

    @property
    def has_link_correction(self) -> bool:
        return bool(self.correction[:3].any())

    def corrected(self, eta: Array) -> Array:
        return np.asarray(eta + _correction_columns(eta, self.correction[3]) @ self.correction[:3])

    def predict(self, linear: Linear, level: float, wald: bool) -> dict[str, Array]:
        risk, reach, tail = expit(linear.eta), linear.reach(level, wald), (1 - level) / 2
        lower = np.minimum(expit(linear.centre - reach), risk)
        upper = np.maximum(expit(linear.centre + reach), risk)
        not_ruled_out = (risk >= 1 - tail).astype(float), (risk > tail).astype(float)
        found = risk, np.sqrt(linear.curves), lower, upper, *not_ruled_out
        return dict(zip(ALL_COLUMNS, found, strict=True))

    def measures(self, stored: Stored, n_subjects: int, horizon: float | None) -> Measures:
        return Probabilities(stored["response_mean"])


def _fit_correction(trial: Trial) -> Array:
    """Recalibrate the log odds on held-out subjects, with a shift, a slope and a soft hinge.

    Real risks often level off below 1, where summed effects go on rising. The correction is shrunk
    by 1 - 4 / χ², so it vanishes unless it pays by Akaike's criterion. Its shift is set last, to
    leave the predicted number of events as it was. Returns the three coefficients and the knot.
    """
    eta, event, weight = trial.held_out, trial.outcome[:, 0], trial.weight
    squares = weight * (event - expit(eta)) ** 2
    # The weights, scaled to count independent subjects.
    evidence = weight * squares.sum() / max(weight @ squares * trial.design_effect, 1e-300)
    knot = float(np.average(eta, weights=weight * expit(eta) * expit(-eta) + 1e-300))
    columns = _correction_columns(eta, knot)
    precision = np.array([1.0, _CORRECTION_DEVIATION**-2, _CORRECTION_DEVIATION**-2])

    def derivatives(correction: Array) -> Derivatives:
        risk = expit(corrected := eta + columns @ correction)
        return (
            evidence @ Binomial().losses(corrected, trial.outcome) + precision @ correction**2 / 2,
            evidence * (risk - event) @ columns + precision * correction,
            (columns.T * evidence * risk * (1 - risk)) @ columns + np.diag(precision),
        )

    correction, information, _ = minimise(derivatives, np.zeros(3))
    shape = correction[1:]
    chi_square = float(shape @ np.linalg.solve(np.linalg.inv(information)[1:, 1:], shape))
    correction *= max(1 - _AIC_PENALTY / max(chi_square, 1e-300), 0)
    # The risk must go on rising, on both sides of the knot.
    correction /= max(-correction[1] / 0.9, -(correction[1] + correction[2]) / 0.9, 1)
    if correction.any():
        from scipy.optimize import brentq  # It is slow to import, and seldom needed.

        corrected = trial.eta + _correction_columns(trial.eta, knot) @ correction
        n_events = weight @ expit(trial.eta)
        correction[0] += brentq(lambda shift: weight @ expit(corrected + shift) - n_events, -50, 50)
    return np.append(correction, knot)


def _correction_columns(eta: Array, knot: float) -> Array:
    return np.stack([np.ones_like(eta), eta - knot, np.logaddexp(0, eta - knot)], axis=-1)
