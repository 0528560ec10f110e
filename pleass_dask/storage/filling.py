"""Store lazy arrays with one task for each partition, whose ends need not be those of chunks.

A task writes the chunks that lie within its partition. The rows left over at its ends meet their
neighbours' in the reduction's tree, so no whole partition is moved or copied.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pleass_dask.errors import InputError
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime import graphs
from pleass_dask.runtime.graphs import Block
from pleass_dask.storage.chunks import StoredArray

_Runs = list[tuple[int, Array]]
"""Rows that are still to be written, in order: where each run starts, and its data."""
_PARTITION = ""


@dataclass(frozen=True)
class _Unwritten:
    """Adding joins runs that touch, and writes the chunks that this completes."""

    targets: Mapping[str, StoredArray]
    runs: dict[str, _Runs]

    def __add__(self, other: "_Unwritten") -> "_Unwritten":
        runs = {
            key: _join(self.targets[key], own, other.runs[key]) for key, own in self.runs.items()
        }
        return _Unwritten(self.targets, runs)


def _join(target: StoredArray, before: _Runs, after: _Runs) -> _Runs:
    if not (before and after) or before[-1][0] + len(before[-1][1]) < after[0][0]:
        return before + after
    joined = np.concatenate([before[-1][1], after[0][1]])
    return before[:-1] + _write_whole_chunks(target, before[-1][0], joined) + after[1:]


def _write_whole_chunks(target: StoredArray, start: int, data: Array) -> _Runs:
    size, stop = target.rows_per_chunk, start + len(data)
    first, last = -(-start // size) * size, stop if stop == target.shape[0] else stop // size * size
    if first >= last:
        return [(start, data)] if len(data) else []
    target.write(data[first - start : last - start], first)
    ends = (start, data[: first - start]), (last, data[last - start :])
    return [(at, rows.copy()) for at, rows in ends if len(rows)]


def _write_partition(
    targets: Mapping[str, StoredArray], bounds: Mapping[str, Array], block: Block
) -> _Unwritten:
    index, runs = int(block[_PARTITION][0]), {}
    for key, target in targets.items():
        start, stop = bounds[key][index : index + 2].tolist()
        if len(block[key]) != stop - start:
            raise InputError(
                f"A chunk of {key!r} has {len(block[key]):,} rows, where its Dask array says "
                f"{stop - start:,}. Correct the array's chunks."
            )
        runs[key] = _write_whole_chunks(target, start, block[key])
    return _Unwritten(targets, runs)


def fill(targets: Mapping[str, StoredArray], arrays: Mapping[str, Any]) -> None:
    """Compute Dask arrays into their targets, in one pass if they have equally many partitions."""
    for count in sorted({array.numblocks[0] for array in arrays.values()}):
        own = {key: array for key, array in arrays.items() if array.numblocks[0] == count}
        bounds = {key: np.cumsum([0, *array.chunks[0]]) for key, array in own.items()}
        inputs = {key: graphs.whole_rows(array) for key, array in own.items()}
        graphs.reduce_partitions(
            "write",
            partial(_write_partition, {key: targets[key] for key in own}, bounds),
            inputs | {_PARTITION: graphs.row_numbers((1,) * count)},
        )
