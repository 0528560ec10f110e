"""Best linear unbiased prediction (BLUP) and the Gaussian likelihood, for one marker's curves.

A curve is `factor @ scores`, with standard normal scores. With F the factor at a subject's times,
the residuals r of its visits have covariance S = FF' + noise I. A subject with few visits
factorises S. The others factorise M = F'F + noise I, so that no cost is quadratic in the visits.
By the Woodbury identity, for a subject with n visits and a factor with k columns:

    F'S^-1 r = M^-1 F'r                 r'S^-1 r = (r'r - r'F M^-1 F'r) / noise
    F'S^-1 F = I - noise M^-1           log|S| = n log(noise) + log|M| - k log(noise)
"""

import numpy as np

from pleass_dask.kernels.fallback import llvm_or_plain
from pleass_dask.kernels.jit import Array, helper, kernel

ALWAYS_FEW = 6
"""Up to this many visits, S is factorised even where M is smaller, because S is quicker to fill."""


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
    """Each subject's products a'S^-1 b, for pairs of columns a and b at its visits.

    The columns are those of `targets`, and last the residuals r. So the pair (p, last) is the BLUP
    of `scores @ loadings[:, p]`, and (p, p) is the variance that this prediction explains.

    Args:
        starts: Where each subject's visits begin, and where the last one's end.
        position: Each visit's time, in grid steps.
        residual: Each visit's value, less its mean.
        covariance: (node, node), `factor @ factor.T`.
        factor: (node, score).
        noise: The variance of the measurement error.
        loadings: (score, column), the combinations of the scores to predict.
        targets: (node, column), `factor @ loadings`.
        pairs: (pair, 2), the numbers of a and b. The residuals may only be second in a pair.

    Returns:
        The products as (pair, subject); the deviance, which is the sum over the subjects of
        log|S| + r'S^-1 r; and the sum of r'S^-1 r alone.
    """
    arguments = starts, position, residual, covariance, factor, noise, loadings, targets, pairs
    return llvm_or_plain("llvm_solves", _solve_plainly, *arguments)


@helper
def row_product(matrix: Array, a: int, b: int, length: int) -> float:
    """The inner product of the first `length` entries of two rows."""
    total = 0.0
    for m in range(length):
        total += matrix[np.uint64(a), m] * matrix[np.uint64(b), m]
    return total


@helper
def cholesky(matrix: Array, size: int, n_rows: int, least_pivot: float) -> None:
    """Turn the lower triangle of a square A into L, with LL' = A, and each later row b into L^-1 b.

    The diagonal gets its reciprocals. Rounding takes no squared pivot below `least_pivot`.
    """
    for k in range(size):
        pivot = max(matrix[k, k] - row_product(matrix, k, k, k), least_pivot)
        matrix[k, k] = reciprocal = 1.0 / np.sqrt(pivot)
        for row in range(k + 1, n_rows):
            j = np.uint64(row)
            matrix[j, k] = (matrix[j, k] - row_product(matrix, row, k, k)) * reciprocal


@helper
def fill_precision(
    matrix: Array,
    vector: Array,
    factor: Array,
    position: Array,
    residual: Array,
    start: int,
    stop: int,
    noise: float,
) -> float:
    """Put the lower triangle of F'F + noise I in `matrix`, and F'r in `vector`. Returns r'r.

    The visits are `start:stop`. Those that follow each other in one cell of the grid are summed
    first, so that the cell costs one update of the matrix.
    """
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
def _fill_covariance(
    matrix: Array, position: Array, residual: Array, covariance: Array, targets: Array, noise: float
) -> None:
    """Fill the lower triangle of one subject's S. Below it go the targets at its visits, then r."""
    size, last, one = len(position), targets.shape[1], np.uint64(1)
    for j in range(size):
        g = np.uint64(position[j])
        f = position[j] - g
        for p in range(last):
            matrix[np.uint64(size + p), j] = (1 - f) * targets[g, p] + f * targets[g + one, p]
        matrix[np.uint64(size + last), j] = residual[j]
        for k in range(j + 1):
            h = np.uint64(position[k])
            e = position[k] - h
            near = (1 - e) * covariance[g, h] + e * covariance[g, h + one]
            far = (1 - e) * covariance[g + one, h] + e * covariance[g + one, h + one]
            matrix[j, k] = (1 - f) * near + f * far
        matrix[j, j] += noise


@kernel
def _solve_plainly(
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
    """`solve_subjects` in plain loops, one subject at a time."""
    rank, last = loadings.shape
    most = max(rank, ALWAYS_FEW)
    # The square is S or M. The right-hand sides are the rows below it.
    matrix, products = np.empty((most + last + 1, most)), np.empty((len(pairs), len(starts) - 1))
    prior = np.zeros(len(pairs))
    for pair in range(len(pairs)):
        if pairs[pair, 1] < last:
            for j in range(rank):
                prior[pair] += loadings[j, pairs[pair, 0]] * loadings[j, pairs[pair, 1]]
    log_determinant, distances, ratio = len(residual) * np.log(noise), 0.0, 1.0
    for i in range(len(starts) - 1):
        start, stop = starts[i], starts[i + 1]
        few = stop - start <= most
        size, squares = stop - start if few else rank, 0.0
        if few:
            times, values = position[start:stop], residual[start:stop]
            _fill_covariance(matrix, times, values, covariance, targets, noise)
        else:
            side = matrix[size + last]
            squares = fill_precision(matrix, side, factor, position, residual, start, stop, noise)
            for p in range(last):
                for j in range(rank):
                    matrix[np.uint64(size + p), j] = loadings[j, p]
        cholesky(matrix, size, size + last + 1, noise)

        for j in range(size):  # A logarithm is slow, so it waits until the product is tiny.
            ratio *= noise * matrix[j, j] ** 2
            if ratio < 1e-200:
                log_determinant, ratio = log_determinant - np.log(ratio), 1.0
        norm = row_product(matrix, size + last, size + last, size)
        distances += norm if few else (squares - norm) / noise
        for pair in range(len(pairs)):
            a, b = pairs[pair, 0], pairs[pair, 1]
            product = row_product(matrix, size + a, size + b, size)
            products[pair, i] = product if few or b == last else prior[pair] - noise * product
    return products, log_determinant - np.log(ratio) + distances, distances
