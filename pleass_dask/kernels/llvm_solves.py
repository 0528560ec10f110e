"""`solves.solve_subjects` for many subjects at a time, with the hand-written LLVM of `lanes`.

One subject's matrices are too small to vectorise. So subjects whose matrices have the same size are
solved side by side, each in a lane: the last axis of the work arrays. `solves` has the notation,
and the plain code that gives the same results. Only `fallback` imports this module.
"""

import numpy as np

from pleass_dask.kernels.jit import Array, helper, kernel
from pleass_dask.kernels.lanes import (
    WIDTH,
    Lanes,
    at_least,
    broadcast,
    gather,
    inverse_root,
    load,
    store,
    total,
    truncate,
)
from pleass_dask.kernels.solves import ALWAYS_FEW, fill_precision


@helper
def _by_size(starts: Array, most: int) -> tuple[Array, Array]:
    """Order the subjects by their visits, counting all above `most` as one more.

    Returns the order, and where each number of visits ends in it.
    """
    n = len(starts) - 1
    ends, order = np.empty(most + 3, np.int64), np.empty(n, np.int64)
    for visits in range(most + 3):
        ends[visits] = 0
    for i in range(n):
        ends[min(starts[i + 1] - starts[i], most + 1) + 1] += 1
    for visits in range(most + 2):
        ends[visits + 1] += ends[visits]
    for i in range(n):
        visits = min(starts[i + 1] - starts[i], most + 1)
        order[ends[visits]] = i
        ends[visits] += 1
    return order, ends


@helper
def _between(table: Array, cell: Lanes, first: int, second: int, share: Lanes) -> Lanes:
    """Interpolate linearly between the entries `cell + first` and `cell + second` of a table."""
    left = gather(table, cell, first)
    return left + share * (gather(table, cell, second) - left)


@helper
def _fill_visits(
    matrix: Array,
    sides: Array,
    places: Array,
    visits: tuple[Lanes, Array, Array],
    covariance: Array,
    on_grid: Array,
    noise: float,
) -> None:
    """Fill S. Its right-hand `sides` are the columns of `on_grid` at the visits, and then r."""
    start, position, residual = visits
    nodes, width = on_grid.shape
    for j in range(len(matrix)):
        where = gather(position, start, j)
        g = truncate(where)
        f = where - g
        store(places, (j, 0), g)
        store(places, (j, 1), f)
        store(sides, (j, width), gather(residual, start, j))
        for p in range(width):
            store(sides, (j, p), _between(on_grid, g * width, p, p + width, f))
        for k in range(j + 1):
            cell, e = g * nodes + load(places, (k, 0)), load(places, (k, 1))
            near = _between(covariance, cell, 0, 1, e)
            far = _between(covariance, cell, nodes, nodes + 1, e)
            store(matrix, (j, k), near + f * (far - near) + (noise if k == j else 0.0))


@helper
def _whiten(matrix: Array, sides: Array, noise: float) -> float:
    """Factorise in place, with reciprocals on the diagonal, and forward-solve for `sides`.

    Returns the sum of the log determinants of `matrix / noise`.
    """
    logarithm = 0.0
    for j in range(len(matrix)):
        for k in range(j + 1):
            entry = load(matrix, (j, k))
            for m in range(k):
                entry -= load(matrix, (j, m)) * load(matrix, (k, m))
            if k < j:
                store(matrix, (j, k), entry * load(matrix, (k, k)))
        pivot = at_least(entry, noise)  # In exact arithmetic none is below the noise.
        reciprocal = inverse_root(pivot)
        store(matrix, (j, j), reciprocal)
        for p in range(sides.shape[1]):
            side = load(sides, (j, p))
            for k in range(j):
                side -= load(matrix, (j, k)) * load(sides, (k, p))
            store(sides, (j, p), side * reciprocal)
    product = 1.0
    for j in range(len(matrix)):
        for lane in range(WIDTH):
            product *= matrix[j, j, lane] ** 2 * noise
            if product < 1e-200:
                logarithm, product = logarithm + np.log(product), 1.0
    return -float(logarithm + np.log(product))


