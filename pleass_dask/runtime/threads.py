"""Keep BLAS to one thread in fits and tasks: its calls are small, and Dask has the cores.

ResidualQuantiles the client's own work over its cores.
"""

import contextlib
import math
import operator
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial, reduce
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders: list[Any] = []
find_libraries = cache(ThreadpoolController)


def _aside(action: Callable[[], Any]) -> Any:
    """Once a thread has set OpenBLAS's limit, threadpoolctl ignores all others until it ends."""
    with ThreadPoolExecutor(1) as pool:
        try:
            future = pool.submit(action)
        except RuntimeError:  # No thread can start.
            return action()
        return future.result()


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """Limit BLAS until the last of any overlapping fits and tasks ends."""
    limit = partial(find_libraries().limit, limits=1, user_api="blas")
    with _lock:
        _holders.append(_holders[0] if _holders else _aside(limit))
    try:
        yield
    finally:
        with _lock:
            limiter = _holders.pop()
            if not _holders:
                _aside(limiter.restore_original_limits)


def in_a_task() -> contextlib.AbstractContextManager[None]:
    """The same in the client's own process, which has found the libraries. Dask limits a worker."""
    return single_threaded() if find_libraries.cache_info().currsize else contextlib.nullcontext()


P = TypeVar("P")
T = TypeVar("T")

_FEWEST_PRODUCTS = 10**7


def on_all_cores(jobs: Sequence[Callable[[], T]], products: float = math.inf) -> list[T]:
    """The results of some jobs that have no side effects, or the first one's error.

    Jobs of only a few `products` each are mostly Python, for which threads would only queue.
    """
    if not jobs[1:] or products < _FEWEST_PRODUCTS:
        return [job() for job in jobs]
    pool = ThreadPoolExecutor(os.cpu_count(), "pleass-client")
    try:
        try:
            futures = [pool.submit(job) for job in jobs]
        except RuntimeError:  # No thread can start.
            return [job() for job in jobs]
        return [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)


def sum_on_all_cores(statistic: Callable[[P], T], parts: Iterable[P]) -> T:
    """Add up a statistic of some parts, in their order."""
    return reduce(operator.add, on_all_cores([partial(statistic, part) for part in parts]))
