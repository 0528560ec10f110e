"""Effects that bend with a marker's value.

A bend is a hinge of the predicted curve, integrated over time against a constant or a ramp.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.core.options import Options
from pleass_dask.core.parts import Part
from pleass_dask.design import Design
from pleass_dask.joint.process import JointProcess
from pleass_dask.joint.terms.base import Column, Slab, Term
from pleass_dask.joint.terms.hinges import KNOTS, PLACING_SUBJECTS, hinged, place_hinges
from pleass_dask.kernels.jit import Array

_TIMES = (np.arange(8) + 0.5) / 8
_IN_TIME = ("steady bend", "changing bend")


def _time_weights(times: Array) -> Array:
    """(time, function): the constant and the ramp, orthonormal on the unit interval."""
    return np.column_stack([np.ones(len(times)), np.sqrt(3) * (2 * times - 1)])


@dataclass(frozen=True)
class Bends(Term):
    """For effects that are not linear."""

    hinges: Array
    """(marker, knot, 3)."""

    @classmethod
    def learn(cls, sample: Slab, options: Options) -> Self | None:
        if options.effects == "linear":
            return None
        hinges = np.zeros((sample.n_markers, len(KNOTS), 3))
        typical = sample.records.typical(PLACING_SUBJECTS)
        for k in sample.process.varying:
            hinges[k] = place_hinges(sample.curves(k, _TIMES)[typical].ravel())
        return cls(hinges)

    def describe(self, design: Design) -> list[Column]:
        return [
            Column(Part.of_marker(name), k, kind)
            for k, name in enumerate(design.names)
            for _ in KNOTS
            for kind in _IN_TIME
        ]

    def columns(self, slab: Slab) -> Array:
        found = np.zeros((len(slab), slab.n_markers, len(KNOTS), len(_IN_TIME)))
        weights = _time_weights(_TIMES) / len(_TIMES)
        for k in slab.process.varying:
            found[:, k] = (hinged(self.hinges[k], slab.curves(k, _TIMES)) @ weights).swapaxes(0, 1)
        return found.reshape(len(slab), np.prod(found.shape[1:]))

    def save(self) -> Entries:
        return {"hinges": (("marker", "knot", "hinge"), self.hinges)}

    @classmethod
    def load(cls, stored: Stored) -> Self | None:
        return cls(stored["hinges"]) if np.size(stored.get("hinges", ())) else None

    def surface(self, process: JointProcess, marker: int, values: Array, effects: Array) -> Array:
        own = effects.reshape(-1, len(KNOTS), len(_IN_TIME))[marker]
        times = _time_weights(np.linspace(0, 1, process.factor.shape[1]))
        bends = hinged(self.hinges[marker], process.standard(marker, values))
        return np.asarray(bends.T @ own @ times.T)
