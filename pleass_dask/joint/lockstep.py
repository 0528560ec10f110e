"""Let several iterative fits share each pass over the data.

Each fit is written as if it had the data to itself, and runs in a thread. When it asks for a pass
it waits until all the others have asked too, and one pass then computes all their statistics.
"""

import os
import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from pleass_dask.core.statistic import Keyed
from pleass_dask.runtime import threads

T = TypeVar("T")
Ask = Callable[..., Any]
"""Asks for a pass by its name, its statistic and perhaps a share, and returns the sum."""
Run = Callable[[str, dict[int, Any], float], Keyed]
"""Makes one pass for the statistics of several fits."""

_MOST_THREADS = 48


@dataclass(frozen=True)
class _Request:
    index: int
    name: str
    statistic: Any
    share: float
    answer: Future[Any]


def in_lockstep(fits: Sequence[Callable[[Ask], T]], run: Run) -> list[T]:
    """Run the fits, each with a function that asks for a pass, and return their results in order.

    Once every thread has asked for a pass, `run` makes it for all. With fewer threads than fits, a
    thread goes on to another fit, which takes further passes. Where no thread can start, each fit
    has passes of its own.
    """
    requests: queue.SimpleQueue[_Request | None] = queue.SimpleQueue()
    cores = threading.Semaphore(os.cpu_count() or 1)
    pending, results = list(range(len(fits)))[::-1], [Future[T]() for _ in fits]

    def perform(index: int) -> T:
        def ask(name: str, statistic: Any, share: float = 1.0) -> Any:
            requests.put(request := _Request(index, name, statistic, share, Future()))
            cores.release()
            try:
                return request.answer.result()
            finally:
                cores.acquire()

        with cores, threads.in_a_task():
            return fits[index](ask)

    def work() -> None:
        try:
            while True:
                index = pending.pop()
                try:
                    results[index].set_result(perform(index))
                except BaseException as error:
                    results[index].set_exception(error)
        except IndexError:
            requests.put(None)

    if running := _start(work, min(len(fits), _MOST_THREADS) if fits[1:] else 0):
        _serve(requests, running, run, pending.clear)
        return [result.result() for result in results]
    return [fit(partial(_alone, run, index)) for index, fit in enumerate(fits)]


def _alone(run: Run, index: int, name: str, statistic: Any, share: float = 1.0) -> Any:
    return run(name, {index: statistic}, share)[index]


def _start(work: Callable[[], None], wanted: int) -> int:
    """Start up to so many threads. Returns how many did."""
    for count in range(wanted):
        try:
            threading.Thread(target=work, name="pleass-lockstep", daemon=True).start()
        except RuntimeError:
            return count
    return wanted


def _serve(
    requests: queue.SimpleQueue[_Request | None], running: int, run: Run, stop: Callable[[], None]
) -> None:
    """Answer requests until every thread has ended, which it says with None."""
    waiting: list[_Request] = []
    try:
        while running:
            if len(waiting) < running:
                request = requests.get()
                running -= request is None
                waiting += [request] if request else []
                continue
            # A fit gets the very share that it asked for, whichever fits run beside it.
            first = min(waiting, key=lambda request: request.share)
            served = [request for request in waiting if request.share == first.share]
            sums = run(
                first.name, {request.index: request.statistic for request in served}, first.share
            )
            waiting = [request for request in waiting if request.share != first.share]
            for request in served:
                request.answer.set_result(sums[request.index])
    finally:
        # After a failure or an interruption, each fit's next request ends it.
        stop()
        for request in waiting:
            request.answer.cancel()
        while running:
            if request := requests.get():
                request.answer.cancel()
            running -= request is None
