"""Remove temporary files on SIGTERM, with which a batch system ends a job and no cleanup runs."""

import contextlib
import os
import shutil
import signal
import threading
from typing import Any

_OWNERS: dict[str, int] = {}
"""Each path's process, as a forked child inherits this table."""


def register(path: str) -> None:
    """Note a temporary file or folder. A program's own handler of SIGTERM stays in charge."""
    _OWNERS[path] = os.getpid()
    in_main = threading.current_thread() is threading.main_thread()
    if in_main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, _terminate)


def remove(path: str) -> None:
    """Delete what this process registered, as far as it can."""
    if _OWNERS.get(path) != os.getpid():
        return
    # Under another name, threads that still write cannot add to it.
    with contextlib.suppress(OSError):
        os.rename(path, doomed := f"{path}.removed")
        shutil.rmtree(doomed) if os.path.isdir(doomed) else os.remove(doomed)
    shutil.rmtree(path, ignore_errors=True)
    _OWNERS.pop(path, None)


def _terminate(number: int, _: Any) -> None:
    for path in list(_OWNERS):
        remove(path)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # A container's first process ignores the signal.
