"""Loops over rows of codes, which say that something happened to a subject and hold no value.

Subject `i` has `sizes[i]` consecutive rows. A scratch array with an entry for each code finds a
subject's repeats, so the time is linear in the rows plus the codes.
"""

import numpy as np

from pleass_dask.kernels.jit import Array, kernel

UNDATED_AGE = 0.5
"""The age of a row with no time."""


@kernel
def count_holders(sizes: Array, code: Array, counted: Array, n_codes: int) -> Array:
    """For each code, how many subjects have a row of it among those that are `counted`."""
    holders, last_holder = np.zeros(n_codes, np.int64), np.zeros(n_codes, np.int32)
    start = 0
    for i in range(len(sizes)):
        for j in range(start, start + sizes[i]):
            if counted[j] and last_holder[code[j]] != i + 1:
                last_holder[code[j]] = i + 1
                holders[code[j]] += 1
        start += sizes[i]
    return holders


@kernel
def summarise_codes(
    sizes: Array, code: Array, time: Array, n_codes: int, times: tuple[float, float, float, float]
) -> tuple[tuple[Array, Array, Array, Array, Array], Array, bool]:
    """The arrays of a `CodeHistory`, from rows that are in order of time within each subject.

    `times` is the domain, and then the first and last time that is used. Rows of one subject, code
    and time count once. Also returns each subject's number of rows outside those times, and whether
    the rows were in order. If they were not, the rest means nothing.
    """
    first, last, earliest, latest = times
    starts, outside = np.zeros(len(sizes) + 1, np.int64), np.zeros(len(sizes), np.int64)
    distinct = np.empty(len(code), np.int32)
    count, age = np.empty(len(code), np.float32), np.empty(len(code), np.float32)
    totals = np.zeros((len(sizes), 5))
    # Each code's latest entry, counted from 1. One below the subject's first is another subject's.
    entry_of = np.zeros(n_codes, np.int32)
    last_time, has_undated = np.empty(len(code)), np.empty(len(code), np.bool_)
    start, filled, is_in_order = 0, 0, True
    for i in range(len(sizes)):
        now, n_rows, n_times, oldest, newest = -np.inf, 0, 0, 0.0, 1.0
        for j in range(start, start + sizes[i]):
            t, k = time[j], code[j]
            if t < earliest or t > latest:
                outside[i] += 1
                continue
            entry = entry_of[k] - 1
            if entry < starts[i]:
                entry, filled = filled, filled + 1
                entry_of[k], distinct[entry], count[entry], age[entry] = filled, k, 0.0, 1.0
                last_time[entry], has_undated[entry] = -np.inf, False
            if np.isnan(t):
                is_copy, row_age = has_undated[entry], UNDATED_AGE
                has_undated[entry] = True
            else:
                is_copy = t == last_time[entry]
                row_age = min(max((last - t) / (last - first), 0.0), 1.0)
                is_in_order &= t >= now
                n_times += t > now
                now = last_time[entry] = t
            if not is_copy:
                count[entry] += 1
                age[entry] = min(age[entry], row_age)
                n_rows, oldest, newest = n_rows + 1, max(oldest, row_age), min(newest, row_age)
        start, starts[i + 1] = start + sizes[i], filled
        totals[i, 0], totals[i, 1], totals[i, 2] = n_rows, filled - starts[i], n_times
        totals[i, 3], totals[i, 4] = oldest if n_rows else 1.0, newest
    return (starts, distinct[:filled], count[:filled], age[:filled], totals), outside, is_in_order
