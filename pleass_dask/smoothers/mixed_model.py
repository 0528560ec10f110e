"""The Gaussian mixed model behind the likelihood smoother, and the sums that score it.

    X(t) = offset(t) + B(t)'(coefficients @ scalars + u) + noise,    u ~ N(0, root @ root.T)

Derivatives are taken in coordinates that whiten the current model: a step moves the covariance
to `root (I + D) root'` and the noise to `noise (1 + d)`. There the equations are well conditioned
however small some variances are. `D`'s free entries followed by `d` form the "variance" vector.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add

import numpy as np
from scipy.sparse import csr_array

from pleass_dask.core.batch import Batch
from pleass_dask.core.statistic import Statistic
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.solves import solve_subjects
from pleass_dask.smoothers.splines import triangle

# The subjects' matrices are held about this many numbers at a time, which stay in the cache.
_BLOCK = 100_000
# Past this many scalars, it pays to look for the zeros of a covariate's levels.
_MOST_DENSE = 12


@dataclass(frozen=True)
class Score(Statistic):
    """The deviance, its derivatives, and the exact information about the coefficients."""

    deviance: Array
    coefficient_gradient: Array
    """(scalar, basis function)."""
    coefficient_information: Array
    """(packed pair of scalars, packed pair of basis functions)."""
    variance_gradient: Array
    gram: Array


def _times_pairs(scalars: Array, packed: Array) -> Array:
    """(packed pair of scalars, entry): sums over subjects of both scalars times each entry."""
    pairs = triangle(len(scalars))
    if len(scalars) <= _MOST_DENSE or not scalars.size:
        return np.asarray((scalars[pairs.row] * scalars[pairs.column]) @ packed.T)
    # The columns of levels are centred, and so are sparse only about their usual values.
    usual = np.append(0, np.quantile(scalars[1:, :101], 0.5, axis=1, method="lower"))
    rest, entries = csr_array(scalars - usual[:, None]), np.ascontiguousarray(packed.T)
    sums = rest[pairs.row].multiply(rest[pairs.column]) @ entries
    single, a, b = sums[pairs.slot[0]], usual[pairs.row, None], usual[pairs.column, None]
    return np.asarray(sums + a * single[pairs.column] + b * single[pairs.row] + a * b * sums[0])


@dataclass(frozen=True)
class MixedModel:
    """The parameters of the model in this module's docstring. `basis` is B on the grid."""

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

    def _blocks(self, batch: Batch) -> Iterator[tuple[Score, Array, Array]]:
        """For a few subjects at a time: their score, and each one's u and packed M.

        With F the factor at a subject's times, S the visits' covariance and r their residuals,
        u = F'S^-1 r and M = F'S^-1 F. Subjects are along the last axis.
        """
        entries, size = triangle(len(self.root)), len(self.root)
        process = self._covariance, self.factor, self.noise
        targets = np.eye(size), self.factor
        wanted = np.column_stack([np.r_[:size, entries.row], np.r_[[size] * size, entries.column]])
        for part in batch.less(self.effects).runs(max(_BLOCK // len(entries.row), 256)):
            visits = part.starts, part.position, part.value
            scalars = part.scalars.T.copy()
            products, deviance, distance = solve_subjects(*visits, *process, *targets, wanted)
            scores, packed = products[:size], products[size:]
            weighted = _times_pairs(scalars, packed)
            excess = scores @ scores.T - entries.unpack(weighted[0])
            for_noise = distance - len(part.value) - np.trace(excess)
            gradient = np.append(entries.linear(excess), for_noise) / 2
            sums = scalars @ scores.T, weighted, gradient, scalars @ scalars.T
            yield Score(np.array(deviance), *sums), scores, packed

    def score(self, batch: Batch) -> Score:
        """The deviance and its derivatives, summed over the batch's subjects."""
        return reduce(add, (score for score, _, _ in self._blocks(batch)))

    def score_by_fold(self, n_folds: int, batch: Batch) -> Score:
        """The score of each fold, stacked. Its size does not grow with the subjects."""
        return Score.stack([self.score(batch.in_fold(fold)) for fold in range(n_folds)])

    def scatter(self, batch: Batch) -> Array:
        """The sum of squares of the subjects' own gradients for the covariance.

        It equals the information if the model holds, and exceeds it under heavy tails.
        """
        entries = triangle(len(self.root))
        total = np.zeros((len(entries.row),) * 2)
        for _, scores, packed in self._blocks(batch):
            gradients = scores[entries.row] * scores[entries.column] - packed
            total += gradients @ gradients.T
        return np.pad(total * np.outer(entries.copies, entries.copies) / 4, (0, 1))

    def score_and_information(self, batch: Batch) -> tuple[Score, Array]:
        """The score, and the Fisher information about the variance vector."""
        entries, parts = triangle(len(self.root)), []
        outer = np.zeros((len(entries.row),) * 2)
        for score, _, packed in self._blocks(batch):
            outer += packed @ packed.T
            parts.append(score)
        total = reduce(add, parts)
        # The sums of M and of M @ M give the terms for the noise.
        first = entries.unpack(total.coefficient_information[0])
        second = outer[entries.slot[:, None], entries.slot[None, :]].sum(axis=-1)
        information = np.empty((len(outer) + 1,) * 2)
        information[:-1, :-1] = entries.quadratic(outer)
        information[-1, :-1] = information[:-1, -1] = entries.linear(first - second)
        information[-1, -1] = len(batch.value) - 2 * np.trace(first) + np.trace(second)
        return total, information / 2
