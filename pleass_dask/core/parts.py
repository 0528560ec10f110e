"""The parts into which `explain` splits a linear predictor."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pleass_dask.kernels.jit import Array


class Part(NamedTuple):
    """Parts are shown by `rank`, and within one as they come."""

    rank: int
    name: str

    @classmethod
    def of_marker(cls, marker: str, aspect: str = "") -> "Part":
        """A marker's curve, or another aspect of its results."""
        return cls(2, f"{marker}: {aspect}") if aspect else cls(1, marker)

    @classmethod
    def of_covariate(cls, covariate: str) -> "Part":
        """All of a covariate's columns."""
        return cls(3, covariate)


BASELINE = Part(0, "(baseline)")
LINK = Part(4, "(link)")
"""What a link that curves adds: for the subject's own uncertainty, and where risks level off."""


def membership(parts: Sequence[Part], markers: Sequence[str]) -> tuple[list[str], Array]:
    """The names of the distinct parts, and (column, part) with 1 where a column belongs.

    The markers' curves follow the baseline, even those that have no column.
    """
    distinct = dict.fromkeys([BASELINE, *map(Part.of_marker, markers), *parts])
    places = {part: k for k, part in enumerate(sorted(distinct, key=lambda part: part.rank))}
    return [part.name for part in places], np.eye(len(places))[[places[part] for part in parts]]
