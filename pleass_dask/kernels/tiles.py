"""Matrix products and Cholesky's method for kernels, a tile at a time, in hand-written LLVM.

A subject's matrices are too small for LAPACK to pay, and too large for plain loops. A tile's sums
stay in the vector registers. Matrices are contiguous, of floats, and have room for whole tiles: an
operation runs past the rows and columns that matter, and what it leaves there is never used.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pleass_dask.kernels.jit import Array, helper

SHORT, LONG = 4, 8
"""The sides of a tile."""
_LANE, _FLAGS = ir.IntType(32), ("contract",)


class _Corner:
    """The code that reaches a matrix's entries, counted from some row and column."""

    def __init__(self, context: Any, builder: Any, kinds: Any, values: Any, width: int) -> None:
        matrix = context.make_array(kinds[0])(context, builder, values[0])
        row, column = (
            context.cast(builder, index, kind, types.intp)
            for index, kind in zip(values[1:3], kinds[1:3], strict=True)
        )
        self._builder, self._stride = builder, builder.extract_value(matrix.shape, 1)
        self._first = builder.gep(
            matrix.data, [builder.add(builder.mul(row, self._stride), column)]
        )
        self.vector = ir.VectorType(ir.DoubleType(), width)

    def at(self, row: Any, column: int = 0) -> Any:
        """An entry's address."""
        code, whole = self._builder, self._stride.type
        rows = code.mul(whole(row) if isinstance(row, int) else row, self._stride)
        return code.gep(self._first, [code.add(rows, whole(column))])

    def _row(self, row: Any) -> Any:
        return self._builder.bitcast(self.at(row), self.vector.as_pointer())

    def load(self, row: Any) -> Any:
        """A row of a tile."""
        return self._builder.load(self._row(row), align=8)

    def store(self, row: int, value: Any) -> None:
        """Write a row of a tile."""
        self._builder.store(value, self._row(row), align=8)

    def times(self, row: Any, column: int, vector: Any) -> Any:
        """One entry times a vector."""
        code, blank = self._builder, self.vector(ir.Undefined)
        first = code.insert_element(blank, code.load(self.at(row, column)), _LANE(0))
        all_first = ir.VectorType(_LANE, self.vector.count)(None)
        return code.fmul(code.shuffle_vector(first, blank, all_first), vector, flags=_FLAGS)


def _product(height: int, width: int, subtracts: bool) -> Callable[..., None]:
    """Set a tile of C to A'B, or subtract that from it, over `count` rows of A and B.

    Each matrix is followed by the row and the column at which it starts.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        c, a, b = (
            _Corner(context, builder, signature.args[k:], values[k:], width) for k in (0, 3, 6)
        )
        starts = [c.load(row) if subtracts else c.vector(None) for row in range(height)]
        sums = [cgutils.alloca_once_value(builder, start) for start in starts]
        combine = builder.fsub if subtracts else builder.fadd
        count = context.cast(builder, values[9], signature.args[9], types.intp)
        with cgutils.for_range(builder, count) as loop:
            right = b.load(loop.index)
            for row, total in enumerate(sums):
                term = a.times(loop.index, row, right)
                builder.store(combine(builder.load(total), term, flags=_FLAGS), total)
        for row, total in enumerate(sums):
            c.store(row, builder.load(total))

    def typed(
        _: Any, c: Any, ci: Any, cj: Any, a: Any, ai: Any, aj: Any, b: Any, bi: Any, bj: Any, n: Any
    ) -> Any:
        return types.void(c, ci, cj, a, ai, aj, b, bi, bj, n), generate

    return cast(Callable[..., None], intrinsic(typed))


def _substitute(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Forward-solve a square tile by the factor on the diagonal in its rows."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        tile = _Corner(context, builder, signature.args, values, SHORT)
        factor = _Corner(context, builder, (matrix, row, row), (*values[:2], values[1]), SHORT)
        solved: list[Any] = []
        for r in range(SHORT):
            entries = tile.load(r)
            for m, earlier in enumerate(solved):
                entries = builder.fsub(entries, factor.times(m, r, earlier), flags=_FLAGS)
            solved.append(factor.times(r, r, entries))
        for r, entries in enumerate(solved):
            tile.store(r, entries)

    return types.void(matrix, row, column), generate


def _factorise_corner(_: Any, matrix: Any, row: Any) -> Any:
    """Cholesky's method on a square tile of the diagonal, with reciprocals on that diagonal."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        tile = _Corner(context, builder, (matrix, row, row), (*values, values[1]), 1)
        number = ir.DoubleType()
        root = builder.module.declare_intrinsic("llvm.sqrt", [number])
        upper = [(r, c) for r in range(SHORT) for c in range(r, SHORT)]
        left = {place: builder.load(tile.at(*place)) for place in upper}
        for m in range(SHORT):
            # Each pivot waits for the last, so the slow square roots stay out of that chain.
            inverse = builder.fdiv(number(1), left[m, m])
            for r, c in (place for place in upper if place[0] > m):
                term = builder.fmul(builder.fmul(left[m, r], left[m, c]), inverse, flags=_FLAGS)
                left[r, c] = builder.fsub(left[r, c], term, flags=_FLAGS)
            reciprocal = builder.call(root, [inverse])
            builder.store(reciprocal, tile.at(m, m))
            for c in range(m + 1, SHORT):
                builder.store(builder.fmul(left[m, c], reciprocal), tile.at(m, c))

    return types.void(matrix, row), generate


multiply_row = _product(1, LONG, subtracts=False)
multiply_wide = _product(SHORT, LONG, subtracts=False)
multiply_tall = _product(LONG, SHORT, subtracts=False)
_subtract_wide = _product(SHORT, LONG, subtracts=True)
_solve_tile = intrinsic(_substitute)
_factorise_tile = intrinsic(_factorise_corner)


@helper
def factorise(a: Array, size: int, columns: int) -> None:
    """Turn the upper triangle of a positive definite matrix into U, with U'U the matrix.

    The diagonal gets its reciprocals. The `columns` past the square are forward-solved.
    """
    for j in range(0, size, SHORT):
        for c in range(j & -LONG, columns, LONG):
            _subtract_wide(a, j, c, a, 0, j, a, 0, c, j)
        _factorise_tile(a, j)
        for c in range(j + SHORT, columns, SHORT):
            _solve_tile(a, j, c)


@helper
def solve_back(a: Array, size: int, solution: Array) -> None:
    """Finish the solve of the first column past a factorised square, into a one-column matrix."""
    for j in range(size):
        solution[j, 0] = a[j, np.uint64(size)]
    for j in range(size - 1, -1, -1):
        column = np.uint64(j)
        solution[column, 0] = solved = solution[column, 0] * a[column, column]
        for m in range(j):
            solution[m, 0] -= solved * a[m, column]


def padded(matrix: Array) -> Array:
    """A copy of a matrix, with zeros past its rows and columns to make room for whole tiles."""
    copy = with_room(*matrix.shape)
    copy[: len(matrix), : matrix.shape[1]] = matrix
    return copy


def with_room(rows: int, columns: int) -> Array:
    """A matrix of zeros with room for whole tiles.

    Its rows start on cache lines, an odd number of lines apart, so that the entries of a column do
    not evict each other from the cache.
    """
    rows, columns = rows + LONG, ((columns + 2 * LONG - 1) // LONG | 1) * LONG
    flat = np.zeros(rows * columns + LONG)
    skip = -(flat.ctypes.data // flat.itemsize) % LONG
    return flat[skip : skip + rows * columns].reshape(rows, columns)
