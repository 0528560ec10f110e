"""Inverses and quadratic forms of positive definite matrices.

Large ones are worked by matrix products, which are quick and release the GIL.
"""

import numpy as np
from scipy.linalg import lapack

from pleass_dask.kernels.jit import Array

_SMALL, _BLOCK, _FEW_ROWS = 128, 64, 16


def _blocks(size: int) -> list[slice]:
    """Consecutive slices of at most `_BLOCK` rows, of about equal length."""
    edges = np.linspace(0, size, 2 + size // _BLOCK, dtype=int).tolist()
    return list(map(slice, edges[:-1], edges[1:]))


def inverse_root(matrix: Array) -> Array:
    """W = L⁻¹, the inverse of the lower Cholesky factor L.

    A large matrix is taken a block at a time, which skips the zeros above both diagonals. Block
    column j of L follows from those before it, and then block row j of W from L W = I.

    >>> inverse_root(np.array([[4.0, 4.0], [4.0, 20.0]])).tolist()
    [[0.5, 0.0], [-0.25, 0.25]]
    """
    if len(matrix) <= _SMALL:
        root, failed = lapack.dpotrf(matrix, lower=True)
        if failed:
            raise np.linalg.LinAlgError("Matrix is not positive definite")
        return np.asarray(lapack.dtrtri(root, lower=True)[0] if len(root) else root)
    factor, found, blocks = np.empty(matrix.shape), np.zeros(matrix.shape), _blocks(len(matrix))
    for j, block in enumerate(blocks):
        start, stop = block.start, block.stop
        column = matrix[start:, block] - factor[start:, :start] @ factor[block, :start].T
        corner = found[block, block] = inverse_root(column[: stop - start])
        factor[stop:, block] = column[stop - start :] @ corner.T
        row = -corner @ factor[block, :start]
        for earlier in blocks[:j]:
            found[block, earlier] = row[:, earlier.start :] @ found[earlier.start : start, earlier]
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
    for block in _blocks(len(matrix)):
        upper = matrix[: block.stop, block].copy()
        upper[: block.start] *= 2
        found += np.einsum("ij,ij->i", rows[:, : block.stop] @ upper, rows[:, block])
    return found
