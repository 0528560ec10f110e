"""Let subjects who were measured at the same times share one solve.

A BLUP is linear in the residuals, and its error covariance does not depend on them. So for a
pattern of m results, solving for the m unit vectors gives a matrix that predicts every subject with
that pattern by one product. Such patterns are common in planned studies, hourly charts and monthly
bills.
"""

from collections.abc import Callable, Iterator

import numpy as np

from pleass_dask.core.batch import visit_rows
from pleass_dask.kernels.jit import Array

Visits = tuple[Array, Array, Array, Array]
"""Where each subject's results begin; and each result's position, residual and marker."""
Solve = Callable[[Visits], tuple[Array, Array]]
"""Gives the BLUP as (subject, score), and some error covariances as (subject, pair)."""

# Looking for patterns costs a little, so it is done only if so many first subjects show some.
_FIRST_SUBJECTS = 200
# A pattern's unit vectors cost as many solves as it has results, and the calls about this many
# more.
_OVERHEAD = 100


def solve_by_pattern(solve: Solve, visits: Visits) -> tuple[Array, Array]:
    """What `solve` gives for these visits, in less time if many subjects have the same pattern."""
    if not (patterns := list(_common_patterns(visits))):
        return solve(visits)
    starts, position, residual, marker = visits
    is_other = np.ones(len(starts) - 1, bool)
    is_other[np.concatenate([subjects for subjects, _ in patterns])] = False
    counts = np.diff(starts)
    rows = visit_rows(counts, np.flatnonzero(is_other))
    others = np.append(0, np.cumsum(counts[is_other])), position[rows], residual[rows], marker[rows]
    solved = solve(others)
    scores, covariances = (np.empty((len(counts), part.shape[1])) for part in solved)
    scores[is_other], covariances[is_other] = solved
    for subjects, rows in patterns:
        size = rows.shape[1]
        repeated = np.tile(rows[0], size)
        unit_vectors = np.eye(size).ravel()
        weights, of_pattern = solve(
            (size * np.arange(size + 1), position[repeated], unit_vectors, marker[repeated])
        )
        scores[subjects], covariances[subjects] = residual[rows] @ weights, of_pattern[0]
    return scores, covariances


def _common_patterns(visits: Visits) -> Iterator[tuple[Array, Array]]:
    """For each pattern that is worth sharing: its subjects, and their rows as (subject, result)."""
    starts, position, _, marker = visits
    if len(starts) <= _FIRST_SUBJECTS:
        return
    first = _checksums(starts[: _FIRST_SUBJECTS + 1], position, marker)
    if len(np.unique(first)) > _FIRST_SUBJECTS // 2:
        return
    checksums, counts = _checksums(starts, position, marker), np.diff(starts)
    _, leaders, pattern, sizes = np.unique(
        checksums, return_index=True, return_inverse=True, return_counts=True
    )
    pays = (counts[leaders] > 0) & (sizes > 2 * counts[leaders] + _OVERHEAD)
    for k in np.flatnonzero(pays):
        count = counts[leaders[k]]
        subjects = np.flatnonzero((pattern == k) & (counts == count))
        rows = starts[subjects, None] + np.arange(count)
        # Different patterns can have one checksum.
        same = ((position[rows] == position[rows[0]]) & (marker[rows] == marker[rows[0]])).all(1)
        yield subjects[same], rows[same]


def _checksums(starts: Array, position: Array, marker: Array) -> Array:
    """For each subject, a number that is equal for equal patterns, and seldom otherwise."""
    terms = np.sqrt(position[: starts[-1]] + np.pi) * (marker[: starts[-1]] + np.e)
    checksums, has_results = np.zeros(len(starts) - 1), np.diff(starts) > 0
    checksums[has_results] = np.add.reduceat(terms, starts[:-1][has_results])
    return checksums
