"""The Dask graphs: reduce partitions to one statistic, or map them to per-subject arrays."""

import ctypes
import functools
import operator
import os
import platform
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed, delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from pleass_dask.kernels.jit import Array
from pleass_dask.runtime import forking, threads
from pleass_dask.runtime.progress import Meter
from pleass_dask.runtime.settings import active_client, local_scheduler

_DASKS_DEFAULT = "65536"
# The parameter numbers of glibc's `mallopt`.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3

T = TypeVar("T")
Block = dict[str, Array]
"""One partition's arrays, by name."""
# Each task of a tree reduction adds up this many results.
_FAN_IN = 8

forking.prepare()


@cache
def keep_freed_memory() -> None:
    """Let a worker keep up to 256 MB of freed memory, which Dask would return to the system.

    Each pass makes and frees the same arrays, and waiting for new pages can double its time. A
    user's setting of `MALLOC_TRIM_THRESHOLD_` is left alone.
    """
    if (
        os.environ.get("MALLOC_TRIM_THRESHOLD_") == _DASKS_DEFAULT
        and platform.libc_ver()[0] == "glibc"
    ):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_TRIM_THRESHOLD, 2**28)
        mallopt(_MMAP_THRESHOLD, 2**25)


@dataclass(frozen=True)
class _Slices:
    """The least array interface that Dask needs, over a function that reads a range of rows."""

    read: Callable[[int, int], Array]
    shape: tuple[int]
    dtype: np.dtype[Any]
    ndim: int = 1

    def __getitem__(self, key: Any) -> Any:
        rows = range(self.shape[0])[key[0] if isinstance(key, tuple) else key]
        if isinstance(rows, int):
            return self.read(rows, rows + 1)[0]
        if not rows:
            return np.empty(0, self.dtype)
        return self.read(min(rows[0], rows[-1]), max(rows[0], rows[-1]) + 1)[:: rows.step]


def lazy_array(
    name: str, read: Callable[[int, int], Array], chunks: tuple[int, ...], dtype: Any
) -> Any:
    """A Dask array whose reads happen inside the tasks that use them. `name` is its identity."""
    source = _Slices(read, (sum(chunks),), np.dtype(dtype))
    meta = np.empty(0, dtype)
    return da.from_array(source, (chunks,), name=name, fancy=False, inline_array=True, meta=meta)


def row_numbers(chunks: tuple[int, ...]) -> Any:
    """The lazy array 0, 1, 2, ... with these chunks."""
    return lazy_array(f"row-number-{dask.base.tokenize(chunks)}", np.arange, chunks, np.int64)


def opaque_array(name: str, parts: Sequence[Any]) -> Any:
    """A Dask array whose blocks are these `Delayed` values, which may be any objects."""
    name = f"pleass-{name}-{dask.base.tokenize([part.key for part in parts])}"
    graph: dict[Any, Any] = {}
    for index, part in enumerate(parts):
        graph |= {**part.dask, (name, index): part.key}
    return da.Array(graph, name, ((1,) * len(parts),), meta=np.empty(0, object))


def whole_rows(array: Any) -> Any:
    """Present an array to Dask as one-dimensional, with each block holding whole rows."""
    if array.ndim == 1:
        return array
    axes = tuple(range(array.ndim))
    return da.blockwise(np.block, axes[:1], array, axes, meta=np.empty(0, array.dtype))


def _call(function: Callable[[Block], T], names: tuple[str, ...], *arrays: Array) -> T:
    """Run one partition's task: call `function` on the arrays, by name."""
    keep_freed_memory()
    with threads.in_a_task():
        return function(dict(zip(names, arrays, strict=True)))


