"""A model's variables, each with the levels, fences and scale that the fit chose for it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pleass_dask.core.fences import Fences
from pleass_dask.core.scales import Scale
from pleass_dask.core.statistic import Extent
from pleass_dask.design.training_range import TrainingRange
from pleass_dask.errors import InputError, listing
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.graphs import Block
from pleass_dask.text import as_text, plain_label


def is_text(array: Array) -> bool:
    """Whether a variable holds labels."""
    return array.dtype.kind in "OUT"


def factorize(array: Array) -> tuple[Array, list[str]]:
    """Each item's place in a list of distinct labels, where "" means missing."""
    if len(array) == 1 and type(array[0]) is str:  # pandas is slow to start.
        return np.zeros(1, np.intp), [array[0], ""]
    codes, uniques = pd.factorize(array.astype(object, copy=False) if is_text(array) else array)
    return codes, [*as_text(pd.Series(uniques)), ""]


def finite(block: Block, name: str) -> Array:
    """A numeric variable as floats, refusing infinity."""
    numbers = block[name].astype(float, copy=False)
    if np.isinf(numbers).any():
        raise InputError(f"{name!r} holds an infinite value. Correct it, or make it NaN.")
    return numbers


@dataclass(frozen=True)
class Observed:
    """What the profiling pass saw of a per-subject variable."""

    name: str
    extent: Extent
    codes: dict[str, str]
    """The code that each label stands for, where Stata or SPSS gave labels."""
    censored: str | None = None
    """The code that windows wrote into a status, at their horizon."""

    @property
    def is_numeric(self) -> bool:
        """Whether it holds numbers or booleans."""
        return bool(np.isfinite(self.extent.lowest))

    @property
    def levels(self) -> list[str]:
        """Its distinct values, in order."""
        as_numbers = self.is_numeric and not self.extent.levels & {"True", "False"}
        return sorted(self.extent.levels, key=float if as_numbers else str)

    def label(self, given: Any) -> str:
        """What a user wrote for a level, as the level is spelt."""
        label = str(as_text(pd.Series([given]))[0])
        numbers = {"True": "1", "False": "0"}
        same = numbers | {number: word for word, number in numbers.items()}
        label = self.codes.get(label, label)
        return same[label] if label not in self.levels and same.get(label) in self.levels else label

    def level(self, argument: str, given: Any) -> str:
        """The level that an argument names."""
        if (label := self.label(given)) not in self.levels:
            raise InputError(
                f"{argument}={given!r} is not a value of {self.name!r}: {listing(self.levels)}."
            )
        return label


@dataclass(frozen=True)
class Marker:
    """What is measured over time."""

    name: str
    fences: Fences = field(default_factory=Fences)
    scale: Scale = field(default_factory=Scale)
    stated: tuple[bool, ...] = (False, False)
    """Whether the user stated the lower and the upper fence, so that nothing past it is real."""
    is_event: bool = False
    """Whether it is a code with no value, such as a diagnosis."""
    is_static: bool = False
    """Whether it has no time, such as a height. Its results count as at the end of the domain."""
    seen: TrainingRange = field(default_factory=TrainingRange)


@dataclass(frozen=True)
class Scalar:
    """A per-subject variable: a number, or one column for each of `levels` but the first."""

    name: str
    levels: tuple[str, ...] = ()
    fences: Fences = field(default_factory=Fences)
    like_first: tuple[str, ...] = ()
    """Further labels that count as the first level."""
    fill: tuple[float, ...] = ()
    """What is imputed for its columns where it is missing, past its fences or no level."""
    is_flagged: bool = False
    """Whether a last column says where it is missing or past its fences."""
    seen: TrainingRange = field(default_factory=TrainingRange)
    """It is recorded for a numeric covariate."""

    @property
    def labels(self) -> list[str]:
        """Readable names for its columns.

        >>> Scalar("sex", ("f", "m")).labels
        ['sex=m']
        """
        labels = [f"{self.name}={level}" for level in self.levels[1:]] or [self.name]
        return [*labels, f"{self.name} (missing)"] if self.is_flagged else labels

    def places(self, block: Block) -> Array:
        """Each subject's place among the levels: -1 if it is missing, and -2 if it is no level."""
        codes, labels = factorize(block[self.name])
        known = {plain_label(level): k for k, level in enumerate(self.levels)}
        known |= {level: k for k, level in enumerate(self.levels)} | {"": -1}
        known |= dict.fromkeys(self.like_first, 0)
        places = np.array([known.get(a, known.get(plain_label(a), -2)) for a in labels])
        return np.asarray(places[codes])

    def refuse_unseen(self, block: Block) -> None:
        """Raise for a value that is none of the levels."""
        if self.levels and (unseen := self.places(block) == -2).any():
            raise InputError(f"{self.unseen(block[self.name][unseen][:1])}.")

    def unseen(self, label: Array) -> str:
        """The message for a value that is none of the levels."""
        return (
            f"{self.name!r} has the level {listing(label)}, which the fit never saw (its levels "
            f"are {listing(self.levels)})"
        )

    def encode(self, block: Block) -> Array:
        """(subject, column), with `fill` or else NaN where it is missing or is no level."""
        columns = self._columns(block)
        if not self.fill:
            return columns
        unknown = np.isnan(columns) | self.fences.excludes(columns)
        columns = np.where(unknown, self.fill, columns)
        if not self.is_flagged:
            return columns
        return np.column_stack([columns, self.places(block) == -1 if self.levels else unknown])

    def _flags(self, text: Array) -> Array:
        """True and False, which a typed file gave the fit as numbers, from a file of text."""
        codes, labels = factorize(text)
        plain = [plain_label(label) or "nan" for label in labels]
        if not set(plain) <= {"0", "1", "nan"}:
            raise InputError(f"{self.name!r} was numeric in the fit, but here it holds text.")
        return np.array(plain, float)[codes]

    def _columns(self, block: Block) -> Array:
        array = block[self.name]
        if not self.levels:
            return (self._flags(array) if is_text(array) else finite(block, self.name))[:, None]
        count = len(self.levels)
        result: Array = np.vstack([np.eye(count)[:, 1:], np.full((2, count - 1), np.nan)])
        return result[self.places(block)]


@dataclass(frozen=True)
class Status(Scalar):
    """How follow-up ended. The levels are censoring, the event, and the events that compete."""

    def encode(self, block: Block) -> Array:
        """One column with the place among the levels."""
        places = self.places(block)
        return np.where(places < 0, np.nan, places)[:, None]
