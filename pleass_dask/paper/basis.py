"""The functions that beta is built from."""

import numpy as np

from pleass_dask.core.moments import Moments
from pleass_dask.kernels.jit import Array

METHODS = ("pls", "fpca")


def build_basis(moments: Moments, method: str, count: int) -> Array:
    """(node, component): up to `count` functions whose scores are uncorrelated."""
    if method == "fpca":
        return moments.process.eigenfunctions[:, :count]
    return _krylov_basis(moments, count)


def _krylov_basis(moments: Moments, count: int) -> Array:
    """The paper's w_j: v_C, V v_C, V² v_C, ... made orthonormal with respect to the covariance.

    Each vector is orthogonalised before the operator is applied again. That spans the same space
    as plain powers, which overflow and soon all point one way.
    """
    process = moments.process
    basis = np.empty((len(process.weights), 0))
    vector = moments.cross_covariance[:, None]
    while basis.shape[1] < min(count, len(process.eigenvalues)):
        before, known = np.linalg.norm(process.loadings(vector)), process.loadings(basis)
        for _ in range(2):  # Twice is enough to reach working precision.
            vector = vector - basis @ (known.T @ process.loadings(vector))
        norm = np.linalg.norm(process.loadings(vector))
        if not norm > 1e-9 * before:
            break
        basis = np.column_stack([basis, vector / norm])
        vector = process.factor @ process.loadings(vector / norm)
    return basis


def beta_path(moments: Moments, method: str, count: int) -> Array:
    """(node, 0 to `count` components): beta. It stays as it is once the basis runs out."""
    basis, process = build_basis(moments, method, count), moments.process
    variances = np.sum(process.loadings(basis) ** 2, axis=0)
    terms = basis * ((process.weights * moments.cross_covariance) @ basis / variances)
    return np.cumsum(np.pad(terms, [(0, 0), (1, count - terms.shape[1])]), axis=1)
