"""Held-out losses of several models, as sums that add."""

from dataclasses import dataclass

import numpy as np

from pleass_dask.core.statistic import Statistic
from pleass_dask.kernels.jit import Array


@dataclass(frozen=True)
class Losses(Statistic):
    """Sums of the subjects' losses under each number of components, and of their products."""

    count: int
    sums: Array
    products: Array

    @classmethod
    def of(cls, losses: Array) -> "Losses":
        """From (subject, components)."""
        return cls(len(losses), np.ones(len(losses)) @ losses, losses.T @ losses)

    @property
    def mean(self) -> Array:
        """The cross-validation curve."""
        return self.sums / self.count

    def stderr_from(self, other: int) -> Array:
        """The standard error of each model's excess over another."""
        squares = np.diag(self.products) - 2 * self.products[other] + self.products[other, other]
        variance = squares / self.count - (self.mean - self.mean[other]) ** 2
        result: Array = np.sqrt(np.maximum(variance, 0) / self.count)
        return result

    def evidence(self, count: int) -> float:
        """By how many standard errors this many components beat none."""
        gain = self.mean[0] - self.mean[count]
        return float(gain / max(self.stderr_from(0)[count], 1e-3 * gain)) if gain > 0 else 0.0
