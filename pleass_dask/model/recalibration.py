"""Recalibrate a model for a new site or year, from a cohort with known outcomes.

The new linear predictor is shift + slope * the old one, by maximum likelihood (Cox 1958;
Steyerberg and others 2004). For a time to an event, a new baseline hazard takes the shift's place.

`Model.recalibrate(cohort, slope=True, *, at=None)` wraps `recalibrated` in a new `Model`.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pleass_dask.cohort.partitions import Checked
from pleass_dask.core.entries import Entries, Stored
from pleass_dask.core.newton import Derivatives, minimise
from pleass_dask.core.statistic import Keyed
from pleass_dask.design.profiling import unremarkable
from pleass_dask.errors import DataWarning, InputError
from pleass_dask.families import Family, Linear
from pleass_dask.families.cox import Cox
from pleass_dask.families.engine import Recalibration, log_exposure
from pleass_dask.joint.sandwich import Rows
from pleass_dask.kernels.jit import Array
from pleass_dask.model.assessment import AT_LAST, Assessment, is_at_last
from pleass_dask.model.drift import collected
from pleass_dask.model.evaluation_pass import Eligibility
from pleass_dask.model.predictions import Predictions
from pleass_dask.model.stored_form import as_dataset
from pleass_dask.model.subgroups import drawn
from pleass_dask.runtime import graphs
from pleass_dask.runtime.graphs import Block

# Two numbers and a baseline need no more subjects than this, which bounds the memory.
_MOST_SUBJECTS = 2_000_000
_FEWEST_EVENTS = 5
# The slope's prior is 1 with this standard deviation. It matters only under separation.
_SLOPE_DEVIATION = 3.0


@dataclass(frozen=True)
class _Subjects:
    """The new cohort's outcomes, beside what the model says of them."""

    linear: Linear
    """Without any exposure, which is in the outcome's second column."""
    outcome: Array
    weight: Array
    bucket: Array

    def rows(self, eta: Array) -> Rows:
        """The rows of a regression on a constant and `eta`."""
        return Rows(
            np.column_stack([np.ones(len(eta)), eta]), self.outcome, self.weight, self.bucket
        )


def recalibrated(model: Predictions, cohort: Any, slope: bool = True, at: Any = None) -> xr.Dataset:
    """The dataset of the recalibrated model. Without `slope`, only the level moves."""
    model._require_outcome("recalibrate")
    stored, family = model._engine.stored, model._engine.family
    subjects = _collect(Assessment.of(model, cohort, at, (), None), model._engine.linear())
    if not family.is_linear:
        events = subjects.outcome[:, 1] == 1 if family.is_censored else subjects.outcome[:, 0]
        n_events = events.sum() if family.is_censored else (events > 0).sum()
        if model.family == "binomial":
            n_events = min(n_events, len(events) - n_events)
        if n_events < _FEWEST_EVENTS:
            raise InputError(
                f"Too few events to recalibrate: the rarer outcome occurs {n_events} times, and "
                f"{_FEWEST_EVENTS} are needed."
            )
    entries: Entries
    if family.is_censored:
        found, entries = _new_baseline(subjects, stored, slope, model.design.horizon)
        if (end := entries["follow_up_end"]) < (model.design.horizon or 0):
            warnings.warn(
                f"No window of this cohort is followed for more than {end:g}, so the recalibrated "
                f"model gives no risk at its horizon, {model.design.horizon:g}.",
                DataWarning,
                stacklevel=3,
            )
    else:
        found = _regress(subjects, family, slope)
        entries = _new_spread(subjects, found, stored) if family.is_linear else {}
    if found.slope <= 0:
        raise InputError(
            f"In this cohort, higher predictions do not go with higher outcomes: the slope is "
            f"{found.slope:.2g}. Check the outcome's coding, or pass slope=False to move the level "
            "alone."
        )
    entries |= found.after(Recalibration.load(stored)).save()
    entries["recalibration_subjects"] = len(subjects.weight)
    dataset, changes = model.to_dataset(), as_dataset(entries)
    if family.is_censored:  # The frailty rule was fitted to the old baseline.
        dataset = dataset.drop_dims(["event_time", "fading"], errors="ignore")
        dataset.attrs = {k: v for k, v in dataset.attrs.items() if not k.startswith("fading_")}
    return dataset.assign(changes.variables).assign_attrs(changes.attrs)


@dataclass(frozen=True)
class _Collector:
    """The task that gives a partition's arrays for `_Subjects`."""

    eligibility: Eligibility
    linear: Callable[[Any], Linear]
    inclusion: float

    def __call__(self, block: Block) -> Keyed:
        membership = self.eligibility.membership
        with collected() as warned:
            part, wanted, left_out = self.eligibility(block)
            part = part.take(wanted & drawn(block, self.inclusion))
            prepared = self.eligibility.scorer.prepared(part.block)
        linear, offset = self.linear(prepared.data), log_exposure(prepared.data)
        arrays = replace(linear, eta=linear.eta - offset).arrays() | {
            "outcome": part.seen.outcome,
            "weight": membership.weights(part.block),
            "bucket": membership.buckets(part.block),
        }
        if np.ndim(offset):
            arrays["outcome"] = np.column_stack([part.seen.outcome[:, 0], np.exp(offset)])
        left_out["subjects who cannot be scored"] = int(prepared.unusable.sum())
        usable = Keyed({name: (array[~prepared.unusable],) for name, array in arrays.items()})
        return Keyed(arrays=usable, left_out=left_out, warned=warned)


