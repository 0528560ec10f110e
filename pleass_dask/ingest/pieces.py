"""Build a lazy cohort from pieces of whole subjects that tasks produce."""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import dask.array as da
import pyarrow as pa
import xarray as xr
from dask.base import tokenize

from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import Clock
from pleass_dask.errors import InputError
from pleass_dask.ingest import follow_up, scratch
from pleass_dask.ingest.folders import Contents, Folder
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.graphs import Block, inline, opaque_array, task


def _packed(make: Callable[..., Block], *inputs: Any) -> Iterator[Any]:
    """A piece as one row of lists, since its arrays have two lengths; and the markers' names."""
    piece = make(*inputs)
    names = piece.pop(schema.MARKER_NAMES, None)
    arrays = {n: pa.array(a, pa.string() if a.dtype == object else None) for n, a in piece.items()}
    yield pa.table({n: pa.LargeListArray.from_arrays([0, len(a)], a) for n, a in arrays.items()})
    yield names


def _describe(piece: pa.Table) -> dict[str, tuple[int, pa.DataType]]:
    arrays = {name: piece[name][0].values for name in piece.column_names}
    return {name: (len(array), array.type) for name, array in arrays.items()}


def _column(piece: pa.Table, name: str) -> Array:
    values: Array = piece[name][0].values.to_numpy(zero_copy_only=False)
    return values


def from_pieces(
    make: Callable[..., Block], inputs: Sequence[Sequence[Any]], roles: schema.Roles, clock: Clock
) -> xr.Dataset:
    """Compute each piece once, as `make` of its inputs, and join them in order."""
    jobs = [inline(partial(_packed, make), *own) for own in inputs]
    results = scratch.hold("sort", jobs, _describe)
    filled = [piece for (piece,), _ in results if piece.facts["rowsize"][0]]
    if not filled:
        raise InputError("The table has no rows.")
    pieces = opaque_array("piece", [task("piece", operator.call, piece.table) for piece in filled])
    arrays = {schema.MARKER_NAMES: results[0][1][0]}
    for name, (_, kind) in filled[0].facts.items():
        if not all(name in piece.facts for piece in filled):
            continue
        arrays[name] = da.blockwise(
            _column,
            "i",
            *(pieces, "i", name, None),
            name=f"pleass-column-{tokenize(pieces.name, name)}",
            adjust_chunks={"i": tuple(piece.facts[name][0] for piece in filled)},
            meta=pa.array([], kind).to_numpy(zero_copy_only=False),
        )
    cohort = schema.assemble(follow_up.settled(arrays, roles), roles, clock)
    if isinstance(home := filled[0].home, Folder):
        home.lasting, cohort.encoding["pleass_contents"] = True, Contents(home)
    return cohort
