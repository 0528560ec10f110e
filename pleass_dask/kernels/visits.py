"""Prepare a partition's visits for a fit.

These loops find the usable visits and the outliers, transform the values, place the visits on the
grid, and give each subject its fold and its sampling key.

Where a function takes `marker`, that is each value's row in the other arguments' tables. With only
one marker it may be empty.
"""

import numpy as np

from pleass_dask.kernels.jit import Array, helper, kernel

LOG, RANK = 1, 2
"""The codes of the transformations in `rescale`. Any other code leaves a value as it is."""


@kernel
def scan_visits(
    rowsize: Array, time: Array, value: Array, wanted: Array, first: float, last: float
) -> tuple[Array, int, int, tuple[float, float, float, float]]:
    """Count the visits of the `wanted` subjects that have a value and a time in [first, last].

    Returns each subject's number of these usable visits; the number of visits with no time or no
    value; the number outside the interval; and the usable visits' earliest time, latest time,
    lowest value and highest value.
    """
    used = np.empty(len(rowsize), np.int64)
    missing = outside = start = 0
    earliest = lowest = np.inf
    latest = highest = -np.inf
    for i in range(len(rowsize)):
        stop, count = start + rowsize[i], 0
        if wanted[i]:
            for j in range(start, stop):
                t, x = time[j], value[j]
                if np.isnan(t) or np.isnan(x):
                    missing += 1
                elif t < first or t > last:
                    outside += 1
                else:
                    count += 1
                    earliest, latest = min(earliest, t), max(latest, t)
                    lowest, highest = min(lowest, x), max(highest, x)
        used[i], start = count, stop
    return used, missing, outside, (earliest, latest, lowest, highest)


@kernel
def group_subjects(
    sizes: Array, kept: Array, fold: Array, n_folds: int
) -> tuple[Array, Array, Array]:
    """Order the subjects that are `kept` by fold, then by their number of visits.

    Later loops then read each fold in one sweep, and their branches are predictable.
    Returns the order, the starts in that order, and the starts in the original order.
    """
    classes = 16
    next_row = np.zeros(n_folds * classes + 1, np.int64)
    next_visit = np.zeros(n_folds * classes + 1, np.int64)
    for i in range(len(fold)):
        group = fold[i] * classes + min(sizes[i] + 1, classes)
        next_row[group] += kept[i]
        next_visit[group] += sizes[i]
    for group in range(n_folds * classes):
        next_row[group + 1] += next_row[group]
        next_visit[group + 1] += next_visit[group]
    order, starts = np.empty(next_row[-1], np.int64), np.empty(next_row[-1] + 1, np.int64)
    destination = np.zeros(len(fold), np.int64)
    starts[-1] = next_visit[-1]
    for i in range(len(fold)):
        if kept[i]:
            group = fold[i] * classes + min(sizes[i] + 1, classes) - 1
            row, start = next_row[group], next_visit[group]
            next_row[group], next_visit[group] = row + 1, start + sizes[i]
            order[row], starts[row], destination[i] = i, start, start
    return order, starts, destination


@kernel
def place_visits(
    rowsize: Array,
    time: Array,
    value: Array,
    sizes: Array,
    destination: Array,
    grid: tuple[float, float, float, float, float],
    units: tuple[float, float],
) -> tuple[Array, Array, Array, Array]:
    """Put each subject's usable visits, for which `sizes` has room, at its `destination`.

    `grid` is the domain, the first and last time that is used, and the number of steps.
    Returns the positions; the values less `units[0]` and over `units[1]`; and each subject's
    counts of visits used, and outside the domain.
    """
    used, outside = np.zeros(len(rowsize), np.int64), np.zeros(len(rowsize), np.int64)
    position, scaled = np.empty(len(time)), np.empty(len(time))
    first, last, earliest, latest, steps = grid
    per_time, per_value = steps / (last - first), 1.0 / units[1]
    # The last node is reached from the cell before it, so `int(position) + 1` is always a node.
    end = steps * (1.0 - 2.0**-52)
    start = 0
    for i in range(len(rowsize)):
        stop, to = start + rowsize[i], destination[i]
        for j in range(start, stop if sizes[i] else start):
            t, x = time[np.uint64(j)], value[np.uint64(j)]
            if np.isnan(t) or np.isnan(x):
                continue
            if t < earliest or t > latest:
                outside[i] += 1
                continue
            position[np.uint64(to)] = min(max((t - first) * per_time, 0.0), end)
            scaled[np.uint64(to)] = (x - units[0]) * per_value
            to += 1
        used[i], start = to - destination[i], stop
    return position, scaled, used, outside


