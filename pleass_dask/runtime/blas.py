"""Keep BLAS to one thread in fits and tasks: its calls are small, and Dask has the cores."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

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
