"""The joint model of many markers, fitted step by step.

The markers' curves are one multivariate Gaussian process, which is estimated without the outcome.
Each subject's functional principal component scores are then predicted by BLUP, and the outcome is
regressed on them and on other terms, under a ridge that empirical Bayes chooses.

So it is a two-stage model. "Joint" refers to the markers: they share no likelihood with the
outcome.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pleass_dask.core.options import Options
from pleass_dask.errors import InputError
from pleass_dask.families import Family, Trial
from pleass_dask.joint.boosting import Boosted, boost, plan_trees
from pleass_dask.joint.code_ridge import with_code_scores
from pleass_dask.joint.correlation import correlate
from pleass_dask.joint.cross_validation import (
    CrossValidation,
    Importance,
    cross_validate,
    folds_of_buckets,
)
from pleass_dask.joint.inference import Inference, infer
from pleass_dask.joint.krylov import with_unit_variance
from pleass_dask.joint.marker_curves import Curves, smooth_markers
from pleass_dask.joint.outcome_model import OutcomeModel, fit_outcome_models
from pleass_dask.joint.periods import Periods, fit_periods
from pleass_dask.joint.population import Population
from pleass_dask.joint.regression_calibration import (
    Deattenuation,
    deattenuate,
    with_error_correction,
)
from pleass_dask.joint.sandwich import Rows
from pleass_dask.joint.terms import Scores, SubjectBlock, Terms
from pleass_dask.joint.tree_importance import blend_importance
from pleass_dask.joint.tuning import Start, tune
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.threads import on_all_cores
from pleass_dask.smoothers.base import Smoother

# Without a response, the principal components that are kept hold this share of the variance.
_VARIANCE_KEPT = 0.95


@dataclass(frozen=True)
class Regression:
    """All that depends on the outcome, in standard units.

    There is one cause unless events compete. What is not a list is about the first cause.
    """

    outcome_models: list[OutcomeModel]
    deattenuations: list[Deattenuation]
    cross_validation: CrossValidation
    importance: Importance
    """That of the blend, if there are trees."""
    inference: Inference
    periods: Periods | None
    boosted: Boosted | None
    trials: list[Trial]
    """From these the family calibrates the link, the baseline hazard or the intervals."""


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
    """Fit the curves and, if there is a response, regress it. `unit` is the response's scale."""
    population.check_covariates()

    # The curves: each marker's mean and covariance, then the correlation between the markers.
    curves = smooth_markers(population, smoother, options.variance_fraction)
    correlation, score_information = correlate(curves.process, population)

    # The sample's predicted scores, from which the terms learn their knots and scales.
    records = population.weighted
    block = SubjectBlock.of_sample(records, replace(curves.process, correlation=correlation))
    terms = Terms.learn(population.design, block, options)
    if population.design.response is None:
        return Fit(curves, terms, _principal_components(terms, options.n_components), None)

    sample = Rows.of(records, terms.rows(block), population.n_given)
    status = population.design.status
    n_causes = len(status.levels) - 1 if status else 1
    causes = family.for_causes(sample.outcome, n_causes, population.sample_is_all)
    with plan_trees(population, causes[0], block, sample, options) as trees:
        # The outcome models: tuned on the sample, and then fitted to everyone.
        starts = [tune(Start.without_effects(terms, cause, sample), sample) for cause in causes]
        if options.n_components != 0:
            starts, sample = with_code_scores(population, starts, block, sample)
            starts, sample = with_error_correction(starts, sample, records)
        models = fit_outcome_models(population, starts, sample, options)
        model, terms = models[0], models[0].penalty.terms

        # How well they predict, and what their effects are.
        folds, weight = _folds(population, options), population.sample.weight
        jobs: list[Callable[[], Any]] = [
            partial(cross_validate, model, sample, weight, folds, options.method),
            partial(infer, model, population, sample, score_information),
        ]
        held_out, inference = on_all_cores(jobs, products=len(terms) ** 3)
        deattenuations, trials = deattenuate(models, sample, records, held_out.eta, unit)

        # Other coefficients for each period of follow-up, if hazards vary.
        periods = None
        if options.hazards == "varying" and options.n_components != 0:
            periods = fit_periods(population, models, sample)
        for cause, by_period in enumerate(periods.models if periods else ()):
            trials[cause] = replace(trials[cause], periods=[(p.sums, p.move) for p in by_period])

        # The trees, and their blend with the additive model.
        boosted = Boosted(None) if options.effects == "boosted" else None
        if trees:
            of_event = periods.models[0] if periods else []
            boosted = boost(population, trees, (block, sample), model, of_event, trials[0])
    importance = held_out.importance
    if boosted and boosted.blend and boosted.trial:
        trials[0], fold = boosted.trial, folds_of_buckets(records)[records.bucket]
        family_of_event = model.penalty.family
        importance = blend_importance(
            boosted.blend, family_of_event, block, sample, population.inclusion, fold, held_out
        )

    regression = Regression(
        models, deattenuations, held_out, importance, inference, periods, boosted, trials
    )
    components = with_unit_variance(model.components, terms, sample.columns, sample.weight)
    return Fit(curves, terms, components, regression)


def _folds(population: Population, options: Options) -> Array:
    """Each sampled subject's fold. Under leave-one-out, a subject takes its whole group with it."""
    sample = population.sample
    if options.cv != "loo":
        return sample.fold
    return sample.bucket if population.design.membership.group else np.arange(len(sample))


def _principal_components(terms: Terms, fixed: int | None) -> Array:
    """(column, component): the leading principal components of all curves together."""
    (scores, span), correlation = terms.find(Scores), terms.process.correlation
    axes = scores.principal_axes(correlation)
    explained = np.cumsum(np.sum(axes * (correlation @ axes), axis=0))
    enough = int(np.searchsorted(explained, _VARIANCE_KEPT * explained[-1])) + 1
    count = enough if fixed is None else fixed
    if count > len(axes):
        raise InputError(f"n_components={count} is too many: the markers support {len(axes)}.")
    components = np.zeros((len(terms), count))
    components[span] = axes[:, :count]
    return components
