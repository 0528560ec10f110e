"""Outlier fences: where a variable's real values end, and gross errors begin.

Each side of the median is taken to be a normal tail that a skew g has stretched, so that the normal
score z lies (exp(g z) - 1) / g out: Tukey's g distribution, which spans the normal and the
log-normal. Two quantiles give g, and the fence stands at z = 5.5, which one value in 50 million
passes. It then moves out for as long as the values thin out steadily, since errors come after a
gap or as an even scatter. Only ratios of distances enter, so units do not matter.

Mixed units are an error that no fence catches. `two_clusters` looks for the gap that they leave.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtri

from pleass_dask.kernels.jit import Array

_Z = 5.5
_FALSE_ALARM = 1e-4
"""In a large cohort z grows, until a clean one has this probability of a value past it."""
_OUTER = 0.954
"""The outer quantile of a side, at z = 2. So up to 2% of the values may be errors on each side."""
_MOST_SKEW = 2.5
_FEWEST = 5
_STEP = 1.5
"""A fence moves out by this factor at a time."""
_LEAST_GAP, _GAP_IN_Z = 5.0, 1.5
"""A wide gap between values: as a ratio of their distances from the median, and in z."""
# A marker's level and spread change with time, so it has fences for each stretch of so many values.
_PER_STRETCH, _MOST_STRETCHES = 400, 32
# A tail is heavy if it is more skewed than the exponential distribution's, which has this g.
_EXPONENTIAL_SKEW = 0.52
_HEAVY_FALSE_ALARM = 1e-3
"""The probability that a clean cohort with a heavy tail has a value past the fence."""

_FEWEST_IN_A_CLUSTER, _LEAST_SHARE = 8, 0.01
# Medians this many times the sum of the clusters' standard deviations apart leave a clear gap.
_APART = 3.0
_MOST_GRADES = 12


@dataclass(frozen=True)
class Fences:
    """The least and greatest usable value, before, between and after the times `edges`."""

    lower: tuple[float, ...] = (-np.inf,)
    upper: tuple[float, ...] = (np.inf,)
    edges: tuple[float, ...] = ()

    def excludes(self, value: Array, time: Array | None = None) -> Array:
        """Whether each value lies outside the fences that hold at its `time`."""
        if time is None:
            return np.asarray((value < self.lower[0]) | (value > self.upper[0]))
        outside: Array = (value < max(self.lower)) | (value > min(self.upper))
        # Only those past the tightest fences need their stretch looked up.
        near, stretch = value[outside], np.searchsorted(self.edges, time[outside], side="right")
        outside[outside.copy()] = (near < np.take(self.lower, stretch)) | (
            near > np.take(self.upper, stretch)
        )
        return outside

    def stated(self, lowest: float | None, highest: float | None) -> "Fences":
        """These fences, with any limits that the user states in place of those found."""
        lower, upper = (
            found if given is None else (float(given),) * len(found)
            for found, given in [(self.lower, lowest), (self.upper, highest)]
        )
        return Fences(lower, upper, self.edges)


def stretches(time: Array, size: int, most: int) -> tuple[Array, list[Array]]:
    """Cut times at quantiles into stretches of about `size` or more. Returns the cuts and rows."""
    count, ordered = min(len(time) // size, most), np.sort(time)
    edges, since = [], 0
    for edge in ordered[np.arange(1, count) * len(time) // max(count, 1)]:
        if (before := int(np.searchsorted(ordered, edge))) - since >= size // 2:
            edges.append(edge)
            since = before
    stretch = np.searchsorted(edges, time, side="right").astype(np.uint8)
    rows = np.argsort(stretch, kind="stable")
    return np.array(edges), np.split(rows, np.cumsum(np.bincount(stretch))[:-1])


def _tail(distances: Array, independent: float) -> tuple[float, float, float, float]:
    """Fit one tail, from its values' sorted distances from the median.

    With q(z) the distance at the normal score z, the skew is g = log(q(z) / q(z / 2) - 1) / (z /
    2). `independent` caps the number of values that count as independent. Returns the outer
    quantile, its z, g, and the standard error of g; or NaN if there are too few values.
    """
    count = len(distances)
    if count < _FEWEST:
        return np.nan, np.nan, np.nan, np.nan
    share = min(_OUTER, 1 - 2.5 / count)
    z = float(ndtri((1 + share) / 2))
    inner = distances[int(math.erf(z / 2 / math.sqrt(2)) * count)]
    outer = distances[int(share * count) - (share < _OUTER)]
    skew = np.log(max(outer / inner - 1, 1.0)) / (z / 2)
    return outer, z, skew, 2.2 / np.sqrt(min(count, independent))


def _reach(side: list[Array], independent: float, far_z: float) -> Array:
    """The distance of one side's fence from the median, in each stretch of time.

    `side` has each stretch's sorted distances. A stretch's skew is the median of all, unless the
    stretch is clearly more skewed. The fence stands at the normal score `far_z`.
    """
    outer, z, stretch_skew, error = np.array(
        [_tail(distances, independent) for distances in side]
    ).T
    if np.isnan(outer).all():
        pooled = _reach([np.sort(np.concatenate(side))], independent, far_z) if side[1:] else outer
        return np.resize(pooled, len(side))
    pooled_error = max(float(np.nansum(error**-2.0)) ** -0.5, 2.2 / np.sqrt(independent))
    skew = np.clip(
        np.fmax(np.nanmedian(stretch_skew) + pooled_error, stretch_skew - 2 * error),
        1e-6,
        _MOST_SKEW,
    )
    # A strong skew would put the fence a thousand times past any value. So it stops one wide gap
    # past the last of the values that follow each other.
    gap = np.maximum(np.exp(_GAP_IN_Z * skew), _LEAST_GAP)
    far = np.concatenate([d[d >= edge] / edge for d, edge in zip(side, outer, strict=True)])
    far = np.append(np.sort(far), np.inf)
    last = far[np.argmax(far[1:] > gap.min() * far[:-1])]
    reach: Array = outer * np.minimum(np.expm1(skew * far_z) / np.expm1(skew * z), gap * last)
    return np.where(np.isnan(reach), np.nanmax(reach), reach)


def _widening(ratios: Array, scatter_is_real: bool) -> float:
    """The factor on a fence that takes in a real tail. `ratios` are distances over the fence's."""
    ratios, factor = np.sort(ratios[ratios > 1 / 2]), 1.0
    while True:
        within, at, near, far = np.searchsorted(ratios, factor * _STEP ** np.r_[-1:2, 4], "right")
        thins_out = at - within + 1 >= max(2 * (near - at), far - at)
        if not near or not (thins_out or scatter_is_real):
            return factor
        wider = _STEP * min(ratios[near - 1], factor)
        if wider <= factor:
            return factor
        factor = float(wider)


