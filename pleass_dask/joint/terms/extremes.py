"""Values past the fences. Typing errors then get no effect, and the sickest patients get theirs."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.core.extremes import KINDS, extreme_columns
from pleass_dask.core.options import Options
from pleass_dask.core.parts import Part
from pleass_dask.design import Design
from pleass_dask.joint.terms.base import Column, Slab, Term
from pleass_dask.kernels.jit import Array


@dataclass(frozen=True)
class Extremes(Term):
    """For each side of a marker on which the sample has any."""

    sides: Array
    """As `extreme_columns` takes them."""

    @classmethod
    def learn(cls, sample: Slab, options: Options) -> Self | None:
        sides = np.unique(sample.records.extremes.nonzero()[1])
        return cls(sides) if len(sides) else None

    def describe(self, design: Design) -> list[Column]:
        return [
            Column(Part.of_marker(design.names[k]), k, kind)
            for k in (self.sides // 2).tolist()
            for kind in KINDS
        ]

    def columns(self, slab: Slab) -> Array:
        return extreme_columns(slab.records.extremes, slab.counts, self.sides)

    def save(self) -> Entries:
        return {"extreme_side": ("extreme", self.sides)}

    @classmethod
    def load(cls, stored: Stored) -> Self | None:
        return cls(stored["extreme_side"]) if "extreme_side" in stored else None
