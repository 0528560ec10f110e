"""The curves of several markers together, and their prediction from all of a subject's results."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.core.process import interpolate, trapezoid_weights
from pleass_dask.core.records import Records
from pleass_dask.joint.regular_designs import solve_by_pattern
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.joint_blup import HandfulSolver, solve_jointly
from pleass_dask.kernels.several_markers import subtract_means
from pleass_dask.kernels.solves import solve_subjects

# Up to so many subjects and results, a loop over the subjects is quicker than one over the markers.
_A_HANDFUL, _FEW_RESULTS = 8, 10_000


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
    """Each marker's number of scores."""
    noise: Array
    """Each marker's variance of measurement error."""
    correlation: Array
    """The correlation matrix of all markers' scores."""
    spread: Array
    """Each marker's standard deviation."""

    def save(self, covariate_scales: Array) -> Entries:
        """The stored form, for covariates that were divided by these scales."""
        by_covariate = (self.effects[:, :, 1:] / covariate_scales).mT
        return {
            "mean": (("marker", "time"), self.effects[:, :, 0]),
            "covariate_curves": (("marker", "covariate", "time"), by_covariate),
            "covariate_scales": ("covariate", covariate_scales),
            "factor": (("marker", "mode", "time"), self.factor.mT),
            "rank": ("marker", self.rank),
            "noise_variance": ("marker", self.noise),
            "correlation": (("score", "score_other"), self.correlation),
            "spread": ("marker", self.spread),
        }

    @classmethod
    def load(cls, stored: Stored) -> "JointProcess":
        """The inverse of `save`."""
        by_covariate = stored["covariate_curves"].mT * stored["covariate_scales"]
        return cls(
            np.concatenate([stored["mean"][..., None], by_covariate], axis=2),
            np.ascontiguousarray(stored["factor"].mT),
            *(stored[name] for name in ("rank", "noise_variance", "correlation", "spread")),
        )

    @cached_property
    def bounds(self) -> Array:
        """Where each marker's scores begin, and the last end."""
        return np.append(0, np.cumsum(self.rank))

    @cached_property
    def blocks(self) -> list[slice]:
        """For each marker, the slice of all scores that is its own."""
        return list(map(slice, self.bounds[:-1].tolist(), self.bounds[1:].tolist()))

    @property
    def varying(self) -> list[int]:
        """The markers that have scores."""
        return [k for k, size in enumerate(self.rank) if size]

    @cached_property
    def whitened(self) -> Array:
        """The factor, over the noise's standard deviation."""
        return self.factor / np.sqrt(self.noise)[:, None, None]

    def factor_of(self, k: int) -> Array:
        """(node, direction): one marker's factor."""
        return self.factor[k, :, : self.rank[k]]

    @cached_property
    def eigenvalues(self) -> list[Array]:
        """For each marker, the variance that each of its scores gives the curve."""
        weights = trapezoid_weights(self.factor.shape[1])
        return [weights @ self.factor_of(k) ** 2 for k in range(len(self.rank))]

    @property
    def shares(self) -> list[Array]:
        """The eigenvalues, over the variance of their marker's results."""
        return [values / sd**2 for values, sd in zip(self.eigenvalues, self.spread, strict=True)]

    def standard(self, k: int, values: Array) -> Array:
        """A marker's values, less its mean and over its standard deviation."""
        return np.asarray((values - self.effects[k, :, 0].mean()) / self.spread[k])

    def curves(self, k: int, times: Array, given: Array, scores: Array) -> Array:
        """(subject, time): a marker's curves at times from 0 to 1, given its own scores."""
        position = times * (self.factor.shape[1] - 1)
        means = given @ interpolate(self.effects[k], position).T
        return np.asarray(means + scores @ interpolate(self.factor_of(k), position).T)

    def standard_curves(self, times: Array, given: Array, scores: Array) -> Array:
        """(subject, marker, time): all markers' curves at times from 0 to 1, in standard units."""
        key = times.tobytes()
        if key not in self._curve_tables:
            position = times * (self.factor.shape[1] - 1)
            effects = self.effects.copy()
            effects[..., 0] -= effects[..., 0].mean(axis=1, keepdims=True)
            self._curve_tables[key] = [
                (interpolate(table.swapaxes(0, 1), position) / self.spread[:, None])
                .transpose(1, 2, 0)
                .copy()
                for table in (effects, self.factor)
            ]
        effects, factor = self._curve_tables[key]
        # Past a marker's rank its factor is zero, so any score may stand there.
        places = self.bounds[:-1, None] + np.arange(factor.shape[1])
        curves = given @ effects
        if scores.shape[1]:
            curves += scores.take(places, axis=1, mode="clip").swapaxes(0, 1) @ factor
        return np.asarray(curves.swapaxes(0, 1))

    @cached_property
    def _curve_tables(self) -> dict[bytes, list[Array]]:
        """By some times, the effects and the factor there, each as (marker, column, time)."""
        return {}

    def beta_map(self, k: int) -> Array:
        """(node, score): what turns the coefficients of a marker's scores into its beta."""
        return np.asarray(self.factor_of(k) / self.eigenvalues[k])

    def as_curves(self, coefficients: Array) -> Array:
        """(marker, node, ...): the functions that coefficients (score, ...) stand for."""
        if not self.blocks:
            return np.empty((0, self.factor.shape[1], *coefficients.shape[1:]))
        return np.array(
            [self.beta_map(k) @ coefficients[block] for k, block in enumerate(self.blocks)]
        )

    def through_curves(self) -> Array:
        """(covariate, score): how far each covariate moves each score's part of the mean curves."""
        weighted = trapezoid_weights(self.factor.shape[1]) * self.effects[:, :, 1:].mT
        moved = [effects @ self.beta_map(k) for k, effects in enumerate(weighted)]
        return np.hstack([np.empty((weighted.shape[1], 0)), *moved])

    def residuals(self, records: Records) -> Records:
        """The results less their means, over their noise's standard deviation."""
        arrays = records.starts, records.position, records.value, records.marker, records.scalars
        residual = subtract_means(*arrays, self.effects, self.noise**-0.5)
        return replace(records, value=residual)

    def predict(self, residuals: Records, loadings: Array | None = None) -> tuple[Array, Array]:
        """The BLUP of all scores, and the error variance of their products with each loading.

        With R the scores' correlation, F the factor at a subject's times, N the noise's variance
        and r the residuals, the best linear unbiased predictor is R F' (F R F' + N)^-1 r.
        """
        rows = np.empty((0, len(self.correlation))) if loadings is None else loadings
        pairs = np.repeat(np.arange(len(rows)), 2).reshape(-1, 2)
        scores, variances = self._solve(residuals, rows, pairs)
        return scores, np.maximum(variances, 0)

    def posterior(self, residuals: Records) -> tuple[Array, list[Array]]:
        """The BLUP of all scores, and each marker's (subject, score, score) error covariance."""
        owner = np.repeat(np.arange(len(self.rank)), self.rank)
        scores, found = self._solve(
            residuals, np.eye(len(owner)), np.argwhere(owner[:, None] == owner)
        )
        parts = np.split(found, np.cumsum(self.rank**2), axis=1)[:-1]
        return scores, [
            p.reshape(len(p), size, size) for p, size in zip(parts, self.rank, strict=True)
        ]

    @cached_property
    def _handful_solver(self) -> HandfulSolver:
        return HandfulSolver.of(self.whitened, self.bounds, self.correlation)

    def _solve(self, residuals: Records, loadings: Array, pairs: Array) -> tuple[Array, Array]:
        if not self.blocks:
            return np.empty((len(residuals), 0)), np.zeros((len(residuals), len(pairs)))
        visits = residuals.starts, residuals.position, residuals.value, residuals.marker
        if len(residuals) <= _A_HANDFUL and len(residuals.value) <= _FEW_RESULTS:
            return self._handful_solver(visits, loadings, pairs)
        model = self.whitened, self.bounds, self.correlation, loadings, pairs
        return solve_by_pattern(lambda some: solve_jointly(some, *model), visits)

    def alone(
        self, residuals: Records, with_a: bool = True
    ) -> Iterator[tuple[int, Array, Array, Array]]:
        """For each marker with scores: its place, its subjects, and their u and packed A.

        With F the factor at a subject's times, S the covariance of its results and r their
        residuals, u = F'S^-1 r and A = F'S^-1 F. Subjects are along the last axis. Without
        `with_a`, A has no entries.
        """
        for k, (subjects, batch) in enumerate(residuals.by_marker(len(self.rank), 0)):
            if size := int(self.rank[k]):
                factor, (row, column) = self.whitened[k, :, :size], np.tril_indices(size * with_a)
                wanted = np.column_stack([np.r_[:size, row], np.r_[[size] * size, column]])
                process, targets = (factor @ factor.T, factor, 1.0), (np.eye(size), factor)
                visits = batch.starts, batch.position, batch.value
                sums, _, _ = solve_subjects(*visits, *process, *targets, wanted)
                yield k, subjects, sums[:size], sums[size:]
