"""From a cohort and a survey of it, to the `Study` that the numerical layers work on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pleass_dask import limits
from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import Clock
from pleass_dask.cohort.columns import as_text
from pleass_dask.cohort.partitions import POSITION, Checked
from pleass_dask.core.batch import Batch
from pleass_dask.core.study import S, Study, Units
from pleass_dask.design import Design, Scalar
from pleass_dask.errors import InputError, listing
from pleass_dask.fitting.arguments import Request
from pleass_dask.fitting.survey import Survey
from pleass_dask.kernels.visits import assign_folds
from pleass_dask.runtime import graphs
from pleass_dask.runtime.graphs import Block


def make_design(request: Request, survey: Survey) -> Design:
    """Settle the levels and the domain."""
    cohort, variables, family, event = (
        request.cohort,
        request.variables,
        request.family,
        request.event,
    )
    for name in variables.scalars:
        if survey.extents[name].is_constant:
            role = "response" if name == variables.response else "covariate"
            raise InputError(f"The {role} {name!r} is constant among the usable subjects.")
    covariates = [Scalar(n, tuple(sorted(survey.extents[n].levels))) for n in variables.covariates]
    if sum(len(covariate.labels) for covariate in covariates) > limits.COVARIATE_COLUMNS:
        widest = max(covariates, key=lambda covariate: len(covariate.labels))
        raise InputError(
            f"The covariates need more than the limit of {limits.COVARIATE_COLUMNS} columns; "
            f"{widest.name!r} needs the most. Merge rare levels, or store numbers as numbers."
        )
    response = _response(variables.response, survey, family, event) if variables.response else None
    roles, times = schema.Roles.of(cohort), survey.extents["time"]
    names = variables.value, *variables.scalars
    return Design(
        roles.subject,
        roles.time,
        variables.value,
        tuple(covariates),
        response,
        Clock.of(cohort["time"].attrs),
        request.domain or (times.lowest, times.highest),
        request.grid_size,
        {n: str(cohort[n].attrs["units"]) for n in names if "units" in cohort[n].attrs},
    )


def _response(name: str, survey: Survey, family: str, event: Any) -> Scalar:
    """For a yes/no response, the levels are the non-event and then the event."""
    extent = survey.extents[name]
    numeric = np.isfinite(extent.lowest)
    levels = sorted(extent.levels, key=float if numeric and "True" not in extent.levels else str)
    if family == "gaussian":
        if not numeric:
            raise InputError(
                f"The response {name!r} is not numeric: it holds {listing(levels, 5)}. "
                "For two labels, pass family='binomial'."
            )
        return Scalar(name)
    if len(levels) != 2:
        raise InputError(
            f"family='binomial' needs a response with two values, but {name!r} holds "
            f"{listing(levels[:5])}{' and more' if len(levels) > 5 else ''}."
        )
    if event is not None:
        label = as_text(pd.Series([event]))[0]
        if label not in levels:
            raise InputError(f"event={event!r} is not a value of {name!r}: {listing(levels)}.")
        levels.sort(key=lambda level: bool(level == label))
    return Scalar(name, tuple(levels))


@dataclass(frozen=True)
class _Batcher:
    """Turns a partition into a batch of its usable subjects, in standard units."""

    design: Design
    units: Units
    n_folds: int

    def __call__(self, block: Block) -> Batch:
        units, scalars = self.units, self.design.scalars(block, with_response=True)
        for column, centre, scale in zip(
            scalars.T, units.scalar_centre, units.scalar_scale, strict=True
        ):
            column -= centre
            column /= scale
        fold = assign_folds(block[POSITION], self.n_folds)
        return self.design.place(block, scalars, (units.value_centre, units.value_scale), fold)[0]


@dataclass(frozen=True)
class _OnBatch:
    batcher: _Batcher
    statistic: Callable[[Batch], Any]

    def __call__(self, block: Block) -> Any:
        return self.statistic(self.batcher(block))


def _units(design: Design, survey: Survey, sample: Block) -> Units:
    """Centres and scales only keep sums well conditioned, so the sample's will do."""
    scalars = design.scalars(sample, with_response=True)
    centre, scale = scalars.mean(axis=0), scalars.std(axis=0)
    plain = [0, -1] if design.response and design.response.levels else [0]
    centre[plain], scale[plain] = 0.0, 1.0
    scale[np.ptp(scalars, axis=0) == 0] = 1.0
    value = design.place(sample, scalars)[0].value
    extent = survey.extents[design.value]
    spread = float(value.std()) if np.ptp(value) else extent.highest - extent.lowest
    return Units(*design.domain, float(value.mean()), spread, centre, scale)


def make_study(request: Request, design: Design, survey: Survey) -> Study:
    """Bind the passes over the cohort, and prepare the sample."""
    arrays, cv, least_components = request.arrays, request.cv, request.n_components or 0
    n_subjects, sample = survey.counts["subjects"], survey.sample
    whole = len(sample[POSITION]) == n_subjects
    n_folds = min(10 if isinstance(cv, str) else int(cv), n_subjects)
    if cv == "loo" and (n_subjects > limits.LEAVE_ONE_OUT_SUBJECTS or not whole):
        raise InputError(
            f"cv='loo' refits once per subject, and this cohort of {n_subjects:,} is too large for "
            f"that (the limit is {limits.LEAVE_ONE_OUT_SUBJECTS:,} subjects, within the setting "
            "pleass.sample-size). Use K-fold cross-validation, such as cv=10."
        )
    if n_folds * design.grid_size**2 > limits.FOLDS_TIMES_GRID_SQUARED:
        raise InputError(
            f"cv times grid_size squared is past the limit of {limits.FOLDS_TIMES_GRID_SQUARED:,}. "
            "Use fewer folds or a coarser grid."
        )
    if whole:  # Counting usable subjects only keeps the folds of a small cohort balanced.
        sample[POSITION] = np.arange(n_subjects)
    batcher = _Batcher(design, _units(design, survey, sample), n_folds)
    sampled = batcher(sample)

    def reduce(name: str, statistic: Callable[[Batch], S]) -> S:
        if whole:
            return statistic(sampled)
        result: S = graphs.reduce_partitions(name, Checked(_OnBatch(batcher, statistic)), arrays)
        return result

    labels = tuple(design.covariate_labels)
    shape = n_subjects, n_folds, cv == "loo", design.grid_size
    return Study(reduce, sampled, *shape, labels, least_components, batcher.units)
