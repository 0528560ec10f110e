"""Linear binning of visits and their products onto the grid (Fan and Marron 1994).

The sums are of raw products. Centring happens on the client, so a refit without some subjects
uses its own mean, and one pass serves the mean and the covariances.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pleass_dask.core.batch import Batch
from pleass_dask.core.statistic import Statistic
from pleass_dask.kernels.binning import bin_pairs, bin_visits
from pleass_dask.kernels.jit import Array


@dataclass(frozen=True)
class Binned:
    """The weight at each node, or pair of nodes, and the weighted sum of what is smoothed."""

    count: Array
    total: Array

    def pooled(self) -> "Binned":
        """All folds together."""
        return Binned(self.count.sum(axis=0), self.total.sum(axis=0))

    def folds(self) -> list["Binned"]:
        """The bins of each fold, as a list."""
        return list(map(Binned, self.count, self.total))

    def complements(self) -> "Binned":
        """For each fold, the sums over the others."""
        return Binned(self.count.sum(axis=0) - self.count, self.total.sum(axis=0) - self.total)

    def loss(self, fit: Array, axis: int | None = None) -> Any:
        """The squared error of a fit, less the sum of squares, which no fit changes."""
        return np.sum(fit * (self.count * fit - 2 * self.total), axis=axis)


@dataclass(frozen=True)
class ValueBins(Statistic):
    """The count and the sum of the values at each node: a cheaper `VisitBins.values`."""

    count: Array
    value: Array

    @classmethod
    def collect(cls, batch: Batch, n_folds: int, grid_size: int) -> "ValueBins":
        """Bin one batch, by fold."""
        cell = batch.position.astype(int)
        share = batch.position - cell
        cell += np.repeat(batch.fold * (grid_size - 1), batch.visits)
        count, right, total, right_total = (
            np.bincount(cell, weights, n_folds * (grid_size - 1)).reshape(n_folds, -1)
            for weights in (None, share, batch.value, share * batch.value)
        )
        return cls(_to_nodes(count, right), _to_nodes(total, right_total))


def _to_nodes(whole: Array, right: Array) -> Array:
    """Split each cell's sum between its two nodes, given the right node's part."""
    nodes = np.zeros((*whole.shape[:-1], whole.shape[-1] + 1))
    nodes[..., :-1] += whole - right
    nodes[..., 1:] += right
    return nodes


@dataclass(frozen=True)
class VisitBins(Statistic):
    """Sums over single visits, as `kernels.binning.bin_visits` describes them."""

    powers: Array
    products: Array
    gram: Array

    @classmethod
    def collect(cls, batch: Batch, n_folds: int, grid_size: int, per_subject: bool) -> "VisitBins":
        """Bin one batch, by fold."""
        visits = batch.starts, batch.position, batch.value
        return cls(*bin_visits(*visits, batch.scalars, batch.fold, n_folds, grid_size, per_subject))

    def values(self) -> Binned:
        """The count and the sum of the measured values at each node."""
        p = self.powers
        return Binned(_to_nodes(p[..., 0], p[..., 1]), _to_nodes(p[..., 4], p[..., 5]))

    def squares(self, mean: Array) -> Binned:
        """Squared residuals, with the mean taken at each visit's own time."""
        level, slope, p = mean[:-1], np.diff(mean), self.powers

        def weighted(k: int) -> Array:  # The sum of f^k (x - level - slope f)^2.
            cross = level * p[..., 4 + k] + slope * p[..., 5 + k]
            fitted = level**2 * p[..., k] + 2 * level * slope * p[..., k + 1]
            result: Array = p[..., 7 + k] - 2 * cross + fitted + slope**2 * p[..., k + 2]
            return result

        return Binned(self.values().count, _to_nodes(weighted(0), weighted(1)))

    def cross_products(self, mean: Array, contrast: Array) -> Binned:
        """Residuals times the combination `contrast` of the scalars."""
        values = self.values()
        sums = self.products @ contrast
        total = sums[..., 1] - mean * sums[..., 0]
        return Binned(values.count, total + contrast[0] * (values.total - mean * values.count))


@dataclass(frozen=True)
class PairBins(Statistic):
    """Sums of 1, x and xy over ordered pairs of different visits of one subject."""

    sums: Array

    @classmethod
    def collect(cls, batch: Batch, n_folds: int, grid_size: int, per_subject: bool) -> "PairBins":
        """Bin one batch, a fold at a time so that the bins stay in the processor's cache."""
        sums = np.zeros((n_folds, 3, grid_size, grid_size))
        visits = batch.starts, batch.position, batch.value
        for fold in range(n_folds):
            if len(rows := batch.rows(fold)):
                sums[fold] = bin_pairs(*visits, rows, grid_size, per_subject)
        return cls(sums)

    def products(self, mean: Array) -> Binned:
        """Products of residuals."""
        count, first, both = np.moveaxis(self.sums, -3, 0)
        half = (first - count * mean[:, None] / 2) * mean
        return Binned(count, both - half - np.swapaxes(half, -1, -2))


Smooth = Callable[[Binned], Array]
"""A smoother whose bandwidth or penalty has been chosen."""


def smoothest_best(scored: Iterable[tuple[float, float]]) -> float:
    """The setting with the least loss, from (setting, loss) pairs with the smoothest first.

    Losses that differ only by rounding count as tied, and the smoothest of them wins.
    """
    settings, losses = np.array(list(scored)).T
    finite = np.abs(losses[np.isfinite(losses)])
    slack = 1e-9 * finite.min() if len(finite) else 0.0
    return float(settings[np.argmax(losses <= losses.min() + slack)])
