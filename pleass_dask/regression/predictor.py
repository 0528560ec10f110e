"""A fitted model's arithmetic for new subjects, in the user's units."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtri

from pleass_dask.core.batch import Batch
from pleass_dask.core.moments import Moments
from pleass_dask.core.process import interpolate
from pleass_dask.kernels.jit import Array
from pleass_dask.regression.calibration import Calibration
from pleass_dask.regression.logistic import probability

PREDICTIONS = (
    "prediction",
    "stderr",
    "mean_lower",
    "mean_upper",
    "response_lower",
    "response_upper",
)


def predict_scores(moments: Moments, basis: Array, residuals: Batch) -> dict[str, Array]:
    """The BLUP of each curve's integral against each basis function."""
    process = moments.process
    return {"scores": process.predict(residuals, moments.noise, process.loadings(basis))[0]}


def predict_curves(
    moments: Moments, position: Array, level: float, residuals: Batch
) -> dict[str, Array]:
    """The BLUP of each curve at `position` grid steps, with a pointwise band."""
    loadings = interpolate(moments.process.factor, position).T
    curve, variance, _ = moments.process.predict(residuals, moments.noise, loadings)
    curve += residuals.scalars @ interpolate(moments.effects, position).T
    stderr = np.sqrt(variance)
    reach = ndtri((1 + level) / 2) * stderr
    return {"curve": curve, "stderr": stderr, "lower": curve - reach, "upper": curve + reach}


@dataclass(frozen=True)
class Predictor:
    """Predictions of the response with their intervals."""

    moments: Moments
    beta: Array
    calibration: Calibration
    binomial: bool
    level: float
    wald: bool

    def __call__(self, residuals: Batch) -> dict[str, Array]:
        process, calibration = self.moments.process, self.calibration
        loadings = process.loadings(self.beta[:, None])
        term, variances, _ = process.predict(residuals, self.moments.noise, loadings)
        centre, variance = residuals.scalars @ self.moments.baseline + term[:, 0], variances[:, 0]
        stderr, scaled = np.sqrt(variance), calibration.slope * variance
        normal = ndtri((1 + self.level) / 2)
        reach = normal * (stderr if self.wald else np.sqrt(scaled + calibration.mean_floor))
        if self.binomial:
            chance, tail = probability(centre, variance), (1 - self.level) / 2
            mean = (
                np.minimum(expit(centre - reach), chance),
                np.maximum(expit(centre + reach), chance),
            )
            response = (chance >= 1 - tail).astype(float), (chance > tail).astype(float)
            return dict(zip(PREDICTIONS, (chance, stderr, *mean, *response), strict=True))
        multiplier = normal if self.wald else calibration.response_multiplier(self.level)
        wide = multiplier * np.sqrt(scaled + calibration.response_floor)
        # The mean response is never less certain than the response itself.
        reach, wide = (
            (reach, np.maximum(wide, reach)) if self.wald else (np.minimum(reach, wide), wide)
        )
        results = centre, stderr, centre - reach, centre + reach, centre - wide, centre + wide
        return dict(zip(PREDICTIONS, results, strict=True))
