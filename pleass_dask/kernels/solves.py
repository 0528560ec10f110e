"""Per-subject Gaussian algebra: best linear prediction, and the likelihood's derivatives.

A curve is `factor @ scores`, with standard scores, and `covariance` is `factor @ factor.T`. With F
the factor at a subject's times, the visits have covariance S = FF' + noise I. Subjects with few
visits factorise S. The rest factorise F'F + noise I (Woodbury), so no cost is quadratic in visits.

The matrices are too small to vectorise one by one. So subjects whose matrices have the same size
are solved side by side, each in a lane: the last axis of the work arrays.
"""

import numpy as np

from pleass_dask.kernels.jit import Array, helper, kernel

_ALWAYS_FEW = 6
_MOST_LANES = 64
# Lanes are few enough that their matrices hold about this many numbers, and stay in the cache.
_CACHED = 16_000


@kernel
def subtract_effects(
    starts: Array, position: Array, value: Array, scalars: Array, effects: Array, rows: Array
) -> tuple[Array, Array, Array]:
    """Gather the visits of `rows`, less the curves `effects` (node, scalar) times the scalars."""
    gathered = np.zeros(len(rows) + 1, np.int64)
    for n in range(len(rows)):
        gathered[n + 1] = gathered[n] + starts[rows[n] + 1] - starts[rows[n]]
    where, residual = np.empty(gathered[-1]), np.empty(gathered[-1])
    k = 0
    for i in rows:
        for j in range(starts[i], starts[i + 1]):
            g = np.uint64(position[j])
            h = g + np.uint64(1)
            left, right = effects[g, 0], effects[h, 0]
            for a in range(1, effects.shape[1]):
                left += effects[g, a] * scalars[i, a]
                right += effects[h, a] * scalars[i, a]
            where[k] = position[j]
            residual[k] = value[j] - (left + (position[j] - g) * (right - left))
            k += 1
    return gathered, where, residual


@helper
def _by_size(starts: Array, most: int) -> tuple[Array, Array]:
    """Order the subjects by their visits, counting all above `most` as one more.

    Returns the order, and where each number of visits ends in it.
    """
    n = len(starts) - 1
    ends, order = np.zeros(most + 3, np.int64), np.empty(n, np.int64)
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
def _fill_visits(
    matrix: Array,
    where: Array,
    sides: Array,
    count: int,
    covariance: Array,
    on_grid: Array,
    noise: float,
) -> None:
    """Fill S, and the columns of `on_grid` at the visits."""
    one = np.uint64(1)
    for j in range(len(matrix)):
        for lane in range(count):
            g = np.uint64(np.int64(where[j, lane]))
            f = where[j, lane] - np.int64(g)
            for p in range(on_grid.shape[1]):
                sides[j, p, lane] = on_grid[g, p] + f * (on_grid[g + one, p] - on_grid[g, p])
        for k in range(j + 1):
            extra = noise if k == j else 0.0
            for lane in range(count):
                g, h = np.uint64(np.int64(where[j, lane])), np.uint64(np.int64(where[k, lane]))
                f, e = where[j, lane] - np.int64(g), where[k, lane] - np.int64(h)
                near = covariance[g, h] + e * (covariance[g, h + one] - covariance[g, h])
                far = covariance[g + one, h]
                far += e * (covariance[g + one, h + one] - far)
                matrix[j, k, lane] = near + f * (far - near) + extra


@helper
def _fill_scores(
    matrix: Array,
    vector: Array,
    factor: Array,
    position: Array,
    residual: Array,
    start: int,
    stop: int,
    noise: float,
) -> float:
    """Fill F'F + noise I and F'r, merging visits that share a cell. Returns r'r."""
    rank = factor.shape[1]
    for a in range(rank):
        vector[a] = 0.0
        for b in range(rank):
            matrix[a, b] = 0.0
        matrix[a, a] = noise
    squares = 0.0
    j = start
    while j < stop:
        g = np.uint64(position[j])
        h = g + np.uint64(1)
        n = sum_f = sum_ff = sum_r = sum_fr = 0.0
        while j < stop and np.uint64(position[j]) == g:
            f, r = position[j] - g, residual[j]
            n += 1.0
            sum_f += f
            sum_ff += f * f
            sum_r += r
            sum_fr += f * r
            squares += r * r
            j += 1
        for a in range(rank):
            level, slope = factor[g, a], factor[h, a] - factor[g, a]
            vector[a] += level * sum_r + slope * sum_fr
            right = level * sum_f + slope * sum_ff
            left = level * n + slope * sum_f - right
            for b in range(min(rank, (a | 7) + 1)):  # Whole vector registers, past the diagonal.
                matrix[a, b] += left * factor[g, b] + right * factor[h, b]
    return squares


