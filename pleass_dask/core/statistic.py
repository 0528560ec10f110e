"""Sufficient statistics: frozen values that add, so that any partitioning gives one answer."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from pleass_dask import limits
from pleass_dask.kernels.jit import Array


@dataclass(frozen=True)
class Statistic:
    """Sums over subjects. `+` merges partitions, and `-` leaves subjects out.

    A statistic kept by fold has the folds as the first axis of every field.
    """

    def _apply(self, function: Callable[..., Any], *others: Self) -> Self:
        """Call `function` field by field, on this statistic and the `others`."""
        results = []
        for field in fields(self):
            operands = [getattr(statistic, field.name) for statistic in (self, *others)]
            results.append(function(*operands))
        return type(self)(*results)

    def __add__(self, other: Self) -> Self:
        return self._apply(operator.add, other)

    def __sub__(self, other: Self) -> Self:
        return self._apply(operator.sub, other)

    def fold(self, index: int) -> Self:
        """One fold's sums."""
        return self._apply(operator.itemgetter(index))

    def total(self) -> Self:
        """The sums over all folds."""
        return self._apply(lambda field: field.sum(axis=0))

    @classmethod
    def stack(cls, folds: Sequence[Self]) -> Self:
        """One statistic by fold, from one statistic for each fold."""
        return folds[0]._apply(lambda *arrays: np.stack(arrays), *folds[1:])


class Keyed(dict[Any, Any]):
    """Several statistics, which add one by one."""

    def __add__(self, other: "Keyed") -> "Keyed":
        return Keyed({key: statistic + other[key] for key, statistic in self.items()})


@dataclass(frozen=True)
class Extent:
    """The range of a numeric variable, and its distinct values if there are few."""

    lowest: float = np.inf
    highest: float = -np.inf
    levels: frozenset[str] = frozenset()

    def __add__(self, other: "Extent") -> "Extent":
        levels = frozenset(sorted(self.levels | other.levels)[: limits.COVARIATE_COLUMNS + 2])
        return Extent(min(self.lowest, other.lowest), max(self.highest, other.highest), levels)

    @property
    def is_constant(self) -> bool:
        """Whether the variable takes one value only."""
        return len(self.levels) == 1 if self.levels else self.lowest == self.highest


@dataclass(frozen=True)
class Losses(Statistic):
    """Sums of the subjects' losses under each number of components, and of their products."""

    count: int
    sums: Array
    products: Array

    @classmethod
    def of(cls, losses: Array) -> "Losses":
        """Sum an array of losses, (subject, components)."""
        return cls(len(losses), np.ones(len(losses)) @ losses, losses.T @ losses)

    @property
    def mean(self) -> Array:
        """The mean loss under each number of components: the cross-validation curve."""
        return self.sums / self.count

    def stderr_from(self, other: int) -> Array:
        """The standard error of the paired difference between each model's loss and `other`'s."""
        squares = np.diag(self.products) - 2 * self.products[other] + self.products[other, other]
        variance = squares / self.count - (self.mean - self.mean[other]) ** 2
        result: Array = np.sqrt(np.maximum(variance, 0) / self.count)
        return result

    def evidence(self, count: int) -> float:
        """By how many standard errors this many components beat none."""
        gain = self.mean[0] - self.mean[count]
        return float(gain / max(self.stderr_from(0)[count], 1e-3 * gain)) if gain > 0 else 0.0
