"""Settings, which live in `dask.config` under `pleass`."""

from math import ceil, inf
from typing import Any

import dask
from dask.base import get_scheduler

from pleass_dask.errors import require_count

DEFAULTS = {
    "partition-size": 1_200_000,
    "sample-size": 20_000,
    "progress": False,
    "progress-delay": 0.0,
}
dask.config.update_defaults({"pleass": DEFAULTS})
# One scheduler keeps about this many threads busy with partitions of the set size.
_THREADS_FED = 10
# On a cluster, partitions are up to this many times larger or smaller than that.
_MOST_CHANGE = 8
_BYTES_PER_ROW = 200


def count(name: str, least: int = 1) -> int:
    """A setting that is a whole number."""
    value = dask.config.get(f"pleass.{name}")
    require_count(f"The setting pleass.{name}", value, least)
    return int(value)


def show_progress() -> bool:
    """Whether long work draws a bar on stderr."""
    return bool(dask.config.get("pleass.progress"))


def active_client() -> Any:
    """The `distributed` client that would run a graph now, or None."""
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scatter") else None


def partitions_for(rows: int) -> int:
    """How many partitions hold this many visits and subjects, on the active scheduler."""
    if (client := active_client()) is None or rows * _MOST_CHANGE <= count("partition-size"):
        return share_out(rows, 2, 0.0)
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    memory = min(
        (w["memory_limit"] / w["nthreads"] for w in workers if w["memory_limit"]), default=inf
    )
    return share_out(rows, max(sum(worker["nthreads"] for worker in workers), 2), memory)


def share_out(rows: int, threads: int, memory: float) -> int:
    """The number of partitions for so many threads, with so many bytes each.

    It is a multiple of the threads, to share out well. A scheduler hands out tasks at a fixed
    rate, so partitions grow with the threads that wait for them, as far as memory allows.
    """
    size = count("partition-size")
    growth = min(threads / _THREADS_FED, _MOST_CHANGE, memory / (_BYTES_PER_ROW * size))
    needed = ceil(rows / (size * max(growth, 1)))
    if needed <= 1 and threads <= 2:
        return 1
    return max(min(ceil(needed / threads) * threads, rows * _MOST_CHANGE // size), needed, 1)
