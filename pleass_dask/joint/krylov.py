"""Solve the outcome model's equations one component at a time.

With A b = t the penalised normal equations, partial least squares takes b from the Krylov space of
t, A t, A² t, ... (Helland 1988; Zhou and Lockhart 2020). That is the method of conjugate gradients,
here with each marker's own block of A as the preconditioner, so that no marker leads by its units.
The intercept and the covariates are always in the model, and are eliminated first.
"""

import numpy as np

from pleass_dask.core.linear_algebra import inverse
from pleass_dask.joint.penalty import Penalty, Quadratic
from pleass_dask.joint.terms import Scores, Terms
from pleass_dask.kernels.jit import Array

MOST_COMPONENTS = 200


def in_components(terms: Terms, method: str) -> Array:
    """Which columns the components are made of. The others are always in the model."""
    if method == "pls":
        return np.array(terms.marker >= 0)
    inner = np.zeros(len(terms), bool)
    inner[terms.scores] = True  # Principal components are of the curves alone.
    return inner


def whitener(matrix: Array, marker: Array) -> Array:
    """The block Jacobi preconditioner: the inverse of each marker's diagonal block of a matrix."""
    whiten = np.zeros_like(matrix)
    for k in np.unique(marker):
        block = np.ix_(marker == k, marker == k)
        whiten[block] = inverse(matrix[block])
    return whiten


def component_path(
    quadratic: Quadratic, penalty: Penalty, method: str, count: int, tolerance: float = 0.0
) -> tuple[Array, Array]:
    """The components (column, component), and the coefficients (column, 0 to all components).

    For "pls" each component is the preconditioned residual, and for "fpca" the next principal axis.
    It is made conjugate to those before, so that u'A v = 0 and u'A u = 1. The path stops at `count`
    components, or once the penalised log likelihood is within `tolerance` of its maximum.
    """
    terms, system = penalty.terms, quadratic.system(penalty.precision)
    inner, target = in_components(terms, method), penalty.target(quadratic)
    # The Schur complement eliminates the columns that are always in the model.
    given = inverse(system[np.ix_(~inner, ~inner)])
    through = given @ system[np.ix_(~inner, inner)]
    matrix = system[np.ix_(inner, inner)] - system[np.ix_(inner, ~inner)] @ through
    residual = target[inner] - through.T @ target[~inner]
    left = residual @ inverse(matrix) @ residual / 2 if tolerance else np.inf
    whiten = whitener(matrix, terms.marker[inner])
    axes = None
    if method == "fpca":
        axes = terms.find(Scores)[0].principal_axes(terms.process.correlation)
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
        if not (norm := np.sqrt(max(vector @ image, 0))) > 0:
            break
        basis = np.column_stack([basis, vector / norm])
        images = np.column_stack([images, image / norm])
        steps.append(basis[:, -1] @ residual)
        residual, left = residual - steps[-1] * images[:, -1], left - steps[-1] ** 2 / 2
    components = np.zeros((len(system), len(steps)))
    components[inner], components[~inner] = basis, -through @ basis
    start = np.zeros(len(system))
    start[~inner] = given @ target[~inner]
    return components, np.cumsum(np.column_stack([start, components * steps]), axis=1)


def best_within(components: Array, penalty: Penalty, quadratic: Quadratic, method: str) -> Array:
    """The best coefficients that these components span, with the columns that are always in."""
    given = ~in_components(penalty.terms, method)
    basis = np.column_stack([np.eye(len(given))[:, given], components])
    system = basis.T @ quadratic.system(penalty.precision) @ basis
    return np.asarray(basis @ inverse(system) @ (basis.T @ penalty.target(quadratic)))


def with_unit_variance(components: Array, terms: Terms, columns: Array, weight: Array) -> Array:
    """The markers' part of each component, scaled to unit variance over these weighted rows."""
    of_markers = components * (terms.marker >= 0)[:, None]
    scores = columns @ of_markers
    scores -= weight @ scores / weight.sum()
    return np.asarray(of_markers / np.sqrt(weight @ scores**2 / weight.sum() + 1e-300))
