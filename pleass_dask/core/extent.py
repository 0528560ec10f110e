"""The range and the levels of a variable, as a value that adds."""

from dataclasses import dataclass

import numpy as np

from pleass_dask import limits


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
