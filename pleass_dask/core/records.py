"""Some subjects' records: their usable results of several markers, ready for the kernels."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pleass_dask.core.batch import Batch, Ragged
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.joint import split_markers

_CELLS_PER_SLAB = 2_000_000


@dataclass(frozen=True)
class Records(Ragged):
    """Each visit is a result of one `marker`. Subjects are in the cohort's order."""

    marker: Array

    _per_visit = ("position", "value", "marker")

    def every(self, step: int) -> "Records":
        """Every so many subjects."""
        return self.take(np.arange(0, len(self), step))

    def slabs(self, width: int) -> Iterator["Records"]:
        """Runs of subjects, so few that `width` numbers for each take little memory."""
        return self.runs(max(_CELLS_PER_SLAB // max(width, 1), 1))

    def counts(self, n_markers: int) -> Array:
        """(subject, marker): the number of results."""
        cells = np.repeat(np.arange(len(self)) * n_markers, self.visits) + self.marker
        return np.bincount(cells, minlength=len(self) * n_markers).reshape(-1, n_markers)

    def by_marker(self, n_markers: int, n_given: int) -> Iterator[tuple[Array, Batch]]:
        """For each marker, the subjects that have it, and their batch with `n_given` scalars."""
        order = np.argsort(self.fold.astype(np.int16), kind="stable")
        rows, owner, bounds = split_markers(self.starts, self.marker, order, n_markers)
        given = np.ascontiguousarray(self.scalars[:, :n_given])
        for k in range(n_markers):
            own, who = rows[bounds[k] : bounds[k + 1]], owner[bounds[k] : bounds[k + 1]]
            starts = np.flatnonzero(np.append(True, who[1:] != who[:-1])[: len(who)])
            subjects = who[starts]
            visits = np.append(starts, len(own)), self.position.take(own), self.value.take(own)
            yield subjects, Batch(*visits, given.take(subjects, axis=0), self.fold[subjects])
