"""Let several fits share each pass over the data."""

import os
import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from pleass_dask.core.statistic import Keyed

T = TypeVar("T")
Ask = Callable[..., Any]
"""Asks for a pass by its name, its statistic and perhaps a share, and returns the sum."""


def in_lockstep(
    fits: Sequence[Callable[[Ask], T]], run: Callable[[str, dict[int, Any], float], Keyed]
) -> list[T]:
    """Run each fit in a thread. Once all have asked for a pass, or ended, `run` makes it for
    all."""
    requests: queue.Queue[tuple[int, str, Any, float, Future[Any]] | None] = queue.Queue()
    cores = threading.Semaphore(os.cpu_count() or 1)

    def perform(index: int) -> T:
        def ask(name: str, statistic: Any, share: float = 1.0) -> Any:
            answer: Future[Any] = Future()
            requests.put((index, name, statistic, share, answer))
            cores.release()
            try:
                return answer.result()
            finally:
                cores.acquire()

        try:
            with cores:
                return fits[index](ask)
        finally:
            requests.put(None)

    pool, running = ThreadPoolExecutor(len(fits)), len(fits)
    results = [pool.submit(perform, index) for index in range(len(fits))]
    waiting = []
    try:
        while running:
            request = requests.get()
            running -= request is None
            waiting += [request] if request else []
            if running and len(waiting) == running:
                sums = run(waiting[0][1], {r[0]: r[2] for r in waiting}, max(r[3] for r in waiting))
                while waiting:
                    index, *_, answer = waiting.pop()
                    answer.set_result(sums[index])
    finally:
        # After a failure or an interruption, each fit's next request ends it.
        for request in waiting:
            request[-1].cancel()
        while running:
            if request := requests.get():
                request[-1].cancel()
            running -= request is None
        pool.shutdown()
    return [result.result() for result in results]
