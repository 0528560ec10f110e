"""A number."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy.special import ndtri

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.families.family import ALL_COLUMNS, Family, Linear, Trial
from pleass_dask.families.residual_quantiles import ResidualQuantiles
from pleass_dask.kernels.jit import Array


@dataclass(frozen=True)
class Gaussian(Family):
    """Squared error. The response's interval comes from held-out errors."""

    spread: ResidualQuantiles | None = None

    name = "gaussian"
    in_paper = True
    priors = (1e4, 1e4)
    is_linear = True
    least_dispersion: ClassVar[float | None] = 1e-12
    columns = ALL_COLUMNS
    loss_name, loss_label, loss_factor = "mse", "mean squared error", 2.0

    def losses(self, eta: Array, outcome: Array) -> Array:
        return np.asarray((outcome[:, 0] - eta) ** 2 / 2)

    def derivatives(self, eta: Array, outcome: Array) -> tuple[Array, Array]:
        return outcome[:, 0] - eta, np.ones(len(eta))

    def mean(self, eta: Array) -> Array:
        return eta

    def calibrate(self, trials: Sequence[Trial]) -> Entries:
        (trial,) = trials
        errors = (trial.outcome[:, 0] - trial.held_out)[trial.few]
        return ResidualQuantiles.of(errors, trial.variance).save(trial.unit)

    @classmethod
    def load(cls, stored: Stored) -> Self:
        return cls(ResidualQuantiles.load(stored) if "error_quantile" in stored else None)

    def predict(self, linear: Linear, level: float, wald: bool) -> dict[str, Array]:
        assert self.spread is not None
        centre, stderr, normal = linear.eta, np.sqrt(linear.curves), ndtri((1 + level) / 2)
        scaled = self.spread.slope * linear.curves
        deviation = np.sqrt(scaled + self.spread.floor)
        # The mean response is never less certain than the response itself.
        if wald:
            narrow = normal * stderr
            wide = np.maximum(normal * deviation, narrow)
        else:
            wide = self.spread.multiplier(level) * deviation
            narrow = np.minimum(normal * np.sqrt(scaled + linear.fit), wide)
        found = centre, stderr, centre - narrow, centre + narrow, centre - wide, centre + wide
        return dict(zip(ALL_COLUMNS, found, strict=True))