def apply(name: str, function: Callable[[Block], Any], arrays: Mapping[str, Any]) -> Any:
    """Call `function` on each partition of `arrays`, lazily.

    The result is a Dask array in the chunks of the first array. Its blocks are opaque: each is
    whatever the function returned. `name` labels the tasks on the dashboard.
    """
    threads.find_libraries()
    token = uuid.uuid4().hex
    # The function carries the model. As a key of its own it is in the graph once.
    shared = delayed(function, name=f"pleass-parameters-{token}", traverse=False)
    inputs = [item for array in arrays.values() for item in (array, "i")]
    return da.blockwise(
        _call,
        "i",
        shared,
        None,  # An index of None passes the argument before it whole.
        tuple(arrays),
        None,
        *inputs,
        name=f"pleass-{name}-{token}",
        align_arrays=False,
        adjust_chunks={"i": next(iter(arrays.values())).chunks[0]},
        meta=np.empty(0, object),
    )


def _merge(parts: Any, **_: Any) -> Any:
    return functools.reduce(operator.add, parts) if isinstance(parts, list) else parts


def reduce_partitions(name: str, function: Callable[[Block], T], arrays: Mapping[str, Any]) -> T:
    """Compute `function` on each partition and add up the results, in order, in a tree."""
    blocks, meta = apply(name, function, arrays), np.empty((), object)
    options = {"split_every": _FAN_IN, "concatenate": False, "dtype": object, "meta": meta}
    total = da.reduction(blocks, _merge, _merge, name=f"pleass-{name}-sum", **options)
    result: T = compute(name, total.to_delayed().item())[0]
    return result


def map_partitions(
    name: str,
    function: Callable[[Block], Mapping[str, Array]],
    arrays: Mapping[str, Any],
    outputs: Mapping[str, tuple[Any, tuple[int, ...]]],
) -> dict[str, Any]:
    """Lazy arrays with a row per subject. `outputs` gives each one's type and further sizes."""
    blocks = apply(name, function, arrays)
    return {key: pick(blocks, key, dtype, sizes) for key, (dtype, sizes) in outputs.items()}


def pick(blocks: Any, key: str, dtype: Any, sizes: tuple[int, ...]) -> Any:
    """The lazy array of what each opaque block holds under `key`. `sizes` are its further axes."""
    index = "ijk"[: 1 + len(sizes)]
    return da.blockwise(
        operator.getitem,
        index,
        blocks,
        "i",
        key,
        None,
        name=f"pleass-column-{dask.base.tokenize(blocks.name, key)}",
        new_axes=dict(zip("jk", sizes, strict=False)),
        meta=np.empty((0,) * len(index), dtype),
    )


@dataclass(frozen=True)
class Inline:
    """A call that is made within the task that receives it, and so costs the scheduler nothing.

    Its arguments may be `Delayed`, or inline themselves.
    """

    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __call__(self) -> Any:
        return self.function(*(a() if isinstance(a, Inline) else a for a in self.arguments))


def inline(function: Callable[..., Any], *arguments: Any) -> Inline:
    """Defer `function(*arguments)` to the task that receives it."""
    return Inline(function, arguments)


def task(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """A `Delayed` call, under a name that the dashboard groups.

    `dask.delayed` would copy the whole graph of each nested `Delayed`, and let go of its futures.
    """
    key = f"pleass-{name}-{uuid.uuid4().hex}"
    inputs: list[Any] = []

    def node(value: Any) -> Any:
        if isinstance(value, Inline):
            return Task(None, inline, *map(node, (value.function, *value.arguments)))
        if isinstance(value, Delayed):
            inputs.append(value)
            return TaskRef(value.key)
        return DataNode(None, value)

    layer: Any = {key: Task(key, function, *map(node, arguments))}
    return Delayed(key, HighLevelGraph.from_collections(key, layer, inputs))


def workers_see(path: str) -> bool:
    """Whether the cluster has workers, and a local path exists for each."""
    seen = active_client().run(os.path.exists, path).values()
    return bool(seen) and all(seen)


def compute(name: str, *collections: Any) -> tuple[Any, ...]:
    """Compute with the active scheduler, showing progress on stderr if that is switched on."""
    with Meter(name) as meter:
        run = functools.partial(dask.base.compute, *collections, scheduler=local_scheduler())
        if not meter.visible:
            return tuple(run())
        if (client := active_client()) is None:
            with meter.local_tasks():
                return tuple(run())
        futures = client.compute(list(collections))
        meter.follow(futures)
        return tuple(client.gather(futures))
