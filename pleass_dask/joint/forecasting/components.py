"""The surface's coefficients, one component of the predictors at a time."""

import numpy as np

from pleass_dask.families.curve import Equations
from pleass_dask.joint.krylov import in_components, whitener
from pleass_dask.joint.terms import Scores, Terms
from pleass_dask.kernels.jit import Array

# A component that adds less than this share to what the components explain is the last.
_LEAST_GAIN = 1e-4


def component_path(
    equations: Equations, precision: Array, terms: Terms, method: str, count: int, *, may_stop: bool
) -> tuple[Array, Array, Array]:
    """The components (column, component); the coefficients (0 to all components, score, column);
    and half of what each takes off the sum of squares. `precision` (score, column) is the ridge.

    For "pls" a component is the direction of the columns that covaries most with what is left of
    the response's scores, which makes them a Krylov basis. All of the response's scores are then
    regressed on the components so far.
    """
    inner, slots, size = in_components(terms, method), equations.slots, len(precision)
    pooled = equations.blocks[0] + np.diag(precision.min(axis=0))
    whiten = whitener(pooled[np.ix_(inner, inner)], terms.marker[inner])
    axes = terms.find(Scores)[0].principal_axes(terms.process.correlation)
    basis = np.eye(len(inner))[:, ~inner]
    images, n_given = equations.blocks[:, :, ~inner], basis.shape[1]
    path, gains = [], []
    while True:
        system = (basis.T @ images)[slots]
        system[np.diag_indices(size)] += (basis.T * precision[:, None]) @ basis
        right = (equations.right @ basis).ravel()
        solved = np.linalg.solve(system.swapaxes(1, 2).reshape(len(right), -1), right)
        gains.append(solved @ right / 2)
        solved = solved.reshape(size, -1)
        path.append(solved @ basis.T)
        found = len(path) - 1
        is_spent = (
            may_stop
            and method == "pls"
            and found
            and gains[-1] - gains[-2] < _LEAST_GAIN * (gains[-1] - gains[0])
        )
        if found >= min(count, inner.sum()) or is_spent:
            return basis[:, n_given:], np.array(path), np.array(gains)
        left = (
            equations.right - precision * path[-1] - np.einsum("dejk,ek->dj", images[slots], solved)
        )
        vector = np.zeros(len(inner))
        vector[inner] = _leading(left[:, inner], whiten) if method == "pls" else axes[:, found]
        vector -= basis @ (basis.T @ vector)
        if not (norm := np.linalg.norm(vector)) > 1e-100:
            return basis[:, n_given:], np.array(path), np.array(gains)
        basis = np.column_stack([basis, vector / norm])
        images = np.dstack([images, equations.blocks @ basis[:, -1]])


def _leading(left: Array, whiten: Array) -> Array:
    whitened = left @ whiten
    return np.asarray(np.linalg.eigh(whitened @ left.T)[1][:, -1] @ whitened)
