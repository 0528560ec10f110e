"""Count the subjects behind some windows, and say which of the two a number counts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pleass_dask.kernels.jit import Array


@dataclass(frozen=True)
class DistinctSubjects:
    """The number of subjects behind consecutive windows. A subject's windows lie together.

    The counts of partitions add up in their order, also where a subject's windows are parted.

    >>> (DistinctSubjects.of(np.array([4, 4, 7])) + DistinctSubjects.of(np.array([7, 9]))).count
    3
    """

    count: int = 0
    first: Any = None
    last: Any = None

    @classmethod
    def of(cls, ids: Array) -> "DistinctSubjects":
        """The count for windows whose subjects have these ids."""
        if not len(ids):
            return cls()
        return cls(1 + int(np.count_nonzero(ids[1:] != ids[:-1])), ids[0], ids[-1])

    def __add__(self, other: "DistinctSubjects") -> "DistinctSubjects":
        if not (self.count and other.count):
            return self if self.count else other
        is_parted = bool(self.last == other.first)
        return DistinctSubjects(self.count + other.count - is_parted, self.first, other.last)


def counted(count: int, noun: str) -> str:
    """A number with its noun.

    >>> counted(1, "window"), counted(6450, "window")
    ('1 window', '6,450 windows')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def windows_of(n_windows: int, n_subjects: int) -> str:
    """Some windows and the subjects behind them, in words."""
    return f"{counted(n_windows, 'window')} (of {counted(n_subjects, 'subject')})"
