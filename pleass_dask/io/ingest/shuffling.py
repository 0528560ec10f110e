"""Shuffle rows into pieces of whole subjects, and join the pieces into a lazy cohort.

A piece holds the subjects in one range of ids, and becomes one partition of the cohort. On a
cluster Dask's shuffle moves the rows, and otherwise Arrow's dataset writer does. Both are slow on
single rows, so each table is first split by piece, and they move those parts.
"""

import operator
import os
import shutil
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr
from dask.base import tokenize
from dask.delayed import delayed

from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import Clock
from pleass_dask.errors import InputError
from pleass_dask.io.ingest import scratch, subject_variables
from pleass_dask.io.ingest.scratch import Contents, Folder, Held
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.ordering import group_rows
from pleass_dask.runtime import settings
from pleass_dask.runtime.graphs import Block, Inline, inline, opaque_array, task
from pleass_dask.runtime.progress import Meter

Label = Callable[[pa.Table], tuple[pa.Table, Array]]
"""Gives a table in the common schema, and the piece that each row belongs to."""
_PIECE, _PART = "pleass piece", "part"
# Arrow's writer gathers about this many rows, over all pieces, before it writes them.
_BUFFERED_ROWS = 4_000_000
_OPEN_FILES = 200
_RESERVED_BYTES = 1.3e9


def _packed(make: Callable[..., Block], *inputs: Any) -> Iterator[Any]:
    """A piece as one row of lists, since its arrays have two lengths, and then its tallies."""
    piece = make(*inputs)
    tallies: Any = piece.pop(subject_variables.TALLIES, Counter())
    arrays = {n: pa.array(a, pa.string() if a.dtype == object else None) for n, a in piece.items()}
    yield pa.table({n: pa.LargeListArray.from_arrays([0, len(a)], a) for n, a in arrays.items()})
    yield tallies


def _describe(piece: pa.Table) -> dict[str, tuple[int, pa.DataType]]:
    arrays = {name: piece[name][0].values for name in piece.column_names}
    return {name: (len(array), array.type) for name, array in arrays.items()}


def _column(piece: pa.Table, name: str) -> Array:
    values: Array = piece[name][0].values.to_numpy(zero_copy_only=False)
    return values


def from_pieces(
    make: Callable[..., Block],
    inputs: Sequence[Sequence[Any]],
    roles: schema.Roles,
    clock: Clock,
    marker_names: Sequence[str] = (),
) -> tuple[xr.Dataset, Counter[Any]]:
    """Compute each piece once, as `make` of its inputs. Join them in order, and add their
    tallies."""
    jobs = [inline(partial(_packed, make), *arguments) for arguments in inputs]
    results = scratch.hold("sort", jobs, _describe)
    filled = [piece for (piece,), _ in results if piece.facts["rowsize"][0]]
    if not filled:
        raise InputError("The table has no rows.")
    pieces = opaque_array("piece", [task("piece", operator.call, piece.table) for piece in filled])
    arrays: dict[str, Any] = {schema.MARKER_NAMES: marker_names}
    for name, (_, kind) in filled[0].facts.items():
        if not all(name in piece.facts for piece in filled):
            continue
        arrays[name] = da.blockwise(
            _column,
            "i",
            pieces,
            "i",
            name,
            None,
            name=f"pleass-column-{tokenize(pieces.name, name)}",
            adjust_chunks={"i": tuple(piece.facts[name][0] for piece in filled)},
            meta=pa.array([], kind).to_numpy(zero_copy_only=False),
        )
    cohort = schema.assemble(subject_variables.with_final_follow_up(arrays, roles), roles, clock)
    if isinstance(home := filled[0].home, Folder):
        home.lasting, cohort.encoding["pleass_contents"] = True, Contents(home)
    return cohort, sum((notes[0] for _, notes in results), Counter[Any]())


def as_one_key(name: str, value: Any) -> Any:
    """A large value as a `Delayed` argument, which a worker receives once and not with each
    task."""
    return delayed(value, name=f"pleass-{name}-{uuid.uuid4().hex}", traverse=False)


def room(width: float, memory: float, workers: int) -> float:
    """The rows of `width` bytes that one of so many workers can shuffle and sort at once.

    A worker that fills up pauses for good. Beside its libraries and its allocators' reserves, it
    needs room for twelve copies of a piece. Each of Dask's ten senders also keeps its last message,
    which is one worker's share of a piece.
    """
    return (memory - _RESERVED_BYTES) / (width * _copies(workers))


def _copies(workers: int) -> float:
    """How many copies of a piece a worker holds at its peak. `room` explains the count."""
    return 12 + 10 / workers


