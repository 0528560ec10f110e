"""The compiler settings, stated once."""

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

    It gets its arrays read-only. Those that it writes to must come in a tuple.
    """
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # No folder is writable, so there is nowhere to cache.
        compiled = numba.njit(**_OPTIONS)(function)

    @functools.wraps(function)
    def call(*args: P.args, **_: P.kwargs) -> R:
        return cast(R, compiled(*map(_read_only, args)))

    return call


def _read_only(argument: object) -> object:
    # Each mix of writable, read-only and strided arguments would compile anew.
    if not isinstance(argument, np.ndarray):
        return argument
    view = np.ascontiguousarray(argument).view()
    view.setflags(write=False)
    return view
