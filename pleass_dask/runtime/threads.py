"""Control of threads: limit BLAS to one, and spread the client's work over its cores.

The BLAS calls of a fit are small, and Dask already has the cores, so more BLAS threads would
only compete with it.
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

P = TypeVar("P")
T = TypeVar("T")
_FEWEST_PRODUCTS = 10**7


def _in_new_thread(action: Callable[[], Any]) -> Any:
    """Run `action` in a thread that then ends, and return its result.

    Once a thread has set OpenBLAS's limit, threadpoolctl ignores all others until that thread
    ends.
    """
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
        _holders.append(_holders[0] if _holders else _in_new_thread(limit))
    try:
        yield
    finally:
        with _lock:
            limiter = _holders.pop()
            if not _holders:
                _in_new_thread(limiter.restore_original_limits)


def in_a_task() -> contextlib.AbstractContextManager[None]:
    """A context that limits BLAS for a task that runs in the client's process.

    Only the client has called `find_libraries`. On a worker this does nothing, as Dask sets the
    limit there.
    """
    return single_threaded() if find_libraries.cache_info().currsize else contextlib.nullcontext()


def on_all_cores(jobs: Sequence[Callable[[], T]], products: float = math.inf) -> list[T]:
    """Run jobs that have no side effects on threads, and return their results in order.

    The first error is raised. `products` is about how many multiplications each job does. Small
    jobs are mostly Python, where threads would only queue for the GIL, so they run in turn.
    """
    if len(jobs) < 2 or products < _FEWEST_PRODUCTS:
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
