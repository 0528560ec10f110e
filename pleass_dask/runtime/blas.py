"""Keep BLAS to one thread in fits and tasks: its calls are small, and Dask has the cores."""

import contextlib
import threading
from collections.abc import Iterator
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders: list[Any] = []
_controller = cache(ThreadpoolController)


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """Limit BLAS until the last of any overlapping fits and tasks ends."""
    with _lock:
        _holders.append(_holders[0] if _holders else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limiter = _holders.pop()
            if not _holders:
                limiter.restore_original_limits()
