"""Temporary folders of Arrow tables, which last for as long as something may read them."""

import contextlib
import os
import tempfile
import uuid
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask
import pyarrow as pa

from pleass_dask.errors import StoreError
from pleass_dask.runtime import leftovers, settings

_LENT: set["Folder"] = set()
"""The lasting folders that were pickled."""


class Folder:
    """A private folder that lasts as long as some graph in this process refers to it.

    Nothing tells us when a pickled graph is done with, and `persist` on a cluster leaves only that.
    So once a `lasting` folder is pickled, it stays until its cluster is idle or the process ends.
    """

    client: Any

    def __init__(self) -> None:
        _LENT.difference_update([own for own in list(_LENT) if _is_idle(own.client)])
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
            _LENT.add(self)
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
        """A worker that joined late without the folder asks one that has it."""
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
        """All that it holds."""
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
    """Kept in a cohort's `encoding`, so that its pickle holds the rows, which no graph's does."""

    def __init__(self, folder: Folder, files: dict[str, bytes] | None = None) -> None:
        self.folder = folder
        if files is not None:
            folder.restore(files)

    def __reduce__(self) -> tuple[Any, ...]:
        return Contents, (self.folder, self.folder.files())

    def __deepcopy__(self, _: Any) -> "Contents":
        return self
