"""The decorators that compile kernels with numba, and the settings that they share."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
P = ParamSpec("P")
R = TypeVar("R")

# Reordered sums let loops vectorise. The flags that assume away NaN and infinity stay off.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": {"reassoc", "contract", "nsz"},
}


def helper(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function that only kernels call."""
    options = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True}
    return cast(Callable[P, R], numba.njit(**options)(function))


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a loop on first use, behind a plain function that is safe to put in a graph.

    The loop gets its arrays read-only. Those that it writes to must come in a tuple. With
    `NUMBA_DISABLE_JIT=1` it runs as Python, with the arithmetic that it has when compiled.
    """
    if numba.config.DISABLE_JIT:
        return _interpreted(function)
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # No folder is writable, so there is nowhere to cache.
        compiled = numba.njit(**_OPTIONS)(function)

    @functools.wraps(function)
    def call(*args: P.args, **_: P.kwargs) -> R:
        return cast(R, compiled(*map(_read_only, args)))

    return call


def _interpreted(function: Callable[..., R]) -> Callable[..., R]:
    """Run a loop as Python. As in compiled code, hashes wrap and NaN arises without a warning."""

    @functools.wraps(function)
    def call(*args: object) -> R:
        with np.errstate(all="ignore"):
            return function(*(_read_only(_in_64_bits(argument)) for argument in args))

    return call


def _in_64_bits(argument: object) -> object:
    # Compiled loops add up in 64 bits, where NumPy's scalars would stay narrow and overflow.
    if not isinstance(argument, np.ndarray) or argument.dtype.kind not in "iuf":
        return argument
    if argument.itemsize >= 8:
        return argument
    return argument.astype(np.float64 if argument.dtype.kind == "f" else np.int64)


def _read_only(argument: object) -> object:
    # Each mix of writable, read-only and strided arguments would compile anew.
    if not isinstance(argument, np.ndarray):
        return argument
    view = np.ascontiguousarray(argument).view()
    view.setflags(write=False)
    return view
