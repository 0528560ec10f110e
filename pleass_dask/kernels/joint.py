"""Several markers at once: each subject's results, interleaved, with a marker's code on each.

Tables by marker are padded to one width. `factor` (marker, node, direction) is each marker's, over
its noise's standard deviation, and marker k owns the scores `bounds[k]:bounds[k + 1]`.
"""

import numpy as np

from pleass_dask.kernels.jit import Array, helper, kernel

_TILE = 4


@kernel
def split_markers(
    starts: Array, marker: Array, order: Array, count: int
) -> tuple[Array, Array, Array]:
    """The results by marker, with subjects in `order`; each one's subject; and markers' starts."""
    ends = np.zeros(count + 2, np.int64)
    for i in order:
        for j in range(starts[i], starts[i + 1]):
            ends[marker[j] + 2] += 1
    for k in range(count):
        ends[k + 2] += ends[k + 1]
    rows, owner = np.empty(ends[-1], np.int64), np.empty(ends[-1], np.int64)
    for i in order:
        for j in range(starts[i], starts[i + 1]):
            to = ends[marker[j] + 1]
            rows[to], owner[to], ends[marker[j] + 1] = j, i, to + 1
    return rows, owner, ends[:-1]


@kernel
def subtract_means(
    starts: Array,
    position: Array,
    value: Array,
    marker: Array,
    scalars: Array,
    effects: Array,
    weights: Array,
) -> Array:
    """Each result less its marker's `effects` (marker, node, scalar) times the leading scalars,
    and then times its marker's weight."""
    residual = np.empty(len(value))
    for i in range(len(starts) - 1):
        for j in range(starts[i], starts[i + 1]):
            k, g, mean = marker[j], int(position[j]), 0.0
            f = position[j] - g
            for a in range(effects.shape[2]):
                mean += ((1 - f) * effects[k, g, a] + f * effects[k, g + 1, a]) * scalars[i, a]
            residual[j] = (value[j] - mean) * weights[k]
    return residual


@helper
def _update_tile(a: Array, j: int, k: int) -> None:
    """Subtract from a tile the products of its rows so far. Sixteen sums stay in registers."""
    p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = r0 = r1 = r2 = r3 = s0 = s1 = s2 = s3 = 0.0
    for m in range(k):
        w, x, y, z = a[k, m], a[k + 1, m], a[k + 2, m], a[k + 3, m]
        p, q, r, s = a[j, m], a[j + 1, m], a[j + 2, m], a[j + 3, m]
        p0, p1, p2, p3 = p0 + p * w, p1 + p * x, p2 + p * y, p3 + p * z
        q0, q1, q2, q3 = q0 + q * w, q1 + q * x, q2 + q * y, q3 + q * z
        r0, r1, r2, r3 = r0 + r * w, r1 + r * x, r2 + r * y, r3 + r * z
        s0, s1, s2, s3 = s0 + s * w, s1 + s * x, s2 + s * y, s3 + s * z
    sums = (p0, p1, p2, p3, q0, q1, q2, q3, r0, r1, r2, r3, s0, s1, s2, s3)
    for row in range(_TILE):
        for column in range(_TILE):
            a[np.uint64(j + row), np.uint64(k + column)] -= sums[_TILE * row + column]


@helper
def _factorise(a: Array) -> None:
    """Cholesky in place, with reciprocals on the diagonal. Rows below the square are solved.

    Both sizes are multiples of the tile. At these sizes it is several times faster than LAPACK.
    """
    for k in range(0, a.shape[1], _TILE):
        for j in range(k, len(a), _TILE):
            _update_tile(a, j, k)
        for c in range(k, k + _TILE):
            for m in range(k, c):
                a[c, c] -= a[c, m] * a[c, m]
            a[c, c] = 1.0 / np.sqrt(max(a[c, c], 1e-300))
            for j in range(c + 1, k + _TILE):
                for m in range(k, c):
                    a[j, c] -= a[j, m] * a[c, m]
                a[j, c] *= a[c, c]
        k0, k1, k2, k3 = np.uint64(k), np.uint64(k + 1), np.uint64(k + 2), np.uint64(k + 3)
        d0, d1, d2, d3 = a[k0, k0], a[k1, k1], a[k2, k2], a[k3, k3]
        l10, l20, l21, l30, l31, l32 = (
            a[k1, k0],
            a[k2, k0],
            a[k2, k1],
            a[k3, k0],
            a[k3, k1],
            a[k3, k2],
        )
        for j in range(k + _TILE, len(a)):
            row = np.uint64(j)
            w = a[row, k0] * d0
            x = (a[row, k1] - w * l10) * d1
            y = (a[row, k2] - w * l20 - x * l21) * d2
            a[row, k3] = (a[row, k3] - w * l30 - x * l31 - y * l32) * d3
            a[row, k0], a[row, k1], a[row, k2] = w, x, y


@helper
def _add_result(
    a: Array, f: Array, factor: Array, k: int, first: int, size: int, at: float, r: float
) -> None:
    """Add a result's information to its marker's block, and its residual to the row below."""
    g = np.uint64(at)
    share, below = at - g, np.uint64(a.shape[1])
    for p in range(size):
        f[p] = factor[k, g, p] + share * (factor[k, g + np.uint64(1), p] - factor[k, g, p])
    for p in range(size):
        row, own = np.uint64(first + p), f[p]
        a[below, row] += own * r
        for q in range(p + 1):
            a[row, np.uint64(first + q)] += own * f[q]


