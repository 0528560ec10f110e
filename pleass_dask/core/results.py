"""Some subjects' usable results of several markers, ready for the kernels."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pleass_dask.core.batch import Batch
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.joint import split_markers

_CELLS_PER_SLAB = 2_000_000


@dataclass(frozen=True)
class Results:
    """As a `Batch`, with each result's `marker`, and with subjects in the cohort's order.

    The columns of `scalars` are a constant 1, the covariates, and any outcomes.
    """

    starts: Array
    position: Array
    value: Array
    marker: Array
    scalars: Array
    fold: Array

    def __len__(self) -> int:
        return len(self.fold)

    @property
    def visits(self) -> Array:
        """Each subject's number of results."""
        return np.diff(self.starts)

    def rows(self, start: int, stop: int) -> "Results":
        """A run of subjects."""
        starts = self.starts[start : stop + 1]
        own = slice(starts[0], starts[-1])
        visits = starts - starts[0], self.position[own], self.value[own], self.marker[own]
        return Results(*visits, self.scalars[start:stop], self.fold[start:stop])

    def every(self, step: int) -> "Results":
        """Every so many subjects."""
        own = np.repeat(np.arange(len(self)) % step == 0, self.visits)
        starts = np.append(0, np.cumsum(self.visits[::step]))
        visits = starts, self.position[own], self.value[own], self.marker[own]
        return Results(*visits, self.scalars[::step], self.fold[::step])

    def slabs(self, width: int) -> Iterator["Results"]:
        """Runs of subjects, so few that `width` numbers for each take little memory."""
        size = max(_CELLS_PER_SLAB // max(width, 1), 1)
        return (self.rows(start, start + size) for start in range(0, max(len(self), 1), size))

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
