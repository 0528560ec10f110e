"""Build a lazy cohort from pieces that tasks produce, and sort a Dask table into such pieces."""

import operator
from collections.abc import Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import delayed

from pleass_dask.cohort import columns, schema
from pleass_dask.cohort.clock import Clock
from pleass_dask.cohort.ragged import IS_VISIT, Layout, to_ragged
from pleass_dask.cohort.scratch import Scratch
from pleass_dask.errors import InputError
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime import graphs, settings
from pleass_dask.runtime.graphs import Block

_IDS_SAMPLED = 500


def _describe(piece: Block) -> dict[str, tuple[int, Any]]:
    """Each array's length, and its type unless nothing in it is known."""
    blank = {n for n, a in piece.items() if a.dtype.kind == "f" and np.isnan(a).all()}
    return {n: (len(a), None if n in blank else a.dtype) for n, a in piece.items()}


def _column(piece: Block, name: str, dtype: Any) -> Array:
    array = piece[name]
    return columns.as_text(pd.Series(array)) if dtype.kind == "O" != array.dtype.kind else array


def from_pieces(tasks: Sequence[Any], roles: schema.Roles, clock: Clock) -> xr.Dataset:
    """Compute pieces of whole subjects once, and join them in order."""
    held, descriptions = Scratch().keep("sort", tasks, _describe)
    filled = [(piece, d) for piece, d in zip(held, descriptions, strict=True) if d["subject"][0]]
    if not filled:
        raise InputError("The table has no rows.")
    arrays = {}
    for name in filled[0][1]:
        dtypes = {d[name][1] for _, d in filled} - {None} or {np.dtype(float)}
        if len(dtypes) > 1:
            raise InputError(f"{name!r} holds numbers in some partitions and text in others.")
        dtype = dtypes.pop()
        parts = [
            da.from_delayed(delayed(_column)(piece, name, dtype), (d[name][0],), dtype)
            for piece, d in filled
        ]
        arrays[name] = da.concatenate(parts) if all(p.size for p in parts) else _join(parts)
    return schema.assemble(arrays, roles, clock)


def _join(parts: list[Any]) -> Any:
    """Concatenate, keeping the empty chunks that Dask would drop."""
    padded = [da.concatenate([part, da.zeros(1, dtype=part.dtype)]).rechunk(-1) for part in parts]
    chunks = (tuple(part.size for part in parts),)
    return da.concatenate(padded).map_blocks(operator.itemgetter(slice(-1)), chunks=chunks)


def _profile(frame: pd.DataFrame, layout: Layout) -> tuple[int, Array, Clock | None]:
    ids = columns.as_ids(frame[layout.roles.subject])
    sampled = (
        ids[np.random.default_rng(0).integers(len(ids), size=_IDS_SAMPLED)] if len(ids) else ids
    )
    return (
        len(ids),
        sampled,
        layout.clock(frame) if frame[layout.roles.time].notna().any() else None,
    )


def _label(subject: str, bounds: Array, frame: pd.DataFrame) -> Array:
    return np.searchsorted(bounds, columns.as_ids(frame[subject]), side="right").astype(np.int64)


def from_dask(table: Any, layout: Layout) -> xr.Dataset:
    """Sort a Dask DataFrame by subject, out of core."""
    table = table[layout.columns + [IS_VISIT] * (IS_VISIT in table.columns)]
    profiles = graphs.compute("scan", *[delayed(_profile)(p, layout) for p in table.to_delayed()])
    sizes, samples, clocks = zip(*([p for p in profiles if p[0]] or profiles), strict=True)
    if not sum(sizes):
        raise InputError("The table has no rows.")
    found = set(clocks) - {None} or {Clock()}
    if len(found) > 1 or len({sample.dtype == object for sample in samples}) > 1:
        raise InputError("The ids or the times are of different types in different partitions.")
    clock = found.pop()
    # Cut at quantiles of the ids, so that pieces are in order and of about one partition's size.
    ids, weights = np.concatenate(samples), np.repeat(sizes, _IDS_SAMPLED)
    order, count = np.argsort(ids), settings.partitions_for(sum(sizes))
    share = np.cumsum(weights[order]) / weights.sum()
    bounds = np.unique(ids[order][np.searchsorted(share, np.arange(1, count) / count)])
    pieces = Scratch().shuffle(
        table, partial(_label, layout.roles.subject, bounds), len(bounds) + 1
    )
    split = delayed(partial(to_ragged, layout=layout, clock=clock), name="pleass-split")
    return from_pieces([split(p) for p in pieces], layout.stored_roles, clock)
