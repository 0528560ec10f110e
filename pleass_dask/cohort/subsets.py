"""Select subjects together with their visits."""

import uuid
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from pleass_dask.cohort import partitions, schema
from pleass_dask.core.batch import visit_rows
from pleass_dask.errors import InputError
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime import graphs
from pleass_dask.runtime.graphs import Block


def subset(cohort: xr.Dataset, which: Any) -> xr.Dataset:
    """The subjects that a mask, positions or a slice picks, in that order."""
    schema.check_layout(cohort)
    size = cohort.sizes["subject"]
    which = which.data if isinstance(which, xr.DataArray) else which
    if isinstance(which, slice):
        which = np.arange(*which.indices(size))
    lazy_mask = isinstance(which, da.Array) and which.dtype == bool
    which = which if lazy_mask else np.atleast_1d(np.asarray(which))
    if which.dtype == bool:
        if which.shape != (size,):
            raise InputError(f"The mask has the shape {which.shape}, for {size:,} subjects.")
        return (
            _mask(cohort, which) if schema.is_lazy(cohort) else _take(cohort, np.flatnonzero(which))
        )
    if which.ndim != 1 or (which.size and which.dtype.kind not in "iu"):
        raise InputError(
            "subset takes a mask, positions or a slice. To pick by id, pass "
            "cohort.subject.isin(ids)."
        )
    if which.size and not -size <= int(which.min()) <= int(which.max()) < size:
        raise InputError(f"A position is out of range for a cohort of {size:,} subjects.")
    rows = which.astype(np.int64) % max(size, 1)
    if not schema.is_lazy(cohort):
        return _take(cohort, rows)
    unique, order = np.unique(rows, return_inverse=True)
    chunks = partitions.aligned_chunks(cohort)["subject"]
    mask = graphs.lazy_array(f"mask-{uuid.uuid4().hex}", partial(_among, unique), chunks, bool)
    part = _mask(cohort, mask)
    return part if np.array_equal(unique, rows) else partitions.partition(_take(part, order))


def _among(rows: Array, start: int, stop: int) -> Array:
    """A mask over the positions from `start` up to `stop`, true at the sorted `rows`."""
    mask = np.zeros(stop - start, bool)
    mask[rows[np.searchsorted(rows, start) : np.searchsorted(rows, stop)] - start] = True
    return mask


def _take(cohort: xr.Dataset, rows: Array) -> xr.Dataset:
    """The subjects at the positions `rows`, by indexing."""
    rowsize = cohort["rowsize"].to_numpy().astype(np.int64)
    schema.check_row_sizes(rowsize, cohort.sizes["obs"])
    if schema.ROW_NUMBER in cohort.variables:
        schema.check_order(cohort[schema.ROW_NUMBER].to_numpy(), np.arange(len(rowsize)))
    part = cohort.isel(subject=rows, obs=visit_rows(rowsize, rows))
    # Not `renumber`: indexing a lazy cohort leaves chunks that are not aligned.
    return part.assign_coords({schema.ROW_NUMBER: ("subject", np.arange(len(rows)))})


def _kept(block: Block) -> tuple[tuple[int, int]]:
    """How many subjects and visits a block keeps. Its mask is under the key `subject`."""
    return ((int(block["subject"].sum()), int(block["rowsize"][block["subject"]].sum())),)


def _select(data: Array, keep: Array, repeats: Array | None, axis: int) -> Array:
    return data.compress(keep if repeats is None else np.repeat(keep, repeats), axis=axis)


def _mask(cohort: xr.Dataset, mask: Any) -> xr.Dataset:
    """The subjects that a mask keeps, filtered lazily within each partition."""
    arrays = partitions.block_arrays(cohort, [])
    old = {"subject": arrays["rowsize"].chunks[0], "obs": arrays["time"].chunks[0]}
    keep = partitions.rechunked(xr.Variable("subject", mask), old).data
    counts = graphs.reduce_partitions(
        "subset", partitions.Checked(_kept), arrays | {"subject": keep}
    )
    new = dict(zip(old, zip(*counts, strict=True), strict=True))
    filled = [i for i, size in enumerate(new["subject"]) if size] or [0]

    def select(variable: xr.Variable) -> xr.Variable:
        dim = next((str(dim) for dim in variable.dims if dim in old), None)
        if dim is None:
            return variable
        axis, index = variable.dims.index(dim), tuple(variable.dims)
        repeats = (arrays["rowsize"], (dim,)) if dim == "obs" else (None, None)
        data = partitions.rechunked(variable, old).data
        inputs = data, index, keep, (dim,), *repeats, axis, None
        options = {"align_arrays": False, "adjust_chunks": {dim: new[dim]}, "dtype": data.dtype}
        meta = np.empty((0,) * data.ndim, data.dtype)
        data = da.blockwise(_select, index, *inputs, **options, meta=meta)
        if len(filled) < len(counts):
            data = data.blocks[(slice(None),) * axis + (filled,)]
        return xr.Variable(variable.dims, data, variable.attrs)

    return schema.renumber(partitions.rebuild(cohort, select))