@kernel
def solve_jointly(
    starts: Array,
    position: Array,
    residual: Array,
    marker: Array,
    factor: Array,
    bounds: Array,
    precision: Array,
    loadings: Array,
    pairs: Array,
) -> tuple[Array, Array]:
    """Each subject's BLUP of all scores, whose prior is `precision`; and the error covariance
    for `pairs` of rows of `loadings` times the scores. Residuals are in units of their noise.
    """
    n, size, wanted = len(starts) - 1, len(precision), len(loadings)
    width = -(-size // _TILE) * _TILE
    start = np.zeros((width + -(-(wanted + 1) // _TILE) * _TILE, width))
    for j in range(width):
        start[j, j] = 1.0
    for k in range(size):
        for j in range(size):
            start[j, k] = precision[j, k]
        for p in range(wanted):
            start[width + 1 + p, k] = loadings[p, k]
    a, f = np.empty_like(start), np.empty(factor.shape[2])
    source, target = start.reshape(-1), a.reshape(-1)
    scores, variances = np.empty((n, size)), np.empty((n, len(pairs)))
    for i in range(n):
        for m in range(len(source)):
            target[m] = source[m]
        for j in range(starts[i], starts[i + 1]):
            k = marker[j]
            _add_result(
                a, f, factor, k, bounds[k], bounds[k + 1] - bounds[k], position[j], residual[j]
            )
        _factorise(a)
        for p in range(len(pairs)):
            total, x, y = 0.0, width + 1 + pairs[p, 0], width + 1 + pairs[p, 1]
            for k in range(size):
                total += a[x, k] * a[y, k]
            variances[i, p] = total
        for k in range(size):
            scores[i, k] = a[width, k]
        for j in range(size - 1, -1, -1):
            solved = scores[i, j] = scores[i, j] * a[j, j]
            for k in range(j):
                scores[i, k] -= solved * a[j, k]
    return scores, variances


@kernel
def shared_noise(
    starts: Array,
    position: Array,
    residual: Array,
    marker: Array,
    factor: Array,
    bounds: Array,
    roots: Array,
) -> tuple[Array, Array, Array]:
    """Sums over pairs of markers' results that were taken at one moment.

    `roots` (subject, marker, direction, direction) is C, with C'C a marker's posterior covariance
    from its own results. A result whose row of the factor is f has w = Cf, the gain g = C'w, the
    leverage w'w, and e for its residual from the fitted curve. Returns the lower triangles of:
    the sums of g g' (score, score); of e e (marker, marker); and the information about the
    correlation of the noise.
    """
    count, widest, size = len(bounds) - 1, factor.shape[2], bounds[-1]
    gains, own = np.zeros((size, size)), np.zeros((size, size))
    products, information = np.zeros((count, count)), np.zeros((count, count))
    total, seen = np.zeros((count, widest)), np.zeros(count, np.int64)
    for i in range(len(starts) - 1):
        first, n = starts[i], starts[i + 1] - starts[i]
        w, g, e, h = np.zeros((n, widest)), np.zeros((n, widest)), np.empty(n), np.zeros(n)
        total[:] = 0.0
        own[:] = 0.0
        for j in range(n):
            k, node = marker[first + j], int(position[first + j])
            share = position[first + j] - node
            for q in range(bounds[k + 1] - bounds[k]):
                f = factor[k, node, q] + share * (factor[k, node + 1, q] - factor[k, node, q])
                for p in range(widest):
                    w[j, p] += roots[i, k, p, q] * f
            for p in range(widest):
                total[k, p] += w[j, p] * residual[first + j]
                h[j] += w[j, p] ** 2
                for q in range(widest):
                    g[j, q] += roots[i, k, p, q] * w[j, p]
        for j in range(n):
            e[j] = residual[first + j]
            for p in range(widest):
                e[j] -= w[j, p] * total[marker[first + j], p]
        moment = j = 0
        while j < n:
            moment = 0
            while j < n and (moment == 0 or position[first + j] == position[first + seen[0]]):
                repeated = False  # Of a marker's results at one moment, the first stands for all.
                for m in range(moment):
                    repeated |= marker[first + seen[m]] == marker[first + j]
                if not repeated:
                    seen[moment], moment = j, moment + 1
                j += 1
            for x in seen[:moment]:
                for y in seen[:moment]:
                    k, m = marker[first + x], marker[first + y]
                    if k > m:
                        products[k, m] += e[x] * e[y]
                        information[k, m] += 1 - h[x] - h[y]
                        for p in range(bounds[k + 1] - bounds[k]):
                            for q in range(bounds[m + 1] - bounds[m]):
                                row, column = np.uint64(bounds[k] + p), np.uint64(bounds[m] + q)
                                gains[row, column] += g[x, p] * g[y, q]
                                before = own[row, column]
                                own[row, column] = after = before + w[x, p] * w[y, q]
                                information[k, m] += after * after - before * before
    return gains, products, information
