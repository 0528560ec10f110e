"""A surface's ridge: one shape over the columns, and a size for each of the response's scores."""

from dataclasses import dataclass, replace

import numpy as np

from pleass_dask.families.curve import Curve, Equations
from pleass_dask.joint.penalty import Penalty, Quadratic
from pleass_dask.joint.terms import Terms
from pleass_dask.kernels.jit import Array

_SWEEPS = 6
# A score's size is pulled towards this share of the one before, with one degree of freedom.
_FALL = 0.1
_LEAST_COVARIATE_VARIANCE = 0.01


@dataclass(frozen=True)
class Ridge:
    """A predictor that matters at one time is likely to matter at others, so the scores pool."""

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
        """MacKay's steps for the shape and the sizes, with each score solved in turn."""
        ridge, zero = self, np.zeros(self.coefficients.shape[1])
        for sweep in range(_SWEEPS):
            if sweep == 1:
                strongest = int(np.argmax(ridge.sizes))
                sums = equations.alone(strongest, ridge.coefficients, dispersions[strongest])
                decay = ridge.shape.with_best_decay(zero, sums).decay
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