@helper
def _whiten(matrix: Array, sides: Array, count: int, noise: float) -> float:
    """Factorise in place, with reciprocals on the diagonal, and forward-solve for `sides`.

    Returns the sum of the log determinants of `matrix / noise`.
    """
    logarithm, product, per_noise = 0.0, 1.0, 1.0 / noise
    for j in range(len(matrix)):
        for k in range(j + 1):
            for m in range(k):
                for lane in range(count):
                    matrix[j, k, lane] -= matrix[j, m, lane] * matrix[k, m, lane]
            if k < j:
                for lane in range(count):
                    matrix[j, k, lane] *= matrix[k, k, lane]
        # In exact arithmetic no pivot is below the noise.
        for lane in range(count):
            product *= max(matrix[j, j, lane] * per_noise, 1.0)
            if product > 1e200:
                logarithm, product = logarithm + np.log(product), 1.0
        for lane in range(count):
            matrix[j, j, lane] = 1.0 / np.sqrt(max(matrix[j, j, lane], noise))
        for p in range(sides.shape[1]):
            for k in range(j):
                for lane in range(count):
                    sides[j, p, lane] -= matrix[j, k, lane] * sides[k, p, lane]
            for lane in range(count):
                sides[j, p, lane] *= matrix[j, j, lane]
    return float(logarithm + np.log(product))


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
    """Fill the Woodbury form, with the loadings and F'r as its sides. Returns the sum of r'r."""
    starts, position, residual = visits
    rank, width = loadings.shape
    own, vector, squares = np.empty((rank, rank)), np.empty(rank), 0.0
    for lane in range(len(rows)):
        start, stop = starts[rows[lane]], starts[rows[lane] + 1]
        squares += _fill_scores(own, vector, factor, position, residual, start, stop, noise)
        for j in range(rank):
            sides[j, width, lane] = vector[j]
            for k in range(j + 1):
                matrix[j, k, lane] = own[j, k]
            for p in range(width):
                sides[j, p, lane] = loadings[j, p]
    return squares


@kernel
def solve_subjects(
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
    """Each subject's products a'S^-1 b, for the `pairs` (a, b) of columns at its visits.

    The columns are those of `targets`, which is `factor @ loadings`, and last the residuals r,
    which may only be second in a pair. So (p, last) is the best linear prediction of
    `scores @ loadings[:, p]`, and (p, p) is the variance that it explains.

    Returns the products as (pair, subject), the Gaussian deviance, and the sum of r'S^-1 r.
    """
    rank, last = loadings.shape
    most, done = max(rank, _ALWAYS_FEW), 0
    order, ends = _by_size(starts, most)
    products, total = np.empty((len(pairs), len(order))), np.empty(_MOST_LANES)
    deviance, distances = len(residual) * np.log(noise), 0.0
    for visits in range(most + 2):
        if done == ends[visits]:
            continue
        few = visits <= most
        size = visits if few else rank
        lanes = min(max(_CACHED // (size * (size + last) + 1), 8), _MOST_LANES)
        matrix, where = np.empty((size, size, lanes)), np.empty((size, lanes))
        sides = np.empty((size, last + 1, lanes))
        while done < ends[visits]:
            count = min(lanes, ends[visits] - done)
            rows, squares, norm = order[done : done + count], 0.0, 0.0
            done += count
            if few:
                for lane in range(count):
                    for j in range(size):
                        visit = np.uint64(starts[rows[lane]] + j)
                        where[j, lane], sides[j, last, lane] = position[visit], residual[visit]
                _fill_visits(matrix, where, sides, count, covariance, targets, noise)
            else:
                own = starts, position, residual
                squares = _fill_lanes(matrix, sides, rows, own, factor, loadings, noise)
            deviance += _whiten(matrix, sides, count, noise)
            for j in range(size):
                for lane in range(count):
                    norm += sides[j, last, lane] * sides[j, last, lane]
            distances += norm if few else (squares - norm) / noise
            for pair in range(len(pairs)):
                a, b, start, scale = pairs[pair, 0], pairs[pair, 1], 0.0, 1.0
                if not few and b < last:  # F'S^-1 F = I - noise (F'F + noise I)^-1.
                    scale = -noise
                    for j in range(rank):
                        start += loadings[j, a] * loadings[j, b]
                for lane in range(count):
                    total[lane] = 0.0
                for j in range(size):
                    for lane in range(count):
                        total[lane] += sides[j, a, lane] * sides[j, b, lane]
                for lane in range(count):
                    products[pair, np.uint64(rows[lane])] = start + scale * total[lane]
    return products, deviance + distances, distances
