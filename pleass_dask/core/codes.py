"""Which codes some subjects have had, how often and how lately, as a sparse table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pleass_dask.core.batch import visit_rows
from pleass_dask.kernels.code_rows import summarise_codes
from pleass_dask.kernels.jit import Array

TOTALS = ("rows", "distinct codes", "distinct times", "age of the first", "age of the last")
"""The columns of `CodeHistory.totals`."""
_TOTALS_OF_NOTHING = np.array([0.0, 0.0, 0.0, 1.0, 1.0])


@dataclass(frozen=True)
class CodeHistory:
    """Subject `i` has the entries `starts[i]:starts[i + 1]`, one for each of its distinct codes.

    An age is the time since a row, as a share of the model's domain: 0 at the domain's end and 1 at
    its start. A row with no time has the age 0.5, and is at none of the distinct times.

    Examples:
        >>> rows = np.array([3, 0]), np.array([7, 2, 7]), np.array([0.0, 5.0, 7.5])
        >>> history, _ = CodeHistory.of(*rows, n_codes=9, domain=(0.0, 10.0), reach=(0.0, 10.0))
        >>> history.code.tolist(), history.count.tolist(), history.age.tolist()
        ([7, 2], [2.0, 1.0], [0.25, 0.5])
    """

    starts: Array
    code: Array
    """A place in the model's list of codes. A subject's codes are in the order first seen."""
    count: Array
    """How many rows the subject has of the code. Those at one time count once."""
    age: Array
    """The age of the latest of them."""
    totals: Array
    """(subject, total): the `TOTALS`. A subject with no row has the ages 1."""
    n_codes: int

    @classmethod
    def empty(cls, n_subjects: int, n_codes: int = 0) -> "CodeHistory":
        """The history of subjects with no code. It takes no memory, however many they are."""
        return cls(
            np.broadcast_to(np.int64(0), n_subjects + 1),
            np.empty(0, np.int32),
            np.empty(0, np.float32),
            np.empty(0, np.float32),
            np.broadcast_to(_TOTALS_OF_NOTHING, (n_subjects, len(TOTALS))),
            n_codes,
        )

    @classmethod
    def of(
        cls,
        sizes: Array,
        code: Array,
        time: Array,
        n_codes: int,
        domain: tuple[float, float],
        reach: tuple[float, float],
    ) -> tuple["CodeHistory", Array]:
        """The history of subjects with `sizes` rows each, and their numbers outside `reach`."""
        times = float(domain[0]), float(domain[1]), float(reach[0]), float(reach[1])
        arrays, outside, is_in_order = summarise_codes(sizes, code, time, n_codes, times)
        if not is_in_order:
            order = np.lexsort([time, np.repeat(np.arange(len(sizes)), sizes)])
            arrays, outside, _ = summarise_codes(sizes, code[order], time[order], n_codes, times)
        return cls(*arrays, n_codes), outside

    @classmethod
    def concatenate(cls, parts: Sequence["CodeHistory"]) -> "CodeHistory":
        """The subjects of one or more histories, one after another."""
        sizes = np.concatenate([np.diff(part.starts) for part in parts])
        return cls(
            np.append(0, np.cumsum(sizes)),
            np.concatenate([part.code for part in parts]),
            np.concatenate([part.count for part in parts]),
            np.concatenate([part.age for part in parts]),
            np.concatenate([part.totals for part in parts]),
            parts[0].n_codes,
        )

    @property
    def n_rows(self) -> Array:
        """Each subject's number of rows of codes."""
        return self.totals[:, 0].astype(np.int64)

    def __len__(self) -> int:
        return len(self.totals)

    def __getitem__(self, subjects: Array | slice) -> "CodeHistory":
        """Some subjects, by their rows, a mask or a slice. A run of them is not copied."""
        entries: Array | slice
        if isinstance(subjects, slice):
            run = range(len(self))[subjects]
            if run.step != 1:
                return self[np.array(run, np.int64)]
            starts = self.starts[run.start : run.start + len(run) + 1]
            if not len(self.code):
                return self.empty(len(run), self.n_codes)
            starts, entries = starts - starts[0], slice(starts[0], starts[-1])
        else:
            subjects = np.flatnonzero(subjects) if subjects.dtype == bool else subjects
            if not len(self.code):
                return self.empty(len(subjects), self.n_codes)
            sizes = np.diff(self.starts)
            starts, entries = np.append(0, np.cumsum(sizes[subjects])), visit_rows(sizes, subjects)
        by_entry = self.code[entries], self.count[entries], self.age[entries]
        return CodeHistory(starts, *by_entry, self.totals[subjects], self.n_codes)
