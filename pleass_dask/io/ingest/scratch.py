"""Compute Arrow tables once, and hold them outside the client's memory.

They are held in a temporary folder, which lasts for as long as something may read it, or in the
workers' memory where the workers share no disk.
"""

import contextlib
import os
import tempfile
import uuid
import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import dask
import pyarrow as pa

from pleass_dask.errors import StoreError
from pleass_dask.runtime import graphs, leftovers, settings
from pleass_dask.runtime.graphs import Inline, inline, keep_freed_memory, task

_PICKLED: set["Folder"] = set()
"""Keeps alive the lasting folders that were pickled, since a cluster may still read them."""
Job = Callable[[], Iterable[Any]]
"""Yields Arrow tables to hold, and any other values as notes for the client."""


class Folder:
    """A private folder that lasts as long as some graph in this process refers to it.

    Nothing tells us when a pickled graph is done with, and `persist` on a cluster leaves only that.
    So once a `lasting` folder is pickled, it stays until its cluster is idle or the process ends.
    """

    client: Any

    def __init__(self) -> None:
        _PICKLED.difference_update([folder for folder in list(_PICKLED) if _is_idle(folder.client)])
        self.lasting, self.client = False, settings.active_client()
        self._make()

    def _make(self) -> None:
        if parent := dask.config.get("temporary-directory", None):
            os.makedirs(parent, exist_ok=True)
        self.path = tempfile.mkdtemp(prefix="pleass-", dir=parent)
        leftovers.register(self.path)
        weakref.finalize(self, leftovers.remove, self.path)

    def __dask_tokenize__(self) -> str:
        return self.path

    def __deepcopy__(self, _: Any) -> "Folder":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if self.lasting:
            _PICKLED.add(self)
        return _referred_to, (self.path,)

    def save(self, table: pa.Table) -> str:
        """Store a table, and return its name."""
        name = uuid.uuid4().hex
        self._where_seen(_write, name, table)
        return name

    def load(self, name: str) -> pa.Table:
        """The table of that name."""
        return self._where_seen(_read, name)

    def take(self, name: str) -> pa.Table:
        """Load a table for the last time. Its disk space is freed with it."""
        table = self.load(name)
        with contextlib.suppress(PermissionError):  # Windows keeps a mapped file.
            os.remove(f"{self.path}/{name}")
        return table

    def _where_seen(self, function: Callable[..., Any], name: str, *arguments: Any) -> Any:
        """Call `function` on a file, here or else on a worker that can see the folder."""
        path = f"{self.path}/{name}"
        if os.path.isdir(self.path):
            return function(path, *arguments)
        from distributed import get_client, get_worker

        with contextlib.suppress(ValueError):  # This is no worker.
            get_worker()
            seen = get_client().run(os.path.isdir, self.path, on_error="ignore")
            for worker in filter(seen.get, seen):
                with contextlib.suppress(OSError):
                    return get_client().run(function, path, *arguments, workers=[worker])[worker]
        raise StoreError(
            f"The cohort's temporary folder {self.path} is gone, or no worker can see it. Read the "
            "table again, and store the cohort with to_zarr where all workers can reach it."
        )

    def files(self) -> dict[str, bytes]:
        """The bytes of each file in the folder, by name."""
        return {file.name: file.read_bytes() for file in Path(self.path).iterdir()}

    def restore(self, files: dict[str, bytes]) -> None:
        """Give an unpickled copy a folder of its own."""
        self._make()
        self.lasting, self.client = True, None
        for name, data in files.items():
            Path(self.path, os.path.basename(name)).write_bytes(data)


def _is_idle(client: Any) -> bool:
    return client is not None and (client.status == "closed" or not client.futures)


def _referred_to(path: str) -> Folder:
    folder = Folder.__new__(Folder)
    folder.path, folder.lasting = path, False
    return folder


def _write(path: str, table: pa.Table) -> None:
    with pa.OSFile(path, "w") as file, pa.ipc.new_stream(file, table.schema) as out:
        out.write_table(table)


def _read(path: str) -> pa.Table:
    return pa.ipc.open_stream(pa.memory_map(path)).read_all()


class Contents:
    """Makes a pickled cohort carry the files of its folder.

    It is kept in the cohort's `encoding`. A pickled graph holds only the folder's path.
    """

    def __init__(self, folder: Folder, files: dict[str, bytes] | None = None) -> None:
        self.folder = folder
        if files is not None:
            folder.restore(files)

    def __reduce__(self) -> tuple[Any, ...]:
        return Contents, (self.folder, self.folder.files())

    def __deepcopy__(self, _: Any) -> "Contents":
        return self


@dataclass(frozen=True)
class Held:
    """A table that was computed once."""

    home: Any
    """The folder that holds it, or else the `Delayed` result."""
    key: Any
    """Its file's name in the folder, or its position in the result."""
    facts: Any
    """What the `describe` function of `hold` returned for it."""
    take: Callable[[], pa.Table]
    """Brings it to this process, for its last use."""

    @property
    def table(self) -> Inline:
        """An argument for a task, which becomes the table when the task runs."""
        return inline(_table_at, self.home, self.key)


def _run(job: Job, describe: Any, save: Any) -> tuple[list[Any], list[Any], list[Any]]:
    """Run a job. Returns its saved tables, a description of each, and its other values."""
    keep_freed_memory()
    saved, facts, notes = [], [], []
    for item in job():
        if isinstance(item, pa.Table):
            saved.append(save(item))
            facts.append(describe(item))
        else:
            notes.append(item)
    return saved, facts, notes


def _as_it_is(value: Any) -> Any:
    return value


def _without_tables(result: tuple[Any, ...]) -> tuple[Any, ...]:
    return range(len(result[0])), *result[1:]


def _table_at(home: Any, key: Any) -> pa.Table:
    return home.load(key) if isinstance(home, Folder) else home[0][key]


def hold_here(jobs: Sequence[Job], describe: Any) -> list[tuple[list[Held], list[Any]]]:
    """Run jobs in this process, and keep their tables in its memory."""

    def held(table: pa.Table, facts: Any) -> Held:
        home = task("table", partial(_as_it_is, ([table],)))
        return Held(home, 0, facts, partial(_as_it_is, table))

    runs = (_run(job, describe, _as_it_is) for job in jobs)
    return [(list(map(held, tables, facts)), notes) for tables, facts, notes in runs]


def hold(name: str, jobs: Sequence[Job], describe: Any) -> list[tuple[list[Held], list[Any]]]:
    """Run jobs, which may be `Inline`, on the scheduler. Returns each one's tables and notes.

    Files hold the tables. Where some worker cannot see the files, the workers hold them, and Dask
    computes again what a dead one held.
    """
    settings.require_memory(f"{name} a table", lambda *_: settings.LIBRARY_BYTES)
    client, folder = settings.active_client(), Folder()
    shared = client is None or graphs.workers_see(folder.path)
    runs = [task(name, _run, job, describe, folder.save if shared else _as_it_is) for job in jobs]
    if shared:
        results = graphs.compute(name, *runs)
    else:
        runs = client.persist(runs)
        results = graphs.compute(name, *(task("facts", _without_tables, run) for run in runs))

    def held(run: Any, key: Any, facts: Any) -> Held:
        if shared:
            return Held(folder, key, facts, partial(folder.take, key))
        return Held(run, key, facts, task("table", _table_at, run, key).compute)

    return [
        (list(map(partial(held, run), keys, facts)), notes)
        for run, (keys, facts, notes) in zip(runs, results, strict=True)
    ]
