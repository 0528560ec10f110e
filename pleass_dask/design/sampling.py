"""Who gets into the sample: a share of everyone, and a larger share of whatever is rare.

Each subject holds one sampling_key, and is drawn if that is below its greatest chance. So the subjects
below any one chance are a plain random sample of those who have that chance or a greater one.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from pleass_dask.design.gathering import CODE, by_marker, owners
from pleass_dask.design.variables import factorize
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.graphs import Block


@dataclass(frozen=True)
class Strata:
    """The chances of being drawn."""

    base: float
    markers: dict[int, float] = field(default_factory=dict)
    """For a subject who has the marker at this place."""
    levels: dict[str, dict[str, float]] = field(default_factory=dict)
    """By variable and level."""
    unusual: dict[str, tuple[float, float]] = field(default_factory=dict)
    """By numeric variable: the value that most have, and the chance for those who do not."""

    @property
    def is_plain(self) -> bool:
        """Whether all have the same chance."""
        return self == Strata(self.base)

    def of_marker(self, place: int) -> float:
        """The chance that all who have a marker have at least."""
        return self.markers.get(place, self.base)

    def inclusion(self, block: Block) -> Array:
        """For each subject of a gathered block."""
        chance = np.full(len(block["rowsize"]), self.base)
        if self.markers:
            table = np.full(max(*self.markers, block[CODE].max(initial=0)) + 1, self.base)
            table[list(self.markers)] = list(self.markers.values())
            rows = np.flatnonzero((table > self.base)[block[CODE]])
            np.maximum.at(chance, owners(block, rows), table[block[CODE][rows]])
        for name, by_level in self.levels.items():
            codes, labels = factorize(block[name])
            chance = np.maximum(chance, np.array([by_level.get(a, 0.0) for a in labels])[codes])
        for name, (usual, own) in self.unusual.items():
            chance = np.maximum(chance, own * (block[name] != usual))
        return chance

    def _raised(self, drawn: int, wanted: int) -> float | None:
        """The chance that draws about the `wanted` number, if the base drew under half as many."""
        if 2 * drawn >= wanted:
            return None
        return min(self.base * wanted / max(drawn, 0.1), 1.0)

    def with_markers(self, sample: Block, present: Array, wanted: int) -> "Strata":
        """With enough subjects of each marker that is `present`, judged from a plain sample."""
        if len(present) < 2:
            return self
        owner = np.repeat(np.arange(len(sample["rowsize"])), sample["rowsize"])
        drawn = [
            np.count_nonzero(np.diff(owner[rows], prepend=-1))
            for rows in by_marker(sample, len(present))
        ]
        raised = {int(k): self._raised(int(drawn[k]), wanted) for k in np.flatnonzero(present)}
        return replace(self, markers={k: own for k, own in raised.items() if own})

    def with_levels(self, sample: Block, name: str, levels: list[str], wanted: int) -> "Strata":
        """With enough subjects at each of a variable's levels."""
        codes, labels = factorize(sample[name])
        drawn = dict(zip(labels, np.bincount(codes, minlength=len(labels)), strict=True))
        raised = {level: self._raised(drawn.get(level, 0), wanted) for level in levels}
        rare = {level: own for level, own in raised.items() if own}
        return replace(self, levels=self.levels | {name: rare}) if rare else self

    def with_unusual(self, sample: Block, name: str, wanted: int) -> "Strata":
        """With enough subjects who differ from a value that nearly all share, as carriers do."""
        values = sample[name].astype(float)
        known = values[~np.isnan(values)]
        usual = float(np.median(known)) if len(known) else np.nan
        others = int(np.count_nonzero(values != usual))
        raised = self._raised(others, wanted) if 2 * others < len(values) else None
        return replace(self, unusual=self.unusual | {name: (usual, raised)}) if raised else self
