"""How far a numeric response lies from its prediction, as held-out errors show."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.kernels.jit import Array

_MOST_QUANTILES = 2_000


@dataclass(frozen=True)
class ResidualQuantiles:
    """An error's variance is `floor` plus `slope` times the model's own variance for it."""

    slope: float
    floor: float
    levels: Array
    quantiles: Array
    """Of the errors' sizes, each over its standard deviation."""

    @classmethod
    def of(cls, errors: Array, variance: Array) -> "ResidualQuantiles":
        """From held-out `errors`, and the model's own `variance` for each."""
        squares, centred = errors**2, variance - variance.mean()
        total = max(float(squares.mean()), 1e-24)
        # The model says the slope is 1. Regression moves it as far as the evidence goes.
        evidence = centred @ centred / max(float(squares.var()), 1e-48)
        found = centred @ squares / max(float(squares.var()), 1e-48)
        slope = max((found + 10) / (evidence + 10), 0.25)
        slope = min(slope, 0.98 * total / max(float(variance.mean()), 1e-300))
        floor = total - slope * float(variance.mean())
        sizes = np.sort(np.append(np.abs(errors) / np.sqrt(floor + slope * variance), 0.0))
        # A new error is below the k-th smallest of n with probability k / (n + 1).
        ranks = np.unique(np.linspace(0, len(errors), _MOST_QUANTILES).round().astype(int))
        return cls(slope, floor, ranks / len(sizes), sizes[ranks])

    def multiplier(self, level: float) -> float:
        """The held-out quantile. Past the largest error seen it grows as the normal's does."""
        beyond = ndtri((1 + max(level, self.levels[-1])) / 2) / ndtri((1 + self.levels[-1]) / 2)
        return float(np.interp(level, self.levels, self.quantiles) * beyond)

    def save(self, unit: float) -> Entries:
        """For errors that were in multiples of this `unit`."""
        return {
            "variance_slope": float(self.slope),
            "response_floor": float(unit**2 * self.floor),
            "level": ("level", self.levels),
            "error_quantile": ("level", self.quantiles),
        }

    @classmethod
    def load(cls, stored: Stored) -> "ResidualQuantiles":
        """The inverse of `save`, in the user's units."""
        names = "variance_slope", "response_floor", "level", "error_quantile"
        return cls(*(stored[name] for name in names))
