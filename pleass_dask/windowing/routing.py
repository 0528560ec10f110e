"""Bring each row of a table of moments to the partition that holds its subject.

A cohort's ids may be in any order. So each part of the table is sorted by a key of its ids, and
each partition looks its own subjects up in the parts, which stay in scratch files or on workers.
"""

import operator
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from pleass_dask.cohort.clock import Clock
from pleass_dask.cohort.schema import SPLITS
from pleass_dask.errors import DataWarning, InputError, listing
from pleass_dask.io.ingest import scratch
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime import graphs
from pleass_dask.runtime.graphs import Block, inline, opaque_array, task
from pleass_dask.text import as_text
from pleass_dask.windowing.landmark_times import MOMENT, Given, Table, offsets

_KEY, _ID, _POSITION = "\0key", "\0id", "\0subject"
_IDS_NAMED = 5


@dataclass(frozen=True)
class TableLayout:
    """The columns of a table of moments, and the clock that they are put on."""

    subject: str
    moment: str
    types: dict[str, pa.DataType]
    """The further columns: floats or strings."""
    clock: Clock
    given: Given
    holds_numbers: bool


def route(held: Sequence[scratch.Held], layout: TableLayout, cohort: xr.Dataset) -> Table:
    """Join the parts of a table of moments to a cohort's subjects.

    The rows come back in the order of the cohort's subjects, and then of time. A subject that the
    cohort lacks, or has twice, is refused, unless the cohort is only some splits of a data set.
    """
    ids = cohort["subject"].data
    id_type = pa.from_numpy_dtype(ids.dtype) if ids.dtype.kind in "iuf" else pa.string()
    jobs = [inline(partial(_keyed, layout, id_type), p.table) for p in held if p.facts.n_rows]
    parts = [part for (part,), _ in scratch.hold("moments", jobs, _key_range)]
    overlapping = _overlapping_parts(ids, parts)
    jobs = [
        inline(partial(_routed, layout), block, *(parts[k].table for k in part_numbers))
        for block, part_numbers in zip(ids.to_delayed(), overlapping, strict=True)
    ]
    results = scratch.hold("route", jobs, len)
    placed = np.zeros(len(parts), np.int64)
    for (_, (counts,)), part_numbers in zip(results, overlapping, strict=True):
        placed[part_numbers] += np.array(counts, np.int64)
    unplaced = np.array([part.facts.n_rows for part in parts], np.int64) - placed
    splits = cohort.attrs.get(SPLITS) if placed.any() else None
    for part, count in zip(parts, unplaced, strict=True):
        if count < 0 or (count and splits is None):
            _refuse_unmatched(part, ids)
    if unplaced.any():
        warnings.warn(
            f"The cohort holds only the split {listing(splits or ())}. So {unplaced.sum():,} rows "
            f"of the table of moments, which are of other subjects, are left out, and "
            f"{placed.sum():,} are used.",
            DataWarning,
            stacklevel=6,
        )

    routed = [part for (part,), _ in results]
    tables = opaque_array(
        "moments", [task("moments", operator.call, part.table) for part in routed]
    )
    sizes = tuple(part.facts for part in routed)

    def column(name: str, kind: pa.DataType) -> Any:
        meta = np.empty(0, object if kind == pa.string() else float)
        return da.map_blocks(_column, tables, name, chunks=(sizes,), meta=meta)

    counts = da.blockwise(
        _counts,
        "i",
        tables,
        "i",
        da.from_array(np.array(ids.chunks[0]), 1),
        "i",
        align_arrays=False,
        adjust_chunks={"i": ids.chunks[0]},
        meta=np.empty(0, np.int64),
    )
    columns = {name: column(name, kind) for name, kind in layout.types.items()}
    given = layout.given
    if layout.holds_numbers and parts:
        ends = [end for part in parts for end in part.facts.moments]
        given = replace(given, numbers=(min(ends), max(ends)))
    return Table(counts, column(MOMENT, pa.float64()), columns, given)


def _column(table: pa.Table, name: str) -> Array:
    return np.asarray(table[name].to_numpy())


def _counts(table: pa.Table, n_subjects: Array) -> Array:
    return np.bincount(_column(table, _POSITION), minlength=n_subjects[0])


def _comparable(ids: Array) -> Array:
    """A cohort's ids as a table holds them: numbers, or strings."""
    return ids if ids.dtype.kind in "iuf" else as_text(pd.Series(ids.astype(object)))


def _keys(ids: Array) -> Array:
    """The join keys: numeric ids as they are, and a hash of ids that are text."""
    return ids if ids.dtype.kind in "iuf" else pd.util.hash_array(ids)


def _unknown(ids: Any) -> InputError:
    return InputError(
        f"The table of moments has the subject {listing(ids, _IDS_NAMED)}, which the cohort does "
        "not. Remove those rows, or check that both spell their ids alike."
    )


def _as_type(ids: pa.ChunkedArray, id_type: pa.DataType) -> pa.ChunkedArray:
    try:
        is_float = pa.types.is_floating(ids.type) and id_type == pa.string()
        return (
            pa.chunked_array([as_text(ids.to_pandas())], id_type) if is_float else ids.cast(id_type)
        )
    except pa.ArrowInvalid:
        for item in ids.unique():  # It is no number of the cohort's kind.
            try:
                item.cast(id_type)
            except pa.ArrowInvalid:
                raise _unknown([item.as_py()]) from None
        raise


