"""Rows of one subject, marker and time: copies, which count once, and corrections.

Each function takes the subjects' numbers of rows, and each row's time and marker. `marker` is a
place below `n_markers`, and may be empty if there is only one.
"""

import numpy as np

from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.repeated_rows import later_rows, times_always_rise


def _simultaneous(
    rowsize: Array, time: Array, marker: Array, n_markers: int
) -> tuple[Array, Array]:
    """The rows that share their subject, marker and time with another, and a key for each set."""
    if times_always_rise(rowsize, time):
        return np.empty(0, np.int64), np.empty(0, np.int64)
    later, first, is_in_order = later_rows(rowsize, time, marker, n_markers)
    if not is_in_order:
        order = np.lexsort([time, np.repeat(np.arange(len(rowsize)), rowsize)])
        marker = marker[order] if len(marker) else marker
        later, first, _ = later_rows(rowsize, time[order], marker, n_markers)
        later, first = order[later], order[first]
    leading = np.unique(first)
    return np.append(leading, later), np.append(leading, first)


def copied_rows(rowsize: Array, time: Array, marker: Array, n_markers: int, value: Array) -> Array:
    """The rows that repeat an earlier one in subject, marker, time and value.

    A value also repeats its own rounding to single precision, in which one export may hold it.

    >>> time, value = np.array([1.0, 1, 1, 1]), np.array([5.0, 6, 5, 5])
    >>> copied_rows(np.array([3, 1]), time, np.empty(0, np.int16), 1, value).tolist()
    [2]
    """
    rows, key = _simultaneous(rowsize, time, marker, n_markers)
    order = np.lexsort([value[rows], key])
    rows, key = rows[order], key[order]
    exact = value[rows]
    with np.errstate(over="ignore"):
        rounded = exact.astype(np.float32)
    is_same = (exact[1:] == exact[:-1]) | (exact[1:] == rounded[:-1]) | (rounded[1:] == exact[:-1])
    is_copy = (key[1:] == key[:-1]) & is_same
    return np.asarray(rows[1:][is_copy & ~np.isnan(time[rows[1:]])])


def corrected_rows(
    rowsize: Array, time: Array, marker: Array, n_markers: int, known_at: Array
) -> Array:
    """The rows for which another of that subject, marker and time became known later."""
    rows, key = _simultaneous(rowsize, time, marker, n_markers)
    distinct, key = np.unique(key, return_inverse=True)
    latest = np.full(len(distinct), -np.inf)
    np.maximum.at(latest, key, known_at[rows])
    return np.asarray(rows[known_at[rows] < latest[key]])
