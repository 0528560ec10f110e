"""Keep a worker's freed memory at hand, where Dask would hand it straight back to the system."""

import ctypes
import os
import platform
from functools import cache

_DASKS_DEFAULT = "65536"
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


@cache
def keep_freed_memory() -> None:
    """Each pass makes and frees the same arrays, and waiting for new pages can double its time.

    A worker keeps up to 256 MB. A setting of `MALLOC_TRIM_THRESHOLD_` that is not Dask's own stays.
    """
    if (
        os.environ.get("MALLOC_TRIM_THRESHOLD_") == _DASKS_DEFAULT
        and platform.libc_ver()[0] == "glibc"
    ):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_TRIM_THRESHOLD, 2**28)
        mallopt(_MMAP_THRESHOLD, 2**25)