def _heavy_reach(distances: Array, reach: float, share: float) -> float:
    """How far a plainly heavy tail may go, or else `reach`, the distance of the usual fence.

    Wide gaps are natural in such a tail. It is extrapolated as Pareto's: k of the sorted
    `distances` pass u, so k (d / u)^(-1 / ξ) are expected to pass d. The index ξ is Hill's (1975)
    estimate, the mean of log(distance / u) over those k, plus its standard error.
    """
    inside = distances[distances <= reach]
    _, _, skew, error = _tail(inside, np.inf)
    if not skew - error > _EXPONENTIAL_SKEW:
        return reach
    count = min(round(2 * math.sqrt(len(inside))), len(inside) // 2)
    start = inside[-count - 1]
    index = np.log(inside[-count:] / start).mean() * (1 + count**-0.5)
    heavy = start * (count / share / _HEAVY_FALSE_ALARM) ** min(index, _MOST_SKEW)
    # Real amounts so far out do not repeat, and a missing-value code does.
    beyond, repeats = np.unique(distances[distances > reach], return_counts=True)
    return float(max(reach, np.min(beyond[repeats > 1] / _STEP, initial=heavy)))


def _without_codes(value: Array) -> Array:
    """A mask of the values that are not missing-value codes, such as -999.

    A code may be too common for the quantiles to ignore. It shows as at most three distinct
    values beyond a wide gap.
    """
    ordered, kept = np.sort(value), np.ones(len(value), bool)
    centre, tenth = ordered[len(value) // 2], len(value) // 10
    for sign, side in [(1, ordered), (-1, ordered[::-1])]:
        far = sign * (side[-tenth - 1 :] - centre)
        gaps = np.flatnonzero((far[1:] > 5 * far[:-1]) & (far[:-1] > 0))
        if len(gaps) and len(np.unique(far[gaps[0] + 1 :])) <= 3 and len(np.unique(value)) > 20:
            kept &= sign * (value - centre) <= far[gaps[0]]
    return kept


def find_fences(
    value: Array,
    time: Array | None = None,
    n_subjects: int | None = None,
    *,
    of_times: bool = False,
    share: float = 1.0,
    heavy_tail_is_real: bool = False,
) -> Fences:
    """Find the outlier fences of one variable.

    Args:
        value: A sample of its values.
        time: Their times, if the fences are to vary with time.
        n_subjects: How many subjects the values come from. By default, one for each.
        of_times: Whether the values are times of visits. A thin scatter of those is common, so
            only a gap ends them.
        share: The share of all the variable's values that the sample holds.
        heavy_tail_is_real: Whether to keep the rare large values of a plainly heavy tail, such as
            that of costs. It is for a variable without `time`.

    Returns:
        The fences, which are infinite if there are too few values.
    """
    if len(value) < 2 * _FEWEST:
        return Fences()
    with_codes = value
    if not of_times and not (kept := _without_codes(value)).all():
        value, time = value[kept], None if time is None else time[kept]
    edges, parts = np.empty(0), [np.sort(value)]
    if time is not None:
        edges, rows = stretches(time, _PER_STRETCH, _MOST_STRETCHES)
        parts = [np.sort(value[stretch]) for stretch in rows]
    centres = np.array(
        [part[(len(part) - 1) // 2] / 2 + part[len(part) // 2] / 2 for part in parts]
    )
    independent = 3.0 * (n_subjects or len(value))
    far_z = max(_Z, -float(ndtri(_FALSE_ALARM * share / len(value))))
    sides = [
        [centre - part[part < centre][::-1] for centre, part in zip(centres, parts, strict=True)],
        [part[part > centre] - centre for centre, part in zip(centres, parts, strict=True)],
    ]
    reaches = [_reach(side, independent, far_z) for side in sides]
    for k, side in enumerate(sides):  # Errors widen the quantiles, so those are found again.
        inside = [d[~(d > far)] for d, far in zip(side, reaches[k], strict=True)]
        if sum(map(len, inside)) < sum(map(len, side)):
            reaches[k] = np.fmin(reaches[k], _reach(inside, independent, far_z))
    ends = []
    for sign, side, this_side, other_side in zip(
        (-1, 1), sides, reaches, reaches[::-1], strict=True
    ):
        reach = np.nan_to_num(
            np.where(np.isnan(this_side), other_side, this_side), nan=np.inf, posinf=np.inf
        )
        ratios = np.concatenate([d / far for d, far in zip(side, reach, strict=True)])
        factor = _widening(ratios, of_times)
        if time is None and not of_times:  # This costs a whole subject, so it takes a wide gap.
            factor = max(factor, _LEAST_GAP * ratios[ratios <= factor].max(initial=0))
        reach *= factor
        if heavy_tail_is_real and time is None:
            distances = np.sort(sign * (with_codes - centres[0]))
            reach[0] = _heavy_reach(distances[distances > 0], reach[0], share)
        # A visit at the end of a stretch may be like those of the next, and one stretch's own
        # quantiles may be narrow by chance.
        level, reach = (
            sliding_window_view(np.pad(a, 1, "edge"), 3) for a in (sign * centres, reach)
        )
        end = level.max(axis=1) + np.maximum(reach[:, 1], reach.mean(axis=1))
        ends.append(tuple((sign * end).tolist()))
    return Fences(ends[0], ends[1], tuple(edges.tolist()))


def two_clusters(value: Array, owner: Array) -> tuple[float, float, float] | None:
    """Look for two far-apart clusters of subjects' mean values, as mixed units give.

    `owner` is each value's subject. Positive values are compared by their ratios. A marker with
    only a few grades has gaps by nature, and is passed over.

    Returns:
        The clusters' medians and the share of subjects in the higher, or None if there is no gap.
    """
    counts = np.bincount(owner)
    fewest = max(_FEWEST_IN_A_CLUSTER, int(_LEAST_SHARE * np.count_nonzero(counts)))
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
    """The median, and the standard deviation that the interquartile range implies."""
    first, median, third = np.quantile(values, [0.25, 0.5, 0.75])
    return float(median), float(third - first) / 1.349
