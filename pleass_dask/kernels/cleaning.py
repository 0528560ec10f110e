"""Find the values past their fences, and put the rest on their scales.

`marker` gives each value's row in the tables. For one marker it may be empty.
"""

import numpy as np

from pleass_dask.kernels.jit import Array, helper, kernel

LOG, RANK = 1, 2


@helper
def _reached(table: Array, k: np.uint64, x: float) -> int:
    """How many of a sorted row's entries are at most x."""
    low, size = 0, table.shape[1]
    while size > 1:
        half = size // 2
        low += half * (table[k, np.uint64(low + half - 1)] <= x)
        size -= half
    return int(low + (table[k, low] <= x))


def past_fences(time: Array, value: Array, marker: Array, edges: Array, fences: Array) -> Array:
    """Which values are outside `fences` (marker, stretch of time, 2). `edges` end the stretches."""
    inner = np.column_stack([fences[..., 0].max(axis=1), fences[..., 1].min(axis=1)])
    past = np.zeros(len(value), bool)
    _mark(time, value, marker, edges, fences, inner, (past,))
    return past


@kernel
def _mark(
    time: Array,
    value: Array,
    marker: Array,
    edges: Array,
    fences: Array,
    inner: Array,
    past: tuple[Array],
) -> None:
    for j in range(len(value)):
        k, x = np.uint64(marker[j] if len(marker) else 0), value[j]
        if (x < inner[k, 0] or x > inner[k, 1]) and time[j] == time[j]:
            stretch = _reached(edges, k, time[j])
            past[0][j] = x < fences[k, stretch, 0] or x > fences[k, stretch, 1]


@kernel
def rescale(value: Array, marker: Array, kinds: Array, knots: Array, scores: Array) -> Array:
    """Logarithms, or the broken lines through (`knots`, `scores`), whose ends go on straight."""
    scaled, last = np.empty(len(value)), knots.shape[1] - 2
    for j in range(len(value)):
        k, x = np.uint64(marker[j] if len(marker) else 0), value[j]
        if kinds[k] == LOG:
            x = np.log(x)
        elif kinds[k] == RANK:
            m = min(max(_reached(knots, k, x) - 1, 0), last)
            x = scores[k, m] + (x - knots[k, m]) * (scores[k, m + 1] - scores[k, m]) / (
                knots[k, m + 1] - knots[k, m]
            )
        scaled[j] = x
    return scaled
