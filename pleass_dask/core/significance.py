"""The test that both kinds of model put to a marker.

Intervals and tests that follow the likelihood, and so survive separation.

When all carriers of a gene have the event, the likelihood is flat on one side of the estimate and
steep on the other. An error from its curvature then says nothing of how far zero is. A profile
holds, for some distances from the estimate, the normal score that the likelihood gives each.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import chdtrc

from pleass_dask.core.entries import Entries
from pleass_dask.kernels.jit import Array

_HALF_BELIEVED = 20.0


def score_test(score: Array, variance: Array) -> float:
    """The chance of so large a squared norm of a normal vector with mean zero and this variance.

    It comes from the scaled chi-square that has the same mean and variance.
    """
    first, second = np.trace(variance), np.sum(variance**2)
    return float(chdtrc(first**2 / second, score @ score * first / second)) if first > 1e-6 else 1.0


def steadied(seen: Any, modelled: Any, evidence: Any) -> Any:
    """A variance that was `seen`. Below the model's own, it is half believed once it rests on
    twenty independent subjects or events.

    >>> float(steadied(0.0, 1.0, 20)), float(steadied(3.0, 1.0, 20))
    (0.5, 3.0)
    """
    return seen + np.maximum(modelled - seen, 0) * _HALF_BELIEVED / (_HALF_BELIEVED + evidence)


_ONE_SIDE = np.array([0.5, 1, 1.5, 2, 3, 4.5, 7, 12])
STEPS: Array = np.r_[-_ONE_SIDE[::-1], 0, _ONE_SIDE]
"""In standard errors."""
_NUDGE = 0.05
# While no subject's linear predictor moves further than this in a standard error, the likelihood
# is normal as far out as matters.
_NEARLY_NORMAL = 0.1


def profile(loss: Callable[[Array], float], eta: Array, shift: Array, exact: float) -> Array:
    """The normal score at each of `STEPS`, where one of them moves `eta` by `shift`.

    `exact` is the share of the curvature that is the likelihood's, and not a normal prior's.
    """
    if np.abs(shift).max(initial=0) < _NEARLY_NORMAL:
        return STEPS
    before, at, after = (loss(eta + step * shift) for step in (-_NUDGE, 0, _NUDGE))
    slope, curvature = (after - before) / (2 * _NUDGE), (before - 2 * at + after) / _NUDGE**2
    if not curvature > 1e-9:
        return STEPS
    rise = np.array([loss(eta + step * shift) for step in STEPS]) - at - slope * STEPS
    squares = exact * np.maximum(2 * rise / curvature, 0) + (1 - exact) * STEPS**2
    return np.asarray(np.sign(STEPS) * np.sqrt(np.maximum(squares, 1e-4 * STEPS**2)))


def distances(scores: Array, own: float, other: float) -> Array:
    """How far from the estimate each step lies, in the whole standard error.

    `own` is the variance that the profile describes, and `other` a normal error's beside it.
    """
    squares = (own * STEPS**2 + other * scores**2) / max(own + other, 1e-300)
    return np.asarray(np.sign(STEPS) * np.sqrt(squares))


def along(x: float, known: Array, wanted: Array) -> float:
    """Read a profile from either side. Past its ends it goes on in proportion.

    >>> along(8, np.array([-1, 0, 4]), np.array([-1, 0, 2]))
    4.0
    """
    inside = float(np.clip(x, known[0], known[-1]))
    return float(np.interp(inside, known, wanted) * (x / inside if inside else 1))


def save(distances: Array, scores: Array) -> Entries:
    """The stored form of the covariates' profiles."""
    dims = "covariate", "profile_step"
    return {"profile_distance": (dims, distances), "profile_score": (dims, scores)}
