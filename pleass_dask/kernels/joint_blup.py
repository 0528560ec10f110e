"""Best linear unbiased prediction (BLUP) of several markers' scores from a subject's results.

The results are z = H scores + standard noise, and the scores have the correlation R. With
S = I + HRH', the BLUP is RH'S^-1 z, and its error covariance is R - RH'S^-1 HR.

A marker with more results than scores is first condensed to as many rows of H as it has scores. So
S is no larger than either count, and a marker that a subject lacks costs nothing.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array

from pleass_dask.kernels.fallback import llvm_or_plain
from pleass_dask.kernels.jit import Array, helper, kernel
from pleass_dask.kernels.solves import cholesky, row_product

ROUNDING = 2.0**-53
"""The largest relative error of one operation on floats."""
# Up to so many subjects and products, LAPACK takes a hundredth of the time to compile the kernel.
_FEW_SUBJECTS, _LITTLE_WORK = 1_500, 2e8


def solve_jointly(
    visits: tuple[Array, Array, Array, Array],
    factor: Array,
    bounds: Array,
    correlation: Array,
    loadings: Array,
    pairs: Array,
) -> tuple[Array, Array]:
    """Predict each subject's scores, and say how uncertain some combinations of them are.

    Args:
        visits: Where each subject's results begin; and each result's position, its residual in
            units of its noise's standard deviation, and its marker.
        factor: (marker, node, direction), each marker's factor over that standard deviation.
        bounds: Marker k has the scores `bounds[k]:bounds[k + 1]`.
        correlation: (score, score), R.
        loadings: (combination, score), linear combinations of the scores.
        pairs: (pair, 2), the combinations whose error covariance is wanted.

    Returns:
        The BLUP as (subject, score), and the error covariances as (subject, pair).
    """
    n, size = len(visits[0]) - 1, len(correlation)
    products = (n * (size + len(loadings)) + len(visits[1])) * size**2
    arguments = visits, factor, bounds, correlation, loadings, pairs
    if n <= _FEW_SUBJECTS and products <= _LITTLE_WORK:
        return _solve_directly(*arguments)
    return llvm_or_plain("llvm_joint_blup", _solve_plainly, *arguments)


@dataclass(frozen=True)
class HandfulSolver:
    """`solve_jointly` for a handful of subjects, one by one, with what they share worked out once.

    The scores' error covariance is (R^-1 + H'H)^-1, and their BLUP is that matrix times H'z.
    """

    factor: Array
    precision: Array
    """R^-1."""
    is_score: Array
    """(marker, direction): whether the direction is within the marker's rank."""
    same_marker: tuple[Array, Array]
    """The rows and columns of the entries of H'H that can be other than zero."""

    @classmethod
    def of(cls, factor: Array, bounds: Array, correlation: Array) -> "HandfulSolver":
        """From the arguments of `solve_jointly` that describe the model."""
        rank = np.diff(bounds)
        marker = np.repeat(np.arange(len(rank)), rank)
        rows, columns = np.nonzero(marker[:, None] == marker)
        is_score = np.arange(factor.shape[2]) < rank[:, None]
        return cls(factor, np.linalg.inv(correlation), is_score, (rows, columns))

    def __call__(
        self, visits: tuple[Array, Array, Array, Array], loadings: Array, pairs: Array
    ) -> tuple[Array, Array]:
        starts, position, residual, marker = visits
        n, node, (n_markers, width) = len(starts) - 1, position.astype(int), self.is_score.shape
        left = self.factor[marker, node]
        h = left + (position - node)[:, None] * (self.factor[marker, node + 1] - left)
        is_pair = self.is_score[:, :, None] & self.is_score[:, None]
        scores, covariances = np.empty((n, len(self.precision))), np.empty((n, len(pairs)))
        for i in range(n):
            # The subject's rows of [H z], as (marker, result, column), padded with zeros.
            order = starts[i] + np.argsort(marker[starts[i] : starts[i + 1]], kind="stable")
            of_marker = marker[order]
            place = np.arange(len(order)) - np.searchsorted(of_marker, of_marker)
            rows = np.zeros((n_markers, place.max(initial=0) + 1, width + 1))
            rows[of_marker, place] = np.column_stack([h[order], residual[order]])
            sums = rows.mT @ rows
            matrix = self.precision.copy()
            matrix[self.same_marker] += sums[:, :width, :width][is_pair]
            sides = np.column_stack([loadings.T, sums[:, :width, width][self.is_score]])
            _, solved, failed = lapack.dposv(matrix.T, sides, lower=True)
            if failed:  # Rounding has left the matrix indefinite.
                solved = np.linalg.solve(matrix, sides)
            scores[i] = solved[:, -1]
            covariances[i] = (loadings @ solved)[pairs[:, 0], pairs[:, 1]]
        return scores, covariances


