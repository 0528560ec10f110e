"""Count a cohort's windows, and divide them into partitions of the usual size.

A piece is a run of windows from one of the cohort's partitions. Its task gets only the subjects
that it needs, and finds their windows anew, so nothing with a row per window is ever kept.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import ceil
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from pleass_dask.design.follow_up import FollowUp
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime import settings
from pleass_dask.runtime.graphs import Block
from pleass_dask.windowing.censoring import codes_in
from pleass_dask.windowing.histories import offsets
from pleass_dask.windowing.landmark_times import N_LISTED
from pleass_dask.windowing.selection import Selector

LISTED = "listed"
"""The dimension of a table of moments, beside `subject` and `obs`."""

_WINDOWS_AT_ONCE = 2**18
_MARKS_PER_PARTITION = 64


@dataclass(frozen=True)
class Mark:
    """A window at which a piece may start, or the end of the last one."""

    windows: int
    rows: int
    """The partition's windows before this one, and their rows."""
    rank: int
    """How many of those windows are of the same subject."""
    inputs: dict[str, tuple[int, int]]
    """Along each dimension, where its subject starts and stops in the partition."""


@dataclass(frozen=True)
class Census:
    """What the client learns of one partition."""

    marks: list[Mark]
    codes: list[Any]
    """The values of the status."""
    overrun: Counter[str]


@dataclass(frozen=True)
class Piece:
    """One partition of the windows."""

    partition: int
    inputs: dict[str, tuple[int, int]]
    """Along each dimension, the stretch of the cohort's partition that it needs."""
    skipped: int
    """The windows of its first subject that belong to earlier pieces."""
    windows: int
    rows: int


@dataclass(frozen=True)
class Divider:
    """Weighs windows. Each counts as one, and each of its rows as `row_weight`."""

    selector: Selector
    status: str | None
    follow_up: FollowUp
    row_weight: float
    partition_size: int

    def count(self, block: Block) -> tuple[Census]:
        """The task that counts one partition."""
        codes = codes_in(block[self.status]) if self.status else []
        return (Census(list(self._marks(block)), codes, self.follow_up.overrun(block)),)

    def _marks(self, block: Block) -> Iterator[Mark]:
        history, offer = self.selector.offer(block)
        starts = {"subject": np.arange(len(history) + 1), "obs": history.starts}
        if N_LISTED in block:
            starts[LISTED] = offsets(block[N_LISTED])
        spacing = max(self.partition_size // _MARKS_PER_PARTITION, 1)
        n_windows = n_rows = stop = 0
        subject_blocks = _crossings(offsets(offer.count)[:-1], _WINDOWS_AT_ONCE).tolist()
        for slab in pairwise([*subject_blocks, len(history)]):
            found = self.selector.select(history, offer, *slab)
            rows = offsets(found.size)
            work = np.arange(len(found.size)) + self.row_weight * rows[:-1]
            for window in _crossings(work, spacing).tolist():
                owner = found.owner[window]
                inputs = {dim: (int(at[owner]), int(at[owner + 1])) for dim, at in starts.items()}
                rank = window - int(np.searchsorted(found.owner, owner))
                yield Mark(n_windows + window, n_rows + int(rows[window]), rank, inputs)
            n_windows, n_rows = n_windows + len(found.size), n_rows + int(rows[-1])
            stop = found.owner[-1] + 1 if len(found.owner) else stop
        yield Mark(n_windows, n_rows, 0, {dim: (int(at[stop]),) * 2 for dim, at in starts.items()})

    def divide(self, censuses: Sequence[Census]) -> list[Piece]:
        """Pieces of about equal work. There is at least one, which may be empty."""
        works = [
            np.array([mark.windows + self.row_weight * mark.rows for mark in census.marks])
            for census in censuses
        ]
        total = max(ceil(sum(work[-1] for work in works)), 1)
        size = total / settings.partitions_for(total)
        pieces = []
        for partition, (census, work) in enumerate(zip(censuses, works, strict=True)):
            shares = np.linspace(0, work[-1], max(round(work[-1] / size), 1) + 1)
            chosen = [census.marks[k] for k in np.unique(np.searchsorted(work, shares))]
            pieces += [_between(partition, *pair) for pair in pairwise(chosen)]
        return pieces or [_between(0, censuses[0].marks[0], censuses[0].marks[0])]


def _crossings(ascending: Array, spacing: int) -> Array:
    """The first position, and each at which another multiple of `spacing` has been reached."""
    return np.flatnonzero(np.diff(ascending.astype(np.int64) // spacing, prepend=-1))


def _between(partition: int, start: Mark, stop: Mark) -> Piece:
    inputs = {dim: (start.inputs[dim][0], stop.inputs[dim][1]) for dim in start.inputs}
    windows, rows = stop.windows - start.windows, stop.rows - start.rows
    return Piece(partition, inputs, start.rank, windows, rows)


def _stretch(block: Array, start: int, stop: int) -> Array:
    return block[start:stop]


def spread(array: Any, dim: str, pieces: Sequence[Piece]) -> Any:
    """An array with a block per partition, as one with a block per piece. Pieces may overlap."""
    stretches = [(piece.partition, *piece.inputs[dim]) for piece in pieces]
    name, rest = f"pleass-stretch-{tokenize(array.name, stretches)}", (0,) * (array.ndim - 1)
    layer: dict[Any, Any] = {}
    for index, (partition, start, stop) in enumerate(stretches):
        key = (name, index, *rest)
        layer[key] = Task(key, _stretch, TaskRef((array.name, partition, *rest)), start, stop)
    chunks = tuple(stop - start for _, start, stop in stretches), *array.chunks[1:]
    graph = HighLevelGraph.from_collections(name, layer, [array])
    return da.Array(graph, name, chunks, meta=np.empty((0, *rest), array.dtype))