def _keyed(layout: TableLayout, id_type: pa.DataType, table: pa.Table) -> Iterator[pa.Table]:
    """A part in the common types, sorted by key."""
    if table[layout.subject].null_count:
        raise InputError(f"{layout.subject!r} is missing in some rows of the table of moments.")
    ids = _as_type(table[layout.subject], id_type)
    present = layout.moment in table.column_names
    moment = layout.clock.numbers(
        table[layout.moment].to_pandas() if present else [np.nan] * len(ids)
    )
    if (blank := np.isnan(moment)).any():
        raise InputError(
            f"{layout.moment!r} is missing in the table of moments, for subject "
            f"{listing([ids[int(blank.argmax())].as_py()])}. Fill it in, or remove those rows."
        )
    keys = _keys(ids.to_numpy())
    columns = {name: _conformed(table, name, kind) for name, kind in layout.types.items()}
    yield pa.table({_KEY: keys, _ID: ids, MOMENT: moment, **columns}).take(np.argsort(keys))


def _conformed(table: pa.Table, name: str, kind: pa.DataType) -> Any:
    """A column in the type `kind`, or all missing if this part has no values of that type."""
    is_text = kind == pa.string()
    present = name in table.column_names and pa.types.is_dictionary(table[name].type) == is_text
    column = table[name].cast(kind) if present else pa.nulls(len(table), kind)
    return column.fill_null("" if is_text else np.nan)


@dataclass(frozen=True)
class _KeyRange:
    n_rows: int
    least: Any
    greatest: Any
    moments: tuple[float, float]
    """The earliest and the latest."""


def _key_range(part: pa.Table) -> _KeyRange:
    keys, moments = part[_KEY], _column(part, MOMENT)
    return _KeyRange(len(part), keys[0].as_py(), keys[-1].as_py(), (moments.min(), moments.max()))


def _ends(block: Block) -> tuple[list[Any]]:
    """The least and the greatest id of a block."""
    return (np.sort(block["ids"])[[0, -1]].tolist() if len(block["ids"]) else [np.inf, -np.inf],)


def _overlapping_parts(ids: Any, parts: Sequence[scratch.Held]) -> list[list[int]]:
    """For each partition, the parts that may hold its subjects."""
    if len(parts) < 2 or ids.dtype.kind not in "iu":
        return [list(range(len(parts)))] * ids.npartitions
    ranges = [part.facts for part in parts]
    return [
        [k for k, keys in enumerate(ranges) if keys.least <= greatest and least <= keys.greatest]
        for least, greatest in graphs.reduce_partitions("ids", _ends, {"ids": ids})
    ]


def _matches(ids: Array, keys: Array, part: pa.Table) -> pa.Table:
    """The rows of a part that belong to these subjects, each with its subject's position."""
    sorted_keys = _column(part, _KEY)
    first = np.searchsorted(sorted_keys, keys)
    count = np.searchsorted(sorted_keys, keys, "right") - first
    subject = np.repeat(np.arange(len(ids)), count)
    rows = part.take(np.repeat(first - offsets(count)[:-1], count) + np.arange(len(subject)))
    same = _column(rows, _ID) == ids[subject]  # Two ids may share a key.
    return rows.drop_columns([_KEY, _ID]).append_column(_POSITION, pa.array(subject)).filter(same)


def _routed(layout: TableLayout, ids: Array, *parts: pa.Table) -> Iterator[Any]:
    """Yield a partition's rows, and how many came from each part."""
    ids = _comparable(ids)
    keys = _keys(ids)
    found = [_matches(ids, keys, part) for part in parts]
    empty = pa.schema({MOMENT: pa.float64(), **layout.types, _POSITION: pa.int64()}).empty_table()
    table = pa.concat_tables([empty, *found])
    table = table.sort_by([(_POSITION, "ascending"), (MOMENT, "ascending")])
    subject, moment = _column(table, _POSITION), _column(table, MOMENT)
    if (repeats := np.flatnonzero((np.diff(subject) == 0) & (np.diff(moment) == 0))).size:
        shown = pd.Index(layout.clock.shown(moment[repeats[:1]]))[0]
        raise InputError(
            f"The table of moments repeats the moment {shown} for subject "
            f"{listing(ids[subject[repeats[:1]]])}. Keep one row for each subject and moment."
        )
    yield table
    yield [len(rows) for rows in found]


def _places(wanted: Array, block: Block) -> Array:
    """How often each of the `wanted` ids occurs in a block."""
    places = pd.Index(wanted).get_indexer(pd.Index(_comparable(block["ids"])))
    return np.bincount(places[places >= 0], minlength=len(wanted))


def _refuse_unmatched(part: scratch.Held, ids: Any) -> NoReturn:
    """Name the subjects of a part that the cohort has never, or more than once."""
    wanted = pd.unique(_column(part.take(), _ID))
    counts = graphs.reduce_partitions("ids", partial(_places, wanted), {"ids": ids})
    if (counts == 0).any():
        raise _unknown(wanted[counts == 0])
    raise InputError(
        f"The cohort has more than one subject with the id {listing(wanted[counts > 1][:1])}, so "
        "a table of moments cannot tell them apart. Give each its own id."
    )
