"""The test that both kinds of model put to a marker."""

from typing import Any

import numpy as np
from scipy.special import chdtrc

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
