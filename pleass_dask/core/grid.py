"""Nodes that follow the visits, where those crowd into a small part of the domain."""

import numpy as np

from pleass_dask.kernels.jit import Array

# Visits are crowded if half of the distinct times lie within this share of the domain.
_CROWDED = 0.1
# This share of the nodes is spread evenly, so that no stretch is left without any.
_EVEN = 0.1
_MOST_TIMES = 20_000


def scattered(count: int, most: int) -> Array:
    """A stratified sample of at most `most` of `count` rows: one from each of equal runs.

    A fixed stride would fall on the same visit of every subject in a regular design.
    """
    if count <= most:
        return np.arange(count)
    ends = np.arange(most + 1) * count // most
    return np.random.default_rng(0).integers(ends[:-1], ends[1:])


def crowded_nodes(time: Array, domain: tuple[float, float], size: int) -> tuple[float, ...]:
    """Nodes at quantiles of the distinct times, or none if equally spaced ones will do."""
    times = np.unique(np.clip(np.append(time[scattered(len(time), _MOST_TIMES)], domain), *domain))
    half, span = len(times) // 2, domain[1] - domain[0]
    if len(times) < 6 or (times[half:] - times[: len(times) - half]).min() > _CROWDED * span:
        return ()
    share = (1 - _EVEN) * np.linspace(0, 1, len(times)) + _EVEN * (times - domain[0]) / span
    # A line that followed the sampling noise would leave it in beta, which is per unit of time.
    corners = _corners(times, share, tolerance=min(1.5 / np.sqrt(len(times)), 0.1))
    return tuple(np.interp(np.linspace(0, 1, size), share[corners], times[corners]).tolist())


def _corners(x: Array, y: Array, tolerance: float) -> list[int]:
    """The points of a broken line that stays within `tolerance` of all (Douglas and Peucker)."""
    corners = [0, len(x) - 1]
    while (gaps := np.abs(y - np.interp(x, x[corners], y[corners]))).max() > tolerance:
        corners = sorted([*corners, int(gaps.argmax())])
    return corners
