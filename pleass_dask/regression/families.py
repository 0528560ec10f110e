"""Each kind of outcome as a loss, a gradient and an information matrix, which add over subjects."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy.special import expit, logit, xlogy

from pleass_dask.core.statistic import Statistic
from pleass_dask.kernels.jit import Array
from pleass_dask.regression.logistic import ATTENUATION, COVARIATE_PRIOR, INTERCEPT_PRIOR

_LARGEST_EXPONENT = 50.0


def bounded_exp(eta: Array) -> Array:
    """The exponential, kept finite."""
    found: Array = np.exp(np.clip(eta, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
    return found


@dataclass(frozen=True)
class Sums(Statistic):
    """The log likelihood's derivatives at some coefficients."""

    count: int
    gradient: Array
    information: Array
    pearson: float
    """The sum of squared residuals, each over its variance."""
    bins: Array
    """What a family needs besides."""


class Family(ABC):
    """`outcome` is (subject, column). A linear predictor `eta` is (subject) or (model, subject)."""

    priors: ClassVar[tuple[float, float]] = (100.0, 25.0)
    """The prior standard deviations of the intercept and of a standard covariate's effect."""
    is_linear: ClassVar[bool] = False
    least_dispersion: ClassVar[float | None] = None
    """None if the dispersion is known to be 1."""

    def intercept(self, outcome: Array) -> float:
        """Where the iterations start."""
        return 0.0

    @abstractmethod
    def losses(self, eta: Array, outcome: Array) -> Array:
        """Each subject's minus log likelihood, up to a constant."""

    @abstractmethod
    def derivatives(self, eta: Array, outcome: Array) -> tuple[Array, Array]:
        """Each subject's residual and weight."""

    def prepared(self, eta: Array, outcome: Array) -> Self:
        """The family with whatever it needs to know of all subjects, judged from these."""
        return self

    def collect(self, rows: Array, coefficients: Array, outcome: Array) -> Sums:
        """The sums over some subjects."""
        residual, weight = self.derivatives(rows @ coefficients, outcome)
        weighted = rows if self.is_linear else rows * np.sqrt(weight)[:, None]
        pearson = (
            float(residual @ (residual / np.maximum(weight, 1e-300)))
            if self.least_dispersion
            else 0.0
        )
        return Sums(len(rows), residual @ rows, weighted.T @ weighted, pearson, np.empty(0))

    def finished(self, sums: Sums) -> Sums:
        """The gradient and information, once all subjects are in."""
        return sums

    def attenuation(self, variance: float, eta: Array, outcome: Array) -> float:
        """The share of an effect that shows, when the curves leave `eta` this much in doubt."""
        return 1.0


@dataclass(frozen=True)
class Gaussian(Family):
    """A number, in standard units."""

    priors = (1e4, 1e4)
    is_linear = True
    least_dispersion = 1e-12

    def losses(self, eta: Array, outcome: Array) -> Array:
        return np.asarray((outcome[:, 0] - eta) ** 2 / 2)

    def derivatives(self, eta: Array, outcome: Array) -> tuple[Array, Array]:
        return outcome[:, 0] - eta, np.ones(len(eta))


@dataclass(frozen=True)
class Binomial(Family):
    """0 or 1, with the log odds linear."""

    priors = (INTERCEPT_PRIOR, COVARIATE_PRIOR)

    def intercept(self, outcome: Array) -> float:
        return float(logit((outcome[:, 0].sum() + 0.5) / (len(outcome) + 1)))

    def losses(self, eta: Array, outcome: Array) -> Array:
        return np.asarray(np.logaddexp(0, eta) - outcome[:, 0] * eta)

    def derivatives(self, eta: Array, outcome: Array) -> tuple[Array, Array]:
        chance = expit(eta)
        return outcome[:, 0] - chance, chance * (1 - chance)

    def attenuation(self, variance: float, eta: Array, outcome: Array) -> float:
        return float(np.sqrt(max(1 - ATTENUATION * variance, 0.25)))


@dataclass(frozen=True)
class Poisson(Family):
    """A count, with the logarithm of its mean linear. It may be overdispersed."""

    least_dispersion = 1.0

    def intercept(self, outcome: Array) -> float:
        return float(np.log((outcome[:, 0].sum() + 0.5) / len(outcome)))

    def losses(self, eta: Array, outcome: Array) -> Array:
        count = outcome[:, 0]
        return np.asarray(bounded_exp(eta) - count * (eta + 1) + xlogy(count, count))

    def derivatives(self, eta: Array, outcome: Array) -> tuple[Array, Array]:
        mean = bounded_exp(eta)
        return outcome[:, 0] - mean, mean
