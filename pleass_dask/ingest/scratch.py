"""Hold Arrow tables outside the client's memory."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa

from pleass_dask.ingest.folders import Folder
from pleass_dask.runtime import graphs, settings
from pleass_dask.runtime.graphs import Inline, inline, task
from pleass_dask.runtime.memory import keep_freed_memory


@dataclass(frozen=True)
class Held:
    """A table that was computed once."""

    home: Any
    """The folder that holds it, or else the `Delayed` result."""
    key: Any
    facts: Any
    take: Callable[[], pa.Table]
    """Brings it to this process, for its last use."""

    @property
    def table(self) -> Inline:
        """Gives it to a task."""
        return inline(_table_at, self.home, self.key)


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
