"""The joint fit, step by step as the manual's page on the method has it."""

from dataclasses import dataclass, replace

import numpy as np

from pleass_dask.core.entries import Entries
from pleass_dask.core.options import Options
from pleass_dask.errors import InputError
from pleass_dask.families import Family
from pleass_dask.joint.boosting import Boosted, boost
from pleass_dask.joint.correlation import correlate
from pleass_dask.joint.cross_validation import CrossValidation, hold_out
from pleass_dask.joint.inference import Inference, infer
from pleass_dask.joint.krylov import with_unit_variance
from pleass_dask.joint.marker_curves import Curves, smooth_markers
from pleass_dask.joint.outcome_model import OutcomeModel, fit_outcome_models
from pleass_dask.joint.population import Population
from pleass_dask.joint.regression_calibration import Link, settle_link, with_error_correction
from pleass_dask.joint.sandwich import Rows
from pleass_dask.joint.terms import Scores, SubjectBlock, Terms
from pleass_dask.joint.tuning import Start, cold_start, tune
from pleass_dask.kernels.jit import Array
from pleass_dask.smoothers.base import Smoother


@dataclass(frozen=True)
class Regression:
    """All that depends on the outcome, in standard units."""

    outcome_models: list[OutcomeModel]
    """For each cause. All else but the link is about the first."""
    held_out: CrossValidation
    link: Link
    inference: Inference
    boosted: Boosted | None
    calibration: Entries
    """The family's own."""


@dataclass(frozen=True)
class Fit:
    """A joint model, before it is labelled."""

    curves: Curves
    terms: Terms
    components: Array
    """(column, component)."""
    regression: Regression | None


def fit_jointly(
    population: Population, smoother: Smoother, family: type[Family], options: Options, unit: float
) -> Fit:
    """`unit` is the response's standard one."""
    population.check_covariates()
    curves = smooth_markers(population, smoother, options.variance_fraction)
    correlation, seen = correlate(curves.process, population)
    records = population.weighted
    slab = SubjectBlock.of_sample(records, replace(curves.process, correlation=correlation))
    terms = Terms.learn(population.design, slab, options)
    if population.design.response is None:
        return Fit(curves, terms, _principal_components(terms, options.n_components), None)

    sample = Rows.of(records, terms.rows(slab), population.n_given)
    starts = _tune_each_cause(population, terms, family, sample)
    if options.n_components != 0:
        starts, sample = with_error_correction(starts, sample, records)
    outcome_models = fit_outcome_models(population, starts, sample, options)
    folds = _folds(population, options)
    held_out = hold_out(outcome_models[0], sample, population.sample.weight, folds, options.method)
    link = settle_link(outcome_models, sample, records, held_out.eta, unit)
    inference, boosted = infer(outcome_models[0], population, sample, seen), None
    if options.effects == "boosted":
        boosted = boost(population, outcome_models[0], link.trials[0], options.tree_memory)
    first = boosted.trial if boosted and boosted.trial else link.trials[0]
    calibration = outcome_models[0].penalty.family.calibrate([first, *link.trials[1:]])
    regression = Regression(outcome_models, held_out, link, inference, boosted, calibration)
    terms = outcome_models[0].penalty.terms
    components = with_unit_variance(
        outcome_models[0].components, terms, sample.columns, sample.weight
    )
    return Fit(curves, terms, components, regression)


def _tune_each_cause(
    population: Population, terms: Terms, family: type[Family], sample: Rows
) -> list[Start]:
    status = population.design.status
    n_causes = len(status.levels) - 1 if status else 1
    families = family.for_causes(sample.outcome, n_causes, population.sample_is_all)
    return [tune(cold_start(terms, own, sample), sample, is_cold=True) for own in families]


def _folds(population: Population, options: Options) -> Array:
    """What cross-validation leaves out together. Leaving one out leaves its whole group out."""
    sample = population.sample
    if options.cv != "loo":
        return sample.fold
    return sample.bucket if population.design.membership.group else np.arange(len(sample))


def _principal_components(terms: Terms, fixed: int | None) -> Array:
    """Without a response, the components are the principal ones of all curves together."""
    (scores, span), correlation = terms.find(Scores), terms.process.correlation
    axes = scores.principal_axes(correlation)
    variances = np.cumsum(np.sum(axes * (correlation @ axes), axis=0))
    count = int(np.searchsorted(variances, 0.95 * variances[-1])) + 1 if fixed is None else fixed
    if count > len(axes):
        raise InputError(f"n_components={count} is too many: the markers support {len(axes)}.")
    components = np.zeros((len(terms), count))
    components[span] = axes[:, :count]
    return components
