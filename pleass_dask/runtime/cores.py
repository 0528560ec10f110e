"""Spread the client's own work over its cores."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")


def on_all_cores(jobs: Sequence[Callable[[], T]]) -> list[T]:
    """The results of some jobs that have no side effects, or the first one's error."""
    if not jobs[1:]:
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
