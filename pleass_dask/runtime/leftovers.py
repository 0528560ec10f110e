"""Remove temporary files on SIGTERM.

A batch system ends a job with that signal, and Python then runs no cleanup.
"""

import contextlib
import os
import shutil
import signal
import threading
from typing import Any

_PATHS: dict[str, bool] = {}
"""The registered paths, and whether the main thread registered each.

Only that thread can set a handler or take it away, so the handler lasts as long as its paths do.
"""


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _update_handler() -> None:
    """Handle SIGTERM just while there is something to remove, unless the program handles it."""
    if not _in_main_thread():
        return
    handler, is_needed = signal.getsignal(signal.SIGTERM), True in list(_PATHS.values())
    if is_needed and handler == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, _terminate)
    elif not is_needed and handler is _terminate:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def register(path: str) -> None:
    """Note a temporary file or folder. A program's own handler of SIGTERM stays in charge."""
    _PATHS[path] = _in_main_thread()
    _update_handler()


def remove(path: str) -> None:
    """Delete what this process registered, as far as it can."""
    if path not in _PATHS:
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
    _PATHS.pop(path, None)
    _update_handler()


def forget_paths() -> None:
    """In a forked child, leave the parent's files to the parent."""
    _PATHS.clear()
    _update_handler()


def _terminate(number: int, _: Any) -> None:
    """Remove every registered path, and then die of the signal as the process would have."""
    for path in list(_PATHS):
        remove(path)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # A container's first process ignores the signal.
