"""The head's coefficients, one component at a time."""

import numpy as np

from pleass_dask.kernels.jit import Array
from pleass_dask.regression.columns import Columns
from pleass_dask.regression.penalty import Penalty, Quadratic, inverse

MOST_COMPONENTS = 200


def principal_axes(columns: Columns) -> Array:
    """(score, component): the principal components of all curves, each marker at unit variance."""
    root = np.sqrt(columns.eigenvalues)[:, None]
    vectors = np.linalg.eigh(root * columns.process.correlation * root.T)[1][:, ::-1]
    return np.asarray(
        root
        * vectors
        * np.sign(np.take_along_axis(vectors, np.abs(vectors).argmax(axis=0)[None], 0))
    )


def component_path(
    quadratic: Quadratic, penalty: Penalty, method: str, count: int, tolerance: float = 0.0
) -> tuple[Array, Array]:
    """The components (column, component), and the coefficients (column, 0 to all components).

    For "pls" they are the Krylov basis of the penalised equations, with each marker's own block
    whitened first. It stops at `count`, or within `tolerance` of the best penalised log likelihood.
    """
    columns, system = penalty.columns, quadratic.information + np.diag(penalty.precision)
    inner = columns.marker >= 0
    if method == "fpca":  # Principal components are of the curves, so counts and bends are given.
        inner[columns.ends[1] :] = False
    given = inverse(system[np.ix_(~inner, ~inner)])
    through = given @ system[np.ix_(~inner, inner)]
    matrix = system[np.ix_(inner, inner)] - system[np.ix_(inner, ~inner)] @ through
    residual = quadratic.target[inner] - through.T @ quadratic.target[~inner]
    left = residual @ inverse(matrix) @ residual / 2 if tolerance else np.inf
    whiten = np.zeros_like(matrix)
    for k in np.unique(columns.marker[inner]):
        own = np.ix_(*[columns.marker[inner] == k] * 2)
        whiten[own] = inverse(matrix[own])
    axes = principal_axes(columns) if method == "fpca" else None
    basis = images = np.empty((len(matrix), 0))
    steps: list[float] = []
    while len(steps) < min(count, len(matrix)) and left > tolerance:
        vector = whiten @ residual if axes is None else axes[:, len(steps)]
        before = np.linalg.norm(vector)
        for _ in range(2):  # Twice is enough to reach working precision.
            vector = vector - basis @ (images.T @ vector)
        if not np.linalg.norm(vector) > 1e-9 * before > 0:
            break
        image = matrix @ vector
        norm = np.sqrt(vector @ image)
        basis, images = (
            np.column_stack([basis, vector / norm]),
            np.column_stack([images, image / norm]),
        )
        steps.append(basis[:, -1] @ residual)
        residual, left = residual - steps[-1] * images[:, -1], left - steps[-1] ** 2 / 2
    components = np.zeros((len(system), len(steps)))
    components[inner], components[~inner] = basis, -through @ basis
    start = np.zeros(len(system))
    start[~inner] = given @ quadratic.target[~inner]
    return components, np.cumsum(np.column_stack([start, components * steps]), axis=1)
