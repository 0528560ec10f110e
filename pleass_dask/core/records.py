"""Some subjects' records: their usable results of several markers, ready for the kernels."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pleass_dask.core.batch import Batch, Ragged
from pleass_dask.core.codes import CodeHistory
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.result_summaries import summarise
from pleass_dask.kernels.several_markers import split_markers

BUCKETS = 1_024
"""Robust errors come from the sums of this many buckets of whole groups."""
_CELLS_PER_BLOCK = 2_000_000


@dataclass(frozen=True)
class Records(Ragged):
    """Each visit is a result of one `marker`. Subjects are in the cohort's order."""

    marker: Array
    extremes: Any
    """Sparse, (subject, marker and side): the values that lay below and above the fences."""
    weight: Array
    """It averages 1 over the cohort."""
    bucket: Array
    sampling_key: Array
    """From 0 to 1, at random. The lowest are the first to be sampled."""
    codes: CodeHistory = field(default_factory=lambda: CodeHistory.empty(0))
    """The subjects' codes. By default they have none."""
    exposure: Array | None = None
    """For a count, what each subject's rate is multiplied by, if the model has an exposure."""
    averages_ties: bool = True
    """Whether a marker's latest value is the mean of its results at its latest time."""

    _per_visit = ("position", "value", "marker")
    _per_subject = (
        "scalars",
        "fold",
        "extremes",
        "weight",
        "bucket",
        "sampling_key",
        "codes",
        "exposure",
    )

    def __post_init__(self) -> None:
        if not self.codes.n_codes and len(self.codes) != len(self):
            object.__setattr__(self, "codes", CodeHistory.empty(len(self)))

    @property
    def n_rows(self) -> Array:
        """Each subject's number of results and of rows of codes."""
        return self.visits + self.codes.n_rows if self.codes.n_codes else self.visits

    def summaries(self, n_markers: int) -> Array:
        """(subject, marker, summary): what `kernels.result_summaries.summarise` gives."""
        results = self.starts, self.position, self.value, self.marker
        return summarise(*results, n_markers, self.averages_ties)

    def typical(self, count: int) -> Array:
        """The rows of at most `count` subjects, drawn in proportion to their weights."""
        return typical(self.weight, self.sampling_key, count)

    def resampled(self) -> "Records":
        """Unweighted records, with each subject repeated by its weight, rounded at random."""
        if np.all(self.weight == 1):
            return self
        copies = (self.weight + self.sampling_key * 2**20 % 1).astype(int)
        drawn = self.take(np.repeat(np.arange(len(self)), copies))
        return replace(drawn, weight=np.ones(len(drawn)))

    def subject_blocks(self, width: int) -> Iterator["Records"]:
        """Equal runs of subjects, so few that `width` numbers for each take little memory."""
        count = len(self) * width // _CELLS_PER_BLOCK + 1
        return self.runs(len(self) // count + 1) if count > 1 else iter([self])

    def counts(self, n_markers: int) -> Array:
        """(subject, marker): the number of results."""
        cells = np.repeat(np.arange(len(self)) * n_markers, self.visits) + self.marker
        return np.bincount(cells, minlength=len(self) * n_markers).reshape(len(self), n_markers)

    def by_marker(self, n_markers: int, n_given: int) -> Iterator[tuple[Array, Batch]]:
        """For each marker, the subjects that have it, and their batch with `n_given` scalars."""
        order = np.argsort(self.fold.astype(np.int16), kind="stable")
        rows, owner, bounds = split_markers(self.starts, self.marker, order, n_markers)
        given = np.ascontiguousarray(self.scalars[:, :n_given])
        for k in range(n_markers):
            results, owners = rows[bounds[k] : bounds[k + 1]], owner[bounds[k] : bounds[k + 1]]
            starts = np.flatnonzero(np.append(True, owners[1:] != owners[:-1])[: len(owners)])
            subjects = owners[starts]
            visits = (
                np.append(starts, len(results)),
                self.position.take(results),
                self.value.take(results),
            )
            yield subjects, Batch(*visits, given.take(subjects, axis=0), self.fold[subjects])


@lru_cache(maxsize=8)
def no_entries(n_rows: int, n_columns: int) -> Any:
    """A sparse matrix of zeros. It is shared, as making one takes long beside scoring a subject."""
    return csr_array((n_rows, n_columns))


def lowest(sampling_keys: Array, count: int) -> Array:
    """The indices, in increasing order, of the `count` lowest sampling keys.

    >>> lowest(np.array([0.5, 0.9, 0.1]), 2).tolist()
    [0, 2]
    """
    if count >= len(sampling_keys):
        return np.arange(len(sampling_keys))
    return np.sort(np.argpartition(sampling_keys, count)[:count])


def typical(weights: Array, sampling_keys: Array, count: int) -> Array:
    """The indices of at most `count` subjects, by systematic sampling in proportion to weight.

    The sample then needs no weights. It comes in random order, so any run of it is such a sample
    too.
    """
    order, count = np.argsort(sampling_keys * 2**10 % 1), min(count, len(weights))
    total = np.cumsum(weights[order])
    return np.asarray(order[np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1])])
