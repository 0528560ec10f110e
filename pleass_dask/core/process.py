"""A covariance on the grid, its eigenfunctions, and prediction from noisy visits.

A centred curve is X(t) = Σ √λ_k φ_k(t) z_k (the Karhunen-Loève expansion), where the standard
scores z_k are uncorrelated and have variance 1.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pleass_dask.core.batch import Batch
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.solves import solve_subjects

# Eigenvalues below this share of the first are rounding error.
_RANK_TOLERANCE = 1e-12
# The noise is at least this share of the curves' variance, which keeps the solves well posed.
LEAST_NOISE = 1e-9


def trapezoid_weights(size: int, span: float = 1.0) -> Array:
    """The weights that integrate over `size` equally spaced nodes.

    >>> trapezoid_weights(3).tolist()
    [0.25, 0.5, 0.25]
    """
    weights = np.full(size, span / (size - 1))
    weights[[0, -1]] /= 2
    return weights


def weights_at(nodes: Array) -> Array:
    """The trapezoid rule for any nodes.

    >>> weights_at(np.array([0, 1, 4])).tolist()
    [0.5, 2.0, 1.5]
    """
    return np.convolve(np.diff(nodes), [0.5, 0.5])


def interpolate(table: Array, position: Array) -> Array:
    """The rows of `table` at positions in grid steps, by straight lines."""
    left = np.minimum(position.astype(int), len(table) - 2)
    share = (position - left).reshape(-1, *[1] * (table.ndim - 1))
    result: Array = np.diff(table, axis=0).take(left, axis=0) * share
    result += table.take(left, axis=0)
    return result


def slopes(table: Array, grid: Array) -> Array:
    """The derivatives of curves (node, ...) with respect to time."""
    found: Array = np.gradient(table, grid, axis=0, edge_order=2)
    return found


@dataclass(frozen=True)
class Process:
    """A positive semi-definite covariance (the paper's v_A), held as its eigendecomposition."""

    eigenvalues: Array
    eigenfunctions: Array
    """(node, eigenvalue), orthonormal under `weights`."""
    weights: Array

    @classmethod
    def from_covariance(cls, covariance: Array, weights: Array | None = None) -> "Process":
        """Clip the negative eigenvalues of a surface on the unit square."""
        weights = trapezoid_weights(len(covariance)) if weights is None else weights
        root = np.sqrt(weights)[:, None]
        values, vectors = np.linalg.eigh(root * (covariance + covariance.T) / 2 * root.T)
        values, vectors = values[::-1], vectors[:, ::-1]
        # A surface with no positive part still needs one direction, of negligible variance.
        values = np.maximum(values, np.eye(1, len(values))[0] * 1e-14)
        kept = values > _RANK_TOLERANCE * values[0]
        functions = vectors[:, kept] / root
        # A lopsided ramp fixes the signs, for odd functions too.
        ramp = weights * np.exp(np.linspace(0, 2, len(weights)))
        return cls(values[kept], functions * np.where(ramp @ functions < 0, -1, 1), weights)

    @cached_property
    def factor(self) -> Array:
        """(node, eigenvalue), with `factor @ factor.T` the covariance."""
        return np.ascontiguousarray(self.eigenfunctions * np.sqrt(self.eigenvalues))

    @cached_property
    def covariance(self) -> Array:
        """The covariance at each pair of nodes."""
        return self.factor @ self.factor.T

    @property
    def variance(self) -> float:
        """The variance of a curve, averaged over time."""
        return float(self.eigenvalues.sum() / self.weights.sum())

    def loadings(self, functions: Array) -> Array:
        """Write the integral of a curve times each column in terms of its standard scores."""
        result: Array = self.factor.T @ (self.weights[:, None] * functions)
        return result

    def count_explaining(self, fraction: float) -> int:
        """The fewest eigenfunctions that hold this fraction of the variance."""
        explained = np.cumsum(self.eigenvalues) / self.eigenvalues.sum()
        return min(int(np.searchsorted(explained, fraction - 1e-12)) + 1, len(explained))

    def deviance(self, residuals: Batch, noise: float) -> float:
        """The Gaussian deviance of centred visits, given the noise variance."""
        return self.predict(residuals, noise, np.zeros((len(self.eigenvalues), 0)))[2]

    def predict(
        self, residuals: Batch, noise: float, loadings: Array
    ) -> tuple[Array, Array, float]:
        """The best linear unbiased prediction (BLUP) of combinations of the standard scores.

        Let F be `factor` at a subject's times, r the residuals and S = FF' + noise I. For a
        column a of `loadings`, the prediction of a'z is a'F'S⁻¹r, and its error variance is a'a
        - a'F'S⁻¹Fa (the paper's Section 2.1, equation 16).

        Returns:
            The predictions and their error variances, each (subject, column), and the deviance.
        """
        width = loadings.shape[1]
        pairs = np.column_stack([np.tile(np.arange(width), 2), np.r_[[width] * width, :width]])
        products, deviance, _ = solve_subjects(
            residuals.starts,
            residuals.position,
            residuals.value,
            self.covariance,
            self.factor,
            max(float(noise), LEAST_NOISE * self.variance),
            loadings,
            self.factor @ loadings,
            pairs.astype(np.int64),
        )
        estimate, variance = products[:width], products[width:]
        np.subtract(np.sum(loadings**2, axis=0)[:, None], variance, out=variance)
        return estimate.T, np.maximum(variance, 0, out=variance).T, deviance
