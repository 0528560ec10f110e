"""The passes after the survey: each partition gathered, screened, scaled and summed."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pleass_dask import limits
from pleass_dask.cohort.clock import Clock
from pleass_dask.cohort.partitions import POSITION, Checked
from pleass_dask.core.scales import Scaling
from pleass_dask.design import Design
from pleass_dask.design.gathering import CODE, VALUE, Source, take_subjects
from pleass_dask.design.profiling import CohortProfile, unremarkable
from pleass_dask.design.screening import SetAside
from pleass_dask.errors import DataWarning, InputError
from pleass_dask.fitting.arguments import Request
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.visits import assign_folds, sampling_keys_of
from pleass_dask.runtime import graphs
from pleass_dask.runtime.graphs import Block
from pleass_dask.runtime.threads import sum_on_all_cores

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
    buckets: Array
    """The weight in each, if there are groups or weights."""
    n_subjects: int
    arrange: Arrange
    statistic: Callable[[Any], Any]
    screens: bool = True
    counts: bool = True
    share: float = 1.0

    def __call__(self, block: Block) -> _Counted:
        block = self.source.gather(block)
        if self.share < 1:
            block = take_subjects(
                block, np.flatnonzero(sampling_keys_of(block[POSITION] // _RUN) < self.share)
            )
        return self.of_gathered(block)

    def of_gathered(self, block: Block, positions: Array | None = None) -> _Counted:
        block, scalars, fold, set_aside = self.parts(block, positions)
        data = self.arrange(block, scalars, fold)
        return _Counted(self.statistic(data), Census(len(data), len(data.value), set_aside))

    def parts(
        self, block: Block, positions: Array | None = None
    ) -> tuple[Block, Array, Array, SetAside]:
        """What `Arrange` takes, and what the screen took."""
        design = self.design
        errors = design.past_fences(block) if self.screens else np.empty(0, int)
        set_aside = SetAside.of(design, block, errors) if self.counts else SetAside()
        block = design.cleaned(block, errors)
        scalars = training_scalars(design, block)
        standard = zip(scalars.T, self.scaling.centre, self.scaling.scale, strict=True)
        for column, centre, scale in standard:
            column -= centre
            column /= scale
        group, weight = design.membership.group, design.membership.weight
        if group:  # Dealing out the buckets that hold a group keeps few groups' folds even.
            fold = (np.cumsum(self.buckets > 0) % self.n_folds)[design.membership.buckets(block)]
        else:
            fold = assign_folds(block[POSITION] if positions is None else positions, self.n_folds)
        if weight:
            block = block | {weight: block[weight] / (self.buckets.sum() / self.n_subjects)}
        return block, scalars, fold, set_aside

    def beside(self, widen: Callable[[Block], Block], block: Block) -> Any:
        """What `arrange` makes of a partition that `widen` has added to."""
        return self.arrange(*self.parts(self.source.gather(widen(block)))[:3])


def training_scalars(design: Design, block: Block) -> Array:
    """The scalars with the outcomes. The last is NaN for a subject who is left out."""
    scalars = design.scalars(block, with_response=True)
    left_out = [
        *design.follow_up.not_at_risk(block, design.landmark).values(),
        *design.membership.unusable(block).values(),
    ]
    if design.status and not design.clock.on_calendar:
        left_out.append(scalars[:, -2] < 0)
    for mask in left_out:
        scalars[mask, -1] = np.nan
    return scalars


class Reader:
    """A cohort as a sample and a way to sum over everyone. The first pass also takes a census."""

    def __init__(self, request: Request, design: Design, profile: CohortProfile) -> None:
        self._request, self._design, self._profile = request, design, profile
        self.n_folds = _count_folds(request, profile)
        self.is_whole = profile.is_whole
        drawn = _only(profile.stratified, request.variables.markers, design.names)
        self._drawn = drawn
        scalars = training_scalars(design, self.cleaned if design.counts else drawn)
        self.complete = ~np.isnan(scalars).any(axis=1)
        if (count := int(self.complete.sum())) < limits.FEWEST_SUBJECTS:
            raise InputError(f"Too few subjects: {count} are left within the valid ranges.")
        self.inclusion = profile.strata.inclusion(profile.stratified)[self.complete]
        """Of being drawn, for those of them who are `complete`."""
        weights = design.membership.weights(drawn)[self.complete] / self.inclusion
        outcomes = range(1 + len(design.given_labels), scalars.shape[1])
        plain = [0, *(() if request.family.is_linear else outcomes)]
        self.scaling = Scaling.of(scalars[self.complete], weights, outcomes.start, plain)
        self.census: Census

    @cached_property
    def cleaned(self) -> Block:
        """The stratified sample, screened and on its scales."""
        return self._design.cleaned(self._drawn, self._design.past_fences(self._drawn))

    def marker_inclusion(self) -> list[float]:
        """For each marker of the design, the chance of being drawn that all its subjects had."""
        profiled = self._request.variables.markers
        return [self._profile.strata.of_marker(profiled.index(n)) for n in self._design.names]

    def bind(self, arrange: Arrange, *, stratified: bool) -> Any:
        """Say what the passes make of a partition. Returns a sample in that form."""
        profile, design = self._profile, self._design
        source, counts = self._request.source(design.names), profile.counts
        folds = self.n_folds, profile.tallies["weight"], counts["subjects"]
        self._pass = _Pass(source, design, self.scaling, *folds, arrange, _same)
        drawn = profile.stratified if stratified else profile.sample
        drawn = _only(drawn, self._request.variables.markers, design.names)
        # Counting usable subjects only keeps the folds of a small cohort balanced.
        positions = np.arange(len(drawn[POSITION])) if self.is_whole else None
        found = self._pass.of_gathered(drawn, positions)
        self._sample, self.census = found.total, found.census
        if self.is_whole:
            self._warn()
        else:
            self.census = Census(counts["subjects"], counts["visits"], SetAside())
            self._arrays = source.arrays(self._request.cohort, self._request.variables.per_subject)
        return self._sample

    def reduce(self, name: str, statistic: Callable[[Any], Any], share: float = 1.0) -> Any:
        """One pass: the sum of a statistic over everyone, or over a share of them."""
        if self._profile.is_whole:
            return sum_on_all_cores(statistic, self._sample.shares())
        counts = self._pass.counts and share == 1
        task = Checked(replace(self._pass, statistic=statistic, share=share, counts=counts))
        found: _Counted = graphs.reduce_partitions(name, task, self._arrays)
        if counts:
            self.census = found.census
            self._warn()
            screens = bool(found.census.set_aside.counts)  # Clean data is searched only once.
            self._pass = replace(self._pass, counts=False, screens=screens)
        return found.total

    def reduce_with(
        self, name: str, other: Source, widen: Callable[[Block], Block], statistic: Arrange
    ) -> Any:
        """A pass that also reads an `other` source, which `widen` adds to each partition."""
        cohort, own = self._request.cohort, replace(self._pass, arrange=statistic, counts=False)
        arrays = other.arrays(cohort, ()) | own.source.arrays(
            cohort, self._request.variables.per_subject
        )
        return graphs.reduce_partitions(name, Checked(partial(own.beside, widen)), arrays)

    def _warn(self) -> None:
        if left_out := self._profile.left_out(*unremarkable(self._design.follow_up)):
            warnings.warn(f"Left out of the fit: {left_out}.", DataWarning, stacklevel=5)
        if self.census.set_aside.counts:
            warnings.warn(
                "Set aside as gross errors, or as not valid: "
                f"{self.census.set_aside.describe(self._request.cohort)}. A marker's extreme "
                "values stay out of its curve, and predict as far as the outcomes bear them out. "
                "If many are in another unit, convert them. To use all as they are, state the "
                "range with valid= (--valid), or pass outliers='keep' (--outliers keep).",
                DataWarning,
                stacklevel=5,
            )


def _same(data: Any) -> Any:
    return data


def _only(sample: Block, profiled: tuple[str, ...], kept: tuple[str, ...]) -> Block:
    """The sample without the markers that were left out."""
    if profiled == kept:
        return sample
    places = np.array([kept.index(name) if name in kept else -1 for name in profiled], np.int16)
    return Source(kept, {VALUE: 0}, CODE, places, (Clock(), Clock()), None).gather(sample)


def _count_folds(request: Request, profile: CohortProfile) -> int:
    n_subjects, cv = profile.counts["subjects"], request.options.cv
    n_folds = min(10 if isinstance(cv, str) else int(cv), n_subjects)
    if request.variables.membership.group:
        n_folds = min(n_folds, int(np.count_nonzero(profile.tallies["weight"])))
    if cv == "loo" and (n_subjects > limits.LEAVE_ONE_OUT_SUBJECTS or not profile.is_whole):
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
