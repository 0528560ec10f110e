"""The trees beside the additive head: the blend's arithmetic, and its stored form."""

from dataclasses import dataclass, replace

import numpy as np

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.joint.boosting.forest import Forest
from pleass_dask.kernels.jit import Array


@dataclass(frozen=True)
class Blend:
    """The linear predictor is `shift`, plus `additive` times the head's, plus `trees` times the
    forest's."""

    forest: Forest
    shift: float
    additive: float
    trees: float

    def __call__(self, head: Array, forest: Array) -> Array:
        return self.shift + self.additive * head + self.trees * forest

    def variance(self, head: Array, boosters: Array) -> Array:
        """What the trees add to the error: the boosters' jackknife, and the two models' quarrel."""
        resampled = (len(boosters) - 1) * boosters.var(axis=0)
        quarrel = (boosters.mean(axis=0) - head) ** 2
        return np.asarray(self.trees**2 * (resampled + quarrel / 4))

    def in_units(self, centre: float, unit: float) -> "Blend":
        """For a response that was fitted less this centre and over this unit."""
        forest = replace(self.forest, start=centre + unit * self.forest.start, unit=unit)
        shift = unit * self.shift + centre * (1 - self.additive - self.trees)
        return replace(self, forest=forest, shift=shift)

    def save(self) -> Entries:
        """The stored form. The boosters are in LightGBM's text form, with a zero byte between."""
        text = "\0".join(self.forest.texts).encode()
        return {
            "trees": ("tree_byte", np.frombuffer(text, np.uint8)),
            "tree_start": self.forest.start,
            "tree_unit": self.forest.unit,
            "tree_rounds": self.forest.rounds,
            "blend": ("blend_term", [self.shift, self.additive, self.trees]),
        }

    @classmethod
    def load(cls, stored: Stored) -> "Blend | None":
        """The inverse of `save`, or None for a model with no trees."""
        if "trees" not in stored:
            return None
        texts = tuple(stored["trees"].tobytes().decode().split("\0"))
        forest = Forest(texts, stored["tree_start"], stored["tree_rounds"], stored["tree_unit"])
        return cls(forest, *stored["blend"])
