"""Stratified Poisson sampling: a share of everyone, and a larger share of whatever is rare.

Each subject has one uniform sampling key, and is drawn if that is below its inclusion probability,
which is the greatest among its strata. So the subjects with keys below any p are a simple random
sample of those whose inclusion probability is at least p.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from pleass_dask.design.gathering import CODE, by_marker, marker_places, owners
from pleass_dask.design.variables import factorize
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.graphs import Block


@dataclass(frozen=True)
class Strata:
    """The inclusion probabilities: `base` for everyone, and greater ones for rare strata."""

    base: float
    markers: dict[int, float] = field(default_factory=dict)
    """For a subject who has the marker at this place."""
    levels: dict[str, dict[str, float]] = field(default_factory=dict)
    """By variable and level."""
    unusual: dict[str, tuple[float, float]] = field(default_factory=dict)
    """By numeric variable: the value that most have, and the probability for the others."""

    @property
    def is_plain(self) -> bool:
        """Whether all subjects have the same inclusion probability."""
        return self == Strata(self.base)

    def of_marker(self, place: int) -> float:
        """The least inclusion probability of a subject who has the marker at this place."""
        return self.markers.get(place, self.base)

    def inclusion(self, block: Block) -> Array:
        """The inclusion probability of each subject of a gathered block."""
        probability = np.full(len(block["rowsize"]), self.base)
        if self.markers:
            place = marker_places(block)
            table = np.full(max(*self.markers, place.max(initial=0)) + 1, self.base)
            table[list(self.markers)] = list(self.markers.values())
            rows = np.flatnonzero((table > self.base)[place])
            np.maximum.at(probability, owners(block, rows), table[place[rows]])
        for name, by_level in self.levels.items():
            codes, labels = factorize(block[name])
            probability = np.maximum(
                probability, np.array([by_level.get(a, 0.0) for a in labels])[codes]
            )
        for name, (usual, raised) in self.unusual.items():
            probability = np.maximum(probability, raised * (block[name] != usual))
        return probability

    def _raised(self, drawn: int, wanted: int) -> float | None:
        """The probability that draws about `wanted` subjects, if under half were `drawn`."""
        if 2 * drawn >= wanted:
            return None
        return min(self.base * wanted / max(drawn, 0.1), 1.0)

    def with_markers(self, sample: Block, present: Array, wanted: int) -> "Strata":
        """Strata that draw about `wanted` subjects with each marker that is `present`.

        A marker's rarity is judged from a simple random `sample`.
        """
        if len(present) < 2 and CODE not in sample:
            return self
        owner = np.repeat(np.arange(len(sample["rowsize"])), sample["rowsize"])
        drawn = [
            np.count_nonzero(np.diff(owner[rows], prepend=-1))
            for rows in by_marker(sample, len(present))
        ]
        raised = {int(k): self._raised(int(drawn[k]), wanted) for k in np.flatnonzero(present)}
        return replace(
            self, markers={k: probability for k, probability in raised.items() if probability}
        )

    def with_levels(self, sample: Block, name: str, levels: list[str], wanted: int) -> "Strata":
        """Strata that draw about `wanted` subjects at each of a variable's levels."""
        codes, labels = factorize(sample[name])
        drawn = dict(zip(labels, np.bincount(codes, minlength=len(labels)), strict=True))
        raised = {level: self._raised(drawn.get(level, 0), wanted) for level in levels}
        rare = {level: probability for level, probability in raised.items() if probability}
        return replace(self, levels=self.levels | {name: rare}) if rare else self

    def with_unusual(self, sample: Block, name: str, wanted: int) -> "Strata":
        """Strata that draw about `wanted` subjects who lack a value that nearly all share."""
        values = sample[name].astype(float)
        known = values[~np.isnan(values)]
        usual = float(np.median(known)) if len(known) else np.nan
        others = int(np.count_nonzero(values != usual))
        raised = self._raised(others, wanted) if 2 * others < len(values) else None
        return replace(self, unusual=self.unusual | {name: (usual, raised)}) if raised else self
