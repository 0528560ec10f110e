"""The first and second moments, which every smoother hands to the regression."""

from dataclasses import dataclass

import numpy as np

from pleass_dask.core.process import Process
from pleass_dask.kernels.jit import Array


@dataclass(frozen=True)
class Moments:
    """The mean and covariances of the curves and the response, given the covariates."""

    effects: Array
    """(node, scalar): the mean curve is this times the constant and the covariates."""
    process: Process
    noise: float
    cross_covariance: Array
    """The paper's v_C. Zero without a response."""
    baseline: Array
    """The mean response is this times the constant and the covariates."""


def regress_response(gram: Array, n_given: int) -> tuple[Array, Array]:
    """Regress the response on the first `n_given` scalars, from their Gram matrix.

    Returns the coefficients, and the weights on all scalars that give the residual.
    Both are zero without a response.
    """
    if len(gram) == n_given:
        return np.zeros(n_given), np.zeros(n_given)
    # A rare level can be absent once a fold is left out, which makes the matrix singular.
    baseline = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=1e-12)[0]
    return baseline, np.append(-baseline, 1.0)
