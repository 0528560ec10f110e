"""Where a marker that is being forecast was last seen.

Between its visits a real marker moves in ways that no smooth curve has, and those moves last.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.core.options import Options
from pleass_dask.core.parts import Part
from pleass_dask.design import Design
from pleass_dask.joint.terms.base import Column, Slab, Term
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.traits import LATEST


@dataclass(frozen=True)
class Latest(Term):
    """In standard units, and zero for a subject with no earlier result."""

    marker: int

    @classmethod
    def learn(cls, sample: Slab, options: Options) -> None:
        """It depends on the response, so the fit of a curve makes it."""

    def describe(self, design: Design) -> list[Column]:
        return [
            Column(Part.of_marker(design.names[self.marker], "latest"), self.marker, "own latest")
        ]

    def columns(self, slab: Slab) -> Array:
        latest = slab.summaries[:, self.marker, [LATEST]]
        return np.asarray(np.nan_to_num(slab.process.standard(self.marker, latest)))

    def save(self) -> Entries:
        return {"latest_of": self.marker}

    @classmethod
    def load(cls, stored: Stored) -> Self | None:
        return cls(stored["latest_of"]) if "latest_of" in stored else None
