"""Keep intermediate results out of the client's memory, and compute them only once."""

import os
import pickle
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Sequence
from typing import Any

import dask
from dask.delayed import delayed

from pleass_dask import graphs


class _Folder:
    """A private temporary folder that lasts as long as some graph in this process refers to it."""

    def __init__(self) -> None:
        parent = dask.config.get("temporary-directory", None)
        self.path = tempfile.mkdtemp(prefix="pleass-", dir=parent)
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)

    def __dask_tokenize__(self) -> str:
        return self.path

    def save(self, value: Any) -> str:
        name = uuid.uuid4().hex
        with open(os.path.join(self.path, name), "wb") as file:
            pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)
        return name

    def load(self, name: str) -> Any:
        with open(os.path.join(self.path, name), "rb") as file:
            return pickle.load(file)

    def reference(self, name: str) -> Any:
        return delayed(_Folder.load)(self, name, dask_key_name=f"pleass-scratch-{name}")


class Scratch:
    """Files hold the values. Where some worker cannot see the files, the workers hold them."""

    def __init__(self) -> None:
        self._client, folder = graphs.active_client(), _Folder()
        seen = self._client.run(os.path.isdir, folder.path).values() if self._client else [True]
        self._folder = folder if seen and all(seen) else None

    def put(self, value: Any) -> Any:
        """Move a value off the client. Returns it as a `Delayed`."""
        if self._folder:
            return self._folder.reference(self._folder.save(value))
        return delayed(self._client.scatter([value], hash=False)[0])

    def keep(self, name: str, tasks: Sequence[Any], describe: Any) -> tuple[list[Any], list[Any]]:
        """Compute `Delayed` values. Returns them as new ones, and `describe` of each."""
        if self._folder is None:
            held = self._client.persist(list(tasks))
            return held, list(graphs.compute(name, *map(delayed(describe), held)))
        saving = [delayed(_save)(self._folder, describe, task) for task in tasks]
        names, descriptions = zip(*graphs.compute(name, *saving), strict=True)
        return [self._folder.reference(saved) for saved in names], list(descriptions)


def _save(folder: _Folder, describe: Any, value: Any) -> tuple[str, Any]:
    return folder.save(value), describe(value)
