"""Some subjects' usable visits, ready for the kernels."""

from dataclasses import dataclass

import numpy as np

from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.solves import subtract_effects


@dataclass(frozen=True)
class Batch:
    """Subject `i` has the visits `starts[i]:starts[i + 1]`, at `position` grid steps.

    The columns of `scalars` are a constant 1, the covariates, and last the response, if any.
    Subjects are in the order of their `fold`.
    """

    starts: Array
    position: Array
    value: Array
    scalars: Array
    fold: Array

    def __len__(self) -> int:
        return len(self.fold)

    @property
    def visits(self) -> Array:
        """Each subject's number of visits."""
        return np.diff(self.starts)

    def rows(self, fold: int) -> Array:
        """The subjects of one fold."""
        return np.arange(*np.searchsorted(self.fold, [fold, fold + 1]))

    def less(self, effects: Array, rows: Array | None = None) -> "Batch":
        """Subtract curves (node, scalar) times the leading scalars, keeping only `rows`."""
        chosen = np.arange(len(self)) if rows is None else rows
        visits = subtract_effects(
            self.starts, self.position, self.value, self.scalars, effects, chosen
        )
        if rows is None:
            return Batch(*visits, self.scalars, self.fold)
        return Batch(*visits, self.scalars.take(rows, axis=0), self.fold[rows])

    def take(self, rows: Array) -> "Batch":
        """Keep only `rows`."""
        return self.less(np.zeros((int(self.position.max(initial=0)) + 2, 1)), rows)

    def sum_by_subject(self, per_visit: Array) -> Array:
        """Add up a number given for each visit."""
        owner = np.repeat(np.arange(len(self)), self.visits)
        return np.bincount(owner, per_visit, len(self))
