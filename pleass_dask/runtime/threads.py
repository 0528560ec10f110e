"""Control of threads: limit BLAS to one, and spread the client's work over its cores.

The BLAS calls of a fit are small, and Dask already has the cores, so more BLAS threads would
only compete with it.
"""

import contextlib
import math
import operator
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial, reduce
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders: set[object] = set()
"""A token for each fit or task that needs the process-wide limit now."""
_lowered: dict[Any, int] = {}
"""The libraries whose process-wide limit is lowered, with the number of threads that each had."""
_unrestored: dict[Any, int] = {}
"""Those that could not get their number back, as the host program had set a limit meanwhile."""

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


@cache
def find_libraries() -> list[Any]:
    """The controllers of the BLAS libraries that are loaded."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _is_per_thread(library: Any) -> bool:
    """Whether each thread has a limit of its own, as with MKL and OpenMP builds of OpenBLAS."""
    layer = getattr(library, "threading_layer", None)
    return library.internal_api == "mkl" or (library.internal_api, layer) == ("openblas", "openmp")


def _lower(libraries: Iterable[Any], lowered: dict[Any, int]) -> None:
    """Limit libraries to one thread, and note in `lowered` how many each had."""
    for library in libraries:
        if (count := library.num_threads or 1) > 1:
            lowered[library] = count
            library.set_num_threads(1)
            if library.num_threads != 1:  # A limit of the host program is in charge.
                del lowered[library]


def _restore(lowered: Mapping[Any, int]) -> None:
    """Give libraries their threads back, unless the host program has since set another limit."""
    for library, count in lowered.items():
        if library.num_threads == 1:
            library.set_num_threads(count)


def _lower_for_process() -> None:
    # A host's limit that began during ours puts our 1 back when it ends. That is undone here.
    for library, count in list(_unrestored.items()):
        if library.num_threads in (1, count):
            _lowered[library] = _unrestored.pop(library)
    _lower([library for library in find_libraries() if not _is_per_thread(library)], _lowered)


def _restore_for_process() -> None:
    _restore(_lowered)
    for library, count in _lowered.items():
        if library.num_threads != count:
            _unrestored.setdefault(library, count)
    _lowered.clear()


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """Limit BLAS to one thread.

    A limit that belongs to this thread ends with the context. One that belongs to the process ends
    with the last of any overlapping fits and tasks.
    """
    token, in_this_thread = object(), dict[Any, int]()
    try:
        with _lock:
            _holders.add(token)
            if len(_holders) == 1:
                _in_new_thread(_lower_for_process)
            _lower(filter(_is_per_thread, find_libraries()), in_this_thread)
        yield
    finally:
        with _lock:
            _holders.discard(token)
            _restore(in_this_thread)
            if _lowered and not _holders:
                _in_new_thread(_restore_for_process)


def forget_other_threads() -> None:
    """In a forked child, end the limits that the parent's threads held."""
    global _lock
    _lock = threading.Lock()
    _holders.clear()
    if _lowered:
        _in_new_thread(_restore_for_process)


def in_a_task() -> contextlib.AbstractContextManager[None]:
    """A context that limits BLAS for a task or a job on a thread of the client's process.

    Only the client has called `find_libraries`. On a worker this does nothing, as Dask sets the
    limit there.
    """
    return single_threaded() if find_libraries.cache_info().currsize else contextlib.nullcontext()


def _as_a_task(job: Callable[[], T]) -> T:
    with in_a_task():
        return job()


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
            futures = [pool.submit(_as_a_task, job) for job in jobs]
        except RuntimeError:  # No thread can start.
            return [job() for job in jobs]
        return [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)


def sum_on_all_cores(statistic: Callable[[P], T], parts: Iterable[P]) -> T:
    """Add up a statistic of some parts, in their order."""
    return reduce(operator.add, on_all_cores([partial(statistic, part) for part in parts]))


@contextlib.contextmanager
def in_background(job: Callable[[threading.Event], T]) -> Iterator[Callable[[], T]]:
    """Start a job on a thread. The context gives a function that waits for its result.

    The job gets an event that is set when the context ends, as on an error or an interruption. It
    should then return soon, for the context waits for it.
    """
    unwanted = threading.Event()
    with ThreadPoolExecutor(1, "pleass-background") as pool:
        result: Callable[[], T] = partial(job, unwanted)
        with contextlib.suppress(RuntimeError):  # If no thread can start, it runs when asked.
            result = pool.submit(_as_a_task, result).result
        try:
            yield result
        finally:
            unwanted.set()
