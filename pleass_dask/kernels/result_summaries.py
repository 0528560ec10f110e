"""Plain summaries of each subject's results of each marker."""

import numpy as np

from pleass_dask.kernels.jit import Array, kernel

SUMMARIES = ("latest", "lowest", "highest", "spread", "first", "mean", "slope", "last seen")
LATEST, LOWEST, HIGHEST, SPREAD, FIRST, MEAN, SLOPE, LAST_SEEN = range(len(SUMMARIES))


# A marker's running sums. Those of products are of distances from its first listed result, which
# keeps their digits.
_COUNT, _TIME_0, _VALUE_0, _EARLIEST, _T, _X, _TT, _TX, _XX = range(9)


@kernel
def summarise(starts: Array, position: Array, value: Array, marker: Array, count: int) -> Array:
    """(subject, marker, summary), with NaN for what needs more results than there are."""
    found = np.full((len(starts) - 1, count, LAST_SEEN + 1), np.nan)
    sums = np.empty((count, _XX + 1))
    for i in range(len(starts) - 1):
        for k in range(count):
            for m in range(_XX + 1):
                sums[k, m] = 0.0
        for j in range(starts[i], starts[i + 1]):
            own, time, result = marker[j], position[j], value[j]
            if sums[own, _COUNT] == 0:
                sums[own, _TIME_0], sums[own, _VALUE_0], sums[own, _EARLIEST] = time, result, np.inf
                found[i, own, LOWEST] = found[i, own, HIGHEST] = result
                found[i, own, LAST_SEEN] = time
            if time < sums[own, _EARLIEST]:
                sums[own, _EARLIEST], found[i, own, FIRST] = time, result
            if time >= found[i, own, LAST_SEEN]:
                found[i, own, LAST_SEEN], found[i, own, LATEST] = time, result
            found[i, own, LOWEST] = min(found[i, own, LOWEST], result)
            found[i, own, HIGHEST] = max(found[i, own, HIGHEST], result)
            t, x = time - sums[own, _TIME_0], result - sums[own, _VALUE_0]
            sums[own, _COUNT] += 1
            sums[own, _T] += t
            sums[own, _X] += x
            sums[own, _TT] += t * t
            sums[own, _TX] += t * x
            sums[own, _XX] += x * x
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
