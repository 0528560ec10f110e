"""Choose between a kernel in hand-written LLVM and the plain code that gives the same results.

The LLVM is faster, but rests on parts of numba that a release may change. The plain code is used,
and no LLVM module is imported, when `PLEASS_PLAIN_KERNELS=1` or `NUMBA_DISABLE_JIT=1` is set. It
also takes over, with one warning in each process, if the LLVM fails to import or to compile.
"""

import importlib
import os
import threading
import warnings
from collections.abc import Callable
from typing import TypeVar, cast

import numba

R = TypeVar("R")

_failed = threading.Event()
_failing = threading.Lock()


def llvm_or_plain(module: str, plain: Callable[..., R], *arguments: object) -> R:
    """Call a kernel's LLVM version if that is wanted and works, and otherwise its plain version.

    Args:
        module: The module of this package whose function `solve` is the LLVM version.
        plain: The plain version.
        *arguments: What either version takes. Neither may write to them.

    Returns:
        What either version returns.
    """
    asked_for_plain = os.environ.get("PLEASS_PLAIN_KERNELS", "") not in ("", "0")
    if asked_for_plain or numba.config.DISABLE_JIT or _failed.is_set():
        return plain(*arguments)
    try:
        return cast(R, importlib.import_module(f"{__package__}.{module}").solve(*arguments))
    except MemoryError:
        raise
    except Exception as error:  # A change in numba or llvmlite can raise any kind of error.
        # If the plain version fails too, the arguments are at fault, and the LLVM stays in use.
        result = plain(*arguments)
        _give_up_llvm(module, error)
        return result


def _give_up_llvm(module: str, error: Exception) -> None:
    """Use the plain kernels from now on. Of several threads that fail at once, one warns."""
    with _failing:
        if _failed.is_set():
            return
        _failed.set()
    cause = str(error).strip().partition("\n")[0]
    warnings.warn(
        f"The fast kernel {module} does not work with numba {numba.__version__} "
        f"({type(error).__name__}: {cause}). Plain kernels take over, which are slower and give "
        "the same results. Set PLEASS_PLAIN_KERNELS=1 to use them without this warning.",
        RuntimeWarning,
        stacklevel=3,
    )
