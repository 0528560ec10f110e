"""Hinge splines, with which the effect of a marker or of a covariate need not be linear.

A hinge at the knot k is |x - k|, less its own least-squares line, so that the linear term keeps the
average slope. For a marker, x is the predicted curve, and the hinge is integrated over time against
a constant and a ramp. That is a small basis for the functional additive model ∫ F(X(t), t) dt
(McLean and others 2014).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.core.options import Options
from pleass_dask.core.parts import Part
from pleass_dask.design import Design
from pleass_dask.joint.joint_process import JointProcess
from pleass_dask.joint.terms.term import Column, SubjectBlock, Term
from pleass_dask.kernels.jit import Array

KNOTS = (0.1, 0.37, 0.63, 0.9)
"""The quantiles at which an effect may bend."""
PLACING_SUBJECTS = 3_000
"""So many settle those quantiles."""


def place_hinges(values: Array) -> Array:
    """(knot, 3): each knot, and the intercept and slope of its hinge's own straight line."""
    knots = np.quantile(values, KNOTS)
    line = np.column_stack([np.ones(len(values)), values])
    fitted = np.linalg.lstsq(line, np.abs(values[:, None] - knots))[0]
    return np.column_stack([knots, fitted.T])


def hinged(hinges: Array, values: Array) -> Array:
    """A first axis with each knot's hinge, less its straight line."""
    knot, intercept, slope = hinges.T.reshape(3, -1, *[1] * values.ndim)
    return np.asarray(np.abs(values - knot) - intercept - slope * values)


_TIMES = (np.arange(8) + 0.5) / 8
_FEW_SUBJECTS = 64
_IN_TIME = ("constant hinge", "ramp hinge")


def _time_weights(times: Array) -> Array:
    """(time, function): the constant and the ramp, orthonormal on the unit interval."""
    return np.column_stack([np.ones(len(times)), np.sqrt(3) * (2 * times - 1)])


@dataclass(frozen=True)
class HingeSplines(Term):
    """The hinges of each marker's predicted curve."""

    hinges: Array
    """(marker, knot, 3)."""

    @classmethod
    def learn(cls, sample: SubjectBlock, options: Options) -> Self | None:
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

    def columns(self, subjects: SubjectBlock) -> Array:
        if len(subjects) <= _FEW_SUBJECTS:
            return self._all_markers_at_once(subjects)
        found = np.zeros((len(subjects), subjects.n_markers, len(KNOTS), len(_IN_TIME)))
        weights = _time_weights(_TIMES) / len(_TIMES)
        for k in subjects.process.varying:
            hinges = hinged(self.hinges[k], subjects.curves(k, _TIMES))
            found[:, k] = (hinges @ weights).swapaxes(0, 1)
        return found.reshape(len(subjects), np.prod(found.shape[1:]))

    def _all_markers_at_once(self, subjects: SubjectBlock) -> Array:
        """The `columns` with no loop over markers, which is quicker while they fit the cache."""
        shape = subjects.n_markers, len(subjects), len(KNOTS), len(_IN_TIME)
        found, weights = np.empty(shape), _time_weights(_TIMES) / len(_TIMES)
        curves = subjects.all_curves(_TIMES).swapaxes(0, 1)
        # The hinge's straight line is integrated apart, which spares passes over all the curves.
        straight, constant = curves @ weights, weights.sum(axis=0)
        distance = np.empty_like(curves)
        for k, (knot, intercept, slope) in enumerate(
            self.hinges.transpose(1, 2, 0)[..., None, None]
        ):
            np.abs(np.subtract(curves, knot, out=distance), out=distance)
            found[:, :, k] = distance @ weights - intercept * constant - slope * straight
        found[subjects.process.rank == 0] = 0.0
        return found.swapaxes(0, 1).reshape(len(subjects), shape[0] * shape[2] * shape[3])

    def save(self) -> Entries:
        return {"hinges": (("marker", "knot", "hinge"), self.hinges)}

    @classmethod
    def load(cls, stored: Stored) -> Self | None:
        return cls(stored["hinges"]) if np.size(stored.get("hinges", ())) else None

    def surface(self, process: JointProcess, marker: int, values: Array, effects: Array) -> Array:
        of_marker = effects.reshape(-1, len(KNOTS), len(_IN_TIME))[marker]
        times = _time_weights(np.linspace(0, 1, process.factor.shape[1]))
        hinges = hinged(self.hinges[marker], process.standard(marker, values))
        return np.asarray(hinges.T @ of_marker @ times.T)


@dataclass(frozen=True)
class CovariateHingeSplines(Term):
    """The hinges of each covariate that has more than two values."""

    places: Array
    """Among the given scalars."""
    hinges: Array
    """(covariate, knot, 3)."""

    @classmethod
    def learn(cls, sample: SubjectBlock, options: Options) -> Self | None:
        given = sample.given[sample.records.typical(PLACING_SUBJECTS)].T
        # The mean that stands in for a missing level is a third value, and nothing to bend at.
        straight = 2 + (options.incomplete == "keep")
        places = np.flatnonzero([len(np.unique(column)) > straight for column in given])
        if options.effects == "linear" or not len(places):
            return None
        return cls(places, np.array([place_hinges(column) for column in given[places]]))

    def describe(self, design: Design) -> list[Column]:
        parts = design.given_parts
        return [
            Column(parts[place], kind="covariate's hinge") for place in self.places for _ in KNOTS
        ]

    def columns(self, subjects: SubjectBlock) -> Array:
        return np.vstack(list(map(hinged, self.hinges, subjects.given.T[self.places]))).T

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
        row = self.places.tolist().index(place)
        return np.asarray(effects.reshape(-1, len(KNOTS))[row] @ hinged(self.hinges[row], values))