def _solve_directly(
    visits: tuple[Array, Array, Array, Array],
    factor: Array,
    bounds: Array,
    correlation: Array,
    loadings: Array,
    pairs: Array,
) -> tuple[Array, Array]:
    """`solve_jointly` for a few subjects, in NumPy, so that there is nothing to compile.

    The scores' error covariance is (R^-1 + H'H)^-1, and their BLUP is that matrix times H'z.
    """
    starts, position, residual, marker = visits
    n, node = len(starts) - 1, position.astype(int)
    left, owner = factor[marker, node], np.repeat(np.arange(n), np.diff(starts))
    rows = left + (position - node)[:, None] * (factor[marker, node + 1] - left)
    precision, right = np.tile(np.linalg.inv(correlation), (n, 1, 1)), np.zeros((n, bounds[-1], 1))
    for k, block in enumerate(map(slice, bounds[:-1], bounds[1:])):
        results = np.flatnonzero(marker == k)
        h, rank = rows[results, : block.stop - block.start], block.stop - block.start
        firsts = np.searchsorted(owner[results], np.arange(n + 1))
        add_up = csr_array(
            (np.ones(len(results)), np.arange(len(results)), firsts), (n, len(results))
        )
        squares = np.einsum("jp,jq->jpq", h, h).reshape(len(results), rank**2)
        precision[:, block, block] += (add_up @ squares).reshape(n, rank, rank)
        right[:, block, 0] = add_up @ (h * residual[results, None])
    sides = np.concatenate([np.broadcast_to(loadings.T, (n, *loadings.T.shape)), right], axis=2)
    solved = np.linalg.solve(precision, sides)
    return solved[..., -1], (loadings @ solved)[:, pairs[:, 0], pairs[:, 1]]


def _solve_plainly(
    visits: tuple[Array, Array, Array, Array],
    factor: Array,
    bounds: Array,
    correlation: Array,
    loadings: Array,
    pairs: Array,
) -> tuple[Array, Array]:
    """`solve_jointly` in plain loops, one subject at a time."""
    targets, most = loadings @ correlation, int(np.diff(visits[0]).max(initial=0))
    weights, explained = _solve_each(*visits, most, factor, bounds, correlation, targets, pairs)
    prior = (targets @ loadings.T)[pairs[:, 0], pairs[:, 1]]
    return weights @ correlation, prior - explained


@helper
def count_by_marker(marker: Array, start: int, stop: int, firsts: Array) -> None:
    """Put in `firsts` where each marker's results in `start:stop` would begin, were they sorted."""
    for k in range(len(firsts)):
        firsts[k] = 0
    for j in range(start, stop):
        firsts[np.uint64(marker[np.uint64(j)] + 1)] += 1
    for k in range(len(firsts) - 1):
        firsts[k + 1] += firsts[k]


