"""Sufficient statistics: frozen values that add."""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np


@dataclasses.dataclass(frozen=True)
class Statistic:
    """Sums over subjects. `+` merges partitions, and `-` leaves subjects out.

    A statistic kept by fold has the folds as the first axis of every field.
    """

    def _apply(self, function: Callable[..., Any], *others: Self) -> Self:
        names = [field.name for field in dataclasses.fields(self)]
        return type(self)(*(function(*(getattr(s, n) for s in (self, *others))) for n in names))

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
        return folds[0]._apply(lambda *fields: np.stack(fields), *folds[1:])


class Keyed(dict[Any, Any]):
    """Several statistics, which add one by one."""

    def __add__(self, other: "Keyed") -> "Keyed":
        return Keyed({key: own + other[key] for key, own in self.items()})
