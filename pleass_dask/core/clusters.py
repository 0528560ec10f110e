"""Notice subjects whose values fall into two far-apart clusters, as two units give."""

import numpy as np

from pleass_dask.kernels.jit import Array

_FEWEST, _LEAST_SHARE = 8, 0.01
# Medians this many times the sum of the clusters' standard deviations apart leave a clear gap.
_APART = 3.0
_MOST_GRADES = 12


def two_clusters(value: Array, owner: Array) -> tuple[float, float, float] | None:
    """Their medians and the share of subjects in the higher one, or None if there is no gap.

    A marker of a few grades has gaps by nature. Positive values are compared by their ratios.
    """
    counts = np.bincount(owner)
    fewest = max(_FEWEST, int(_LEAST_SHARE * np.count_nonzero(counts)))
    if np.count_nonzero(counts) < 4 * fewest or len(np.unique(value[:2_000])) <= _MOST_GRADES:
        return None
    positive = value.min() > 0
    totals = np.bincount(owner, np.log(value) if positive else value)
    means = np.sort(totals[counts > 0] / counts[counts > 0])
    # A gap is measured across a few subjects, since some have results in both units.
    reach = fewest // 2
    cut = reach + int(np.argmax(means[fewest:] - means[:-fewest]))
    cut = int(np.clip(cut, fewest, len(means) - fewest))
    (low, low_sd), (high, high_sd) = map(_median_and_spread, np.split(means, [cut]))
    if not (low_sd and high_sd and high - low > _APART * (low_sd + high_sd)):
        return None
    between = np.sum(np.abs(means - (low + high) / 2) < (high - low) / 8)
    if 4 * between > min(cut, len(means) - cut):
        return None
    low, high = np.exp([low, high]) if positive else (low, high)
    return float(low), float(high), 1 - cut / len(means)


def _median_and_spread(values: Array) -> tuple[float, float]:
    first, median, third = np.quantile(values, [0.25, 0.5, 0.75])
    return float(median), float(third - first) / 1.349
