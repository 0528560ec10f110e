"""The curves of several markers together, and their prediction from all of a subject's results."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pleass_dask.core.results import Results
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.joint import joint_scores, subtract_means
from pleass_dask.kernels.solves import solve_subjects


@dataclass(frozen=True)
class JointProcess:
    """A marker's curve is `effects` times the scalars, plus `factor` times its standard scores.

    All is on the markers' scales. Scores of one marker are uncorrelated.
    """

    effects: Array
    """(marker, node, scalar)."""
    factor: Array
    """(marker, node, direction), padded with zeros past a marker's `rank`."""
    rank: Array
    noise: Array
    correlation: Array
    """Between all scores."""

    @cached_property
    def bounds(self) -> Array:
        """Where each marker's scores begin, and the last end."""
        return np.append(0, np.cumsum(self.rank))

    @cached_property
    def blocks(self) -> list[slice]:
        """Each marker's scores."""
        return list(map(slice, self.bounds[:-1].tolist(), self.bounds[1:].tolist()))

    @property
    def varying(self) -> list[int]:
        """The markers that have scores."""
        return [k for k, size in enumerate(self.rank) if size]

    @cached_property
    def precision(self) -> Array:
        """The inverse of the correlation."""
        return np.linalg.inv(self.correlation)

    @cached_property
    def whitened(self) -> Array:
        """The factor, over the noise's standard deviation."""
        return self.factor / np.sqrt(self.noise)[:, None, None]

    def own(self, k: int) -> Array:
        """(node, direction): one marker's factor."""
        return self.factor[k, :, : self.rank[k]]

    def residuals(self, results: Results) -> Results:
        """The results less their means, over their noise's standard deviation."""
        arrays = results.starts, results.position, results.value, results.marker, results.scalars
        residual = subtract_means(*arrays, self.effects, self.noise**-0.5)
        return replace(results, value=residual)

    def predict(self, residuals: Results, loadings: Array | None = None) -> tuple[Array, Array]:
        """The BLUP of all scores, and the error variance of their products with each loading."""
        rows = np.empty((0, len(self.correlation))) if loadings is None else loadings
        return self._solve(residuals, rows, np.repeat(np.arange(len(rows)), 2).reshape(-1, 2))

    def posterior(self, residuals: Results) -> tuple[Array, list[Array]]:
        """The BLUP of all scores, and each marker's (subject, score, score) error covariance."""
        owner = np.repeat(np.arange(len(self.rank)), self.rank)
        scores, found = self._solve(
            residuals, np.eye(len(owner)), np.argwhere(owner[:, None] == owner)
        )
        parts = np.split(found, np.cumsum(self.rank**2)[:-1], axis=1)
        return scores, [
            p.reshape(len(p), size, size) for p, size in zip(parts, self.rank, strict=True)
        ]

    def _solve(self, residuals: Results, loadings: Array, pairs: Array) -> tuple[Array, Array]:
        visits = residuals.starts, residuals.position, residuals.value, residuals.marker
        return joint_scores(*visits, self.whitened, self.bounds, self.precision, loadings, pairs)

    def alone(self, residuals: Results) -> Iterator[tuple[int, Array, Array, Array]]:
        """For each marker with scores: its place, its subjects, and their u and packed A.

        With F the factor at a subject's times, S the covariance of its results and r their
        residuals, u = F'S^-1 r and A = F'S^-1 F. Subjects are along the last axis.
        """
        for k, (subjects, batch) in enumerate(residuals.by_marker(len(self.rank), 0)):
            if size := int(self.rank[k]):
                factor, (row, column) = self.whitened[k, :, :size], np.tril_indices(size)
                wanted = np.column_stack([np.r_[:size, row], np.r_[[size] * size, column]])
                process = factor @ factor.T, factor, 1.0, np.eye(size), factor
                sums = solve_subjects(batch.starts, batch.position, batch.value, *process, wanted)[
                    0
                ]
                yield k, subjects, sums[:size], sums[size:]
