"""Predict the scores of several markers from all of a subject's results.

Results are z = H scores + standard noise, and the scores have the correlation R. So the work is to
factorise I + HRH'. A marker with more results than scores is first condensed to as many rows of H
as it has scores, so the matrix is no larger than either count, and a marker not seen costs nothing.
"""

import numpy as np
from scipy.sparse import csr_array

from pleass_dask.kernels.jit import Array, helper, kernel
from pleass_dask.kernels.tiles import (
    LONG,
    SHORT,
    factorise,
    multiply_row,
    multiply_tall,
    multiply_wide,
    padded,
    solve_back,
    with_room,
)

_ROUNDING = 2.0**-53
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
    """Each subject's BLUP of all scores; and the error covariance for `pairs` of rows of `loadings`
    times the scores.

    `visits` are the starts, positions, residuals in units of their noise, and markers. `factor` and
    `bounds` are as in `kernels.joint`.
    """
    n, size, (n_markers, nodes, widest) = len(visits[0]) - 1, len(correlation), factor.shape
    products = (n * (size + len(loadings)) + len(visits[1])) * size**2
    if n <= _FEW_SUBJECTS and products <= _LITTLE_WORK:
        return _solve_directly(visits, factor, bounds, correlation, loadings, pairs)
    targets, columns = loadings @ correlation, size + 1 + len(loadings)
    tables = padded(factor.reshape(-1, widest)), padded(correlation), padded(np.eye(widest))
    work = (
        with_room(np.diff(visits[0]).max(initial=0), widest + 1),
        with_room(widest, widest + 1),
        with_room(widest, size),
        with_room(size, columns),
        with_room(size, columns),
    )
    weights, explained = with_room(n, size), np.empty((n, len(pairs)))
    outputs = weights, explained, np.zeros((size + LONG, 1)), np.zeros((2, n_markers + 1), np.int64)
    _solve(*visits, nodes, bounds, *tables, targets, pairs, work, outputs)
    before = (targets @ loadings.T)[pairs[:, 0], pairs[:, 1]]
    return weights[:n, :size] @ correlation, before - explained


def _solve_directly(
    visits: tuple[Array, Array, Array, Array],
    factor: Array,
    bounds: Array,
    correlation: Array,
    loadings: Array,
    pairs: Array,
) -> tuple[Array, Array]:
    """The same for a few subjects, from the precision of their scores, with nothing to compile."""
    starts, position, residual, marker = visits
    n, node = len(starts) - 1, position.astype(int)
    left, owner = factor[marker, node], np.repeat(np.arange(n), np.diff(starts))
    rows = left + (position - node)[:, None] * (factor[marker, node + 1] - left)
    precision, right = np.tile(np.linalg.inv(correlation), (n, 1, 1)), np.zeros((n, bounds[-1], 1))
    for k, block in enumerate(map(slice, bounds[:-1], bounds[1:])):
        own = np.flatnonzero(marker == k)
        h, rank = rows[own, : block.stop - block.start], block.stop - block.start
        firsts = np.searchsorted(owner[own], np.arange(n + 1))
        add_up = csr_array((np.ones(len(own)), np.arange(len(own)), firsts), (n, len(own)))
        squares = np.einsum("jp,jq->jpq", h, h).reshape(len(own), rank**2)
        precision[:, block, block] += (add_up @ squares).reshape(n, rank, rank)
        right[:, block, 0] = add_up @ (h * residual[own, None])
    sides = np.concatenate([np.broadcast_to(loadings.T, (n, *loadings.T.shape)), right], axis=2)
    solved = np.linalg.solve(precision, sides)
    return solved[..., -1], (loadings @ solved)[:, pairs[:, 0], pairs[:, 1]]


@helper
def _condense(rows: Array, first: int, count: int, rank: int, small: Array) -> None:
    """Replace `count` rows of [H z] with the first `rank`, keeping H'H and H'z."""
    for p in range(0, rank, SHORT):
        for q in range(p & -LONG, rank + 1, LONG):
            multiply_wide(small, p, q, rows, first, p, rows, first, q, count)
    # Results at one time make H'H singular. This outweighs its rounding, and is of that order.
    lift = 1.0 + _ROUNDING * rank * (count + rank + 2)
    for p in range(rank):
        small[p, p] = small[p, p] * lift + 1e-100
    factorise(small, rank, rank + 1)
    for p in range(rank):
        for q in range(rank + 1):
            rows[np.uint64(first + p), q] = small[p, q] if q > p else 0.0
        rows[np.uint64(first + p), p] = 1.0 / small[p, p]


