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


def slopes(table: Array, grid: Array) -> Array:
    """The derivatives of curves (node, ...) with respect to time."""
    found: Array = np.gradient(table, grid, axis=0, edge_order=2)
    return found


def predict_curves(
    moments: Moments, position: Array, grid: Array | None, residuals: Batch
) -> dict[str, Array]:
    """(subject, 1, time): the BLUP of each `curve` at `position` grid steps, and its `variance`.

    Given the `grid`, also its `slope`, and the variance is the slope's.
    """
    found, tables = {}, {"curve": (moments.process.factor, moments.effects)}
    if grid is not None:
        tables["slope"] = slopes(moments.process.factor, grid), slopes(moments.effects, grid)
    for key, (factor, effects) in tables.items():
        loadings = interpolate(factor, position).T
        estimate, found["variance"], _ = moments.process.predict(residuals, moments.noise, loadings)
        found[key] = estimate + residuals.scalars @ interpolate(effects, position).T
    return {key: own[:, None] for key, own in found.items()}


def predict_parts(
    moments: Moments, beta: Array, terms: Array, residuals: Batch
) -> dict[str, Array]:
    """(subject, term): the parts of the linear predictor. `terms` gives each scalar's; 1 is the
    curve's, which gets what the covariates do through the mean curve."""
    process, weights = moments.process, np.zeros((len(terms), max(terms.max(), 1) + 1))
    weights[1:, 1] = (process.weights * beta) @ moments.effects[:, 1:]
    weights[np.arange(len(terms)), terms] = moments.baseline - weights[:, 1]
    parts = residuals.scalars @ weights
    parts[:, 1] += process.predict(residuals, moments.noise, process.loadings(beta[:, None]))[0][
        :, 0
    ]
    return {"parts": parts}


def for_numbers(
    centre: Array,
    variance: Array,
    missed: Array | float,
    calibration: Calibration,
    level: float,
    wald: bool,
) -> dict[str, Array]:
    """The columns for a numeric response. `missed` is the variance that estimation adds."""
    stderr, scaled, normal = np.sqrt(variance), calibration.slope * variance, ndtri((1 + level) / 2)
    reach = normal * (stderr if wald else np.sqrt(scaled + missed))
    multiplier = normal if wald else calibration.response_multiplier(level)
    wide = multiplier * np.sqrt(scaled + calibration.response_floor)
    # The mean response is never less certain than the response itself.
    reach, wide = (reach, np.maximum(wide, reach)) if wald else (np.minimum(reach, wide), wide)
    results = centre, stderr, centre - reach, centre + reach, centre - wide, centre + wide
    return dict(zip(PREDICTIONS, results, strict=True))


def for_events(
    chance: Array, centre: Array, stderr: Array, reach: Array, level: float
) -> dict[str, Array]:
    """The columns for a yes/no response, whose log odds lie within `reach` of `centre`."""
    tail = (1 - level) / 2
    mean = np.minimum(expit(centre - reach), chance), np.maximum(expit(centre + reach), chance)
    response = (chance >= 1 - tail).astype(float), (chance > tail).astype(float)
    return dict(zip(PREDICTIONS, (chance, stderr, *mean, *response), strict=True))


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
        if not self.binomial:
            return for_numbers(
                centre, variance, calibration.mean_floor, calibration, self.level, self.wald
            )
        spread = variance if self.wald else calibration.slope * variance + calibration.mean_floor
        reach = ndtri((1 + self.level) / 2) * np.sqrt(spread)
        return for_events(
            probability(centre, variance), centre, np.sqrt(variance), reach, self.level
        )
