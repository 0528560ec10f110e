"""Solve for a coefficient surface: its empirical Bayes ridge, and its path of components."""

from dataclasses import dataclass, replace

import numpy as np

from pleass_dask.families.curve import Curve, Equations
from pleass_dask.joint.decay import with_best_decay
from pleass_dask.joint.krylov import in_components, whitener
from pleass_dask.joint.penalty import Penalty, Quadratic
from pleass_dask.joint.terms import Scores, Terms
from pleass_dask.kernels.jit import Array

_SWEEPS = 6
# A score's size is pulled towards this share of the one before, with one degree of freedom.
_FALL = 0.1
_LEAST_COVARIATE_VARIANCE = 0.01
# A component that adds less than this share to what the components explain is the last.
_LEAST_GAIN = 1e-4


@dataclass(frozen=True)
class Ridge:
    """A normal prior on the coefficients, whose variance is a column's times a score's size.

    A predictor that matters at one time is likely to matter at others, so the response's scores
    share one `shape` over the columns.
    """

    shape: Penalty
    sizes: Array
    coefficients: Array
    """(score, column): the last fit."""

    @classmethod
    def initial(cls, terms: Terms, rank: int) -> "Ridge":
        """Where tuning starts."""
        sizes = _FALL ** np.arange(rank) ** 0.5
        return cls(Penalty.initial(terms, Curve()), sizes, np.zeros((rank, len(terms))))

    @property
    def precision(self) -> Array:
        """(score, column). A covariate's steady effect is free, and its changes are shrunk."""
        precision, given = self.shape.precision / self.sizes[:, None], self.shape.terms.covariates
        steady = self.coefficients[:, given] ** 2
        variance = self.sizes[:, None] * (steady.sum(axis=0) + _LEAST_COVARIATE_VARIANCE)
        precision[:, given] = self.shape.precision[given]
        precision[1:, given][:, 1:] = 1 / variance[1:, 1:]
        return np.asarray(precision)

    def tuned(self, equations: Equations, dispersions: Array) -> "Ridge":
        """The ridge after fixed-point steps on the marginal likelihood (MacKay 1992).

        Each sweep solves for the scores in turn, then sets each variance to its coefficients' sum
        of squares over their effective degrees of freedom.
        """
        ridge, zero = self, np.zeros(self.coefficients.shape[1])
        for sweep in range(_SWEEPS):
            if sweep == 1:
                strongest = int(np.argmax(ridge.sizes))
                sums = equations.alone(strongest, ridge.coefficients, dispersions[strongest])
                decay = with_best_decay(ridge.shape, zero, sums).decay
                ridge = replace(ridge, shape=replace(ridge.shape, decay=decay))
            ridge = ridge._swept(equations, dispersions)
        return ridge

    def _swept(self, equations: Equations, dispersions: Array) -> "Ridge":
        shape, coefficients, zero = self.shape, self.coefficients.copy(), 0 * self.coefficients[0]
        used, squares = np.empty((2, len(self.sizes), len(shape.variances)))
        for score, precision in enumerate(self.precision):
            sums = equations.alone(score, coefficients, dispersions[score])
            mean, errors = Quadratic.near(zero, sums, 1.0).marginals(precision)
            coefficients[score] = mean
            used[score] = shape.groups.total(np.maximum(1 - errors * precision, 0))
            squares[score] = shape.groups.total(mean**2 / shape.shape)
        shape = shape.pooled(used.sum(axis=0), (squares / self.sizes[:, None]).sum(axis=0))
        expected = np.append(1, _FALL * self.sizes[:-1])
        sizes = (np.sum(squares / shape.variances, axis=1) + expected) / (used.sum(axis=1) + 1)
        return Ridge(shape, sizes, coefficients)


def component_path(
    equations: Equations, precision: Array, terms: Terms, method: str, count: int, *, may_stop: bool
) -> tuple[Array, Array, Array]:
    """Solve the ridge regression in a growing basis of up to `count` components.

    For "pls" a component is the direction of the columns that covaries most with what is left of
    the response's scores, which makes them a Krylov basis. All of the response's scores are then
    regressed on the components so far. `precision` (score, column) is the ridge.

    Returns:
        The components (column, component); the coefficients (0 to all components, score,
        column); and half of what each set of coefficients takes off the sum of squares.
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
