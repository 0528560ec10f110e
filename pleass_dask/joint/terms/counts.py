"""Terms that count results: how often each marker was measured, and how often it was extreme."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pleass_dask.core.count_columns import EXTREME_KINDS, KINDS, count_columns, extreme_columns
from pleass_dask.core.entries import Entries, Stored
from pleass_dask.core.options import Options
from pleass_dask.core.parts import Part
from pleass_dask.design import Design
from pleass_dask.joint.terms.term import Column, SubjectBlock, Term
from pleass_dask.kernels.jit import Array


@dataclass(frozen=True)
class Counts(Term):
    """For `visit_counts=True`: log(1 + count) of each marker's results, and whether it has any."""

    centre: Array
    """(marker, kind of count)."""

    @classmethod
    def learn(cls, sample: SubjectBlock, options: Options) -> Self | None:
        if not options.visit_counts:
            return None
        return cls(np.average(_counts(sample), 0, sample.records.weight))

    def describe(self, design: Design) -> list[Column]:
        return [
            Column(Part.of_marker(name, "visits"), k, kind)
            for k, name in enumerate(design.names)
            for kind in KINDS
        ]

    def columns(self, subjects: SubjectBlock) -> Array:
        return np.reshape(_counts(subjects) - self.centre, (len(subjects), self.centre.size))

    def save(self) -> Entries:
        return {
            "count": ("count", np.array(KINDS, object)),
            "count_centre": (("marker", "count"), self.centre),
        }

    @classmethod
    def load(cls, stored: Stored) -> Self | None:
        return cls(stored["count_centre"]) if np.size(stored.get("count_centre", ())) else None

    def label(self, effects: Array) -> Entries:
        return {"count_effects": (("marker", "count"), effects.reshape(self.centre.shape))}


def _counts(subjects: SubjectBlock) -> Array:
    return count_columns(subjects.counts)


@dataclass(frozen=True)
class Extremes(Term):
    """Whether, and for what share, a marker's results lay past a fence.

    Such results stay out of the curve. The outcomes then decide whether they are typing errors,
    which get no effect, or the values of the sickest patients. Each fence that the sample passes
    has columns.
    """

    sides: Array
    """As `extreme_columns` takes them."""

    @classmethod
    def learn(cls, sample: SubjectBlock, options: Options) -> Self | None:
        sides = np.unique(sample.records.extremes.nonzero()[1])
        return cls(sides) if len(sides) else None

    def describe(self, design: Design) -> list[Column]:
        return [
            Column(Part.of_marker(design.names[k]), k, kind)
            for k in (self.sides // 2).tolist()
            for kind in EXTREME_KINDS
        ]

    def columns(self, subjects: SubjectBlock) -> Array:
        if not subjects.records.extremes.nnz:
            return np.zeros((len(subjects), len(self.sides) * len(EXTREME_KINDS)))
        return extreme_columns(subjects.records.extremes, subjects.counts, self.sides)

    def save(self) -> Entries:
        return {"extreme_side": ("extreme", self.sides)}

    @classmethod
    def load(cls, stored: Stored) -> Self | None:
        return cls(stored["extreme_side"]) if "extreme_side" in stored else None
