"""Transformations of the variables before they are modelled.

`Scale` leaves a marker as it is, or takes its logarithm or the normal scores of its ranks.
`Scaling` standardises the variables that have one value for each subject.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pleass_dask.core.fences import stretches
from pleass_dask.core.grid import scattered
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.visits import LOG, RANK, rescale

_KNOTS = 33
_MOST_VALUES = 10_000
# How far from normal, as 1 - W of Shapiro and Francia, a scale may be and still be kept. A
# log-normal whose logarithm has the standard deviation s is at about s^2 / 2.
NEARLY_NORMAL, FAR_FROM_NORMAL = 0.02, 0.1


@dataclass(frozen=True)
class Scale:
    """A marker's transformation. Calling it transforms values.

    `kind` is "" for none, "log" or "rank". Ranks are a piecewise linear map from `knots` to
    `scores`.
    """

    kind: str = ""
    knots: tuple[float, ...] = (0.0, 1.0)
    scores: tuple[float, ...] = (0.0, 1.0)

    @classmethod
    def of(cls, kind: str, value: Array) -> "Scale":
        """The scale of this `kind` for a sample of values. Ties share their middle rank."""
        distinct, counts = np.unique(value, return_counts=True) if kind == "rank" else ((), ())
        if len(distinct) < 2:
            return cls("log" if kind == "log" else "")
        scores = ndtri((np.cumsum(counts) - np.asarray(counts) / 2) / len(value))
        even = np.linspace(scores[0], scores[-1], _KNOTS)
        rows = np.unique(np.interp(even, scores, np.arange(len(scores))).round().astype(int))
        x, z = np.asarray(distinct)[rows], scores[rows]
        # Past the sample it goes on at the average slope of that half, which a last gap cannot
        # upset.
        middle = np.interp((z[0] + z[-1]) / 2, z, x), (z[0] + z[-1]) / 2
        x, z = (np.r_[2 * a[0] - m, a, 2 * a[-1] - m] for a, m in zip((x, z), middle, strict=True))
        return cls("rank", tuple(x.tolist()), tuple(z.tolist()))

    def __call__(self, value: Array) -> Array:
        return ScaleTables.of([self])(value, np.empty(0, np.int16))

    def inverse(self, scaled: Array) -> Array:
        """Transform values on this scale back to the user's units."""
        if self.kind == "rank":
            flat = Scale("rank", self.scores, self.knots)(scaled.ravel())
            return flat.reshape(scaled.shape)
        return np.exp(scaled) if self.kind == "log" else scaled

    def slope(self, scaled: Array) -> Array:
        """The derivative of `inverse`; for ranks, over half a standard deviation."""
        if self.kind == "rank":
            slope: Array = 2 * (self.inverse(scaled + 0.25) - self.inverse(scaled - 0.25))
            return slope
        return np.exp(scaled) if self.kind == "log" else np.ones_like(scaled)

    def label(self, name: str) -> str:
        """What is modelled, in words."""
        return {"log": f"log {name}", "rank": f"rank score of {name}"}.get(self.kind, name)


@dataclass(frozen=True)
class ScaleTables:
    """Several markers' scales, padded to one width for the kernel. Calling it transforms values."""

    kinds: Array
    knots: Array
    scores: Array

    @classmethod
    def of(cls, scales: Sequence[Scale]) -> "ScaleTables":
        """The tables of these scales. A shorter one goes on along its last segment."""
        width, tables = max((len(scale.knots) for scale in scales), default=0), []
        for lines in ([s.knots for s in scales], [s.scores for s in scales]):
            more = [a[-1] + (a[-1] - a[-2]) * np.arange(1, width - len(a) + 1) for a in lines]
            tables.append(np.array([np.append(a, b) for a, b in zip(lines, more, strict=True)]))
        kinds = np.array([{"log": LOG, "rank": RANK}.get(scale.kind, 0) for scale in scales])
        return cls(kinds, *tables)

    def __call__(self, value: Array, marker: Array) -> Array:
        if not self.kinds.any():
            return value
        return rescale(value, marker, self.kinds, self.knots, self.scores)


def pick_scale(value: Array, time: Array, tolerance: float) -> str:
    """The simplest kind of `Scale` on which the values at any one time are about normal.

    The misfit is 1 - W, with W the statistic of Shapiro and Francia (1972), on values
    standardised within stretches of time. The untransformed values are kept if theirs is within
    `tolerance`.
    """
    positive = value.min(initial=1) > 0
    seen = scattered(len(value), _MOST_VALUES)
    value, rows = value[seen], stretches(time[seen], 100, 8)[1] if len(value) else []
    if len(value) < 20:
        return ""
    normal = ndtri((np.arange(len(value)) + 0.5) / len(value))

    def misfit(kind: str) -> float:
        scaled = Scale.of(kind, value)(value)
        parts = [scaled[stretch] - scaled[stretch].mean() for stretch in rows]
        pooled = np.sort(np.concatenate([part / (part.std() or 1.0) for part in parts]))
        return float(1 - (pooled @ normal) ** 2 / ((pooled @ pooled or 1.0) * (normal @ normal)))

    sampling_error = 10 / len(value)
    untransformed = misfit("")
    if untransformed <= tolerance + sampling_error:
        return ""
    if positive and misfit("log") <= NEARLY_NORMAL + sampling_error:
        return "log"
    return "rank" if misfit("rank") < untransformed / 2 else ""


@dataclass(frozen=True)
class Scaling:
    """Standard units for the scalars: (value - `centre`) / `scale`."""

    centre: Array
    scale: Array

    @classmethod
    def of(cls, scalars: Array, weights: Array, n_given: int, plain: list[int]) -> "Scaling":
        """The weighted means and standard deviations of a sample. Columns in `plain` get 0 and 1.

        A covariate of two values has the step between them as its unit, so that a prior on its
        effect means the same however rare one of them is.
        """
        centre = np.average(scalars, 0, weights)
        scale = np.sqrt(np.average((scalars - centre) ** 2, 0, weights))
        least, most = scalars.min(axis=0), scalars.max(axis=0)
        two_valued = ((scalars == least) | (scalars == most)).all(axis=0)
        two_valued[n_given:] = False
        scale[two_valued] = (most - least)[two_valued]
        centre[plain], scale[plain] = 0.0, 1.0
        scale[least == most] = 1.0
        return cls(centre, scale)

    def __getitem__(self, which: slice) -> "Scaling":
        return Scaling(self.centre[which], self.scale[which])
