"""Tests and intervals that both kinds of model share: score tests and profile likelihoods.

Intervals that follow the likelihood survive separation. When all carriers of a gene have the
event, the likelihood is flat on one side of the estimate and steep on the other. An error from
its curvature then says nothing of how far zero is. A profile holds, for some distances from the
estimate, the normal score that the likelihood gives each: the signed root of the likelihood
ratio statistic.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import chdtrc

from pleass_dask.core.entries import Entries
from pleass_dask.kernels.jit import Array

# The weight of a model's variance against an empirical one, in independent subjects or events.
_MODEL_WEIGHT = 20.0

_ONE_SIDE = np.array([0.5, 1, 1.5, 2, 3, 4.5, 7, 12])
STEPS: Array = np.r_[-_ONE_SIDE[::-1], 0, _ONE_SIDE]
"""In standard errors."""
_DIFFERENCE_STEP = 0.05
# While no subject's linear predictor moves further than this in a standard error, the likelihood
# is normal as far out as matters.
_NEARLY_NORMAL = 0.1


def score_test(score: Array, variance: Array) -> float:
    """The p-value of the squared norm of `score`, which is N(0, `variance`) under the null.

    It uses the scaled chi-square with the same mean and variance (Satterthwaite 1946): with V
    the variance, ‖score‖² tr(V) / tr(V²) has tr(V)² / tr(V²) degrees of freedom.
    """
    first, second = np.trace(variance), np.sum(variance**2)
    return float(chdtrc(first**2 / second, score @ score * first / second)) if first > 1e-6 else 1.0


def steadied(seen: Any, modelled: Any, evidence: Any) -> Any:
    """Shrink an empirical variance, `seen`, up towards the `modelled` one if it is below that.

    The modelled variance has the weight 20 / (20 + `evidence`), where `evidence` is the number of
    independent subjects or events behind the empirical one.

    >>> float(steadied(0.0, 1.0, 20)), float(steadied(3.0, 1.0, 20))
    (0.5, 3.0)
    """
    return seen + np.maximum(modelled - seen, 0) * _MODEL_WEIGHT / (_MODEL_WEIGHT + evidence)


def profile(loss: Callable[[Array], float], eta: Array, shift: Array, exact: float) -> Array:
    """The normal score at each of `STEPS`, where one of them moves `eta` by `shift`.

    `exact` is the share of the curvature that is the likelihood's, and not a normal prior's.
    """
    if np.abs(shift).max(initial=0) < _NEARLY_NORMAL:
        return STEPS
    before, at, after = (
        loss(eta + step * shift) for step in (-_DIFFERENCE_STEP, 0, _DIFFERENCE_STEP)
    )
    slope, curvature = (
        (after - before) / (2 * _DIFFERENCE_STEP),
        (before - 2 * at + after) / _DIFFERENCE_STEP**2,
    )
    if not curvature > 1e-9:
        return STEPS
    rise = np.array([loss(eta + step * shift) for step in STEPS]) - at - slope * STEPS
    squares = exact * np.maximum(2 * rise / curvature, 0) + (1 - exact) * STEPS**2
    return np.asarray(np.sign(STEPS) * np.sqrt(np.maximum(squares, 1e-4 * STEPS**2)))


def distances(scores: Array, profiled: float, other: float) -> Array:
    """How far from the estimate each of `STEPS` lies, in units of the total standard error.

    `profiled` is the variance that the profile `scores` describes, and `other` is that of a
    further, normal error.
    """
    squares = (profiled * STEPS**2 + other * scores**2) / max(profiled + other, 1e-300)
    return np.asarray(np.sign(STEPS) * np.sqrt(squares))


def along(x: float, known: Array, wanted: Array) -> float:
    """Interpolate a profile at `x`, from distances to scores or from scores to distances.

    `known` is the side that `x` is on. Past the ends, the result is proportional to `x`.

    >>> along(8, np.array([-1, 0, 4]), np.array([-1, 0, 2]))
    4.0
    """
    inside = float(np.clip(x, known[0], known[-1]))
    return float(np.interp(inside, known, wanted) * (x / inside if inside else 1))


def save(distances: Array, scores: Array) -> Entries:
    """The stored form of the covariates' profiles."""
    dims = "covariate", "profile_step"
    return {"profile_distance": (dims, distances), "profile_score": (dims, scores)}