@helper
def _condense(rows: Array, rank: int, gram: Array) -> None:
    """Overwrite the first `rank` rows of one marker's [H z] so that they alone give H'H and H'z.

    With LL' = H'H, these rows are [L', L^-1 H'z].
    """
    for p in range(rank + 1):
        for q in range(min(p + 1, rank)):
            total = 0.0
            for j in range(len(rows)):
                total += rows[j, p] * rows[j, q]
            gram[p, q] = total
    # Results at one time make H'H singular. This outweighs its rounding, and is of that order.
    for p in range(rank):
        gram[p, p] *= 1.0 + ROUNDING * rank * (len(rows) + rank + 2)
    cholesky(gram, rank, rank + 1, 1e-100)
    for p in range(rank):
        for q in range(rank + 1):
            rows[p, q] = gram[q, p] if q > p else 0.0
        rows[p, p] = 1.0 / gram[p, p]


@kernel
def _solve_each(
    starts: Array,
    position: Array,
    residual: Array,
    marker: Array,
    most_results: int,
    factor: Array,
    bounds: Array,
    correlation: Array,
    targets: Array,
    pairs: Array,
) -> tuple[Array, Array]:
    """Each subject's H'S^-1 z, and its products a'H'S^-1 Hb for `pairs` of rows of `targets`."""
    n, n_scores, n_targets = len(starts) - 1, len(correlation), len(targets)
    n_markers, widest = factor.shape[0], factor.shape[2]
    weights, explained = np.zeros((n, n_scores)), np.empty((n, len(pairs)))
    # A row of H is zero outside its marker's scores. `rows` holds the rest of it, and then z.
    rows, gram = np.empty((most_results, widest + 1)), np.empty((widest + 1, widest))
    ends = np.empty(n_markers + 1, np.int64)
    # For each row that is left after condensing: its place in `rows`, first score and rank.
    kept = np.empty((n_scores, 3), np.int64)
    cross = np.empty((n_scores + n_targets, n_scores))  # HR, and below it the targets.
    matrix = np.empty((n_scores + n_targets + 1, n_scores))  # S, then H times each target, then z.
    for i in range(n):
        count_by_marker(marker, starts[i], starts[i + 1], ends)
        for j in range(starts[i], starts[i + 1]):
            k, g = marker[j], int(position[j])
            row, rank, f = ends[k], bounds[k + 1] - bounds[k], position[j] - g
            for p in range(rank):
                rows[row, p] = (1 - f) * factor[k, g, p] + f * factor[k, g + 1, p]
            rows[row, rank] = residual[j]
            ends[k] += 1

        first = size = 0
        for k in range(n_markers):
            count, rank = ends[k] - first, bounds[k + 1] - bounds[k]
            if count > rank:
                _condense(rows[first : ends[k]], rank, gram)
            for row in range(first, first + min(count, rank)):
                kept[size, 0], kept[size, 1], kept[size, 2] = row, bounds[k], rank
                for s in range(n_scores):
                    cross[size, s] = 0.0
                for p in range(rank):
                    entry, score = rows[row, p], bounds[k] + p
                    for s in range(n_scores):
                        cross[size, s] += entry * correlation[score, s]
                size += 1
            first = ends[k]
        for p in range(n_targets):
            for s in range(n_scores):
                cross[size + p, s] = targets[p, s]

        last = size + n_targets
        for j in range(size):
            row, low, rank = kept[j, 0], kept[j, 1], kept[j, 2]
            for m in range(j, last):
                total = 0.0
                for p in range(rank):
                    total += rows[np.uint64(row), p] * cross[np.uint64(m), np.uint64(low + p)]
                matrix[np.uint64(m), j] = total
            matrix[j, j] += 1.0
            matrix[last, j] = rows[row, rank]
        cholesky(matrix, size, last + 1, 1.0)

        for p in range(len(pairs)):
            explained[i, p] = row_product(matrix, size + pairs[p, 0], size + pairs[p, 1], size)
        for j in range(size - 1, -1, -1):  # Back substitution gives S^-1 z, an entry at a time.
            solved = matrix[last, j] * matrix[j, j]
            for m in range(j):
                matrix[last, m] -= solved * matrix[j, m]
            row, low, rank = kept[j, 0], kept[j, 1], kept[j, 2]
            for p in range(rank):
                weights[i, np.uint64(low + p)] += solved * rows[row, p]
    return weights, explained
