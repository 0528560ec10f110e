"""The range of a variable's values in training, and how far past it a value is unusual."""

from dataclasses import dataclass

import numpy as np

from pleass_dask.kernels.jit import Array

# The margin lets about one ordinary subject in so many pass it, if the tail is exponential.
_ONE_IN = 10_000


@dataclass(frozen=True)
class TrainingRange:
    """The least and greatest value that a fit's sample kept, and the limits of what is usual."""

    lowest: float = -np.inf
    highest: float = np.inf
    lowest_usual: float = -np.inf
    highest_usual: float = np.inf
    lowest_recorded: float = np.inf
    """This and the next bound a marker's whole sample, with the values that were set aside."""
    highest_recorded: float = -np.inf

    @classmethod
    def of(cls, values: Array, n_subjects: int) -> "TrainingRange":
        """The range of some subjects' values, with a margin on each side.

        The margin is half the distance from the median to that end. One subject in n + 1 passes
        the extreme of n others, so in a small cohort it is log(10,000 / n) times as wide. Below
        positive values it is measured in ratios, so that a value can be too near to zero.

        >>> found = TrainingRange.of(np.array([1.0, 4.0, 16.0]), 10_000)
        >>> round(found.lowest_usual, 9), found.highest_usual
        (0.5, 22.0)
        """
        if not len(values):
            return cls()
        lowest, median, highest = np.quantile(values, [0, 0.5, 1]).tolist()
        factor = max(float(np.log(_ONE_IN / n_subjects)), 1.0) / 2

        def past(end: float, middle: float, other_end: float) -> float:
            # The median may be at the end itself, as on a scale whose best grade is the usual one.
            return end + factor * max(end - middle, (end - other_end) / 4, key=abs)

        below = past(lowest, median, highest)
        if lowest > 0:
            below = lowest * float(np.exp(past(0.0, *np.log([median / lowest, highest / lowest]))))
        return cls(lowest, highest, below, past(highest, median, lowest))