@kernel
def subtract_effects(
    starts: Array, position: Array, value: Array, scalars: Array, effects: Array
) -> Array:
    """Each value less the curves `effects` (node, scalar) times its subject's leading scalars."""
    residual = np.empty(len(value))
    for i in range(len(starts) - 1):
        for visit in range(starts[i], starts[i + 1]):
            j = np.uint64(visit)
            cell = np.int64(position[j])
            g, h = np.uint64(cell), np.uint64(cell + 1)
            left, right = effects[g, 0], effects[h, 0]
            for a in range(1, effects.shape[1]):
                left += effects[g, a] * scalars[i, a]
                right += effects[h, a] * scalars[i, a]
            residual[j] = value[j] - (left + (position[j] - cell) * (right - left))
    return residual


@helper
def _scramble(number: int) -> float:
    """A number in [0, 1) with no pattern in its argument: the SplitMix64 output function."""
    z = np.uint64(number + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@kernel
def assign_folds(index: Array, n_folds: int) -> Array:
    """Deal each run of `n_folds` subjects one to a fold, starting from a scrambled fold."""
    fold = np.empty(len(index), np.int64)
    first, shift = -n_folds, 0
    for i in range(len(index)):
        if not first <= index[i] < first + n_folds:
            run = index[i] // n_folds
            first, shift = run * n_folds, int(_scramble(run) * n_folds)
        dealt = index[i] - first + shift
        fold[i] = dealt - n_folds if dealt >= n_folds else dealt
    return fold


@kernel
def sampling_keys_of(index: Array) -> Array:
    """A sampling key in [0, 1) for each subject, unrelated to its fold. Low keys are sampled."""
    keys = np.empty(len(index))
    for i in range(len(index)):
        keys[i] = _scramble(index[i] + 2**60)
    return keys


@helper
def _reached(table: Array, k: np.uint64, x: float) -> int:
    """How many entries of the sorted row `table[k]` are at most x, by bisection."""
    low, size = 0, table.shape[1]
    while size > 1:
        half = size // 2
        low += half * (table[k, np.uint64(low + half - 1)] <= x)
        size -= half
    return int(low + (table[k, low] <= x))


@kernel
def outside_ranges(value: Array, marker: Array, ranges: Array) -> Array:
    """Which values lie below `ranges[marker, 0]`, or above `ranges[marker, 1]`."""
    outside = np.empty(len(value), np.bool_)
    for j in range(len(value)):
        k = np.uint64(marker[j] if len(marker) else 0)
        outside[j] = (value[j] < ranges[k, 0]) | (value[j] > ranges[k, 1])
    return outside


def past_fences(time: Array, value: Array, marker: Array, edges: Array, fences: Array) -> Array:
    """Which values are outliers: below the lower fence, or above the upper, at their time.

    `fences` is (marker, interval of time, 2), and `edges` has the times between the intervals.
    """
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
    """Flag the outliers in `past`. A value within `inner` passes every fence, with no search."""
    for j in range(len(value)):
        k, x = np.uint64(marker[j] if len(marker) else 0), value[j]
        if (x < inner[k, 0] or x > inner[k, 1]) and not np.isnan(time[j]):
            interval = _reached(edges, k, time[j])
            past[0][j] = x < fences[k, interval, 0] or x > fences[k, interval, 1]


@kernel
def rescale(value: Array, marker: Array, kinds: Array, knots: Array, scores: Array) -> Array:
    """Transform each value as its marker's entry in `kinds` says.

    `LOG` takes the logarithm. `RANK` interpolates linearly from the marker's `knots` to its
    `scores`, and extrapolates the first and the last segment.
    """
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
