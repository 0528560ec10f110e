"""Apply a fitted joint model to new subjects: linear predictors, their parts, and curves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pleass_dask.core.linear_algebra import quadratic_forms
from pleass_dask.core.process import interpolate, slopes
from pleass_dask.core.records import Records, lowest
from pleass_dask.design import Design, Scalar
from pleass_dask.families import Family, Linear
from pleass_dask.families.engine import ResultSample
from pleass_dask.families.poisson import at_exposure
from pleass_dask.joint.joint_process import JointProcess
from pleass_dask.joint.regression_calibration import without_error_correction
from pleass_dask.joint.terms import Terms
from pleass_dask.joint.tree_features import Imputer, ScoredRecords
from pleass_dask.joint.trees import Blend
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.graphs import Block

_SUBJECTS_FOR_DRIFT = 2_000
"""Fewer would miss a change of units in a marker that few subjects have."""


def prepare(
    design: Design, process: JointProcess, scales: Array, block: Block, scalars: Array
) -> tuple[Records, ResultSample, Array]:
    """Turn a cleaned block into what the joint model takes.

    Returns its records; a sample of its results, to compare with training; and each subject's
    number of results outside the domain. `scales` are those of the constant and the covariates.
    """
    records, outside = design.records(block, scalars / scales)
    missing = [_is_missing(covariate, block) for covariate in design.covariates]
    is_missing = np.reshape(missing, (len(missing), len(records))).T.astype(bool)
    records = ScoredRecords(**vars(records), is_missing=is_missing)
    few: Records = records
    if len(records) > _SUBJECTS_FOR_DRIFT:
        few = records.take(lowest(records.sampling_key, _SUBJECTS_FOR_DRIFT))
    residual = process.residuals(few).value * np.sqrt(process.noise)[few.marker]
    subjects = np.count_nonzero(few.counts(len(process.rank)), axis=0)
    return records, ResultSample(few.position, few.value, residual, few.marker, subjects), outside


def _is_missing(covariate: Scalar, block: Block) -> Array:
    """Which subjects have a mean in place of this covariate."""
    if covariate.levels:
        return np.asarray(covariate.places(block) < 0)
    values = block[covariate.name].astype(float)
    return np.asarray(np.isnan(values) | covariate.fences.excludes(values))


def in_blocks(
    records: Records, width: int, function: Callable[[Records], dict[str, Array]]
) -> dict[str, Array]:
    """Apply a function that holds `width` numbers a subject to a few at a time, and join its
    arrays."""
    parts = [function(subjects) for subjects in records.subject_blocks(width)]
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


@dataclass(frozen=True)
class OutcomePredictor:
    """Gives the linear predictors of some records, with their error variances.

    The first axis of each array is the cause of an event, and has one entry unless events compete.
    """

    terms: Terms
    family: Family
    blend: Blend | None
    imputer: Imputer | None
    coefficients: Array
    covariance: Array
    origins: Array
    """The row at which the coefficients' errors cancel."""
    attenuation: Array
    shift: Array
    """The true curves would give a linear predictor over its `attenuation`, plus this."""
    period_departures: Array | None
    """If hazards vary, (cause, period, column): what each period adds to the coefficients."""
    period_weights: Array | None
    """With trees too, as in `Boosted`."""

    def __call__(self, records: Records) -> Linear:
        linear = Linear(**in_blocks(records, len(self.terms), self._on_block))
        return at_exposure(linear, records.exposure)

    def _on_block(self, records: Records) -> dict[str, Array]:
        subjects = self.terms.predict_scores(records, list(self.coefficients[:, self.terms.scores]))
        rows = self.terms.rows(subjects)
        eta, attenuation = rows @ self.coefficients.T, self.attenuation
        of_correction = self.coefficients - without_error_correction(self.terms, self.coefficients)
        correction = rows[:, -1:] * of_correction[:, -1]
        fit = np.empty_like(eta)
        for cause, covariance in enumerate(self.covariance):
            origin = self.origins[cause]
            fit[:, cause] = quadratic_forms(rows - origin if origin.any() else rows, covariance)
        fit += self.terms.error_variance(subjects)
        curves, periods = subjects.variances[:, : len(attenuation)].copy(), None
        if self.period_departures is not None:
            periods = eta[..., None] + np.tensordot(rows, self.period_departures, (1, 2))
        if self.blend and self.imputer:
            completed, additive = self.imputer.complete(subjects), eta[:, 0].copy()
            by_row = self.blend.forest.predict(completed.features)
            boosters = completed.average(by_row.T).T
            trees = boosters.mean(axis=0)
            between = np.maximum(completed.average(by_row.mean(axis=0) ** 2) - trees**2, 0)
            curves[:, 0] += self.blend.trees**2 * between * completed.is_imputed
            fit[:, 0] += self.blend.variance(additive, boosters)
            # An average over imputations needs the same correction as one over the scores.
            eta[:, 0] = self.blend(additive, trees + correction[:, 0] * completed.is_imputed)
            if periods is not None and self.period_weights is not None:
                on_additive, on_gap = self.period_weights.T
                periods[:, 0] = on_additive * periods[:, 0] + np.outer(eta[:, 0] - additive, on_gap)
        centre = self.family.corrected(eta - correction) / attenuation + self.shift
        variances = curves / attenuation**2, fit / attenuation**2
        return Linear(self.family.corrected(eta), centre, *variances, periods).arrays()


