"""Build a lazy cohort from pieces of whole subjects that tasks produce."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pyarrow as pa
import xarray as xr
from dask.base import tokenize

from pleass_dask.cohort import schema, scratch
from pleass_dask.cohort.clock import Clock
from pleass_dask.errors import InputError
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.graphs import Block, task


def _by_dimension(roles: schema.Roles, make: Callable[..., Block], *inputs: Any) -> Iterator[Any]:
    piece = make(*inputs)
    names = piece.pop(schema.MARKER_NAMES, None)
    for on_obs in (False, True):
        arrays = {n: a for n, a in piece.items() if (n in roles.per_visit) == on_obs}
        yield pa.table(
            {n: pa.array(a, pa.string() if a.dtype == object else None) for n, a in arrays.items()}
        )
    yield names


def _describe(table: pa.Table) -> tuple[int, pa.Schema]:
    return len(table), table.schema


def _column(name: str, table: pa.Table) -> Array:
    values: Array = table[name].to_numpy()
    return values


def from_pieces(
    make: Callable[..., Block], inputs: Sequence[Sequence[Any]], roles: schema.Roles, clock: Clock
) -> xr.Dataset:
    """Compute each piece once, as `make` of its inputs, and join them in order."""
    job = partial(partial, _by_dimension, roles, make)
    results = scratch.hold("sort", [task("gather", job, *own) for own in inputs], _describe)
    filled = [tables for tables, _ in results if tables[0].facts[0]]
    if not filled:
        raise InputError("The table has no rows.")
    arrays = {schema.MARKER_NAMES: results[0][1][0]}
    for tables in zip(*filled, strict=True):
        for field in tables[0].facts[1]:
            arrays[field.name] = _lazy_column(tables, field)
    return schema.assemble(arrays, roles, clock)


def _lazy_column(tables: Sequence[scratch.Held], field: pa.Field) -> Any:
    name = f"pleass-column-{tokenize(tables[0].table.key, field.name)}"
    read = partial(_column, field.name)
    graph: dict[Any, Any] = {}
    for index, held in enumerate(tables):
        graph |= {**held.table.dask, (name, index): (read, held.table.key)}
    chunks = (tuple(held.facts[0] for held in tables),)
    return da.Array(
        graph,
        name,
        chunks,
        meta=np.empty(0, _column(field.name, pa.schema([field]).empty_table()).dtype),
    )
