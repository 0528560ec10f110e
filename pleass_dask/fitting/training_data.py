"""The source of data for the passes of a fit: a sample in memory, and sums over everyone."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr

from pleass_dask import limits
from pleass_dask.cohort.partitions import POSITION, Checked
from pleass_dask.core.batch import Batch
from pleass_dask.core.records import Records
from pleass_dask.core.scales import Scaling
from pleass_dask.core.study import Study, Units
from pleass_dask.design import Design
from pleass_dask.design.gathering import VALUE, Source, take_subjects, with_only
from pleass_dask.design.profiling import COPIES, CohortProfile, unremarkable
from pleass_dask.design.screening import SetAside
from pleass_dask.errors import DataWarning, InputError
from pleass_dask.fitting.arguments import Request
from pleass_dask.joint.population import Population
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.visits import assign_folds, sampling_keys_of
from pleass_dask.runtime import graphs
from pleass_dask.runtime.graphs import Block
from pleass_dask.runtime.threads import sum_on_all_cores

# A share of the subjects is drawn in runs of this many, which are quick to copy.
_RUN = 64


@dataclass(frozen=True)
class Census:
    """The numbers of subjects and visits that pass the screen, and the values that do not."""

    subjects: int
    visits: int
    set_aside: SetAside

    def __add__(self, other: "Census") -> "Census":
        return Census(
            self.subjects + other.subjects,
            self.visits + other.visits,
            self.set_aside + other.set_aside,
        )


@dataclass
class CensusRecord:
    """Where the census is kept. It is written once, and is all that a pass ever changes.

    A census has to see every subject. So that it costs no pass of its own, the first full pass
    takes it along. No sum depends on this record: it only spares later passes some work.
    """

    census: Census
    """Until `is_taken`, the profiling pass's counts, from before the screen."""
    is_taken: bool = False

    @property
    def may_have_errors(self) -> bool:
        """Whether a pass must search for gross errors. Clean data is searched only once."""
        return not self.is_taken or bool(self.census.set_aside.counts)

    def write(self, census: Census, left_out: str, cohort: xr.Dataset) -> None:
        """Keep the census, and warn of what the fit leaves out or sets aside."""
        self.census, self.is_taken = census, True
        if left_out:
            warnings.warn(f"Left out of the fit: {left_out}.", DataWarning, stacklevel=4)
        if census.set_aside.counts:
            warnings.warn(
                "Set aside as gross errors, or as not valid: "
                f"{census.set_aside.describe(cohort)}. A marker's extreme "
                "values stay out of its curve, and predict as far as the outcomes bear them out. "
                "If many are in another unit, convert them. To use all as they are, state the "
                "range with valid= (--valid), or pass outliers='keep' (--outliers keep).",
                DataWarning,
                stacklevel=4,
            )


@dataclass(frozen=True)
class ResponseMarker:
    """The marker whose curve is the response: where the cohort keeps it, and its design."""

    source: Source
    design: Design
    landmark: float | None

    def cleaned(self, partition: Block) -> Block:
        """Its results after the landmark, screened and on its scale."""
        block = self.source.gather(partition)
        if self.landmark is not None:
            block[VALUE] = np.where(block["time"] > self.landmark, block[VALUE], np.nan)
        return self.design.cleaned(block, self.design.past_fences(block))


@dataclass(frozen=True)
class _SumAndCensus:
    total: Any
    census: Census

    def __add__(self, other: "_SumAndCensus") -> "_SumAndCensus":
        return _SumAndCensus(self.total + other.total, self.census + other.census)


