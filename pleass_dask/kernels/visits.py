"""Find the usable visits of a partition, and place its subjects in folds."""

import numpy as np

from pleass_dask.kernels.jit import Array, helper, kernel


@kernel
def scan_visits(
    rowsize: Array, time: Array, value: Array, wanted: Array, first: float, last: float
) -> tuple[Array, int, int, tuple[float, float, float, float]]:
    """Count each wanted subject's usable visits, and all missing and outside ones.

    Also returns the least and greatest time, then value, of the usable visits.
    """
    used = np.zeros(len(rowsize), np.int64)
    missing = outside = start = 0
    earliest = lowest = np.inf
    latest = highest = -np.inf
    for i in range(len(rowsize)):
        stop = start + rowsize[i]
        if wanted[i]:
            for j in range(start, stop):
                t, x = time[j], value[j]
                if np.isnan(t) or np.isnan(x):
                    missing += 1
                elif t < first or t > last:
                    outside += 1
                else:
                    used[i] += 1
                    earliest, latest = min(earliest, t), max(latest, t)
                    lowest, highest = min(lowest, x), max(highest, x)
        start = stop
    return used, missing, outside, (earliest, latest, lowest, highest)


@kernel
def place_visits(
    rowsize: Array,
    time: Array,
    value: Array,
    wanted: Array,
    domain: tuple[float, float],
    slack: float,
    steps: int,
    units: tuple[float, float],
) -> tuple[Array, Array, Array, Array]:
    """Put usable visits on the grid, with values less `units[0]` and over `units[1]`.

    Returns the starts, positions, values, and each subject's count of visits outside the domain.
    """
    starts = np.zeros(len(rowsize) + 1, np.int64)
    outside = np.zeros(len(rowsize), np.int64)
    position, scaled = np.empty(len(time)), np.empty(len(time))
    first, last = domain
    per_time, per_value = steps / (last - first), 1.0 / units[1]
    # The last node is reached from the cell before it, so `int(position) + 1` is always a node.
    end = steps * (1.0 - 2.0**-52)
    start = kept = 0
    for i in range(len(rowsize)):
        stop = start + rowsize[i]
        if wanted[i]:
            for j in range(start, stop):
                t, x = time[j], value[j]
                if np.isnan(t) or np.isnan(x):
                    continue
                if t < first - slack or t > last + slack:
                    outside[i] += 1
                    continue
                position[kept] = min(max((t - first) * per_time, 0.0), end)
                scaled[kept] = (x - units[0]) * per_value
                kept += 1
        start = stop
        starts[i + 1] = kept
    return starts, position[:kept], scaled[:kept], outside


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
    for i in range(len(index)):
        run = index[i] // n_folds
        dealt = index[i] - run * n_folds + int(_scramble(run) * n_folds)
        fold[i] = dealt - n_folds if dealt >= n_folds else dealt
    return fold


@kernel
def lottery(index: Array) -> Array:
    """A ticket in [0, 1) for each subject, unrelated to its fold. Low tickets are sampled."""
    ticket = np.empty(len(index))
    for i in range(len(index)):
        ticket[i] = _scramble(index[i] + 2**60)
    return ticket
