"""Per-subject Gaussian algebra: best linear prediction, and the likelihood's derivatives.

A curve is `factor @ scores`, with standard scores, and `covariance` is `factor @ factor.T`. With F
the factor at a subject's times, the visits have covariance S = FF' + noise I. Subjects with few
visits factorise S. The rest factorise F'F + noise I (Woodbury), so no cost is quadratic in visits.
"""

import numpy as np

from pleass_dask.kernels.jit import Array, helper, kernel

_ALWAYS_FEW = 6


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
def _fill_visits(
    matrix: Array, covariance: Array, position: Array, start: int, size: int, noise: float
) -> None:
    one = np.uint64(1)
    for j in range(size):
        s = position[np.uint64(start + j)]
        g = np.uint64(s)
        f = s - g
        for k in range(j + 1):
            t = position[np.uint64(start + k)]
            h = np.uint64(t)
            e = t - h
            near = covariance[g, h] + e * (covariance[g, h + one] - covariance[g, h])
            far = covariance[g + one, h]
            far += e * (covariance[g + one, h + one] - far)
            matrix[j, k] = near + f * (far - near)
        matrix[j, j] += noise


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
def _cholesky(matrix: Array, vector: Array, size: int, noise: float) -> tuple[float, float]:
    """Factorise in place, with reciprocals on the diagonal, and forward-solve for `vector`.

    Returns the solution's squared norm, and the log determinant of `matrix / noise`.
    """
    norm, logarithm, product = 0.0, 0.0, 1.0
    for j in range(size):
        pivot, solved = matrix[j, j], vector[j]
        for k in range(j):
            entry = matrix[j, k]
            for m in range(k):
                entry -= matrix[j, m] * matrix[k, m]
            entry *= matrix[k, k]
            matrix[j, k] = entry
            pivot -= entry * entry
            solved -= entry * vector[k]
        pivot = max(pivot, noise)  # True in exact arithmetic.
        matrix[j, j] = 1.0 / np.sqrt(pivot)
        vector[j] = solved * matrix[j, j]
        norm += vector[j] * vector[j]
        product *= pivot / noise
        if product > 1e200:
            logarithm, product = logarithm + np.log(product), 1.0
    return norm, logarithm + np.log(product)


@helper
def _factorise(
    matrix: Array,
    vector: Array,
    position: Array,
    residual: Array,
    start: int,
    stop: int,
    covariance: Array,
    factor: Array,
    noise: float,
) -> tuple[bool, int, float, float]:
    """Factorise the smaller form. Returns (is it S?, its size, r'S^-1 r, log det of S / noise)."""
    few = stop - start <= len(vector)
    size = stop - start if few else factor.shape[1]
    squares = 0.0
    if few:
        _fill_visits(matrix, covariance, position, start, size, noise)
        for j in range(size):
            vector[j] = residual[start + j]
    else:
        squares = _fill_scores(matrix, vector, factor, position, residual, start, stop, noise)
    norm, log_determinant = _cholesky(matrix, vector, size, noise)
    return few, size, norm if few else (squares - norm) / noise, log_determinant


@helper
def _whiten(
    out: Array,
    matrix: Array,
    few: bool,
    size: int,
    position: Array,
    start: int,
    on_grid: Array,
    on_scores: Array,
) -> None:
    """Forward-solve for the columns of `on_grid` at the visits, or else those of `on_scores`."""
    width = out.shape[1]
    for j in range(size):
        if few:
            g = np.uint64(position[start + j])
            h = g + np.uint64(1)
            f = position[start + j] - g
            for p in range(width):
                out[j, p] = on_grid[g, p] + f * (on_grid[h, p] - on_grid[g, p])
        else:
            for p in range(width):
                out[j, p] = on_scores[j, p]
        for k in range(j):
            entry = matrix[j, k]
            for p in range(width):
                out[j, p] -= entry * out[k, p]
        entry = matrix[j, j]
        for p in range(width):
            out[j, p] *= entry


@kernel
def best_linear_prediction(
    starts: Array,
    position: Array,
    residual: Array,
    covariance: Array,
    factor: Array,
    noise: float,
    loadings: Array,
    targets: Array,
) -> tuple[Array, Array, float]:
    """Predict `scores @ loadings` for each subject; `targets` is `factor @ loadings`.

    Returns the predictions, their error variances, and the visits' Gaussian deviance.
    """
    n, width = len(starts) - 1, loadings.shape[1]
    most = max(factor.shape[1], _ALWAYS_FEW)
    matrix, vector, solved = np.empty((most, most)), np.empty(most), np.empty((most, width))
    estimate, variance, prior = np.empty((n, width)), np.empty((n, width)), np.zeros(width)
    for a in range(len(loadings)):
        for p in range(width):
            prior[p] += loadings[a, p] ** 2
    deviance = len(residual) * np.log(noise)
    for i in range(n):
        start = starts[i]
        few, size, distance, log_determinant = _factorise(
            matrix, vector, position, residual, start, starts[i + 1], covariance, factor, noise
        )
        deviance += distance + log_determinant
        _whiten(solved, matrix, few, size, position, start, targets, loadings)
        for p in range(width):
            total = squares = 0.0
            for j in range(size):
                total += solved[j, p] * vector[j]
                squares += solved[j, p] * solved[j, p]
            estimate[i, p] = total
            variance[i, p] = max(prior[p] - squares, 0.0) if few else noise * squares
    return estimate, variance, deviance


@kernel
def likelihood_terms(
    starts: Array,
    position: Array,
    residual: Array,
    scalars: Array,
    covariance: Array,
    factor: Array,
    noise: float,
    identity: Array,
    keep: bool,
) -> tuple[Array, Array, float, float, Array]:
    """With M = F'S^-1 F and u = F'S^-1 r, sum what a scoring step needs.

    Returns each subject's u; the sums of M times each product of two scalars (lower triangle);
    the deviance; the sum of r'S^-1 r; and, if `keep`, each subject's M.
    """
    n, rank, width = len(starts) - 1, factor.shape[1], scalars.shape[1]
    most = max(rank, _ALWAYS_FEW)
    matrix, vector, solved = np.empty((most, most)), np.empty(most), np.empty((most, rank))
    scores = np.zeros((n, rank))
    weighted = np.zeros((width, width, rank * rank))
    each = np.empty((n if keep else 1, rank * rank))
    deviance, distances = len(residual) * np.log(noise), 0.0
    for i in range(n):
        start = starts[i]
        few, size, distance, log_determinant = _factorise(
            matrix, vector, position, residual, start, starts[i + 1], covariance, factor, noise
        )
        deviance += distance + log_determinant
        distances += distance
        _whiten(solved, matrix, few, size, position, start, factor, identity)
        slot, sign = i if keep else 0, 1.0 if few else -noise
        for c in range(rank * rank):
            each[slot, c] = 0.0
        for j in range(size):
            for a in range(rank):
                scores[i, a] += solved[j, a] * vector[j]
                entry = sign * solved[j, a]
                for b in range(rank):
                    each[slot, np.uint64(a * rank + b)] += entry * solved[j, b]
        if not few:
            for a in range(rank):
                each[slot, a * rank + a] += 1.0
        for a in range(width):
            for b in range(a + 1):
                product = scalars[i, a] * scalars[i, b]
                for c in range(rank * rank):
                    weighted[a, b, c] += product * each[slot, c]
    return scores, weighted, deviance, distances, each
