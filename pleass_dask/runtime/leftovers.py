"""Remove temporary files on SIGTERM.

A batch system ends a job with that signal, and Python then runs no cleanup.
"""

import contextlib
import os
import shutil
import signal
import threading
from typing import Any

_OWNERS: dict[str, int] = {}
"""The id of the process that registered each path, since a forked child inherits this table."""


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
        renamed = f"{path}.removed"
        os.rename(path, renamed)
        if os.path.isdir(renamed):
            shutil.rmtree(renamed)
        else:
            os.remove(renamed)
    shutil.rmtree(path, ignore_errors=True)
    _OWNERS.pop(path, None)


def _terminate(number: int, _: Any) -> None:
    """Remove every registered path, and then die of the signal as the process would have."""
    for path in list(_OWNERS):
        remove(path)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # A container's first process ignores the signal.
