"""Loops over the results of several markers, which are interleaved and carry their marker's code.

Tables by marker are padded to one width. `factor` (marker, node, direction) is each marker's
factor over its noise's standard deviation, and marker k has the scores `bounds[k]:bounds[k + 1]`.
"""

import numpy as np

from pleass_dask.kernels.jit import Array, kernel


@kernel
def split_markers(
    starts: Array, marker: Array, order: Array, count: int
) -> tuple[Array, Array, Array]:
    """Sort the results by their marker, of `count`, with the subjects in `order` within a marker.

    Returns the sorted row numbers, the subject of each, and where each marker's rows start.
    """
    ends = np.empty(count + 2, np.int64)
    for k in range(count + 2):
        ends[k] = 0
    for i in order:
        for j in range(starts[i], starts[i + 1]):
            ends[np.uint64(marker[np.uint64(j)] + 2)] += 1
    for k in range(count):
        ends[k + 2] += ends[k + 1]
    rows, owner = np.empty(ends[-1], np.int64), np.empty(ends[-1], np.int64)
    for i in order:
        for j in range(starts[i], starts[i + 1]):
            slot = np.uint64(marker[np.uint64(j)] + 1)
            to = np.uint64(ends[slot])
            rows[to], owner[to] = j, i
            ends[slot] += 1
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
    """Each result's residual from its mean, times its marker's entry in `weights`.

    The mean is the marker's `effects` (marker, node, scalar), interpolated to the result's time,
    times the leading columns of `scalars` (subject, scalar).
    """
    residual = np.empty(len(value))
    for i in range(len(starts) - 1):
        for result in range(starts[i], starts[i + 1]):
            j = np.uint64(result)
            k, cell = np.uint64(marker[j]), np.int64(position[j])
            g, h = np.uint64(cell), np.uint64(cell + 1)
            left, right = effects[k, g, 0] * scalars[i, 0], effects[k, h, 0] * scalars[i, 0]
            for a in range(1, effects.shape[2]):
                left += effects[k, g, a] * scalars[i, a]
                right += effects[k, h, a] * scalars[i, a]
            residual[j] = (value[j] - left - (position[j] - cell) * (right - left)) * weights[k]
    return residual


@kernel
def packed_products(starts: Array, rows: Array) -> Array:
    """(subject, entry): the lower triangle of the sum of r r' over each subject's rows r."""
    size = rows.shape[1]
    products = np.zeros((len(starts) - 1, size * (size + 1) // 2))
    for i in range(len(starts) - 1):
        entry = 0
        for p in range(size):
            for q in range(p + 1):
                total = 0.0
                for j in range(starts[i], starts[i + 1]):
                    total += rows[np.uint64(j), p] * rows[np.uint64(j), q]
                products[i, np.uint64(entry + q)] = total
            entry += p + 1
    return products


def shared_noise(
    starts: Array,
    position: Array,
    residual: Array,
    marker: Array,
    factor: Array,
    bounds: Array,
    roots: Array,
) -> tuple[Array, Array, Array]:
    """Sums over pairs of markers' results that were taken at the same time.

    `roots` (subject, marker, direction, direction) is C, with C'C a marker's posterior covariance
    from its own results. A result whose row of the factor is f has w = Cf, the gain g = C'w, the
    leverage w'w, and e for its residual from the fitted curve. Returns the lower triangles of:
    the sums of g g' (score, score); of e e (marker, marker); and the information about the
    correlation of the noise.
    """
    count, (nodes, widest), size = len(bounds) - 1, factor.shape[1:], bounds[-1]
    owner, node = np.repeat(np.arange(len(starts) - 1), np.diff(starts)), position.astype(int)
    flat, cell = factor.reshape(-1, widest), nodes * marker.astype(int) + node
    left, series = flat.take(cell, axis=0), owner * count + marker
    f = left + (position - node)[:, None] * (flat.take(cell + 1, axis=0) - left)
    roots = roots.reshape(-1, widest, widest).take(series, axis=0)
    w = np.einsum("jpq,jq->jp", roots, f)
    totals = np.column_stack([np.bincount(series, column * residual) for column in w.T])
    errors = residual - np.einsum("jp,jp->j", w, totals[series])
    results = w, np.einsum("jpq,jp->jq", roots, w), errors, np.einsum("jp,jp->j", w, w)
    sums = np.zeros((size, size)), np.zeros((count, count)), np.zeros((count, count))
    work = np.zeros(size * size), np.zeros(count, np.int64)
    _add_simultaneous_pairs(starts, position, marker, bounds, results, sums, work)
    return sums


@kernel
def _add_simultaneous_pairs(
    starts: Array,
    position: Array,
    marker: Array,
    bounds: Array,
    results: tuple[Array, Array, Array, Array],
    sums: tuple[Array, Array, Array],
    work: tuple[Array, Array],
) -> None:
    """Add each pair of a subject's simultaneous results to the `sums` of `shared_noise`."""
    w, g, e, h = results  # As in `shared_noise`, with h for the leverage.
    gains, products, information = sums
    subject_sums, seen = work  # One subject's sums of w w' so far, and its results at one time.
    for i in range(len(starts) - 1):
        j, is_clear = starts[i], False
        while j < starts[i + 1]:
            n_seen, now = 0, position[j]
            while j < starts[i + 1] and position[j] == now:
                repeated = False  # Of a marker's results at one time, the first stands for all.
                for m in range(n_seen):
                    repeated |= marker[seen[m]] == marker[j]
                if not repeated:
                    seen[n_seen], n_seen = j, n_seen + 1
                j += 1
            if n_seen > 1 and not is_clear:
                for m in range(len(subject_sums)):
                    subject_sums[m] = 0.0
                is_clear = True
            for pair in range(n_seen * n_seen):
                x, y = seen[pair // n_seen], seen[pair % n_seen]
                k, m = marker[x], marker[y]
                if k > m:
                    products[k, m] += e[x] * e[y]
                    added = 1 - h[x] - h[y]
                    for p in range(bounds[k + 1] - bounds[k]):
                        row, gain, weight = np.uint64(bounds[k] + p), g[x, p], w[x, p]
                        for q in range(bounds[m + 1] - bounds[m]):
                            column = np.uint64(bounds[m] + q)
                            gains[row, column] += gain * g[y, q]
                            cell, step = row * np.uint64(len(gains)) + column, weight * w[y, q]
                            added += step * (2 * subject_sums[cell] + step)
                            subject_sums[cell] += step
                    information[k, m] += added
