"""The passes after the survey: each partition gathered, screened, scaled and summed."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pleass_dask import limits
from pleass_dask.cohort.clock import Clock
from pleass_dask.cohort.partitions import POSITION, Checked
from pleass_dask.core.scaling import Scaling
from pleass_dask.design import Design
from pleass_dask.design.screening import SetAside
from pleass_dask.design.source import CODE, VALUE, Source, take_subjects
from pleass_dask.design.survey import Survey
from pleass_dask.errors import DataWarning, InputError
from pleass_dask.fitting.arguments import Request
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.visits import assign_folds, lottery
from pleass_dask.runtime import graphs
from pleass_dask.runtime.graphs import Block

# A share of the subjects is drawn in runs of this many, which are quick to copy.
_RUN = 64
Arrange = Callable[[Block, Array, Array], Any]
"""From a cleaned block, its standard scalars and its folds, to what a statistic takes."""


@dataclass(frozen=True)
class Census:
    """What the screen left, and what it took."""

    subjects: int
    visits: int
    set_aside: SetAside

    def __add__(self, other: "Census") -> "Census":
        return Census(
            self.subjects + other.subjects,
            self.visits + other.visits,
            self.set_aside + other.set_aside,
        )


@dataclass(frozen=True)
class _Counted:
    total: Any
    census: Census

    def __add__(self, other: "_Counted") -> "_Counted":
        return _Counted(self.total + other.total, self.census + other.census)


@dataclass(frozen=True)
class _Pass:
    source: Source
    design: Design
    scaling: Scaling
    n_folds: int
    arrange: Arrange
    statistic: Callable[[Any], Any]
    screens: bool = True
    counts: bool = True
    share: float = 1.0

    def __call__(self, block: Block) -> _Counted:
        block = self.source.gather(block)
        if self.share < 1:
            block = take_subjects(
                block, np.flatnonzero(lottery(block[POSITION] // _RUN) < self.share)
            )
        return self.of_gathered(block)

    def of_gathered(self, block: Block, positions: Array | None = None) -> _Counted:
        design = self.design
        errors = design.past_fences(block) if self.screens else np.empty(0, int)
        set_aside = SetAside.of(design, block, errors) if self.counts else SetAside()
        block = design.cleaned(block, errors)
        scalars = training_scalars(design, block)
        standard = zip(scalars.T, self.scaling.centre, self.scaling.scale, strict=True)
        for column, centre, scale in standard:
            column -= centre
            column /= scale
        fold = assign_folds(block[POSITION] if positions is None else positions, self.n_folds)
        data = self.arrange(block, scalars, fold)
        return _Counted(self.statistic(data), Census(len(data), len(data.value), set_aside))


def training_scalars(design: Design, block: Block) -> Array:
    """The scalars with the outcomes, which are NaN for a subject who is not followed."""
    scalars = design.scalars(block, with_response=True)
    if design.status:
        follow_up = scalars[:, -2]
        ended = follow_up <= (-np.inf if design.landmark is None else design.landmark)
        follow_up[ended | ((follow_up < 0) & (not design.clock.on_calendar))] = np.nan
    return scalars


class Reader:
    """A cohort as a sample and a way to sum over everyone. The first pass also takes a census."""

    def __init__(self, request: Request, design: Design, survey: Survey) -> None:
        self._request, self._design, self._survey = request, design, survey
        self.n_folds = _count_folds(request, survey)
        self._gathered = _only(survey.sample, request.variables.markers, design.names)
        self.cleaned = design.cleaned(self._gathered, design.past_fences(self._gathered))
        """The sample, screened and on its scales."""
        scalars = training_scalars(design, self.cleaned)
        scalars = scalars[~np.isnan(scalars).any(axis=1)]
        if len(scalars) < limits.FEWEST_SUBJECTS:
            raise InputError(f"Too few subjects: {len(scalars)} are left within the valid ranges.")
        # Centres and scales only keep sums well conditioned, so the sample's will do.
        centre, scale = scalars.mean(axis=0), scalars.std(axis=0)
        outcomes = range(1 + len(design.given_labels), len(centre))
        plain = [0, *(() if request.family.is_linear else outcomes)]
        centre[plain], scale[plain] = 0.0, 1.0
        scale[np.ptp(scalars, axis=0) == 0] = 1.0
        self.scaling = Scaling(centre, scale)
        self.census: Census

    def bind(self, arrange: Arrange) -> Any:
        """Say what the passes make of a partition. Returns the sample in that form."""
        source, whole = self._request.source(self._design.names), self._survey.is_whole
        self._pass = _Pass(source, self._design, self.scaling, self.n_folds, arrange, _same)
        # Counting usable subjects only keeps the folds of a small cohort balanced.
        positions = np.arange(len(self._gathered[POSITION])) if whole else None
        found = self._pass.of_gathered(self._gathered, positions)
        self._sample, self.census = found.total, found.census
        if whole:
            self._warn()
        else:
            self.census = Census(
                self._survey.counts["subjects"], self._survey.counts["visits"], SetAside()
            )
            self._arrays = source.arrays(self._request.cohort, self._request.variables.scalars)
        return self._sample

    def reduce(self, name: str, statistic: Callable[[Any], Any], share: float = 1.0) -> Any:
        """One pass: the sum of a statistic over everyone, or over a share of them."""
        if self._survey.is_whole:
            return statistic(self._sample)
        counts = self._pass.counts and share == 1
        task = Checked(replace(self._pass, statistic=statistic, share=share, counts=counts))
        found: _Counted = graphs.reduce_partitions(name, task, self._arrays)
        if counts:
            self.census = found.census
            self._warn()
            screens = bool(found.census.set_aside.counts)  # Clean data is searched only once.
            self._pass = replace(self._pass, counts=False, screens=screens)
        return found.total

    def _warn(self) -> None:
        if self._survey.left_out:
            warnings.warn(
                f"Left out of the fit: {self._survey.left_out}.", DataWarning, stacklevel=5
            )
        if self.census.set_aside.counts:
            warnings.warn(
                "Set aside as gross errors, or as not valid: "
                f"{self.census.set_aside.describe(self._request.cohort)}. If they are real, state "
                "the range with valid= (--valid), or pass outliers='keep' (--outliers keep).",
                DataWarning,
                stacklevel=5,
            )


def _same(data: Any) -> Any:
    return data


def _only(sample: Block, surveyed: tuple[str, ...], kept: tuple[str, ...]) -> Block:
    """The sample without the markers that were left out."""
    if surveyed == kept:
        return sample
    places = np.array([kept.index(name) if name in kept else -1 for name in surveyed], np.int16)
    return Source(kept, {VALUE: 0}, CODE, places, (Clock(), Clock()), None).gather(sample)


def _count_folds(request: Request, survey: Survey) -> int:
    n_subjects, cv = survey.counts["subjects"], request.options.cv
    n_folds = min(10 if isinstance(cv, str) else int(cv), n_subjects)
    if cv == "loo" and (n_subjects > limits.LEAVE_ONE_OUT_SUBJECTS or not survey.is_whole):
        raise InputError(
            f"cv='loo' refits once per subject, and this cohort of {n_subjects:,} is too large for "
            f"that (the limit is {limits.LEAVE_ONE_OUT_SUBJECTS:,} subjects, within the setting "
            "pleass.sample-size). Use K-fold cross-validation, such as cv=10."
        )
    if n_folds * request.grid_size**2 > limits.FOLDS_TIMES_GRID_SQUARED:
        raise InputError(
            f"cv times grid_size squared is past the limit of {limits.FOLDS_TIMES_GRID_SQUARED:,}. "
            "Use fewer folds or a coarser grid."
        )
    return n_folds
