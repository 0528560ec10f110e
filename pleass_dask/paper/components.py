"""The basis functions that beta is built from, and the choice of how many to keep.

The basis is that of partial least squares (the paper's Section 2.1) or of principal components.
Their number is chosen by cross-validation (Section 2.2), with a penalty on an unstable beta.
"""

import numpy as np

from pleass_dask.core.moments import Moments
from pleass_dask.core.statistic import Losses
from pleass_dask.kernels.jit import Array

METHODS = ("pls", "fpca")

# Each component costs this many subjects' loss, so that a lucky dip does not set the bar.
_COMPONENT_COST = 0.5
# Beta can blow up while predictions gain next to nothing. So a beta that is all noise costs this
# share of the loss that the curve explains.
_NOISE_COST = 0.05
# A larger model must beat a smaller by this many standard errors of the paired difference, and by
# this share of the explained loss.
_STANDARD_ERRORS = 0.5
_LEAST_GAIN = 1e-3


def build_basis(moments: Moments, method: str, count: int) -> Array:
    """(node, component): up to `count` functions whose scores are uncorrelated."""
    if method == "fpca":
        return moments.process.eigenfunctions[:, :count]
    return _krylov_basis(moments, count)


def _krylov_basis(moments: Moments, count: int) -> Array:
    """The paper's w_j: v_C, V v_C, V² v_C, ... made orthonormal with respect to the covariance.

    Each vector is orthogonalised before the operator is applied again. That spans the same space
    as plain powers, which overflow and soon all point one way. It is the Krylov subspace of the
    paper's equation 4.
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
    """(node, 0 to `count` components): beta. It stays as it is once the basis runs out.

    With p components, beta = Σ_{j ≤ p} w_j ∫ w_j v_C / var(∫ X w_j). For partial least
    squares the variances are 1, which gives the paper's equations 14 and 15.
    """
    basis, process = build_basis(moments, method, count), moments.process
    variances = np.sum(process.loadings(basis) ** 2, axis=0)
    terms = basis * ((process.weights * moments.cross_covariance) @ basis / variances)
    return np.cumsum(np.pad(terms, [(0, 0), (1, count - terms.shape[1])]), axis=1)


def jackknife_variance(refits: Array) -> Array:
    """The variance of an estimate, from its refits (first axis) without each group.

    With G groups it is (G - 1) / G times the sum of the refits' squared deviations from their
    mean.
    """
    result: Array = (len(refits) - 1) * refits.var(axis=0)
    return result


def choose_components(losses: Losses, betas: Array, refits: Array) -> tuple[int, int]:
    """Choose the number of components from the cross-validated losses.

    Args:
        losses: The held-out losses under each number of components.
        betas: (node, components): beta from all subjects.
        refits: (group, node, components): beta without each group.

    Returns:
        The fewest components whose penalised loss is within noise of the least, and the number
        that has the least.
    """
    loss, noise = losses.mean, jackknife_variance(refits).sum(axis=0)
    explained = loss[0] - loss.min()
    noise_share = noise / np.maximum(np.maximum(np.sum(betas**2, axis=0), noise), 1e-300)
    penalised = loss * (1 + _COMPONENT_COST * np.arange(len(loss)) / losses.count)
    penalised += _NOISE_COST * explained * noise_share
    best = int(np.argmin(penalised))
    slack = np.maximum(_STANDARD_ERRORS * losses.stderr_from(best), _LEAST_GAIN * explained)
    return int(np.argmax(penalised <= penalised[best] + slack)), best
