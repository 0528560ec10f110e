"""Cubic splines on the grid, and the coordinates of symmetric matrices of their coefficients."""

from functools import cache, cached_property

import numpy as np

from pleass_dask.core.process import trapezoid_weights
from pleass_dask.errors import InputError
from pleass_dask.kernels.jit import Array


def b_splines(grid_size: int, n_basis: int, margin: float = 0.0) -> Array:
    """(node, function): cubic B-splines, with equally spaced knots from -margin to 1 + margin."""
    if n_basis > grid_size:
        raise InputError(f"{n_basis} basis functions need a grid_size of at least {n_basis}.")
    steps = (np.linspace(0, 1, grid_size) + margin) / (1 + 2 * margin) * (n_basis - 3)
    distance = np.abs(steps[:, None] - np.arange(-1, n_basis - 1))  # From each one's peak.
    basis: Array = (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
    return basis


@cache
def orthonormal_splines(grid_size: int, n_basis: int) -> Array:
    """The same space as `b_splines`, orthonormal under the trapezoid rule."""
    root = np.sqrt(trapezoid_weights(grid_size))[:, None]
    basis: Array = np.linalg.qr(root * b_splines(grid_size, n_basis))[0] / root
    basis.setflags(write=False)
    return basis


class Triangle:
    """A symmetric matrix's free entries: those on and below the diagonal."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.row, self.column = np.tril_indices(size)
        self.copies = np.where(self.row == self.column, 1.0, 2.0)
        self.slot = np.empty((size, size), int)
        self.slot[self.row, self.column] = self.slot.T[self.row, self.column] = range(len(self.row))

    @cached_property
    def _quadratic(self) -> tuple[Array, Array, Array]:
        """The tables of `quadratic`, which grow as the fourth power of the size."""
        a, b, c, d = self.row[:, None], self.column[:, None], self.row, self.column
        count = len(self.row)
        straight = self.slot[a, c] * count + self.slot[b, d]
        crossed = self.slot[a, d] * count + self.slot[b, c]
        return straight, crossed, np.outer(self.copies, self.copies) / 4

    def pack(self, matrix: Array) -> Array:
        """The free entries of one or many matrices."""
        return matrix[..., self.row, self.column]

    def unpack(self, entries: Array) -> Array:
        """The matrices with these free entries."""
        return entries[..., self.slot]

    def linear(self, matrix: Array) -> Array:
        """The coefficients of trace(matrix X) on the free entries of X."""
        result: Array = self.pack(matrix) * self.copies
        return result

    def quadratic(self, outer: Array) -> Array:
        """The matrix of the form trace(A X B X), from the outer product of packed A and B.

        It is linear in `outer`, so a sum of outer products gives the sum of the forms.
        """
        flat, (straight, crossed, scale) = (outer + outer.T).ravel(), self._quadratic
        result: Array = (flat.take(straight) + flat.take(crossed)) * scale
        return result


@cache
def triangle(size: int) -> Triangle:
    """The shared `Triangle` of a size."""
    return Triangle(size)
