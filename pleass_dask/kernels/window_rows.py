"""Find the rows of each window, and copy them out.

Window `w` has the rows `first[w]:first[w] + size[w]`. Windows may overlap.
"""

import numpy as np

from pleass_dask.kernels.jit import Array, kernel


def in_order(time: Array, starts: Array) -> bool:
    """Whether each subject's times ascend, with the missing ones last."""
    may_follow = np.ones(len(time) + 1, bool)
    may_follow[1:-1] = (time[1:] >= time[:-1]) | np.isnan(time[1:])
    may_follow[starts] = True
    return bool(may_follow.all())


@kernel
def find_rows(
    time: Array, starts: Array, owner: Array, earliest: Array, latest: Array
) -> tuple[Array, Array]:
    """The first row and the number of rows of each window, from `earliest` to `latest` inclusive.

    `owner` is each window's subject. Times, and both bounds, must ascend within a subject.
    """
    first, size = np.empty(len(owner), np.int64), np.empty(len(owner), np.int64)
    subject, low, high, end = -1, 0, 0, 0
    for window in range(len(owner)):
        if owner[window] != subject:
            subject = owner[window]
            low, high, end = starts[subject], starts[subject], starts[subject + 1]
        while high < end and time[high] <= latest[window]:
            high += 1
        while low < high and time[low] < earliest[window]:
            low += 1
        first[window], size[window] = low, high - low
    return first, size


def gather(column: Array, first: Array, size: Array) -> Array:
    """The rows of all windows, end to end."""
    result = np.empty(size.sum(), column.dtype)
    _copy_rows(column, first, size, (result,))
    return result


@kernel
def _copy_rows(column: Array, first: Array, size: Array, result: tuple[Array]) -> None:
    done = 0
    for window in range(len(first)):
        # Unsigned indices spare the test for negative ones.
        source, target = np.uint64(first[window]), np.uint64(done)
        for step in range(np.uint64(size[window])):
            result[0][target + step] = column[source + step]
        done += size[window]


def gather_times(time: Array, first: Array, size: Array, moment: Array, lookback: float) -> Array:
    """Each window's times less its landmark time, `moment`, kept within [-lookback, 0]."""
    result = gather(time, first, size)
    result -= np.repeat(moment, size)
    return result.clip(-lookback, 0.0, out=result)


@kernel
def available_rows(
    ranges: Array, since: Array, until: Array, now: Array, rows: tuple[Array]
) -> Array:
    """Count each window's rows with `since <= now < until`, and list them in `rows` unless empty.

    `ranges` (window, 4) has the start and the stop of two runs of rows, which are searched in turn.
    """
    size, done = np.zeros(len(now), np.int64), 0
    for window in range(len(now)):
        for run in range(0, 4, 2):
            for row in range(ranges[window, run], ranges[window, run + 1]):
                if since[row] <= now[window] < until[row]:
                    if len(rows[0]):
                        rows[0][done] = row
                    size[window] += 1
                    done += 1
    return size
