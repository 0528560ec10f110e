"""`joint_blup.solve_jointly` with the hand-written LLVM of `tiles`.

`joint_blup` has the notation, and the plain code that gives the same results. Here the matrices are
transposed, so that Cholesky's factor is an upper triangle. Only `fallback` imports this module.
"""

import numpy as np

from pleass_dask.kernels.jit import Array, helper, kernel
from pleass_dask.kernels.joint_blup import ROUNDING, count_by_marker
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


def solve(
    visits: tuple[Array, Array, Array, Array],
    factor: Array,
    bounds: Array,
    correlation: Array,
    loadings: Array,
    pairs: Array,
) -> tuple[Array, Array]:
    """Takes and returns what `joint_blup.solve_jointly` does."""
    n, size, (n_markers, nodes, widest) = len(visits[0]) - 1, len(correlation), factor.shape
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


@helper
def _condense(rows: Array, first: int, count: int, rank: int, small: Array) -> None:
    """Replace `count` rows of [H z] with the first `rank`, keeping H'H and H'z."""
    for p in range(0, rank, SHORT):
        for q in range(p & -LONG, rank + 1, LONG):
            multiply_wide(small, p, q, rows, first, p, rows, first, q, count)
    # Results at one time make H'H singular. This outweighs its rounding, and is of that order.
    lift = 1.0 + ROUNDING * rank * (count + rank + 2)
    for p in range(rank):
        small[p, p] = small[p, p] * lift + 1e-100
    factorise(small, rank, rank + 1)
    for p in range(rank):
        for q in range(rank + 1):
            rows[np.uint64(first + p), q] = small[p, q] if q > p else 0.0
        rows[np.uint64(first + p), p] = 1.0 / small[p, p]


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
    # In order: [H z] by marker, one marker's H'[H z], H', RH', and S.
    rows, small, design, cross, matrix = work
    weights, explained, vector, places = outputs
    ends, edges, n_markers = places[0], places[1], len(bounds) - 1
    for i in range(len(starts) - 1):
        count_by_marker(marker, starts[i], starts[i + 1], ends)
        for j in range(starts[i], starts[i + 1]):
            code, at = np.uint64(marker[np.uint64(j)]), position[np.uint64(j)]
            row, g, rank = ends[code], int(at), bounds[code + np.uint64(1)] - bounds[code]
            ends[code], vector[0, 0], vector[1, 0] = row + 1, g + 1 - at, at - g
            for p in range(0, rank, LONG):
                multiply_row(rows, row, p, vector, 0, 0, factor, int(code) * nodes + g, p, 2)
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
                        cross, s, size + j, correlation, bounds[k], s, design, 0, size + j, rank
                    )
            first, size = ends[k], size + count
            edges[k + 1] = size
        for p in range(len(targets)):
            for s in range(targets.shape[1]):
                cross[s, np.uint64(size + 1 + p)] = targets[p, s]
        last, columns = np.uint64(size), size + 1 + len(targets)
        for k in range(n_markers):
            low, rank = bounds[k], bounds[k + 1] - bounds[k]
            for j in range(edges[k], edges[k + 1], SHORT):
                for c in range(j & -LONG, columns, LONG):
                    multiply_wide(matrix, j, c, design, 0, j, cross, low, c, rank)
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
