"""Read and write a stored array inside the task that uses it.

zarr itself returns the fill value for a deleted chunk, and hands every read to one event loop.
Handling the chunks directly turns any damage into an error, and is several times faster.

A lazy array is written with one task for each partition, whose ends need not be those of chunks.
A task writes the chunks that lie within its partition. The rows left over at its ends meet their
neighbours' in the reduction's tree, so no whole partition is moved or copied.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc, VLenUTF8

from pleass_dask.cohort.storage.outputs import MARKER
from pleass_dask.cohort.storage.places import Place
from pleass_dask.errors import InputError, StoreError
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime import graphs
from pleass_dask.runtime.graphs import Block

CODECS = [
    {"name": "blosc", "configuration": {"cname": "lz4", "clevel": 3, "shuffle": "shuffle"}},
    {"name": "crc32c"},
]

_Runs = list[tuple[int, Array]]
"""Rows that are still to be written, in order: where each run starts, and its data."""
_PARTITION = ""
"""The key of the partition's number in a block. No array can have this name."""


def checksum(data: bytes | Array) -> int:
    """The CRC-32C that zarr appends to a chunk."""
    return int(google_crc32c.value(data))


def damaged(store: Place, cause: str) -> StoreError:
    """The error for a store that cannot be trusted."""
    return StoreError(f"{store} is damaged: {cause}. Write it again, or restore it from a copy.")


@dataclass(frozen=True)
class StoredArray:
    """An array chunked along its first axis only."""

    store: Place
    write_id: str
    key: str
    shape: tuple[int, ...]
    rows_per_chunk: int
    dtype: np.dtype[Any]
    dims: tuple[str, ...]
    attrs: dict[str, Any]

    @classmethod
    def describe(cls, store: Place, write_id: str, key: str, metadata: bytes) -> "StoredArray":
        """The array that a zarr metadata document describes."""
        found = json.loads(metadata)
        attrs = found["attributes"]
        dtype = object if found["data_type"] == "string" else found["data_type"]
        if "pleass_dtype" in attrs:
            dtype = attrs.pop("pleass_dtype")
            del attrs["units"]
        rows = found["chunk_grid"]["configuration"]["chunk_shape"][0]
        shape, dims = tuple(found["shape"]), tuple(found["dimension_names"])
        return cls(store, write_id, key, shape, rows, np.dtype(dtype), dims, attrs)

    def bare(self) -> "StoredArray":
        """This without its attributes, for tasks. They may hold a million names of markers."""
        return replace(self, attrs={})

    def load(self) -> Array:
        """The whole array."""
        return self.read(0, self.shape[0]) if all(self.shape) else np.empty(self.shape, self.dtype)

    def read(self, start: int, stop: int) -> Array:
        """The rows from `start` to `stop`."""
        size, rest = self.rows_per_chunk, self.shape[1:]
        chunks = range(start // size, (stop - 1) // size + 1)
        out = np.empty((len(chunks), size, *rest), self.dtype)
        try:
            for index, target in zip(chunks, out, strict=True):
                self._decode(self._chunk(index), target)
        finally:
            self._check_unchanged()
        return out.reshape(-1, *rest)[start - chunks[0] * size : stop - chunks[0] * size]

    def write(self, data: Array, start: int) -> None:
        """Store rows, from the start of a chunk."""
        size = self.rows_per_chunk
        for offset in range(0, len(data), size):
            part = np.ascontiguousarray(data[offset : offset + size], self.dtype)
            if len(part) < size:  # The last chunk is padded.
                part = part[np.minimum(np.arange(size), len(part) - 1)]
            raw = VLenUTF8().encode(part) if self.dtype == object else part
            body = Blosc("lz4", 3, Blosc.SHUFFLE).encode(raw)
            name = self._chunk((start + offset) // size)
            (self.store / name).write(body + checksum(body).to_bytes(4, "little"))

    def chunk_names(self) -> list[str]:
        """The files of all its chunks, by their paths within the store."""
        return [self._chunk(k) for k in range(-(-self.shape[0] // self.rows_per_chunk))]

    def _chunk(self, index: int) -> str:
        return f"{self.key}/c/{index}" + "/0" * (len(self.shape) - 1)

    def _decode(self, name: str, out: Array) -> None:
        try:
            data = (self.store / name).read()
        except FileNotFoundError:
            raise damaged(self.store, f"the chunk {name} is missing") from None
        body = np.frombuffer(data, np.uint8)[:-4]
        if len(body) < 16 or checksum(body) != int.from_bytes(data[-4:], "little"):
            raise damaged(self.store, f"the chunk {name} fails its checksum")
        if self.dtype == object:
            out[...] = VLenUTF8().decode(Blosc().decode(body)).reshape(out.shape)
        elif int.from_bytes(data[4:8], "little") == out.nbytes:  # Blosc's header gives the size.
            Blosc().decode(body, out=out.reshape(-1).view(np.uint8))
        else:
            raise damaged(self.store, f"the chunk {name} has the wrong size")

    def _check_unchanged(self) -> None:
        try:
            unchanged = self.write_id.encode() in (self.store / MARKER).read()
        except FileNotFoundError:
            unchanged = False
        if not unchanged:
            raise StoreError(
                f"{self.store} was replaced or removed while open, or a worker cannot see it. "
                "Open it again, from a place that all workers share."
            )


@dataclass(frozen=True)
class _Unwritten:
    """The rows of each array that do not yet fill a chunk.

    Adding two of these joins the runs that touch, and writes the chunks that this completes.
    """

    targets: Mapping[str, StoredArray]
    runs: dict[str, _Runs]

    def __add__(self, other: "_Unwritten") -> "_Unwritten":
        runs = {
            key: _join(self.targets[key], left, other.runs[key]) for key, left in self.runs.items()
        }
        return _Unwritten(self.targets, runs)


def _join(target: StoredArray, before: _Runs, after: _Runs) -> _Runs:
    if not (before and after) or before[-1][0] + len(before[-1][1]) < after[0][0]:
        return before + after
    joined = np.concatenate([before[-1][1], after[0][1]])
    return before[:-1] + _write_whole_chunks(target, before[-1][0], joined) + after[1:]


def _write_whole_chunks(target: StoredArray, start: int, data: Array) -> _Runs:
    """Write the chunks that the rows from `start` fill, and return the rows left at each end."""
    size, stop = target.rows_per_chunk, start + len(data)
    first = -(-start // size) * size  # Rounded up to the start of a chunk.
    last = stop if stop == target.shape[0] else stop // size * size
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
        same_count = {key: array for key, array in arrays.items() if array.numblocks[0] == count}
        bounds = {key: np.cumsum([0, *array.chunks[0]]) for key, array in same_count.items()}
        inputs = {key: graphs.whole_rows(array) for key, array in same_count.items()}
        graphs.reduce_partitions(
            "write",
            partial(_write_partition, {key: targets[key] for key in same_count}, bounds),
            inputs | {_PARTITION: graphs.row_numbers((1,) * count)},
        )
