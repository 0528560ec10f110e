"""Keep intermediate results out of the client's memory, and compute them only once."""

import os
import pickle
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.delayed import delayed

from pleass_dask.kernels.jit import Array
from pleass_dask.runtime import graphs

_Ticket = tuple[str, int]
"""A file's name, and where in it a value starts."""
_PIECE = "\0piece"


class _Folder:
    """A private temporary folder that lasts as long as some graph in this process refers to it."""

    def __init__(self) -> None:
        parent = dask.config.get("temporary-directory", None)
        self.path = tempfile.mkdtemp(prefix="pleass-", dir=parent)
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)

    def __dask_tokenize__(self) -> str:
        return self.path

    def save(self, *values: Any) -> list[_Ticket]:
        """Write values to one new file."""
        name, tickets = uuid.uuid4().hex, []
        with open(os.path.join(self.path, name), "wb") as file:
            for value in values:
                tickets.append((name, file.tell()))
                pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)
        return tickets

    def load(self, ticket: _Ticket) -> Any:
        with open(os.path.join(self.path, ticket[0]), "rb") as file:
            file.seek(ticket[1])
            return pickle.load(file)

    def reference(self, ticket: _Ticket) -> Any:
        return delayed(_Folder.load)(self, ticket, dask_key_name=f"pleass-scratch-{ticket[0]}")


class Scratch:
    """Files hold the values. Where some worker cannot see the files, the workers hold them."""

    def __init__(self) -> None:
        self._client, folder = graphs.active_client(), _Folder()
        seen = self._client.run(os.path.isdir, folder.path).values() if self._client else [True]
        self._folder = folder if seen and all(seen) else None

    def put(self, value: Any) -> Any:
        """Move a value off the client. Returns it as a `Delayed`."""
        if self._folder:
            return self._folder.reference(self._folder.save(value)[0])
        return delayed(self._client.scatter([value], hash=False)[0])

    def keep(self, name: str, tasks: Sequence[Any], describe: Any) -> tuple[list[Any], list[Any]]:
        """Compute `Delayed` values. Returns them as new ones, and `describe` of each."""
        if self._folder is None:
            held = self._client.persist(list(tasks))
            return held, list(graphs.compute(name, *map(delayed(describe), held)))
        saving = [delayed(_save)(self._folder, describe, task) for task in tasks]
        names, descriptions = zip(*graphs.compute(name, *saving), strict=True)
        return [self._folder.reference(saved) for saved in names], list(descriptions)

    def shuffle(self, table: Any, label: Callable[[pd.DataFrame], Array], count: int) -> list[Any]:
        """A Dask table's rows as `count` `Delayed` tables, by their `label` from 0."""
        if self._folder is None:
            meta = table._meta.assign(**{_PIECE: np.int64(0)})
            labelled = table.map_partitions(_labelled, label, meta=meta)
            return list(labelled.set_index(_PIECE, divisions=list(range(count + 1))).to_delayed())
        # Dask's own shuffle on one machine buffers 2 GB before it writes any to disk.
        tasks = [delayed(_deal)(self._folder, part, label, count) for part in table.to_delayed()]
        by_piece = zip(*graphs.compute("shuffle", *tasks), strict=True)
        return [delayed(partial(_gather, self._folder, tickets))() for tickets in by_piece]


def _save(folder: _Folder, describe: Any, value: Any) -> tuple[_Ticket, Any]:
    return folder.save(value)[0], describe(value)


def _labelled(frame: pd.DataFrame, label: Callable[[pd.DataFrame], Array]) -> pd.DataFrame:
    return frame.assign(**{_PIECE: label(frame)})


def _deal(folder: _Folder, frame: pd.DataFrame, label: Any, count: int) -> list[_Ticket]:
    labels = label(frame)
    pieces = np.split(np.argsort(labels), np.cumsum(np.bincount(labels, minlength=count))[:-1])
    return folder.save(*(frame.iloc[rows].reset_index(drop=True) for rows in pieces))


def _gather(folder: _Folder, tickets: Sequence[_Ticket]) -> pd.DataFrame:
    frames = [folder.load(ticket) for ticket in tickets]
    return pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)