@dataclass(frozen=True)
class _Preparation:
    """How a partition becomes what a statistic takes. This is what goes to the workers."""

    source: Source
    design: Design
    scaling: Scaling
    n_folds: int
    bucket_weights: Array
    """The total weight in each bucket of subjects, if there are groups or weights."""
    n_subjects: int
    value_units: tuple[float, float] | None
    """The marker's mean and standard deviation for the paper's model, which takes a standardised
    `Batch`. It is None for the joint model, which takes `Records`."""
    finds_errors: bool = True
    counts_errors: bool = True

    def prepare(self, block: Block, positions: Array | None = None) -> tuple[Any, Census]:
        """A gathered block as a `Batch` or as `Records`, with its census."""
        block, scalars, fold, set_aside = self._screened(block, positions)
        data: Batch | Records
        if self.value_units is None:
            data = self.design.records(block, scalars, fold)[0]
        else:
            data = self.design.place(block, scalars, self.value_units, fold)[0]
        return data, Census(len(data), int(data.n_rows.sum()), set_aside)

    def _screened(
        self, block: Block, positions: Array | None = None
    ) -> tuple[Block, Array, Array, SetAside]:
        """The block without its gross errors, its standard scalars, its folds, and those errors."""
        design, weight = self.design, self.design.membership.weight
        errors = design.past_fences(block) if self.finds_errors else np.empty(0, int)
        set_aside = SetAside.of(design, block, errors) if self.counts_errors else SetAside()
        block = design.cleaned(block, errors)
        scalars, fold = self._scalars(block), self._folds(block, positions)
        if weight:
            mean_weight = self.bucket_weights.sum() / self.n_subjects
            block = block | {weight: block[weight] / mean_weight}
        return block, scalars, fold, set_aside

    def _scalars(self, block: Block) -> Array:
        scalars = training_scalars(self.design, block)
        columns = zip(scalars.T, self.scaling.centre, self.scaling.scale, strict=True)
        for column, centre, scale in columns:
            column -= centre
            column /= scale
        return scalars

    def _folds(self, block: Block, positions: Array | None) -> Array:
        membership = self.design.membership
        if membership.group:
            # Dealing out the buckets that hold a group keeps the folds of few groups even.
            fold_of_bucket = np.cumsum(self.bucket_weights > 0) % self.n_folds
            return np.asarray(fold_of_bucket[membership.buckets(block)])
        return assign_folds(block[POSITION] if positions is None else positions, self.n_folds)

    def apply(self, statistic: Callable[[Any], Any], share: float, block: Block) -> _SumAndCensus:
        """The statistic of a `share` of one partition's subjects, and their census."""
        block = self.source.gather(block)
        if share < 1:
            is_drawn = sampling_keys_of(block[POSITION] // _RUN) < share
            block = take_subjects(block, np.flatnonzero(is_drawn))
        data, census = self.prepare(block)
        return _SumAndCensus(statistic(data), census)

    def apply_paired(
        self, statistic: Callable[[Records, Records], Any], response: ResponseMarker, block: Block
    ) -> Any:
        """The statistic of one partition's records of the predictors and of the response."""
        predictors, scalars, fold, _ = self._screened(self.source.gather(block))
        return statistic(
            self.design.records(predictors, scalars, fold)[0],
            response.design.records(response.cleaned(block), scalars, fold)[0],
        )


@dataclass(frozen=True)
class TrainingData:
    """The subjects of a fit: `sample` holds some in memory, and `sum` adds over all of them.

    Both give a `Batch` for the paper's model, and `Records` for the joint model.
    """

    request: Request
    design: Design
    profile: CohortProfile
    preparation: _Preparation
    sample: Any
    """A simple random sample for the paper's model, and a stratified one for the joint model."""
    inclusion: Array
    """The inclusion probability of each usable subject of the stratified sample."""
    cleaned: Block
    """For the paper's model only: the stratified sample, screened and on its scale."""
    arrays: dict[str, Any]
    """The cohort's arrays that a pass reads. There are none if the sample holds everyone."""
    n_subjects: int
    """Of a cohort larger than the sample, this counts subjects from before the screen."""
    record: CensusRecord

    @classmethod
    def of(cls, request: Request, design: Design, profile: CohortProfile) -> "TrainingData":
        """Prepare the sample that the profiling pass drew. This reads nothing from the cohort."""
        n_folds, counts = _count_folds(request, profile), profile.counts
        kept = np.isin(request.variables.markers, design.names), profile.code_subjects > 0
        drawn = with_only(profile.stratified, *kept)
        cleaned = {} if request.is_joint else design.cleaned(drawn, design.past_fences(drawn))
        scaling, inclusion = _scaling(request, design, profile, cleaned if design.counts else drawn)
        value_units = None
        if not request.is_joint:
            value = design.place(cleaned, np.ones((len(cleaned["rowsize"]), 1)))[0].value
            value_units = float(value.mean()), float(value.std())
            drawn = with_only(profile.sample, *kept)
        source = request.source(design.names, code_names(request, profile))
        # Data without copied rows is searched for them only once.
        source = replace(source, drops_copies=bool(profile.counts[COPIES]))
        weights = profile.tallies["weight"]
        preparation = _Preparation(
            source, design, scaling, n_folds, weights, counts["subjects"], value_units
        )
        # Counting usable subjects only keeps the folds of a small cohort balanced.
        positions = np.arange(len(drawn[POSITION])) if profile.is_whole else None
        sample, census = preparation.prepare(drawn, positions)
        record = CensusRecord(Census(counts["subjects"], counts["visits"], SetAside()))
        arrays = {}
        if profile.is_whole:
            record.write(census, _left_out(profile, design), request.cohort)
        else:
            arrays = source.arrays(request.cohort, request.variables.per_subject)
        return cls(
            request,
            design,
            profile,
            preparation,
            sample,
            inclusion,
            cleaned,
            arrays,
            record.census.subjects,
            record,
        )

    @property
    def scaling(self) -> Scaling:
        """The centres and scales of the per-subject variables."""
        return self.preparation.scaling

    @property
    def n_folds(self) -> int:
        """The number of folds that the subjects are dealt into."""
        return self.preparation.n_folds

    def sum(self, name: str, statistic: Callable[[Any], Any], share: float = 1.0) -> Any:
        """One pass, shown as `name`: the sum of a statistic over everyone, or over a `share`."""
        if self.profile.is_whole:
            return sum_on_all_cores(statistic, self.sample.shares())
        takes_census = share == 1 and not self.record.is_taken
        task = partial(self._for_pass(takes_census).apply, statistic, share)
        found: _SumAndCensus = graphs.reduce_partitions(name, Checked(task), self.arrays)
        if takes_census:
            left_out = _left_out(self.profile, self.design)
            self.record.write(found.census, left_out, self.request.cohort)
        return found.total

    def sum_paired(
        self, response: ResponseMarker, name: str, statistic: Callable[[Records, Records], Any]
    ) -> Any:
        """One pass for a statistic of the same subjects' predictors and results of a `response`."""
        cohort, per_subject = self.request.cohort, self.request.variables.per_subject
        arrays = response.source.arrays(cohort, ())
        arrays |= self.preparation.source.arrays(cohort, per_subject)
        task = partial(self._for_pass(takes_census=False).apply_paired, statistic, response)
        return graphs.reduce_partitions(name, Checked(task), arrays)

    def _for_pass(self, takes_census: bool) -> _Preparation:
        return replace(
            self.preparation, finds_errors=self.record.may_have_errors, counts_errors=takes_census
        )

    def as_study(self) -> Study:
        """The view that the paper's model takes, which knows nothing of Dask or xarray."""
        design, options, units = self.design, self.request.options, self.preparation.value_units
        assert units is not None
        return Study(
            self.sum,
            self.sample,
            n_subjects=self.n_subjects,
            n_folds=self.n_folds,
            leave_one_out=options.cv == "loo",
            grid_size=design.grid_size,
            covariates=tuple(design.given_labels),
            least_components=options.n_components or 0,
            units=Units(*design.domain, *units, self.scaling.centre, self.scaling.scale),
        )

    def as_population(self) -> Population:
        """The view that the joint model takes, which knows nothing of Dask or xarray."""
        profiled, strata = self.request.variables.markers, self.profile.strata
        return Population(
            self.design,
            self.sum,
            self.sample,
            self.n_subjects,
            self.profile.is_whole,
            self.inclusion,
            [strata.of_marker(profiled.index(name)) for name in self.design.names],
        )


def training_scalars(design: Design, block: Block) -> Array:
    """(subject, scalar): the constant, covariates and outcomes of a gathered block.

    The last column is NaN for a subject who is left out of the fit.
    """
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


def _scaling(
    request: Request, design: Design, profile: CohortProfile, drawn: Block
) -> tuple[Scaling, Array]:
    """The scalars' scaling, and the inclusion probabilities of the usable subjects it is from."""
    scalars = training_scalars(design, drawn)
    complete = ~np.isnan(scalars).any(axis=1)
    if (count := int(complete.sum())) < limits.FEWEST_SUBJECTS:
        raise InputError(f"Too few subjects: {count} are left within the valid ranges.")
    inclusion = profile.strata.inclusion(profile.stratified)[complete]
    weights = design.membership.weights(drawn)[complete] / inclusion
    outcomes = range(1 + len(design.given_labels), scalars.shape[1])
    unscaled = [0] if request.family.is_linear else [0, *outcomes]
    return Scaling.of(scalars[complete], weights, outcomes.start, unscaled), inclusion


def _left_out(profile: CohortProfile, design: Design) -> str:
    return profile.left_out(*unremarkable(design.follow_up))


def code_names(request: Request, profile: CohortProfile) -> list[str]:
    """A model's codes: those that some usable subject has."""
    return list(compress(request.variables.codes, (profile.code_subjects > 0).tolist()))


def _count_folds(request: Request, profile: CohortProfile) -> int:
    """The number of folds: as asked for, but at most one for each subject or group."""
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
