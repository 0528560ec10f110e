"""Spread the client's own work over its cores."""

import math
import operator
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce
from typing import TypeVar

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
