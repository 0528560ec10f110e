"""Linear binning of visits, and of pairs of visits within a subject, per fold."""

import numpy as np

from pleass_dask.kernels.jit import Array, helper, kernel

# Up to this many visits, listing the pairs beats the outer product of the binned curve.
_FEW_VISITS = 14


@kernel
def bin_visits(
    starts: Array,
    position: Array,
    value: Array,
    scalars: Array,
    fold: Array,
    n_folds: int,
    grid_size: int,
    per_subject: bool,
) -> tuple[Array, Array, Array]:
    """Sum what the mean, the variance and the cross-covariances need.

    A visit with value x lies a fraction f of the way through a cell of the grid. Linear binning
    gives 1 - f of it to the node on its left, and f to the node on its right. With `per_subject`,
    a subject's visits share a weight of 1.

    Returns:
        (fold, cell, 9): the sums of 1, f, f^2, f^3, x, xf, xf^2, x^2 and x^2 f.
        (fold, node, 2, scalar): the binned sums of each scalar v but the constant, and of xv.
        (fold, scalar, scalar): the Gram matrix of the subjects' scalars.
    """
    width = scalars.shape[1]
    powers = np.zeros((n_folds, grid_size - 1, 9))
    products = np.zeros((n_folds, grid_size, 2, width))
    gram = np.zeros((n_folds, width, width))
    for i in range(len(fold)):
        k = fold[i]
        for a in range(width):
            for b in range(width):
                gram[k, a, b] += scalars[i, a] * scalars[i, b]
        w = 1.0 / max(starts[i + 1] - starts[i], 1) if per_subject else 1.0
        for j in range(starts[i], starts[i + 1]):
            g = np.uint64(position[j])
            h = g + np.uint64(1)
            f, x = position[j] - g, value[j]
            right, wx = w * f, w * x
            powers[k, g, 0] += w
            powers[k, g, 1] += right
            powers[k, g, 2] += right * f
            powers[k, g, 3] += right * f * f
            powers[k, g, 4] += wx
            powers[k, g, 5] += wx * f
            powers[k, g, 6] += wx * f * f
            powers[k, g, 7] += wx * x
            powers[k, g, 8] += wx * x * f
            for a in range(1, width):  # The constant's sums are among the powers.
                v = scalars[i, a]
                products[k, g, 0, a] += (w - right) * v
                products[k, g, 1, a] += (w - right) * v * x
                products[k, h, 0, a] += right * v
                products[k, h, 1, a] += right * v * x
    return powers, products, gram


@helper
def _add_pair(pairs: Array, s: float, x: float, t: float, y: float, w: float) -> None:
    """Share w times 1, x, y and xy among the four nodes around the positions (s, t)."""
    g, h = np.uint64(s), np.uint64(t)
    f, e = s - g, t - h
    for a in range(2):
        wa = w * f if a else w - w * f
        for b in range(2):
            share = wa * e if b else wa - wa * e
            row, column = g + np.uint64(a), h + np.uint64(b)
            pairs[row, column, 0] += share
            pairs[row, column, 1] += share * x
            pairs[row, column, 2] += share * y
            pairs[row, column, 3] += share * x * y


@kernel
def bin_pairs(
    starts: Array, position: Array, value: Array, rows: Array, grid_size: int, per_subject: bool
) -> Array:
    """Bin 1, x and xy over ordered pairs of different visits (s, x), (t, y) of one subject.

    `rows` lists the subjects to use. With `per_subject`, a subject's pairs share a weight of 1.
    Returns the three sums as (3, node of s, node of t).
    """
    listed = np.zeros((grid_size, grid_size, 4))
    outer = np.zeros((3, grid_size, grid_size))
    count, total = np.empty(grid_size), np.empty(grid_size)
    for i in rows:
        start, stop = starts[i], starts[i + 1]
        visits = stop - start
        w = 1.0 / max(visits * (visits - 1), 1) if per_subject else 1.0
        if visits <= _FEW_VISITS:
            for j in range(start + 1, stop):
                for k in range(start, j):
                    _add_pair(listed, position[k], value[k], position[j], value[j], w)
            continue
        for g in range(grid_size):
            count[g] = total[g] = 0.0
        for j in range(start, stop):
            g = int(position[j])
            f, x = position[j] - g, value[j]
            count[g] += 1.0 - f
            count[g + 1] += f
            total[g] += x - x * f
            total[g + 1] += x * f
            # The outer product pairs each visit with itself too; listed pairs count twice.
            _add_pair(listed, position[j], x, position[j], x, -0.5 * w)
        for g in range(grid_size):
            c, x = w * count[g], w * total[g]
            if c > 0.0:
                for h in range(grid_size):
                    outer[0, g, h] += c * count[h]
                for h in range(grid_size):
                    outer[1, g, h] += x * count[h]
                for h in range(grid_size):
                    outer[2, g, h] += x * total[h]
    for g in range(grid_size):
        for h in range(grid_size):
            outer[0, g, h] += listed[g, h, 0] + listed[h, g, 0]
            outer[1, g, h] += listed[g, h, 1] + listed[h, g, 2]
            outer[2, g, h] += listed[g, h, 3] + listed[h, g, 3]
    return outer
