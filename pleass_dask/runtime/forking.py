"""Let a forked child work, as under a web server that forks after it has loaded a model.

A child inherits the parent's pools and locks, but none of the threads that serve or hold them.
"""

import os
import threading

from dask import threaded

from pleass_dask.runtime import leftovers, threads


def _start_afresh() -> None:
    # Dask would hand tasks to idle threads that do not exist here, and wait for ever.
    threaded.default_pool = None
    threaded.pools.clear()
    threaded.pools_lock = threading.Lock()
    threads.forget_other_threads()
    leftovers.forget_paths()


def prepare() -> None:
    """Have each forked child drop what it cannot use. Nothing changes in this process."""
    if hasattr(os, "register_at_fork"):  # Windows does not fork.
        os.register_at_fork(after_in_child=_start_afresh)
