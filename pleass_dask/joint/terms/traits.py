"""Terms from the results themselves, which hold what a smooth curve loses, such as a spike."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.core.options import Options
from pleass_dask.core.parts import Part
from pleass_dask.design import Design
from pleass_dask.joint.joint_process import JointProcess
from pleass_dask.joint.terms.hinge_splines import KNOTS, PLACING_SUBJECTS, place_hinges
from pleass_dask.joint.terms.term import Column, SubjectBlock, Term
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.result_summaries import LATEST, SPREAD, SUMMARIES

TRAITS = SUMMARIES[: SPREAD + 1]


@dataclass(frozen=True)
class Traits(Term):
    """Each marker's latest, lowest and highest result, and their standard deviation.

    They are on the marker's scale, in standard units, and zero for a marker that was not measured.
    """

    centre: Array
    """(marker, trait): the mean."""
    scale: Array
    """(marker, trait): the standard deviation."""
    hinges: Array
    """(marker, knot, 3), of the latest result. Linear effects have no knots."""

    @classmethod
    def learn(cls, sample: SubjectBlock, options: Options) -> Self | None:
        if not options.traits:
            return None
        traits = sample.summaries[..., : len(TRAITS)]
        weight = sample.records.weight[:, None, None] * ~np.isnan(traits) + 1e-300
        centre = np.average(np.nan_to_num(traits), 0, weight)
        scale = np.sqrt(np.average(np.nan_to_num(traits - centre) ** 2, 0, weight))
        scale = np.where(scale > 1e-9 * sample.process.spread[:, None], scale, 1.0)
        hinges = np.zeros((sample.n_markers, len(KNOTS) * (options.effects != "linear"), 3))
        latest = (traits[..., LATEST] - centre[:, LATEST]) / scale[:, LATEST]
        for k in sample.process.varying if hinges.size else ():
            order = np.argsort(sample.records.sampling_key[seen := ~np.isnan(latest[:, k])])
            hinges[k] = place_hinges(latest[seen, k][order[:PLACING_SUBJECTS]])
        return cls(centre, scale, hinges)

    def describe(self, design: Design) -> list[Column]:
        kinds = [*TRAITS, *["latest's hinge"] * self.hinges.shape[1]]
        return [
            Column(Part.of_marker(name, "traits"), k, kind, is_noisy=kind != TRAITS[SPREAD])
            for k, name in enumerate(design.names)
            for kind in kinds
        ]

    def columns(self, subjects: SubjectBlock) -> Array:
        standard = (subjects.summaries[..., : len(TRAITS)] - self.centre) / self.scale
        knot, intercept, slope = np.moveaxis(self.hinges, -1, 0)
        latest = standard[..., [LATEST]]
        both = np.concatenate(
            [standard, np.abs(latest - knot) - intercept - slope * latest], axis=2
        )
        both[np.isnan(both)] = 0.0
        return both.reshape(len(subjects), both.shape[1] * both.shape[2])

    def save(self) -> Entries:
        return {
            "trait": ("trait", np.array(TRAITS, object)),
            "trait_centre": (("marker", "trait"), self.centre),
            "trait_scale": (("marker", "trait"), self.scale),
            "trait_hinges": (("marker", "trait_knot", "hinge"), self.hinges),
        }

    @classmethod
    def load(cls, stored: Stored) -> Self | None:
        names = "trait_centre", "trait_scale", "trait_hinges"
        return cls(*(stored[name] for name in names)) if names[0] in stored else None

    def label(self, effects: Array) -> Entries:
        straight = effects.reshape(len(self.scale), len(TRAITS) + self.hinges.shape[1])[
            :, : len(TRAITS)
        ]
        return {"trait_effects": (("marker", "trait"), straight / self.scale)}

    def raised(self, marker: int, by: Array, process: JointProcess) -> Array:
        change = np.zeros((len(self.scale), len(TRAITS) + self.hinges.shape[1]))
        change[marker, :SPREAD] = [by[-1], by.mean(), by.mean()] / self.scale[marker, :SPREAD]
        return change.ravel()


@dataclass(frozen=True)
class Latest(Term):
    """The latest result of a marker that is being forecast, in standard units, or else zero.

    Between its visits a real marker moves in ways that no smooth curve has, and those moves last.
    """

    marker: int

    @classmethod
    def learn(cls, sample: SubjectBlock, options: Options) -> None:
        """It depends on the response, so the fit of a curve makes it."""

    def describe(self, design: Design) -> list[Column]:
        return [
            Column(Part.of_marker(design.names[self.marker], "latest"), self.marker, "own latest")
        ]

    def columns(self, subjects: SubjectBlock) -> Array:
        latest = subjects.summaries[:, self.marker, [LATEST]]
        return np.asarray(np.nan_to_num(subjects.process.standard(self.marker, latest)))

    def save(self) -> Entries:
        return {"latest_of": self.marker}

    @classmethod
    def load(cls, stored: Stored) -> Self | None:
        return cls(stored["latest_of"]) if "latest_of" in stored else None
