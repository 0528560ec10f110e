"""A count."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import xlogy

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.errors import InputError
from pleass_dask.families.family import ALL_COLUMNS, Family, Linear, Trial, bounded_exp
from pleass_dask.families.measures import Deviances, Measures
from pleass_dask.kernels.jit import Array


def _offset(outcome: Array) -> Array | float:
    """The logarithm of each subject's exposure, which is 1 if the outcome has none."""
    return np.log(outcome[:, 1]) if outcome.shape[1] > 1 else 0.0


def at_exposure(linear: Linear, exposure: Array | None) -> Linear:
    """The logarithms of the mean counts, from those of the rates and any exposure."""
    if exposure is None:
        return linear
    offset = np.log(exposure)[:, None]
    return replace(linear, eta=linear.eta + offset, centre=linear.centre + offset)


@dataclass(frozen=True)
class Poisson(Family):
    """The logarithm of the mean is linear. Counts may be overdispersed.

    A subject's log rate varies by `floor` plus `slope` times the model's own variance for it.

    An outcome may have a second column, the exposure. The linear predictor is then the log of the
    rate, and the mean is the rate times the exposure.
    """

    slope: float = 1.0
    floor: float = 0.0

    name = "poisson"
    outcome_column = 0
    least_dispersion = 1.0
    columns = ALL_COLUMNS
    scale_label, ratio = "log rate", "rate_ratio"
    loss_name, loss_label, loss_factor = "deviance", "deviance", 2.0

    @classmethod
    def lowest(cls, name: str, values: Array) -> float:
        if values.min() < 0:
            raise InputError(f"family='poisson' needs counts, but {name!r} holds {values.min():g}.")
        return 0.0

    def intercept(self, outcome: Array, weight: Array) -> float:
        events = weight @ outcome[:, 0] + 0.5 * weight.min()
        return float(np.log(events / np.sum(weight * np.exp(_offset(outcome)))))

    def losses(self, eta: Array, outcome: Array) -> Array:
        count, eta = outcome[:, 0], eta + _offset(outcome)
        return np.asarray(bounded_exp(eta) - count * (eta + 1) + xlogy(count, count))

    def derivatives(self, eta: Array, outcome: Array) -> tuple[Array, Array]:
        mean = bounded_exp(eta + _offset(outcome))
        return outcome[:, 0] - mean, mean

    def mean(self, eta: Array) -> Array:
        return bounded_exp(eta)

    def averaged(self, centre: Array, variance: Array) -> Array:
        return np.asarray(centre + variance / 2)

    def calibrate(self, trials: Sequence[Trial]) -> Entries:
        """The spread of the log rate, from the counts' excess variance around held-out means."""
        (trial,) = trials
        outcome = trial.outcome[trial.few]
        counts, mean = outcome[:, 0], bounded_exp(trial.held_out[trial.few] + _offset(outcome))
        modelled = max(float(trial.variance.mean()), 1e-300)
        weight = 1 / (1 + mean * (modelled + 0.1)) ** 2
        excess = weight @ ((counts - mean) ** 2 - counts) / (weight @ mean**2)
        total = float(np.log1p(max(excess, 0.0)))
        return {
            "variance_slope": min(total / modelled, 1.0),
            "response_floor": max(total - modelled, 0.0),
        }

    @classmethod
    def load(cls, stored: Stored) -> Self:
        return cls(stored["variance_slope"], stored["response_floor"])

    def predict(self, linear: Linear, level: float, wald: bool) -> dict[str, Array]:
        from scipy.stats import nbinom

        mean, reach = bounded_exp(linear.eta), linear.reach(level, wald)
        median = linear.eta - linear.curves / 2
        lower = np.minimum(bounded_exp(median - reach), mean)
        upper = np.maximum(bounded_exp(median + reach), mean)
        variance = self.slope * linear.curves + linear.fit + self.floor
        size = 1 / np.maximum(np.expm1(variance), 1e-8)
        tails = np.array([[1 - level], [1 + level]]) / 2
        counts = nbinom.ppf(tails, size, size / (size + np.minimum(mean, 1e12)))
        found = mean, np.sqrt(linear.curves), lower, upper, *counts
        return dict(zip(ALL_COLUMNS, found, strict=True))

    def measures(self, stored: Stored, n_subjects: int, horizon: float | None) -> Measures:
        return Deviances(stored["response_mean"])
