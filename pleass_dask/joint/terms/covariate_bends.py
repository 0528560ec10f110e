"""Effects that bend with a numeric covariate. Its own coefficient is then the average slope."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.core.options import Options
from pleass_dask.design import Design
from pleass_dask.joint.terms.base import Column, Slab, Term
from pleass_dask.joint.terms.hinges import KNOTS, PLACING_SUBJECTS, hinged, place_hinges
from pleass_dask.kernels.jit import Array


@dataclass(frozen=True)
class CovariateBends(Term):
    """For effects that are not linear, and the covariates that have more than two values."""

    places: Array
    """Among the given scalars."""
    hinges: Array
    """(covariate, knot, 3)."""

    @classmethod
    def learn(cls, sample: Slab, options: Options) -> Self | None:
        given = sample.given[sample.records.typical(PLACING_SUBJECTS)].T
        # The mean that stands in for a missing level is a third value, and nothing to bend at.
        straight = 2 + (options.incomplete == "keep")
        places = np.flatnonzero([len(np.unique(own)) > straight for own in given])
        if options.effects == "linear" or not len(places):
            return None
        return cls(places, np.array([place_hinges(own) for own in given[places]]))

    def describe(self, design: Design) -> list[Column]:
        parts = design.given_parts
        return [
            Column(parts[place], kind="covariate's bend") for place in self.places for _ in KNOTS
        ]

    def columns(self, slab: Slab) -> Array:
        return np.vstack(list(map(hinged, self.hinges, slab.given.T[self.places]))).T

    def save(self) -> Entries:
        return {
            "bent_scalars": ("bent", self.places),
            "covariate_hinges": (("bent", "knot", "hinge"), self.hinges),
        }

    @classmethod
    def load(cls, stored: Stored) -> Self | None:
        if "bent_scalars" not in stored:
            return None
        return cls(stored["bent_scalars"], stored["covariate_hinges"])

    def along_covariate(self, place: int, values: Array, effects: Array) -> Array | float:
        if place not in self.places:
            return 0.0
        own = self.places.tolist().index(place)
        return np.asarray(effects.reshape(-1, len(KNOTS))[own] @ hinged(self.hinges[own], values))
