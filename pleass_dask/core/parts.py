"""The parts into which `explain` splits a linear predictor."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pleass_dask.kernels.jit import Array


class Part(NamedTuple):
    """One named part of a linear predictor. Parts are shown by `rank`, then as they come."""

    rank: int
    name: str

    @classmethod
    def of_marker(cls, marker: str, aspect: str = "") -> "Part":
        """The part for a marker's curve, or for another `aspect` of its results."""
        return cls(2, f"{marker}: {aspect}") if aspect else cls(1, marker)

    @classmethod
    def of_covariate(cls, covariate: str) -> "Part":
        """The part for all of a covariate's columns."""
        return cls(3, covariate)


BASELINE = Part(0, "(baseline)")
CODES = Part(2, "(codes)")
"""All codes together."""
LINK = Part(4, "(link)")
"""What a nonlinear link adds: the measurement-error correction, and risks that level off."""


def membership(parts: Sequence[Part], markers: Sequence[str]) -> tuple[list[str], Array]:
    """The names of the distinct parts, and (column, part) with 1 where a column belongs.

    The markers' curves follow the baseline, even those that have no column.
    """
    distinct = dict.fromkeys([BASELINE, *map(Part.of_marker, markers), *parts])
    places = {part: k for k, part in enumerate(sorted(distinct, key=lambda part: part.rank))}
    return [part.name for part in places], np.eye(len(places))[[places[part] for part in parts]]
