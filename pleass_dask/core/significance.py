"""The test that both kinds of model put to a marker."""

import numpy as np
from scipy.special import chdtrc

from pleass_dask.kernels.jit import Array


def score_test(score: Array, variance: Array) -> float:
    """The chance of so large a squared norm of a normal vector with mean zero and this variance.

    It comes from the scaled chi-square that has the same mean and variance.
    """
    first, second = np.trace(variance), np.sum(variance**2)
    return float(chdtrc(first**2 / second, score @ score * first / second)) if first > 1e-6 else 1.0
