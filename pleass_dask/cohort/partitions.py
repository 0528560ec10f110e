"""Chunks that hold whole subjects, and the blocks that tasks receive."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

import dask.array as da
import numpy as np
import xarray as xr

from pleass_dask.cohort import schema
from pleass_dask.errors import require_count
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime import graphs, settings
from pleass_dask.runtime.graphs import Block

T = TypeVar("T")
Chunks = dict[str, tuple[int, ...]]

POSITION = "obs"
"""The key of the subjects' positions in a block. No variable can have this name."""
# With a column per marker, so many of a row's cells count as one row of a long table.
_COLUMNS_IN_A_ROW = 8


def _cuts_within(every: int, block: Block) -> tuple[Array]:
    """The numbers of subjects and observations between one block's successive cuts."""
    rowsize = block["rowsize"].astype(np.int64, copy=False)
    schema.check_row_sizes(rowsize)
    ends = np.column_stack([np.arange(1, len(rowsize) + 1), np.cumsum(rowsize)])
    # A cut falls after each subject that crosses a multiple of `every`, and after the last.
    crossing = np.diff(ends.sum(axis=1) // every, prepend=0) > 0
    crossing[-1:] = True
    return (np.diff(ends[crossing], axis=0, prepend=0),)


def find_cuts(cohort: xr.Dataset, every: int) -> Array:
    """Places between subjects at which a partition may end.

    Each row holds the number of subjects and of observations before one cut. The first row is zero
    and the last is the whole cohort. Cuts are about `every` subjects plus observations apart.
    """
    rowsize = cohort.variables["rowsize"]
    if rowsize.chunks:
        within = partial(_cuts_within, max(every, 1))
        steps = graphs.reduce_partitions("row-sizes", within, {"rowsize": rowsize.data})
    else:
        steps = _cuts_within(max(every, 1), {"rowsize": rowsize.to_numpy()})
    cuts: Array = np.cumsum(np.concatenate([np.zeros((1, 2), np.int64), *steps]), axis=0)
    schema.check_total(int(cuts[-1, 1]), cohort.sizes["obs"])
    return cuts


def choose_chunks(cuts: Array, count: int | None = None) -> Chunks:
    """Chunk sizes for `count` partitions of about equal work, cut only at the `cuts`."""
    work, last = cuts.sum(axis=1), len(cuts) - 1
    count = min(count or settings.partitions_for(int(work[-1])), last)
    if count == 0:
        return {"subject": (0,), "obs": (0,)}
    rank = np.arange(count + 1)
    nearest = np.interp(rank * (work[-1] / count), work, np.arange(last + 1)).round().astype(int)
    # Make the choices strictly increasing, so that no partition is empty.
    chosen = np.minimum(np.maximum.accumulate(nearest - rank), last - count) + rank
    subjects, observations = np.diff(cuts[chosen], axis=0).T.tolist()
    return {"subject": tuple(subjects), "obs": tuple(observations)}


def rechunked(variable: xr.Variable, chunks: Chunks) -> xr.Variable:
    """A variable in these chunks, along whichever of their dimensions it has."""
    wanted = tuple(chunks.get(str(dim), -1) for dim in variable.dims)
    if all(size == -1 for size in wanted):
        return variable
    if variable.chunks:
        data = variable.data.rechunk(wanted, method="tasks")
    else:
        data = da.from_array(variable.to_numpy(), wanted, name=False)
    return xr.Variable(variable.dims, data, variable.attrs)


def rebuild(cohort: xr.Dataset, change: Callable[[xr.Variable], xr.Variable]) -> xr.Dataset:
    """Change every variable, coordinates too, without loading lazy ones to index them."""
    variables = {name: change(variable) for name, variable in cohort.variables.items()}
    coords = {name: variables.pop(name) for name in cohort.coords}
    return xr.Dataset(variables, xr.Coordinates(coords, indexes={}), cohort.attrs)


def _balanced_chunks(cohort: xr.Dataset, count: int | None) -> Chunks:
    work = cohort.sizes["subject"] + cohort.sizes["obs"]
    columns = sum("obs" in variable.dims for variable in cohort.variables.values())
    count = count or settings.partitions_for(work * max(columns // _COLUMNS_IN_A_ROW, 1))
    return choose_chunks(find_cuts(cohort, work // (64 * count)), count)


def partition(cohort: xr.Dataset, count: int | None = None) -> xr.Dataset:
    """The cohort, lazy, in `count` partitions of whole subjects."""
    schema.check_layout(cohort)
    if count is not None:
        require_count("The number of partitions", count, 1)
    chunks = _balanced_chunks(cohort, count)
    return schema.mark_aligned(rebuild(cohort, partial(rechunked, chunks=chunks)))


def aligned_chunks(cohort: xr.Dataset) -> Chunks:
    """The cohort's partitions. Nothing is computed if this package chose its chunks."""
    schema.check_layout(cohort)
    if schema.is_aligned(cohort):
        return {"subject": cohort["rowsize"].data.chunks[0], "obs": cohort["time"].data.chunks[0]}
    return _balanced_chunks(cohort, None)


def block_arrays(cohort: xr.Dataset, names: Iterable[str]) -> dict[str, Any]:
    """The aligned Dask arrays whose blocks make up a partition, with the named variables."""
    chunks = aligned_chunks(cohort)
    wanted = ["rowsize", "time", *names, *({schema.ROW_NUMBER} & set(cohort.variables))]
    arrays = {name: rechunked(cohort[name].variable, chunks).data for name in wanted}
    return arrays | {POSITION: graphs.row_numbers(chunks["subject"])}


@dataclass(frozen=True)
class Checked(Generic[T]):
    """A task that first checks its block: the kernels trust row sizes blindly."""

    function: Callable[[Block], T]

    def __call__(self, block: Block) -> T:
        block["rowsize"] = block["rowsize"].astype(np.int64, copy=False)
        schema.check_row_sizes(block["rowsize"], len(block["time"]))
        if schema.ROW_NUMBER in block:
            schema.check_order(block.pop(schema.ROW_NUMBER), block[POSITION])
        return self.function(block)
