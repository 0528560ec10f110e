"""Count a cohort's windows, and divide them into partitions of the usual size.

A partition of the windows is called a piece here, to tell it from the partition of the cohort that
it is cut from. Its task gets only the subjects that it needs, and finds their windows again, so
nothing with a row per window is kept between tasks.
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
from pleass_dask.windowing.landmark_times import N_LISTED, offsets
from pleass_dask.windowing.selection import Selector, codes_in
from pleass_dask.windowing.time_checks import ResultTimes

LISTED = "listed"
"""The dimension of a table of moments, beside `subject` and `obs`."""

_WINDOWS_AT_ONCE = 2**18
_MARKS_PER_PARTITION = 64


@dataclass(frozen=True)
class Boundary:
    """A window at which a piece may start, or the end of the last one."""

    windows: int
    """The number of windows before this one, in the cohort's partition."""
    rows: int
    """The number of rows in those windows."""
    rank: int
    """How many of those windows are of the same subject."""
    inputs: dict[str, tuple[int, int]]
    """Along each dimension, where its subject starts and stops in the partition."""


@dataclass(frozen=True)
class WindowCount:
    """What the counting pass returns for one partition of the cohort."""

    boundaries: list[Boundary]
    codes: list[Any]
    """The values of the status."""
    overrun: Counter[str]
    """The counts from which `FollowUp` judges whether follow-up is in the wrong unit."""
    times: ResultTimes


@dataclass(frozen=True)
class Piece:
    """One partition of the windows."""

    partition: int
    inputs: dict[str, tuple[int, int]]
    """Along each dimension, the slice of the cohort's partition that it needs."""
    skipped: int
    """The windows of its first subject that belong to earlier pieces."""
    windows: int
    rows: int


@dataclass(frozen=True)
class Partitioner:
    """Divides windows into pieces of equal work: 1 for a window, and `row_weight` for a row."""

    selector: Selector
    status: str | None
    follow_up: FollowUp
    row_weight: float
    partition_size: int

    def count(self, block: Block) -> tuple[WindowCount]:
        """The task that counts one partition."""
        codes = codes_in(block[self.status]) if self.status else []
        boundaries, times = (
            list(self._boundaries(block)),
            ResultTimes.of(block, self.selector.roles),
        )
        return (WindowCount(boundaries, codes, self.follow_up.overrun(block), times),)

    def _boundaries(self, block: Block) -> Iterator[Boundary]:
        """Evenly spaced places at which a piece may start, and lastly the end of the block."""
        history, candidates = self.selector.candidates(block)
        starts = {"subject": np.arange(len(history) + 1), "obs": history.starts}
        if N_LISTED in block:
            starts[LISTED] = offsets(block[N_LISTED])
        spacing = max(self.partition_size // _MARKS_PER_PARTITION, 1)
        n_windows = n_rows = stop = 0
        subject_blocks = _crossings(offsets(candidates.count)[:-1], _WINDOWS_AT_ONCE).tolist()
        for first_subject, stop_subject in pairwise([*subject_blocks, len(history)]):
            found = self.selector.select(history, candidates, first_subject, stop_subject)
            rows = offsets(found.size)
            work = np.arange(len(found.size)) + self.row_weight * rows[:-1]
            for window in _crossings(work, spacing).tolist():
                subject = found.subject[window]
                inputs = {
                    dim: (int(at[subject]), int(at[subject + 1])) for dim, at in starts.items()
                }
                rank = window - int(np.searchsorted(found.subject, subject))
                yield Boundary(n_windows + window, n_rows + int(rows[window]), rank, inputs)
            n_windows, n_rows = n_windows + len(found.size), n_rows + int(rows[-1])
            stop = found.subject[-1] + 1 if len(found.subject) else stop
        yield Boundary(
            n_windows, n_rows, 0, {dim: (int(at[stop]),) * 2 for dim, at in starts.items()}
        )

    def divide(self, counts: Sequence[WindowCount]) -> list[Piece]:
        """Pieces of about equal work. There is at least one, which may be empty."""
        works = [
            np.array(
                [
                    boundary.windows + self.row_weight * boundary.rows
                    for boundary in count.boundaries
                ]
            )
            for count in counts
        ]
        total = max(ceil(sum(work[-1] for work in works)), 1)
        size = total / settings.partitions_for(total)
        pieces = []
        for partition, (count, work) in enumerate(zip(counts, works, strict=True)):
            shares = np.linspace(0, work[-1], max(round(work[-1] / size), 1) + 1)
            chosen = [count.boundaries[k] for k in np.unique(np.searchsorted(work, shares))]
            pieces += [_between(partition, *pair) for pair in pairwise(chosen)]
        return pieces or [_between(0, counts[0].boundaries[0], counts[0].boundaries[0])]


def _crossings(ascending: Array, spacing: int) -> Array:
    """The first position, and each at which another multiple of `spacing` has been reached."""
    return np.flatnonzero(np.diff(ascending.astype(np.int64) // spacing, prepend=-1))


def _between(partition: int, start: Boundary, stop: Boundary) -> Piece:
    inputs = {dim: (start.inputs[dim][0], stop.inputs[dim][1]) for dim in start.inputs}
    windows, rows = stop.windows - start.windows, stop.rows - start.rows
    return Piece(partition, inputs, start.rank, windows, rows)


def _slice_block(block: Array, start: int, stop: int) -> Array:
    return block[start:stop]


def slice_by_piece(array: Any, dim: str, pieces: Sequence[Piece]) -> Any:
    """An array with a block per partition, as one with a block per piece. Pieces may overlap."""
    slices = [(piece.partition, *piece.inputs[dim]) for piece in pieces]
    name, rest = f"pleass-stretch-{tokenize(array.name, slices)}", (0,) * (array.ndim - 1)
    layer: dict[Any, Any] = {}
    for index, (partition, start, stop) in enumerate(slices):
        key = (name, index, *rest)
        layer[key] = Task(key, _slice_block, TaskRef((array.name, partition, *rest)), start, stop)
    chunks = tuple(stop - start for _, start, stop in slices), *array.chunks[1:]
    graph = HighLevelGraph.from_collections(name, layer, [array])
    return da.Array(graph, name, chunks, meta=np.empty((0, *rest), array.dtype))