def require_room(size: float, count: int) -> None:
    """Refuse workers that cannot shuffle `size` bytes in `count` pieces, before one dies."""

    def needed(threads: int, workers: int) -> float:
        # The allocators' reserves grow with what passes through them.
        reserved = min(settings.LIBRARY_BYTES + 3 * size / workers, _RESERVED_BYTES)
        return reserved + threads * _copies(workers) * size / count

    advice = "Or sort the table by its ids first, or read it without a cluster."
    settings.require_memory("regroup this table by subject", needed, advice)


def shuffle(held: Sequence[Held], label: Label, schema: pa.Schema, count: int) -> list[Inline]:
    """Regroup the rows of `held` into `count` tables of `schema`, as `label` assigns them.

    Returns an argument for a task for each table, which can be read only once.
    """
    engine = _through_files if settings.active_client() is None else _through_workers
    return engine(held, partial(_split, label, count), schema, count)


def _split(label: Label, count: int, *tables: pa.Table) -> Iterator[tuple[int, pa.RecordBatch]]:
    """Yield the rows of the tables as batches, each with the number of its piece."""
    conformed, pieces = zip(*map(label, tables), strict=True)
    order, sizes = group_rows(np.concatenate(pieces), count)
    grouped = pc.take(pa.concat_tables(conformed), order, boundscheck=False)
    for piece, (stop, size) in enumerate(zip(np.cumsum(sizes), sizes, strict=True)):
        for batch in grouped.slice(stop - size, size).to_batches() if size else ():
            yield piece, batch


def _through_workers(
    held: Sequence[Held], split: Any, schema: pa.Schema, count: int
) -> list[Inline]:
    """Shuffle on a cluster, with `set_index` on a Dask frame that has a row for each part."""
    import dask.dataframe as dd

    # Tables with one home are split together, up to about the size of a piece.
    rows = np.cumsum([0, *(part.facts.n_rows for part in held)])
    groups = defaultdict(list)
    for part, share in zip(held, rows[:-1] / rows[-1], strict=True):
        groups[id(part.home), int(share * count)].append(part.table)
    shared = as_one_key("splitter", split)
    frames = [
        task("split", _packed_parts, inline(operator.call, shared, *tables))
        for tables in groups.values()
    ]
    with dask.config.set({"dataframe.convert-string": False}):
        table = dd.from_delayed(frames, meta=_packed_parts(list), verify_meta=False)
        pieces = table.set_index(_PIECE, divisions=list(range(count + 1))).to_delayed()
    return [inline(partial(_unpacked, schema), piece) for piece in pieces]


def _packed_parts(split: Callable[[], Iterable[tuple[int, pa.RecordBatch]]]) -> pd.DataFrame:
    """A row for each part, in Arrow's stream format."""
    parts = list(split())
    ends = np.cumsum([0, *(pa.ipc.get_record_batch_size(batch) for _, batch in parts)])
    data = pa.allocate_buffer(ends[-1])
    with pa.FixedSizeBufferWriter(data) as out:
        for _, batch in parts:
            out.write(batch.serialize())
    cells = pa.Array.from_buffers(pa.large_binary(), len(parts), [None, pa.py_buffer(ends), data])
    pieces = np.array([piece for piece, _ in parts], np.int32)
    return pd.DataFrame({_PIECE: pieces, _PART: pd.arrays.ArrowExtensionArray(cells)})


def _unpacked(schema: pa.Schema, frame: pd.DataFrame) -> pa.Table:
    cells = pa.array(frame[_PART])
    batches = [pa.ipc.read_record_batch(cell.as_buffer(), schema) for cell in cells]
    return pa.Table.from_batches(batches, schema)


def _through_files(held: Sequence[Held], split: Any, schema: pa.Schema, count: int) -> list[Inline]:
    """Shuffle on one machine, where Arrow's writer is several times faster than Dask's."""
    from pyarrow import dataset

    folder, filled = Folder(), set()

    def batches(meter: Meter) -> Iterator[pa.RecordBatch]:
        for done, part in enumerate(held):
            for piece, batch in split(part.take()):
                filled.add(piece)
                yield batch.append_column(_PIECE, pa.array(np.full(len(batch), piece, np.int32)))
            meter.show(done / len(held))

    with Meter("shuffle") as meter:
        dataset.write_dataset(
            batches(meter),
            folder.path,
            schema=schema.append(pa.field(_PIECE, pa.int32())),
            format="ipc",
            partitioning=[_PIECE],
            max_partitions=count,
            max_open_files=_OPEN_FILES,
            min_rows_per_group=min(_BUFFERED_ROWS // count, 2**12),
        )
    return [
        inline(_take_piece, folder, piece) if piece in filled else inline(schema.empty_table)
        for piece in range(count)
    ]


def _take_piece(folder: Folder, piece: int) -> pa.Table:
    path = f"{folder.path}/{piece}"
    files = [pa.memory_map(f"{path}/{name}") for name in os.listdir(path)]
    shutil.rmtree(path, ignore_errors=True)
    return pa.concat_tables(pa.ipc.open_file(file).read_all() for file in files)
