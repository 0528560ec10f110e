"""Loops that find the rows which share a subject, a marker and a time."""

import numpy as np

from pleass_dask.kernels.jit import Array, kernel


@kernel
def times_always_rise(rowsize: Array, time: Array) -> bool:
    """Whether each subject's times are strictly increasing, so that no two rows share one.

    They are if time only ever fails to rise where a new subject starts. Counting those places
    needs no branch that depends on the data, so it runs at the speed of memory.
    """
    falls, start = 0, 0
    for j in range(1, len(time)):
        falls += not time[np.uint64(j)] > time[np.uint64(j - 1)]
    for i in range(len(rowsize)):
        if rowsize[i] > 0 and start > 0:
            falls -= not time[np.uint64(start)] > time[np.uint64(start - 1)]
        start += rowsize[i]
    return falls == 0


@kernel
def later_rows(
    rowsize: Array, time: Array, marker: Array, n_markers: int
) -> tuple[Array, Array, bool]:
    """The rows that follow another of their subject, marker and time, and the first such row.

    `marker` may be empty if there is one. Rows with no time share a time. Also returns whether each
    subject's rows of each marker were in order of time. If they were not, some are missed.
    """
    later, first = np.empty(len(time), np.int64), np.empty(len(time), np.int64)
    # For each marker, counted from 1, the first row at its latest time, and the first with none.
    leading = np.zeros((2, n_markers), np.int64)
    start, count, is_in_order = 0, 0, True
    for i in range(len(rowsize)):
        for j in range(start, start + rowsize[i]):
            k, undated = np.uint64(marker[j] if len(marker) else 0), np.uint64(np.isnan(time[j]))
            row = leading[undated, k] - 1
            if row < start or time[j] > time[row]:
                leading[undated, k] = j + 1
            elif time[j] < time[row]:
                is_in_order = False
            else:
                later[count], first[count], count = j, row, count + 1
        start += rowsize[i]
    return later[:count], first[:count], is_in_order
