"""The settings in `dask.config` under `pleass`, and the size of partitions that follows."""

import sys
from collections.abc import Callable
from math import ceil, inf
from typing import Any

import dask
from dask import threaded
from dask.base import get_scheduler

from pleass_dask.errors import InputError, require_count

DEFAULTS = {
    "partition-size": 1_200_000,
    "sample-size": 20_000,
    "tree-memory": "400 MB",
    "progress": False,
    "progress-delay": 0.0,
}
dask.config.update_defaults({"pleass": DEFAULTS})
# One scheduler keeps about this many threads busy with partitions of the set size.
_THREADS_FED = 10
# On a cluster, partitions are up to this many times larger or smaller than that.
_MOST_CHANGE = 8
_BYTES_PER_ROW = 200
LIBRARY_BYTES = 3.5e8
"""What a worker needs before it holds any data."""


def count(name: str, least: int = 1) -> int:
    """Read the setting `pleass.<name>`, and check that it is a whole number of at least `least`."""
    value = dask.config.get(f"pleass.{name}")
    require_count(f"The setting pleass.{name}", value, least)
    return int(value)


def show_progress() -> bool:
    """Whether long work draws a bar on stderr."""
    return bool(dask.config.get("pleass.progress"))


def local_scheduler() -> Any:
    """Dask's threaded scheduler if no other can be active, and otherwise None.

    Left to find this out, Dask would import `distributed`, which is slow.
    """
    is_plain = "distributed" not in sys.modules and not dask.config.get("scheduler", None)
    return threaded.get if is_plain else None


def active_client() -> Any:
    """The `distributed` client that would run a graph now, or None."""
    owner = getattr(get_scheduler(scheduler=local_scheduler()), "__self__", None)
    return owner if hasattr(owner, "scatter") else None


def room_for_a_pass(memory: float, _workers: int) -> float:
    """The number of rows that a worker with `memory` bytes can process at once in a pass."""
    return memory / _BYTES_PER_ROW


def partitions_for(rows: int, room: Callable[[float, int], float] = room_for_a_pass) -> int:
    """The number of partitions for `rows` visits and subjects, on the active scheduler.

    `room` takes a worker's bytes and the number of workers, and gives the rows that the worker
    can process at once.
    """
    if (client := active_client()) is None or rows * _MOST_CHANGE <= count("partition-size"):
        return share_out(rows, 2, inf)
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    most = (room(w["memory_limit"] or inf, len(workers)) / w["nthreads"] for w in workers)
    return share_out(rows, max(sum(w["nthreads"] for w in workers), 2), min(most, default=inf))


def require_memory(purpose: str, needed: Callable[[int, int], float], advice: str = "") -> None:
    """Raise an `InputError` if any worker of the active cluster has too little memory.

    Args:
        purpose: What the memory is for, to complete "needs 2 GB to ...".
        needed: Gives the bytes needed, from a worker's threads and the number of workers.
        advice: A further sentence for the message.
    """
    if (client := active_client()) is None:
        return
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    for worker in workers:
        limit = worker["memory_limit"] or inf
        least = needed(worker["nthreads"], len(workers))
        if limit < least:
            raise InputError(
                f"A worker has {limit / 1e9:.2f} GB of memory, and needs {least / 1e9:.2f} "
                f"GB to {purpose}. Start workers with 2 GB or more, or with fewer threads. {advice}"
            )


def share_out(rows: int, threads: int, most: float) -> int:
    """The number of partitions for so many threads, which each have room for `most` rows.

    It is a multiple of the threads, to share out well. A scheduler hands out tasks at a fixed
    rate, so partitions grow with the threads that wait for them. Memory caps that growth.
    """
    size = count("partition-size")
    growth = min(max(threads / _THREADS_FED, 1), _MOST_CHANGE, most / size)
    needed = ceil(rows / (size * max(growth, 1 / _MOST_CHANGE)))
    if needed <= 1 and threads <= 2:
        return 1
    return max(min(ceil(needed / threads) * threads, rows * _MOST_CHANGE // size), needed, 1)
