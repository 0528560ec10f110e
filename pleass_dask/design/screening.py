"""Screen for gross errors: choose a marker's fences and scale, and count what they set aside."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from pleass_dask.cohort.partitions import POSITION
from pleass_dask.core.fences import Fences, find_fences
from pleass_dask.core.scales import NEARLY_NORMAL, Scale, pick_scale
from pleass_dask.design.design import Design
from pleass_dask.design.gathering import MARKER, VALUE, owners
from pleass_dask.design.profiling import Series
from pleass_dask.design.variables import Marker
from pleass_dask.errors import InputError, listing
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.graphs import Block

Range = tuple[float | None, float | None]
_WORST = 3
_VARIABLES_SHOWN = 12


def screen_marker(name: str, series: Series, kind: str, valid: Range, drop: bool) -> Marker:
    """A marker with its fences and its scale, which is of this `kind`, or none for "".

    Values outside `valid` are always fenced off, and with `drop` gross errors are too.
    """
    n_subjects, share = series.n_subjects, series.share
    within = ~Fences().stated(*valid).excludes(series.value)
    value, time = series.value[within], series.time[within]
    fences = find_fences(value, time, n_subjects, share=share) if drop else Fences()
    fences, stated = fences.stated(*valid), tuple(end is not None for end in valid)
    if not kind:
        return Marker(name, fences, stated=stated)
    kept = ~fences.excludes(value, time)
    kind = pick_scale(value[kept], time[kept], NEARLY_NORMAL) if kind == "auto" else kind
    if kind == "log":
        if value[kept].min(initial=1) <= 0:
            raise InputError(
                f"{name!r} holds {value[kept].min():g}, which has no logarithm. Pass scale='rank', "
                "or leave such values out with valid=."
            )
        if drop:
            found = find_fences(np.log(value[value > 0]), time[value > 0], n_subjects, share=share)
            lower, upper = np.exp(np.minimum([found.lower, found.upper], 700)).tolist()
            fences = Fences(tuple(lower), tuple(upper), found.edges).stated(*valid)
        fences = replace(fences, lower=tuple(max(low, 1e-300) for low in fences.lower))
    return Marker(name, fences, Scale.of(kind, value[kept]), stated)


@dataclass(frozen=True)
class SetAside:
    """How many values of each variable lie past its fences, and the worst few of them.

    An entry of `worst` is (minus the distance past the fence, the subject's position, the value).
    """

    counts: Counter[str] = field(default_factory=Counter)
    worst: dict[str, list[tuple[float, int, float]]] = field(default_factory=dict)

    def __add__(self, other: "SetAside") -> "SetAside":
        worst = {
            name: sorted(self.worst.get(name, []) + other.worst.get(name, []))[:_WORST]
            for name in self.worst | other.worst
        }
        return SetAside(self.counts + other.counts, worst)

    @classmethod
    def among(cls, name: str, values: Array, positions: Array, fences: Fences) -> "SetAside":
        """The count and the worst of some values of one variable, which are all past its fences."""
        if not len(values):
            return cls()
        depth = np.minimum(values - max(fences.lower), min(fences.upper) - values)
        rows = np.lexsort([positions, depth])[:_WORST]
        worst = zip(*(array[rows].tolist() for array in (depth, positions, values)), strict=True)
        return cls(Counter({name: len(values)}), {name: list(worst)})

    @classmethod
    def of(cls, design: Design, block: Block, rows: Array) -> "SetAside":
        """What is set aside in a gathered block, of which `rows` hold values past their fences."""
        found, time, (first, last) = cls(), block["time"], design.reach
        rows = rows[(first <= time[rows]) & (time[rows] <= last)]
        codes = block[MARKER][rows] if len(block[MARKER]) else np.zeros(len(rows), int)
        positions = block[POSITION][owners(block, rows)] if len(rows) else rows
        for k in np.unique(codes):
            marker, of_marker = design.markers[k], codes == k
            found += cls.among(
                marker.name, block[VALUE][rows[of_marker]], positions[of_marker], marker.fences
            )
        # Past an end that was read off the data, a time can only be an error.
        ends = Fences(
            (first if design.grace[0] else -np.inf,), (last if design.grace[1] else np.inf,)
        )
        if ends != Fences() and (past := ends.excludes(time)).any():
            rows = np.flatnonzero(past & ~np.isnan(block[VALUE]))
            found += cls.among(design.time, time[rows], block[POSITION][owners(block, rows)], ends)
        for scalar in (*design.covariates, *design.outcomes):
            if scalar.fences != Fences() and scalar.name in block:
                values = block[scalar.name]
                past = scalar.fences.excludes(values)
                found += cls.among(scalar.name, values[past], block[POSITION][past], scalar.fences)
        return found

    def examples(self, cohort: xr.Dataset) -> dict[str, str]:
        """For each variable, most counted first, its worst values with their subjects' ids."""
        positions = sorted({position for worst in self.worst.values() for _, position, _ in worst})
        found: Any = cohort["subject"].variable[positions].to_numpy() if positions else []
        ids = dict(zip(positions, found, strict=True))

        def in_words(name: str) -> str:
            each = (f"{x:g} for subject {listing([ids[at]])}" for _, at, x in self.worst[name])
            return ", ".join(dict.fromkeys(each))  # Windows repeat a subject's values.

        order = sorted(self.counts, key=lambda name: (-self.counts[name], name))
        return {name: in_words(name) for name in order}

    def describe(self, cohort: xr.Dataset) -> str:
        """The counts and the worst, in words."""
        parts = [
            f"{self.counts[n]:,} of {n!r} ({words})" for n, words in self.examples(cohort).items()
        ]
        shown, hidden = "; ".join(parts[:_VARIABLES_SHOWN]), len(parts) - _VARIABLES_SHOWN
        return f"{shown}; and some of {hidden} more" if hidden > 0 else shown
