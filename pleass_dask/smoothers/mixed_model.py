"""The Gaussian mixed model behind the likelihood smoother, and the sums that score it.

    X(t) = offset(t) + B(t)'(coefficients @ scalars + u) + noise,    u ~ N(0, root @ root.T)

Derivatives are taken in coordinates that whiten the current model: a step moves the covariance
to `root (I + D) root'` and the noise to `noise (1 + d)`. There the equations are well conditioned
however small some variances are. `D`'s free entries followed by `d` form the "variance" vector.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pleass_dask.core.batch import Batch
from pleass_dask.core.statistic import Statistic
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.solves import likelihood_terms
from pleass_dask.smoothers.splines import triangle

# Subjects whose matrices are held at once while the information is summed.
_BLOCK = 2_000


@dataclass(frozen=True)
class Score(Statistic):
    """The deviance, its derivatives, and the exact information about the coefficients."""

    deviance: Array
    coefficient_gradient: Array
    """(scalar, basis function)."""
    coefficient_information: Array
    """(scalar, scalar, basis function squared), lower triangle only."""
    variance_gradient: Array
    gram: Array


@dataclass(frozen=True)
class MixedModel:
    """One value of the parameters."""

    offset: Array
    basis: Array
    coefficients: Array
    root: Array
    noise: float

    @cached_property
    def factor(self) -> Array:
        """(node, basis function): the random part of a curve, per standard score."""
        return self.basis @ self.root

    @cached_property
    def effects(self) -> Array:
        """(node, scalar): the mean curve is this times the scalars."""
        effects = self.basis @ self.coefficients
        effects[:, 0] += self.offset
        return effects

    @cached_property
    def _covariance(self) -> Array:
        return self.factor @ self.factor.T

    def _terms(self, batch: Batch, rows: Array, keep: bool) -> tuple[Score, Array, Array]:
        part, size = batch.less(self.effects, rows), len(self.root)
        scores, weighted, deviance, distance, each = likelihood_terms(
            part.starts,
            part.position,
            part.value,
            part.scalars,
            self._covariance,
            self.factor,
            self.noise,
            np.eye(size),
            keep,
        )
        excess = scores.T @ scores - weighted[0, 0].reshape(size, size)
        for_noise = distance - len(part.value) - np.trace(excess)
        gradient = np.append(triangle(size).linear(excess), for_noise) / 2
        gram = part.scalars.T @ part.scalars
        score = Score(np.array(deviance), part.scalars.T @ scores, weighted, gradient, gram)
        return score, scores, each

    def score_by_fold(self, n_folds: int, batch: Batch) -> Score:
        """One pass's statistic. Its size depends on the basis alone."""
        return Score.stack([self._terms(batch, batch.rows(k), False)[0] for k in range(n_folds)])

    def _blocks(self, batch: Batch) -> Iterator[tuple[Score, Array, Array]]:
        """For a few subjects at a time: their score, and each one's u and packed M."""
        entries = triangle(len(self.root))
        for start in range(0, len(batch), _BLOCK):
            rows = np.arange(start, min(start + _BLOCK, len(batch)))
            score, scores, each = self._terms(batch, rows, True)
            yield score, scores, each.take(entries.row * entries.size + entries.column, axis=1)

    def scatter(self, batch: Batch) -> Array:
        """The sum of squares of the subjects' own gradients for the covariance.

        It equals the information if the model holds, and exceeds it under heavy tails.
        """
        entries = triangle(len(self.root))
        total = np.zeros((len(entries.row),) * 2)
        for _, scores, packed in self._blocks(batch):
            own = (scores[:, entries.row] * scores[:, entries.column] - packed) * entries.copies / 2
            total += own.T @ own
        return np.pad(total, (0, 1))

    def score_and_information(self, batch: Batch) -> tuple[Score, Array]:
        """The score, and the Fisher information about the variance vector."""
        size, parts = len(self.root), []
        entries = triangle(size)
        outer = np.zeros((len(entries.row),) * 2)
        for score, _, packed in self._blocks(batch):
            outer += packed.T @ packed
            parts.append(score)
        total = sum(parts[1:], start=parts[0])
        # With M as in the kernel: the sums of M and of M @ M give the terms for the noise.
        first = total.coefficient_information[0, 0].reshape(size, size)
        second = outer[entries.slot[:, None], entries.slot[None, :]].sum(axis=-1)
        information = np.empty((len(outer) + 1,) * 2)
        information[:-1, :-1] = entries.quadratic(outer)
        information[-1, :-1] = information[:-1, -1] = entries.linear(first - second)
        information[-1, -1] = len(batch.value) - 2 * np.trace(first) + np.trace(second)
        return total, information / 2
