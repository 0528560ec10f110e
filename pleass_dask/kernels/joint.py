"""Several markers at once: each subject's results, interleaved, with a marker's code on each.

Tables by marker are padded to one width. `factor` (marker, node, direction) is each marker's, over
its noise's standard deviation, and marker k owns the scores `bounds[k]:bounds[k + 1]`.
"""

import numpy as np

from pleass_dask.kernels.jit import Array, kernel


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