def weighted_rows(terms: Terms, name: str, weights: Array, records: Records) -> dict[str, Array]:
    """Each subject's row of the design matrix times `weights` (column, ...), under a `name`."""

    def on_block(part: Records) -> dict[str, Array]:
        return {name: terms.rows(terms.predict_scores(part)) @ weights}

    return in_blocks(records, len(terms), on_block)


@dataclass(frozen=True)
class Parts:
    """Splits the linear predictor into its `parts`. The last takes any correction of the link."""

    terms: Terms
    family: Family
    blend: Blend | None
    imputer: Imputer | None
    weights: Array
    """(column, part)."""
    of_trees: Array
    """For each column of `Forest.contributions`, 1 at the part that it belongs to."""

    def __call__(self, records: Records) -> dict[str, Array]:
        return in_blocks(records, len(self.terms), self._on_block)

    def _on_block(self, records: Records) -> dict[str, Array]:
        subjects = self.terms.predict_scores(records)
        parts = self.terms.rows(subjects) @ self.weights
        if (blend := self.blend) and self.imputer:
            completed = self.imputer.complete(subjects)
            trees = (
                completed.average(blend.forest.contributions(completed.features)) @ self.of_trees
            )
            if self.terms.corrects_error:
                trees[:, -1] += parts[:, -1] * completed.is_imputed
            parts = blend.additive * parts + blend.trees * trees
            parts[:, 0] += blend.shift
        total = parts.sum(axis=1)
        parts[:, -1] += self.family.corrected(total) - total
        return {"parts": parts}


def part_weights(terms: Terms, coefficients: Array, belongs: Array) -> Array:
    """(column, part): what splits the linear predictor, given the part that each column is in.

    What a covariate does through a marker's mean curve goes to that marker.
    """
    weights = coefficients[:, None] * belongs
    through = terms.process.through_curves() @ weights[terms.scores]
    covariates = slice(1, terms.covariates.stop)
    weights[covariates] += through - through.sum(axis=1, keepdims=True) * belongs[covariates]
    return np.asarray(weights)


def predict_curves(
    process: JointProcess, position: Array, grid: Array | None, records: Records
) -> dict[str, Array]:
    """The BLUP of each curve at `position` grid steps, in the form that `Engine.curves`
    describes."""
    n_given = process.effects.shape[2]

    def on_block(part: Records) -> dict[str, Array]:
        scores, covariances = process.posterior(process.residuals(part))
        by_marker = []
        for k, (block, covariance) in enumerate(zip(process.blocks, covariances, strict=True)):
            table = np.hstack([process.effects[k], process.factor_of(k)])
            weights = np.hstack([part.scalars, scores[:, block]])
            at_times = interpolate(table, position)
            found = {"curve": weights @ at_times.T}
            if grid is not None:
                at_times = interpolate(slopes(table, grid), position)
                found["slope"] = weights @ at_times.T
            factor = at_times[:, n_given:]
            found["variance"] = np.einsum("ipt,tp->it", covariance @ factor.T, factor)
            by_marker.append(found)
        return {
            key: np.stack([marker[key] for marker in by_marker], axis=1) for key in by_marker[0]
        }

    return in_blocks(records, int(process.rank @ process.rank) + 12 * len(position), on_block)
