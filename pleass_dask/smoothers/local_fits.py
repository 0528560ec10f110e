"""Local linear regression on bins, over the unit interval and the unit square.

The fit at a node is the intercept of a line or plane fitted by kernel-weighted least squares
(the paper's Appendix A). The product kernel is separable, so a surface takes a handful of matrix
products.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pleass_dask.kernels.jit import Array
from pleass_dask.smoothers.bins import Binned, smoothest_best

# Bandwidths, as shares of the domain, are tried from the widest down by this ratio.
_WIDEST = 2.0
_STEP = 1.3
# How far a window may extrapolate, as the factor on a local mean's variance. It is 3.4 at an edge
# of a uniform design and 5.7 in a corner.
_MOST_INFLATION = 25.0
# Binning spreads one visit over two nodes, with a variance of up to 1/4 step^2: that is no slope.
_LEAST_SPREAD = 0.3
# Every marker tries the same widths, so the kernels of a grid up to this size are kept.
_MOST_KEPT = 201


@dataclass(frozen=True)
class LocalRegression:
    """Local linear smoothing in one or two dimensions with the kernel (1 - u^2)^power."""

    dimensions: int
    power: float = 1.0
    unit: float = 1.0
    """The weight of a typical visit or pair."""

    def smooth(self, bins: Binned, bandwidth: float) -> Array:
        """Fit at every node. A window with too little data widens until it has enough."""
        return self._widened(bins, bandwidth)[0]

    def by_cross_validation(self, by_fold: Binned, caution: float = 0.0) -> float:
        """The widest bandwidth that predicts the left-out folds within `caution` standard errors
        of the best."""
        parts = [(by_fold, by_fold.complements())]
        if self.dimensions == 2:  # One surface at a time fits the processor's cache.
            parts = list(zip(by_fold.folds(), parts[0][1].folds(), strict=True))
        widths, axis = self._widths(by_fold), -1 if self.dimensions == 1 else None
        losses = np.column_stack(
            [[test.loss(fit, axis) for _, fit, _ in self._path(rest)] for test, rest in parts]
        )
        total, gaps = losses.sum(axis=1), losses - losses[np.argmin(losses.sum(axis=1))]
        stderr = gaps.std(axis=1, ddof=1) * np.sqrt(losses.shape[1])
        return smoothest_best(
            zip(widths, np.maximum(total - caution * stderr, total.min()), strict=True)
        )

    def by_gcv(self, bins: Binned, squares: float) -> float:
        """The bandwidth with the least generalised cross-validation score.

        The score is RSS / (1 - mean leverage)² (Craven and Wahba 1979). `squares` is the
        weighted sum of squares of what is smoothed.
        """

        def score(fit: Array, leverage: Array) -> float:
            spare = 1 - np.vdot(bins.count, leverage) / bins.count.sum()
            return float((squares + bins.loss(fit)) / spare**2) if spare > 0 else np.inf

        return smoothest_best((width, score(*result)) for width, *result in self._path(bins))

    def _path(self, bins: Binned) -> Iterator[tuple[float, Array, Array]]:
        """Each bandwidth from the widest down, with its fit and leverages."""
        wider = None
        for bandwidth in self._widths(bins):
            wider = self._widened(bins, bandwidth, wider)
            yield bandwidth, *wider

    @staticmethod
    def _widths(bins: Binned) -> list[float]:
        """The bandwidths to try, from the widest down to two grid steps."""
        count = np.log(_WIDEST * (bins.count.shape[-1] - 1) / 2) // np.log(_STEP)
        return [_WIDEST / _STEP**k for k in range(int(count) + 1)]

    def _widened(
        self, bins: Binned, bandwidth: float, wider: tuple[Array, Array] | None = None
    ) -> tuple[Array, Array]:
        """The fit and leverages, taken from a `wider` bandwidth where data is too thin."""
        fit, leverage, enough = self._fit(bins, bandwidth)
        if enough.all() or bandwidth >= _WIDEST * (1 - 1e-9):
            return fit, leverage
        wider = wider or self._widened(bins, bandwidth * _STEP)
        return np.where(enough, fit, wider[0]), np.where(enough, leverage, wider[1])

    def _fit(self, bins: Binned, bandwidth: float) -> tuple[Array, Array, Array]:
        """The fit, a visit's weight in it, and where the window holds enough data."""
        size = bins.count.shape[-1]
        kernels = (_kept_kernels if size <= _MOST_KEPT else _kernels)(size, bandwidth, self.power)
        local = _line if self.dimensions == 1 else _plane
        weight, level, correction, inflation, spread = local(bins, *kernels)
        sloped = (spread > _LEAST_SPREAD) & (inflation < _MOST_INFLATION)
        inflation = np.where(sloped, inflation, 1.0)
        enough = sloped & (weight > 0.999 * self.unit * inflation)
        return level - np.where(sloped, correction, 0.0), self.unit * inflation / weight, enough


def _kernels(size: int, bandwidth: float, power: float) -> list[Array]:
    """(bin, node): the kernel, times the gap in grid steps to the powers 0, 1 and 2."""
    gap = np.arange(1.0 - size, size)
    inside = 1 - (gap / (bandwidth * (size - 1))) ** 2
    kernel = np.where(inside > 1e-9, np.abs(inside) ** power, 0.0)
    windows = sliding_window_view(np.array([kernel, kernel * gap, kernel * gap**2]), size, axis=1)
    return list(np.ascontiguousarray(windows[:, :, ::-1]))


_kept_kernels = lru_cache(24)(_kernels)


def _line(bins: Binned, k0: Array, k1: Array, k2: Array) -> tuple[Array, ...]:
    """Each window's weight, mean, correction for slope, variance inflation and spread."""
    weight = np.maximum(bins.count @ k0, 1e-9)
    centre, level = bins.count @ k1 / weight, bins.total @ k0 / weight
    spread = np.maximum(bins.count @ k2 / weight - centre**2, 1e-9)
    slope = (bins.total @ k1 / weight - centre * level) / spread
    return weight, level, centre * slope, 1 + centre**2 / spread, spread


def _plane(bins: Binned, k0: Array, k1: Array, k2: Array) -> tuple[Array, ...]:
    """As `_line`, for symmetric bins: sums along the second axis are transposes of the first's."""
    count0, total0 = bins.count @ k0, bins.total @ k0
    weight = np.maximum(k0.T @ count0, 1e-9)
    share = 1 / weight
    s, level = k1.T @ count0 * share, k0.T @ total0 * share
    ss = k2.T @ count0 * share - s * s
    sy = k1.T @ total0 * share - s * level
    t, tt, ty = (np.swapaxes(moment, -1, -2) for moment in (s, ss, sy))
    st = k1.T @ (bins.count @ k1) * share - s * t
    determinant = np.maximum(ss * tt - st * st, 1e-9)
    along = (tt * s - st * t) / determinant
    across = np.swapaxes(along, -1, -2)
    spread = determinant / np.maximum(ss + tt, 1e-3)
    return weight, level, along * sy + across * ty, 1 + along * s + across * t, spread
