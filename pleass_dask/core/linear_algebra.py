"""Inverses and quadratic forms of positive definite matrices.

Large ones are worked by matrix products, which are quick and release the GIL.
"""

from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

from pleass_dask.kernels.jit import Array

_SMALL, _BLOCK, _FEW_ROWS = 128, 64, 16


def inverse_root(matrix: Array) -> Array:
    """The inverse of the lower Cholesky factor. A large matrix is taken by halves.

    >>> inverse_root(np.array([[4.0, 4.0], [4.0, 20.0]])).tolist()
    [[0.5, 0.0], [-0.25, 0.25]]
    """
    if len(matrix) <= _SMALL:
        root, failed = lapack.dpotrf(matrix, lower=True)
        if failed:
            raise np.linalg.LinAlgError("Matrix is not positive definite")
        return np.asarray(lapack.dtrtri(root, lower=True)[0] if len(root) else root)
    half, found = len(matrix) // 2, np.zeros(matrix.shape)
    first = found[:half, :half] = inverse_root(matrix[:half, :half])
    below = matrix[half:, :half] @ first.T
    second = found[half:, half:] = inverse_root(matrix[half:, half:] - below @ below.T)
    np.matmul(second, -below @ first, out=found[half:, :half])
    return found


def inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix.

    If rounding or an approximation has left it indefinite, its eigenvalues count by absolute
    value.
    """
    try:
        whiten = inverse_root(matrix)
    except np.linalg.LinAlgError:
        root_diagonal = np.sqrt(np.abs(np.diag(matrix)) + 1e-300)
        scale = np.outer(root_diagonal, root_diagonal)
        values, vectors = np.linalg.eigh(matrix / scale)
        return np.asarray((vectors / np.maximum(np.abs(values), 1e-10)) @ vectors.T / scale)
    return np.asarray(whiten.T @ whiten)


def quadratic_forms(rows: Array, matrix: Array) -> Array:
    """x'Mx for each row x. M is symmetric, so only its upper blocks are multiplied."""
    if len(rows) < _FEW_ROWS:  # Copying the blocks would take longer than the product.
        return np.asarray(np.einsum("ij,ij->i", rows @ matrix, rows))
    found = np.zeros(len(rows))
    edges = np.linspace(0, len(matrix), 2 + len(matrix) // _BLOCK, dtype=int)
    for start, stop in pairwise(edges):
        block = matrix[:stop, start:stop].copy()
        block[:start] *= 2
        found += np.einsum("ij,ij->i", rows[:, :stop] @ block, rows[:, start:stop])
    return found
