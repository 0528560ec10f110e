"""Hold Arrow tables outside the client's memory, and regroup their rows."""

import os
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import pyarrow as pa

from pleass_dask.runtime import graphs, settings
from pleass_dask.runtime.graphs import task
from pleass_dask.runtime.memory import keep_freed_memory
from pleass_dask.runtime.progress import Meter

PIECE = "pleass piece"
"""The column that says where a row goes in a shuffle."""
# Arrow's writer gathers about this many rows, over all pieces, before it writes them.
_BUFFERED_ROWS = 4_000_000
_OPEN_FILES = 200


class _Folder:
    """A private temporary folder that lasts as long as some graph in this process refers to it."""

    def __init__(self) -> None:
        if parent := dask.config.get("temporary-directory", None):
            os.makedirs(parent, exist_ok=True)
        self.path = tempfile.mkdtemp(prefix="pleass-", dir=parent)
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)

    def __dask_tokenize__(self) -> str:
        return self.path

    def save(self, table: pa.Table) -> str:
        name = uuid.uuid4().hex
        with (
            pa.OSFile(f"{self.path}/{name}", "w") as file,
            pa.ipc.new_stream(file, table.schema) as out,
        ):
            out.write_table(table)
        return name

    def load(self, name: str) -> pa.Table:
        return pa.ipc.open_stream(pa.memory_map(f"{self.path}/{name}")).read_all()

    def load_piece(self, piece: int, schema: pa.Schema) -> pa.Table:
        folder = f"{self.path}/{piece}"
        names = os.listdir(folder) if os.path.isdir(folder) else []
        tables = [pa.ipc.open_file(pa.memory_map(f"{folder}/{name}")).read_all() for name in names]
        return pa.concat_tables(tables) if tables else schema.empty_table()


@dataclass(frozen=True)
class Held:
    """A table that was computed once."""

    table: Any
    """As a `Delayed`."""
    facts: Any
    load: Callable[[], pa.Table]
    """Brings it to this process."""


Job = Callable[[], Iterable[Any]]
"""Yields Arrow tables to hold, and any other values as notes for the client."""


def _run(job: Job, describe: Any, save: Any) -> tuple[list[Any], list[Any], list[Any]]:
    keep_freed_memory()
    saved, facts, notes = [], [], []
    for item in job():
        if isinstance(item, pa.Table):
            saved.append(save(item))
            facts.append(describe(item))
        else:
            notes.append(item)
    return saved, facts, notes


def _as_it_is(table: pa.Table) -> pa.Table:
    return table


def _without_tables(result: tuple[Any, ...]) -> tuple[Any, ...]:
    return range(len(result[0])), *result[1:]


def _table_at(result: tuple[Any, ...], index: int) -> pa.Table:
    return result[0][index]


def hold_here(jobs: Sequence[Job], describe: Any) -> list[tuple[list[Held], list[Any]]]:
    """Run jobs in this process, and keep their tables in its memory."""
    found = []
    for job in jobs:
        tables, facts, notes = _run(job, describe, _as_it_is)
        loads = [partial(_as_it_is, table) for table in tables]
        held = [Held(task("table", load), f, load) for load, f in zip(loads, facts, strict=True)]
        found.append((held, notes))
    return found


def hold(name: str, jobs: Sequence[Any], describe: Any) -> list[tuple[list[Held], list[Any]]]:
    """Run jobs, which may be `Delayed`, on the scheduler. Returns each one's tables and notes.

    Files hold the tables. Where some worker cannot see the files, the workers hold them, and Dask
    computes again what a dead one held.
    """
    client, folder = settings.active_client(), _Folder()
    shared = client is None or graphs.workers_see(folder.path)
    runs = [task(name, _run, job, describe, folder.save if shared else _as_it_is) for job in jobs]
    if shared:
        results = graphs.compute(name, *runs)
    else:
        runs = client.persist(runs)
        results = graphs.compute(name, *(task("facts", _without_tables, run) for run in runs))

    def held(run: Any, key: Any, facts: Any) -> Held:
        if shared:
            return Held(task("table", _Folder.load, folder, key), facts, partial(folder.load, key))
        table = task("table", _table_at, run, key)
        return Held(table, facts, table.compute)

    return [
        (list(map(partial(held, run), keys, facts)), notes)
        for run, (keys, facts, notes) in zip(runs, results, strict=True)
    ]


def shuffle(
    held: Sequence[Held], label: Callable[[pa.Table], pa.Table], schema: pa.Schema, count: int
) -> list[Any]:
    """All rows as `count` `Delayed` tables of `schema`, by the column `PIECE` that `label` adds."""
    labelled = schema.append(pa.field(PIECE, pa.int32()))
    if settings.active_client() is None:
        return _through_files(held, label, labelled, count)
    import dask.dataframe as dd

    frames = [task("label", _to_pandas, label, part.table) for part in held]
    with dask.config.set({"dataframe.convert-string": False}):
        meta = _to_pandas(_as_it_is, labelled.empty_table())
        table = dd.from_delayed(frames, meta=meta, verify_meta=False)
        pieces = table.set_index(PIECE, divisions=list(range(count + 1))).to_delayed()
    convert = partial(pa.Table.from_pandas, schema=schema, preserve_index=False, nthreads=1)
    return [task("piece", convert, piece) for piece in pieces]


def _to_pandas(label: Callable[[pa.Table], pa.Table], table: pa.Table) -> Any:
    return label(table).to_pandas(use_threads=False)


def _through_files(held: Sequence[Held], label: Any, schema: pa.Schema, count: int) -> list[Any]:
    """On one machine Arrow's dataset writer is several times faster than DuckDB's or Dask's."""
    from pyarrow import dataset

    folder = _Folder()

    def batches(meter: Meter) -> Iterable[pa.RecordBatch]:
        for done, part in enumerate(held):
            yield from label(part.load()).to_batches()
            meter.show(done / len(held))

    with Meter("shuffle") as meter:
        dataset.write_dataset(
            batches(meter),
            folder.path,
            schema=schema,
            format="ipc",
            partitioning=[PIECE],
            max_partitions=count,
            max_open_files=_OPEN_FILES,
            min_rows_per_group=min(_BUFFERED_ROWS // count, 2**15),
        )
    plain = schema.remove(len(schema) - 1)
    return [task("piece", partial(folder.load_piece, k, plain)) for k in range(count)]