@helper
def _fill_lanes(
    matrix: Array,
    sides: Array,
    rows: Array,
    visits: tuple[Array, Array, Array],
    factor: Array,
    loadings: Array,
    noise: float,
) -> float:
    """Fill F'F + noise I, whose right-hand `sides` are the loadings and F'r. Returns all r'r."""
    starts, position, residual = visits
    rank, width = loadings.shape
    precision, vector, squares = np.empty((rank, rank)), np.empty(rank), 0.0
    for lane in range(len(rows)):
        start, stop = starts[rows[lane]], starts[rows[lane] + 1]
        squares += fill_precision(precision, vector, factor, position, residual, start, stop, noise)
        for j in range(rank):
            sides[j, width, lane] = vector[j]
            for k in range(j + 1):
                matrix[j, k, lane] = precision[j, k]
            for p in range(width):
                sides[j, p, lane] = loadings[j, p]
    return squares


@helper
def _clear(matrix: Array, sides: Array, used: int, noise: float) -> None:
    """Make the lanes that have no subject add nothing."""
    for lane in range(used, WIDTH):
        for j in range(len(matrix)):
            for k in range(j + 1):
                matrix[j, k, lane] = noise if k == j else 0.0
            for p in range(sides.shape[1]):
                sides[j, p, lane] = 0.0


@helper
def _product(sides: Array, a: int, b: int) -> Lanes:
    """In each lane, the inner product of the right-hand sides `a` and `b`."""
    product = broadcast(0.0)
    for j in range(len(sides)):
        product += load(sides, (j, a)) * load(sides, (j, b))
    return product


@kernel
def solve(
    starts: Array,
    position: Array,
    residual: Array,
    covariance: Array,
    factor: Array,
    noise: float,
    loadings: Array,
    targets: Array,
    pairs: Array,
) -> tuple[Array, float, float]:
    """Takes and returns what `solves.solve_subjects` does."""
    rank, last = loadings.shape
    most, done = max(rank, ALWAYS_FEW), 0
    order, ends = _by_size(starts, most)
    products, spare = np.empty((len(pairs), len(order))), np.empty((1, WIDTH))
    deviance, distances = len(residual) * np.log(noise), 0.0
    all_visits, places = (starts, position, residual), np.empty((most, 2, WIDTH))
    for visits in range(most + 2):
        few = visits <= most
        size = visits if few else rank
        if done == ends[visits]:
            continue
        matrix, sides = np.empty((size, size, WIDTH)), np.empty((size, last + 1, WIDTH))
        while done < ends[visits]:
            rows, squares = order[done : min(done + WIDTH, ends[visits])], 0.0
            done += len(rows)
            if few:
                for lane in range(WIDTH):
                    spare[0, lane] = starts[rows[min(lane, len(rows) - 1)]]
                seen = load(spare, (0,)), position, residual
                _fill_visits(matrix, sides, places, seen, covariance, targets, noise)
            else:
                squares = _fill_lanes(matrix, sides, rows, all_visits, factor, loadings, noise)
            _clear(matrix, sides, len(rows), noise)
            deviance += _whiten(matrix, sides, noise)
            norm = total(_product(sides, last, last))
            distances += norm if few else (squares - norm) / noise
            in_a_run = len(rows) == WIDTH and rows[-1] - rows[0] == WIDTH - 1
            for pair in range(len(pairs)):
                a, b = pairs[pair, 0], pairs[pair, 1]
                product = _product(sides, a, b)
                if not few and b < last:  # F'S^-1 F = I - noise (F'F + noise I)^-1.
                    start = 0.0
                    for j in range(rank):
                        start += loadings[j, a] * loadings[j, b]
                    product = product * -noise + start
                if in_a_run:
                    store(products, (pair, rows[0]), product)
                else:
                    store(spare, (0,), product)
                    for lane in range(len(rows)):
                        products[pair, np.uint64(rows[lane])] = spare[0, lane]
    return products, deviance + distances, distances
