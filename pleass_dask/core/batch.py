"""The usable visits of some subjects, as the ragged NumPy arrays that the kernels take."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.visits import subtract_effects

_VISITS_PER_SHARE, _MOST_SHARES = 200_000, 4


@dataclass(frozen=True)
class Ragged:
    """Subject `i` has the visits `starts[i]:starts[i + 1]`, at `position` grid steps.

    The columns of `scalars` are a constant 1, the covariates, and last the outcomes, if any.
    """

    starts: Array
    position: Array
    value: Array
    scalars: Array
    fold: Array

    _per_visit: ClassVar[tuple[str, ...]] = ("position", "value")
    _per_subject: ClassVar[tuple[str, ...]] = ("scalars", "fold")

    def __len__(self) -> int:
        return len(self.fold)

    @property
    def visits(self) -> Array:
        """Each subject's number of visits."""
        return np.diff(self.starts)

    @property
    def n_rows(self) -> Array:
        """How many of each subject's rows in the cohort are used."""
        return self.visits

    def run(self, start: int, stop: int) -> Self:
        """The subjects from one row up to another. Their visits are not copied."""
        starts = self.starts[start : stop + 1]
        return self._part(starts - starts[0], slice(start, stop), slice(starts[0], starts[-1]))

    def runs(self, length: int) -> Iterator[Self]:
        """All subjects, in consecutive runs of `length`. An empty batch gives one empty run."""
        return (self.run(start, start + length) for start in range(0, max(len(self), 1), length))

    def shares(self) -> Iterator[Self]:
        """The subjects in up to four equal runs, each large enough to be worth a thread."""
        return self.runs(share_length(len(self), len(self.value) // _VISITS_PER_SHARE))

    def take(self, rows: Array) -> Self:
        """A copy with only the subjects at `rows`, in that order."""
        visits = self.visits
        return self._part(np.append(0, np.cumsum(visits[rows])), rows, visit_rows(visits, rows))

    def _part(self, starts: Array, subjects: Array | slice, visits: Array | slice) -> Self:
        fields = {name: getattr(self, name)[visits] for name in self._per_visit}
        whole = {name: getattr(self, name) for name in self._per_subject}
        fields |= {name: array[subjects] for name, array in whole.items() if array is not None}
        return replace(self, starts=starts, **fields)


@dataclass(frozen=True)
class Batch(Ragged):
    """The visits of one marker, with subjects in the order of their `fold`."""

    def rows(self, fold: int) -> Array:
        """The row numbers of the subjects in one fold."""
        return np.arange(*np.searchsorted(self.fold, [fold, fold + 1]))

    def in_fold(self, fold: int) -> Self:
        """The batch of the subjects in one fold. Their visits are not copied."""
        return self.run(*np.searchsorted(self.fold, [fold, fold + 1]))

    def less(self, effects: Array) -> Self:
        """The residuals: each value less the curves `effects` (node, scalar) times the scalars."""
        arrays = self.starts, self.position, self.value, self.scalars
        return replace(self, value=subtract_effects(*arrays, effects))

    def without_covariates(self) -> Self:
        """The same visits, with the constant as the only scalar."""
        return replace(self, scalars=self.scalars[:, :1].copy())

    def sum_by_subject(self, per_visit: Array) -> Array:
        """Each subject's sum of a number that is given for each visit."""
        owner = np.repeat(np.arange(len(self)), self.visits)
        return np.bincount(owner, per_visit, len(self))


def share_length(subjects: int, worth: int) -> int:
    """The subjects in each share of some work that is `worth` so many cores.

    The shares are one or an even number, whatever the machine, so that sums round alike.

    >>> [share_length(99, worth) for worth in (0, 1, 3, 50)]
    [100, 100, 50, 25]
    """
    return subjects // min(max(worth // 2 * 2, 1), _MOST_SHARES) + 1


def visit_rows(rowsize: Array, rows: Array) -> Array:
    """The row numbers of the visits of the subjects at `rows`, given each subject's count.

    >>> visit_rows(np.array([2, 1, 3]), np.array([2, 0])).tolist()
    [3, 4, 5, 0, 1]
    """
    sizes = rowsize[rows]
    shift = np.cumsum(rowsize)[rows] - np.cumsum(sizes)
    result: Array = np.arange(sizes.sum()) + np.repeat(shift, sizes)
    return result
