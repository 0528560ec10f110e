"""Give the dictionary-encoded labels of many tables one sorted list of levels.

A column of codes may have a million levels. So they stay in Arrow, and where they are many the
workers merge them, and the client receives only the result.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pleass_dask import limits
from pleass_dask.errors import InputError
from pleass_dask.io.ingest.scratch import Held
from pleass_dask.runtime import graphs
from pleass_dask.text import TRUTH_VALUES

# Each task of the tree that merges levels takes this many inputs.
_FAN_IN = 8


def labels_of(column: pa.ChunkedArray) -> pa.Array:
    """The distinct labels in the dictionaries of a column."""
    dictionaries = pa.chunked_array([chunk.dictionary for chunk in column.chunks], pa.string())
    return dictionaries.unique().drop_null()


def check_marker_count(count: int, name: str) -> None:
    """Refuse a column with more names than a cohort holds."""
    if count > limits.STORED_MARKERS:
        raise InputError(
            f"{name!r} holds more than the limit of {limits.STORED_MARKERS:,} names. Is the right "
            "column used as the marker? If so, shorten the codes to their parents, as in E11 for "
            "E11.9, or remove the rarest. With words='events', each different word is a name too."
        )


def common_levels(held: Sequence[Held], name: str, is_marker: bool) -> pa.Array:
    """The sorted labels of the column `name` in all tables. A truth value has one spelling."""
    having = [part for part in held if name in part.facts.levels]
    found = [part.facts.levels[name] for part in having if part.facts.levels[name] is not None]
    tasks = [
        graphs.inline(_labels_in, part.table, name)
        for part in having
        if part.facts.levels[name] is None
    ]
    while len(tasks) > 1 or (tasks and isinstance(tasks[0], graphs.Inline)):
        groups = (tasks[start : start + _FAN_IN] for start in range(0, len(tasks), _FAN_IN))
        tasks = [graphs.task("levels", _union, name, is_marker, *group) for group in groups]
    levels = _union(name, is_marker, *found, *(graphs.compute("levels", *tasks) if tasks else ()))
    if _are_truth_values(levels) and len(pc.utf8_lower(levels).unique()) < len(levels):
        levels = pc.utf8_capitalize(levels).unique()
    return levels.sort()


def _labels_in(table: pa.Table, name: str) -> pa.Array:
    return labels_of(table[name])


def _union(name: str, is_marker: bool, *parts: pa.Array | graphs.Inline) -> pa.Array:
    arrays = [part() if isinstance(part, graphs.Inline) else part for part in parts]
    labels = pa.chunked_array(arrays, pa.string()).unique()
    if is_marker:
        check_marker_count(len(labels), name)
    return labels


def _are_truth_values(labels: pa.Array) -> bool:
    return all(label.as_py().lower() in TRUTH_VALUES for label in labels)


def as_places(column: pa.ChunkedArray, levels: pa.Array) -> pa.ChunkedArray:
    """Each row's place among the `levels`, or -1 if it has no label."""
    labels = pa.chunked_array([chunk.dictionary for chunk in column.chunks], pa.string())
    if _are_truth_values(levels):
        levels, labels = pc.utf8_lower(levels), pc.utf8_lower(labels)
    # One call for all chunks, because each call hashes all the levels.
    places = pc.index_in(labels.combine_chunks(), value_set=levels)
    starts = np.cumsum([0, *(len(chunk.dictionary) for chunk in column.chunks)])[:-1]
    codes = [
        places[start:].take(chunk.indices).fill_null(-1)
        for start, chunk in zip(starts, column.chunks, strict=True)
    ]
    return pa.chunked_array(codes, pa.int32())
