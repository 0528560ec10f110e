"""The functions that beta is built from.

Choose the number of components, watching beta as well as the predictions.
"""

import numpy as np

from pleass_dask.core.moments import Moments
from pleass_dask.core.statistic import Losses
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


# Each component costs this many subjects' loss, so that a lucky dip does not set the bar.
_COMPONENT_COST = 0.5
# Beta can blow up while predictions gain next to nothing. So a beta that is all noise costs this
# share of the loss that the curve explains.
_NOISE_COST = 0.05
# A larger model must beat a smaller by this many standard errors of the paired difference, and by
# this share of the explained loss.
_STANDARD_ERRORS = 0.5
_LEAST_GAIN = 1e-3


def jackknife_variance(refits: Array) -> Array:
    """The variance of an estimate, from its refits (first axis) without each group."""
    result: Array = (len(refits) - 1) * refits.var(axis=0)
    return result


def choose_components(losses: Losses, betas: Array, refits: Array) -> tuple[int, int]:
    """The fewest components whose charged loss is within noise of the least, and that least.

    `betas` is (node, components), and `refits` has it for each left-out group.
    """
    loss, noise = losses.mean, jackknife_variance(refits).sum(axis=0)
    explained = loss[0] - loss.min()
    noise_share = noise / np.maximum(np.maximum(np.sum(betas**2, axis=0), noise), 1e-300)
    charged = loss * (1 + _COMPONENT_COST * np.arange(len(loss)) / losses.count)
    charged += _NOISE_COST * explained * noise_share
    best = int(np.argmin(charged))
    slack = np.maximum(_STANDARD_ERRORS * losses.stderr_from(best), _LEAST_GAIN * explained)
    return int(np.argmax(charged <= charged[best] + slack)), best