@helper
def _group(marker: Array, start: int, stop: int, firsts: Array) -> None:
    """Count where each marker's results would begin, were they sorted by marker."""
    for k in range(len(firsts)):
        firsts[k] = 0
    for j in range(start, stop):
        firsts[np.uint64(marker[np.uint64(j)] + 1)] += 1
    for k in range(len(firsts) - 1):
        firsts[k + 1] += firsts[k]


@kernel
def _solve(
    starts: Array,
    position: Array,
    residual: Array,
    marker: Array,
    nodes: int,
    bounds: Array,
    factor: Array,
    correlation: Array,
    identity: Array,
    targets: Array,
    pairs: Array,
    work: tuple[Array, ...],
    outputs: tuple[Array, Array, Array, Array],
) -> None:
    """Write each subject's H'S^-1 z, and its products t'H'S^-1 Ht for `pairs` of `targets`."""
    rows, small, design, spread, matrix = work  # [H z] by marker; its square; H'; RH'; S.
    weights, explained, vector, places = outputs
    ends, edges, n_markers = places[0], places[1], len(bounds) - 1
    for i in range(len(starts) - 1):
        _group(marker, starts[i], starts[i + 1], ends)
        for j in range(starts[i], starts[i + 1]):
            own, at = np.uint64(marker[np.uint64(j)]), position[np.uint64(j)]
            row, g, rank = ends[own], int(at), bounds[own + np.uint64(1)] - bounds[own]
            ends[own], vector[0, 0], vector[1, 0] = row + 1, g + 1 - at, at - g
            for p in range(0, rank, LONG):
                multiply_row(rows, row, p, vector, 0, 0, factor, int(own) * nodes + g, p, 2)
            rows[np.uint64(row), np.uint64(rank)] = residual[np.uint64(j)]

        first = size = edges[0]  # A literal zero would compile each helper twice.
        for k in range(n_markers):
            count, rank = ends[k] - first, bounds[k + 1] - bounds[k]
            if count > rank:
                _condense(rows, first, count, rank, small)
                count = rank
            for j in range(count):
                vector[np.uint64(size + j), 0] = rows[np.uint64(first + j), np.uint64(rank)]
            for j in range(0, count, SHORT):
                for p in range(0, rank, LONG):  # A product with the identity transposes.
                    multiply_tall(design, p, size + j, rows, first, p, identity, 0, j, count)
                for s in range(0, bounds[k + 1], LONG):
                    multiply_tall(
                        spread, s, size + j, correlation, bounds[k], s, design, 0, size + j, rank
                    )
            first, size = ends[k], size + count
            edges[k + 1] = size
        for p in range(len(targets)):
            for s in range(targets.shape[1]):
                spread[s, np.uint64(size + 1 + p)] = targets[p, s]
        last, columns = np.uint64(size), size + 1 + len(targets)
        for k in range(n_markers):
            low, rank = bounds[k], bounds[k + 1] - bounds[k]
            for j in range(edges[k], edges[k + 1], SHORT):
                for c in range(j & -LONG, columns, LONG):
                    multiply_wide(matrix, j, c, design, 0, j, spread, low, c, rank)
        for j in range(size):
            matrix[j, j] += 1.0
            matrix[j, last] = vector[j, 0]

        factorise(matrix, size, columns)
        for p in range(len(pairs)):
            total, x, y = 0.0, np.uint64(size + 1 + pairs[p, 0]), np.uint64(size + 1 + pairs[p, 1])
            for j in range(size):
                total += matrix[j, x] * matrix[j, y]
            explained[i, p] = total
        solve_back(matrix, size, vector)
        first = 0
        for k in range(n_markers):
            low, count = bounds[k], edges[k + 1] - edges[k]
            for p in range(0, bounds[k + 1] - low, LONG):
                multiply_row(weights, i, low + p, vector, edges[k], 0, rows, first, p, count)
            first = ends[k]
