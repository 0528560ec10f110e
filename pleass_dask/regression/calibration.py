"""What turns the paper's standard error into intervals that cover."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pleass_dask.core.process import Process
from pleass_dask.core.study import Study
from pleass_dask.kernels.jit import Array
from pleass_dask.regression.validation import Candidates

# Missed signal is looked for in this many directions. Each counts as holding at least this share
# of the curves' variance, because a smoother cannot tell a faint direction from none.
_DIRECTIONS = 10
FAINTEST = 0.002
# A direction may hide a coefficient whose square is this many times its estimate's variance.
_UNSEEN = 2.0
# At least this share of the unexplained variance is the response's own noise.
_LEAST_RESPONSE_NOISE = 0.05
_MOST_QUANTILES = 2_000


@dataclass(frozen=True)
class Calibration:
    """Error variances are a floor plus `slope` times the square of the paper's standard error."""

    slope: float
    mean_floor: float
    response_floor: float
    levels: Array
    quantiles: Array
    """Of the held-out errors' sizes, each over its standard deviation."""

    def response_multiplier(self, level: float) -> float:
        """The held-out quantile. Past the largest error seen it grows as the normal's does."""
        beyond = ndtri((1 + max(level, self.levels[-1])) / 2) / ndtri((1 + self.levels[-1]) / 2)
        return float(np.interp(level, self.levels, self.quantiles) * beyond)


def calibrate(errors: Array, variance: Array, missed: float) -> Calibration:
    """Fit the variance of held-out `errors`, given the model's own `variance` for each."""
    squares, centred = errors**2, variance - variance.mean()
    total = max(float(squares.mean()), 1e-24)
    # The model says the slope is 1. Regression moves it as far as the evidence goes.
    evidence = centred @ centred / max(float(squares.var()), 1e-48)
    found = centred @ squares / max(float(squares.var()), 1e-48)
    slope = max((found + 10) / (evidence + 10), 0.25)
    slope = min(slope, 0.98 * total / max(float(variance.mean()), 1e-300))
    floor = total - slope * float(variance.mean())
    sizes = np.sort(np.append(np.abs(errors) / np.sqrt(floor + slope * variance), 0.0))
    # A new error is below the k-th smallest of n with probability k / (n + 1).
    ranks = np.unique(np.linspace(0, len(errors), _MOST_QUANTILES).round().astype(int))
    mean_floor = min(missed, (1 - _LEAST_RESPONSE_NOISE) * floor)
    return Calibration(slope, mean_floor, floor, ranks / len(sizes), sizes[ranks])


def calibrate_counts(counts: Array, mean: Array, variance: Array) -> Calibration:
    """Fit the spread of the log rate around held-out predictions, from the counts' excess
    variance."""
    weight = 1 / (1 + mean * (variance.mean() + 0.1)) ** 2
    excess = weight @ ((counts - mean) ** 2 - counts) / (weight @ mean**2)
    total, own = np.log1p(max(excess, 0.0)), max(float(variance.mean()), 1e-300)
    return Calibration(min(total / own, 1.0), 0.0, max(total - own, 0.0), np.empty(0), np.empty(0))


def missed_variance(study: Study, model: Candidates, evidence: float) -> float:
    """The variance of the signal that a model's one beta gets wrong or leaves out.

    Regress its residuals on the predicted standard scores of the leading directions. A direction
    adds the variance of its coefficient, which is large where the visits say little, and the
    square of the coefficient as far as that stands out from noise.

    `evidence` is how many standard errors the curve gains in cross-validation. Where it is clear,
    an unseen direction is taken to hold about a quarter of the fitted beta's squared norm.
    Where it is not, any of the unexplained variance may be signal.
    """
    moments, sample = model.moments, study.sample
    nodes = np.linspace(-1, 1, study.grid_size)
    degrees = np.arange(_DIRECTIONS)
    smooth = np.polynomial.legendre.legvander(nodes, degrees[-1]) * np.sqrt(2 * degrees + 1)
    faint = FAINTEST * moments.process.variance * smooth @ smooth.T
    probe = Process.from_covariance(moments.process.covariance + faint)
    leading = np.eye(len(probe.eigenvalues))[:, :_DIRECTIONS]
    scores = probe.predict(sample.less(moments.effects), moments.noise, leading)[0]
    errors = model.predict(sample).errors[:, 0]
    information, axes = np.linalg.eigh(scores.T @ scores)
    noise = max(float(np.mean(errors**2)), 1e-24)
    coefficients = (errors @ scores @ axes) / (information + 1)
    size = float(probe.weights @ model.betas[:, 0] ** 2) / 4
    prior = size * probe.eigenvalues[:_DIRECTIONS] @ axes**2 + noise * np.exp(-(evidence**2) / 2)
    prior = np.minimum(prior, noise)
    detected = np.maximum(coefficients**2 - 2 * noise / (information + 1), 0)
    detected *= prior * information / (prior * information + noise)
    seen = information * study.n_subjects / len(sample) / (_UNSEEN * noise)
    unknown = prior / (1 + prior * seen)
    return float(detected.sum() + unknown.sum() + noise * study.n_given / study.n_subjects)