def _collect(assessment: Assessment, linear: Callable[[Any], Linear]) -> _Subjects:
    """One pass gives the linear predictors of those whom `evaluate` would count."""
    cohort, eligibility = assessment.cohort, assessment.eligibility()
    inclusion = _MOST_SUBJECTS / max(cohort.sizes["subject"], 1)
    arrays = eligibility.target.arrays(eligibility.scorer, cohort, *eligibility.membership.names)
    task = Checked(_Collector(eligibility, linear, inclusion))
    total = graphs.reduce_partitions("recalibrate", task, arrays)
    routine = unremarkable(eligibility.scorer.follow_up)
    causes = [
        f"{n:,} {cause}" for cause, n in total["left_out"].items() if n and cause not in routine
    ]
    messages = [*total["warned"], *([AT_LAST] if is_at_last(cohort) else [])]
    if causes:
        messages.append(f"Left out of the recalibration: {'; '.join(causes)}.")
    for message in messages:
        warnings.warn(message, DataWarning, stacklevel=4)
    found = {name: np.concatenate(parts) for name, parts in total["arrays"].items()}
    outcome, weight, bucket = (found.pop(name) for name in ("outcome", "weight", "bucket"))
    if len(weight) < _FEWEST_EVENTS:
        raise InputError(f"Too few subjects to recalibrate: {len(weight)} have a known outcome.")
    return _Subjects(Linear(**found), outcome, weight / weight.mean(), bucket)


def _regress(subjects: _Subjects, family: Family, with_slope: bool) -> Recalibration:
    """The shift and the slope of a generalised linear model."""
    eta = subjects.linear.eta[:, 0]
    centre = float(eta.mean())
    # A number comes in any unit, and its noise is at most about this.
    unit = float(np.std(subjects.outcome[:, 0] - eta) + 1e-12) if family.is_linear else 1.0
    deviations = np.array([1e6 * unit, _SLOPE_DEVIATION if with_slope and eta.std() else 1e-9])
    rows, prior = subjects.rows(eta - centre), np.array([centre, 1.0])
    (level, slope), (stderr, _) = rows.regress(family, prior, deviations, unit**2)
    slope = slope if with_slope else 1.0
    return Recalibration(float(level - slope * centre), float(slope), float(stderr**2))


def _new_spread(subjects: _Subjects, found: Recalibration, stored: Stored) -> Entries:
    """Scale the variance of a numeric response to the errors that the new cohort shows."""
    linear = found.apply(subjects.linear, 0.0)
    squares = (subjects.outcome[:, 0] - linear.eta[:, 0]) ** 2
    modelled = stored["response_floor"] + stored["variance_slope"] * linear.curves[:, 0]
    factor = float(subjects.weight @ squares / (subjects.weight @ modelled))
    return {name: factor * stored[name] for name in ("response_floor", "variance_slope")}


def _new_baseline(
    subjects: _Subjects, stored: Stored, with_slope: bool, horizon: float | None
) -> tuple[Recalibration, Entries]:
    """The event's slope, which all periods share, and each cause's baseline hazard."""
    linear, starts = subjects.linear, stored.get("period_start", [])
    by_period = linear.eta[..., None] if linear.periods is None else linear.periods
    periods = list(zip([-np.inf, *starts], [*starts, np.inf], strict=True))
    causes = Cox.for_causes(subjects.outcome, by_period.shape[1], is_everyone=True)
    # A period must begin at the edge of a bin.
    edges = np.union1d(causes[0].edges, starts)
    likelihoods = [
        [
            (replace(cause, edges=edges, period=period), subjects.rows(by_period[:, c, p]))
            for p, period in enumerate(periods)
        ]
        for c, cause in enumerate(causes)
    ]

    def derivatives(slope: Array) -> Derivatives:
        parts = [
            cox.finished(rows.sums(cox, np.append(0, slope))[1]) for cox, rows in likelihoods[0]
        ]
        sums, gap = sum(parts[1:], start=parts[0]), (slope - 1) / _SLOPE_DEVIATION
        return (
            sums.loss + gap @ gap / 2,
            gap / _SLOPE_DEVIATION - sums.gradient[1:],
            sums.information[1:, 1:] + _SLOPE_DEVIATION**-2,
        )

    slope = float(minimise(derivatives, np.ones(1), 1e-8)[0][0]) if with_slope else 1.0
    steps, variances = np.zeros((2, len(causes), len(edges)))
    all_sums = []
    for c, of_cause in enumerate(likelihoods):
        for cox, rows in of_cause:
            all_sums.append(rows.sums(cox, np.array([0.0, 1.0 if c else slope]))[1])
            hazard, variance, _ = cox.baseline(all_sums[-1], np.zeros(2))
            steps[c] += hazard
            variances[c] += variance
    used = steps.any(axis=0)
    return Recalibration(0.0, slope), {
        "event_time": ("event_time", likelihoods[0][0][0].event_times(all_sums)[used]),
        "hazard": (("cause", "event_time"), steps[:, used]),
        "hazard_variance": (("cause", "event_time"), variances[:, used]),
        "follow_up_end": min(float(subjects.outcome[:, 0].max()), horizon or np.inf),
    }
