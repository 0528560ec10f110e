"""Plain summaries of each subject's results of each marker."""

import numpy as np

from pleass_dask.kernels.jit import Array, kernel

SUMMARIES = ("latest", "lowest", "highest", "spread", "first", "mean", "slope", "last seen")
LATEST, LOWEST, HIGHEST, SPREAD, FIRST, MEAN, SLOPE, LAST_SEEN = range(len(SUMMARIES))

# The columns of a marker's running sums. Times T and values X are measured from its first listed
# result, because raw products lose their digits far from zero. The last two count the results at
# the earliest and at the latest time.
_COUNT, _TIME_0, _VALUE_0, _EARLIEST, _T, _X, _TT, _TX, _XX, _AT_FIRST, _AT_LAST = range(11)


@kernel
def summarise(
    starts: Array,
    position: Array,
    value: Array,
    marker: Array,
    count: int,
    averages_ties: bool = False,
) -> Array:
    """The `SUMMARIES` of each subject's results of `count` markers, as (subject, marker, summary).

    The spread is the sample standard deviation, and the slope is that of least squares, per grid
    step. A summary that needs more results than there are is NaN. With `averages_ties`, the first
    and the latest value are the means of the results at those times. Without it, they are the
    first and the last that is listed.
    """
    found = np.full((len(starts) - 1, count, LAST_SEEN + 1), np.nan)
    sums = np.empty((count, _AT_LAST + 1))
    for i in range(len(starts) - 1):
        for k in range(count):
            for m in range(_AT_LAST + 1):
                sums[k, m] = 0.0
        for j in range(starts[i], starts[i + 1]):
            k, time, result = marker[j], position[j], value[j]
            if sums[k, _COUNT] == 0:
                sums[k, _TIME_0], sums[k, _VALUE_0], sums[k, _EARLIEST] = time, result, np.inf
                found[i, k, LOWEST] = found[i, k, HIGHEST] = result
                found[i, k, LAST_SEEN] = time
            if time < sums[k, _EARLIEST]:
                sums[k, _EARLIEST], found[i, k, FIRST] = time, result
                sums[k, _AT_FIRST] = 1
            elif averages_ties and time == sums[k, _EARLIEST]:
                sums[k, _AT_FIRST] += 1
                found[i, k, FIRST] += (result - found[i, k, FIRST]) / sums[k, _AT_FIRST]
            if averages_ties and sums[k, _COUNT] and time == found[i, k, LAST_SEEN]:
                sums[k, _AT_LAST] += 1
                found[i, k, LATEST] += (result - found[i, k, LATEST]) / sums[k, _AT_LAST]
            elif time >= found[i, k, LAST_SEEN]:
                found[i, k, LAST_SEEN], found[i, k, LATEST] = time, result
                sums[k, _AT_LAST] = 1
            found[i, k, LOWEST] = min(found[i, k, LOWEST], result)
            found[i, k, HIGHEST] = max(found[i, k, HIGHEST], result)
            t, x = time - sums[k, _TIME_0], result - sums[k, _VALUE_0]
            sums[k, _COUNT] += 1
            sums[k, _T] += t
            sums[k, _X] += x
            sums[k, _TT] += t * t
            sums[k, _TX] += t * x
            sums[k, _XX] += x * x
        for k in range(count):
            n, total_t, total_x = sums[k, _COUNT], sums[k, _T], sums[k, _X]
            if n > 0:
                found[i, k, MEAN] = sums[k, _VALUE_0] + total_x / n
            if n > 1:
                squares = max(sums[k, _XX] - total_x * total_x / n, 0.0)
                found[i, k, SPREAD] = np.sqrt(squares / (n - 1))
                of_times = sums[k, _TT] - total_t * total_t / n
                if of_times > 0:
                    found[i, k, SLOPE] = (sums[k, _TX] - total_t * total_x / n) / of_times
    return found
