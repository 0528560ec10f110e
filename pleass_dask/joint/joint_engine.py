"""The joint model's stored form: written in the user's units, and read back for scoring."""

import json
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from pleass_dask.core import significance
from pleass_dask.core.entries import Entries
from pleass_dask.core.parts import BASELINE, CODES, LINK, membership
from pleass_dask.core.process import Process, trapezoid_weights
from pleass_dask.core.records import Records
from pleass_dask.core.scales import Scaling
from pleass_dask.design.design import in_users_time, per_time
from pleass_dask.families import Linear
from pleass_dask.families.engine import Engine, Function, Prepare
from pleass_dask.joint import predictor
from pleass_dask.joint.forecasting.forecaster import Forecaster
from pleass_dask.joint.joint_fit import Fit, Regression
from pleass_dask.joint.terms import Terms
from pleass_dask.joint.tree_features import Imputer, feature_parts
from pleass_dask.joint.trees import SMALLEST_LEAF, Blend
from pleass_dask.kernels.jit import Array

_ENDLESS = 1e9
"""The degrees of freedom of errors that rest on no groups."""


def label(fit: Fit, scaling: Scaling) -> Entries:
    """Name a fit's arrays, and undo the standard units of its scalars."""
    terms, design = fit.terms, fit.terms.design
    covariates = scaling[1 : terms.covariates.stop]
    settings = fit.curves.settings
    entries = {
        "marker": ("marker", np.array(design.names, object)),
        "covariate": ("covariate", np.array(design.covariate_labels, object)),
        "covariate_means": ("covariate", covariates.centre),
        "typical_residual": ("marker", fit.curves.typical_residual),
        "component": ("component", np.arange(1, fit.components.shape[1] + 1)),
        "components": (("column", "component"), fit.components),
        "basis": (("marker", "component", "time"), _as_curves(terms, fit.components).mT),
        "settings": json.dumps(
            dict(zip(design.names, settings, strict=True)) if design.several else settings[0]
        ),
        "share_measured": ("marker", fit.curves.share_measured),
        "unsettled": json.dumps(_not_converged(fit)),
    }
    entries |= terms.process.save(covariates.scale) | _eigenfunctions(terms) | terms.save()
    if fit.regression is None:
        return entries
    response = scaling[terms.covariates.stop :]
    return (
        entries
        | _coefficients(fit.regression, response)
        | _effects(fit.regression, terms, covariates, response.scale[0])
        | _validation(fit.regression, response.scale[0])
        | _periods(fit.regression)
        | _trees(fit.regression, response)
    )


def _not_converged(fit: Fit) -> list[str]:
    outcome_models = fit.regression.outcome_models if fit.regression else []
    curves = [f"the curve of {name!r}" for name in fit.curves.unsettled]
    return curves + [
        f"the effect of {model.least_converged!r}"
        for model in outcome_models
        if not model.converged
    ]


def _per_time(terms: Terms) -> Array:
    return per_time(terms.design, trapezoid_weights(terms.design.grid_size))


def _as_curves(terms: Terms, coefficients: Array) -> Array:
    """(marker, node, ...): what coefficients (column, ...) stand for, per unit of time."""
    curves = terms.process.as_curves(coefficients[terms.scores])
    return np.asarray(curves * _per_time(terms).reshape(-1, *[1] * (coefficients.ndim - 1)))


def _eigenfunctions(terms: Terms) -> Entries:
    process, weights = terms.process, trapezoid_weights(terms.design.grid_size)
    values, functions = np.zeros_like(process.factor[:, 0]), np.zeros_like(process.factor)
    for k in process.varying:
        variances = weights @ process.factor_of(k) ** 2
        found = in_users_time(
            terms.design, Process(variances, process.factor_of(k) / np.sqrt(variances), weights)
        )
        size = min(len(variances), len(found.eigenvalues))
        values[k, :size] = found.eigenvalues[:size]
        functions[k, :, :size] = found.eigenfunctions[:, :size]
    return {
        "mode": ("mode", np.arange(1, values.shape[1] + 1)),
        "eigenvalues": (("marker", "mode"), values),
        "eigenfunctions": (("marker", "mode", "time"), functions.mT),
    }


def _coefficients(regression: Regression, response: Scaling) -> Entries:
    """The entries that predict: each cause's coefficients, their errors and their attenuation."""
    centre, unit = response.centre[0], response.scale[0]
    coefficients = unit * np.array([model.coefficients for model in regression.outcome_models])
    coefficients[:, 0] += centre
    outcome_models, deattenuations = regression.outcome_models, regression.deattenuations
    covariance = [
        unit**2 * model.penalty.with_variance_floor().posterior(model.quadratic)[1]
        for model in outcome_models
    ]
    origins = [
        model.penalty.family.origin(model.sums, model.coefficients - model.last)
        for model in outcome_models
    ]
    sums, is_grouped = (
        outcome_models[0].sums,
        outcome_models[0].penalty.terms.design.membership.group,
    )
    trials = [replace(trial, centre=float(centre)) for trial in regression.trials]
    census = outcome_models[0].penalty.family.census([model.sums for model in outcome_models])
    return (
        outcome_models[0].penalty.family.calibrate(trials)
        | census
        | {
            "coefficients": (("cause", "column"), coefficients),
            "coefficient_covariance": (("cause", "column", "column_other"), covariance),
            "centre": (("cause", "column"), origins),
            "attenuation": ("cause", [1 / undone.slope for undone in deattenuations]),
            "true_shift": ("cause", [undone.shift for undone in deattenuations]),
            "response_mean": float(centre + unit * sums.response / sums.weight),
            "design_effect": float(outcome_models[0].penalty.design_effect),
            "freedom": outcome_models[0].buckets.count - 1.0 if is_grouped else _ENDLESS,
        }
    )


def _effects(regression: Regression, terms: Terms, covariates: Scaling, unit: float) -> Entries:
    """The entries that users read. They are the true curves' effects, so attenuation is undone."""
    coefficients, inference = regression.outcome_models[0].coefficients, regression.inference
    process, true_unit = terms.process, unit * regression.deattenuations[0].slope
    effects = inference.covariates
    with_scores = unit * process.correlation @ coefficients[terms.scores]
    with_curves = [
        process.factor_of(k) @ with_scores[block] for k, block in enumerate(process.blocks)
    ]
    entries: Entries = {
        "beta": (("marker", "time"), true_unit * _as_curves(terms, coefficients)),
        "beta_stderr": (("marker", "time"), true_unit * inference.beta_stderr * _per_time(terms)),
        "cross_covariance": (
            ("marker", "time"),
            np.reshape(with_curves, inference.beta_stderr.shape),
        ),
        "covariate_effects": ("covariate", true_unit * effects.estimates / covariates.scale),
        "covariate_stderr": ("covariate", true_unit * effects.stderr / covariates.scale),
        "p_value": ("marker", inference.p_values),
        "marker_effect": ("marker", true_unit * inference.markers.estimates),
        "marker_stderr": ("marker", true_unit * inference.markers.stderr),
        "marker_effect_alone": ("marker", true_unit * inference.alone),
        "level_correlation": (("marker", "marker_other"), inference.level_correlation),
    }
    entries |= significance.save(effects.distances, effects.scores)
    for term, span in zip(terms.terms, terms.spans, strict=True):
        entries |= term.label(true_unit * coefficients[span])
    return entries


def _validation(regression: Regression, unit: float) -> Entries:
    model, losses = regression.outcome_models[0], regression.cross_validation.losses
    factor = model.penalty.family.loss_factor * unit**2
    importance, n_markers = (
        factor * regression.importance.values,
        len(model.penalty.terms.design.markers),
    )
    of_codes = {"code_importance": float(importance[-1])} if importance[n_markers:].size else {}
    return of_codes | {
        "importance_gap_stderr": factor * regression.importance.gap_stderr,
        "n_components": ("n_components", np.arange(len(losses.mean))),
        "cv_error": ("n_components", factor * losses.mean),
        "cv_stderr": ("n_components", factor * losses.stderr_from(model.components.shape[1])),
        "importance": ("marker", importance[:n_markers]),
    }


def _trees(regression: Regression, response: Scaling) -> Entries:
    """The trees, and what they added."""
    if (boosted := regression.boosted) is None:
        return {}
    centre, unit = float(response.centre[0]), float(response.scale[0])
    factor = regression.outcome_models[0].penalty.family.loss_factor * unit**2
    entries: Entries = {
        "tree_weight": boosted.weight,
        "tree_rounds": 0,
        "tree_gain": factor * boosted.gain,
    }
    if boosted.period_weights is not None:
        entries["period_weights"] = (("period", "period_weight"), boosted.period_weights)
    return entries | (boosted.blend.in_units(centre, unit).save() if boosted.blend else {})


def _periods(regression: Regression) -> Entries:
    """Each period's departures from the proportional fit, and the markers' effects in it."""
    if (periods := regression.periods) is None:
        return {}
    causes = list(zip(regression.outcome_models, periods.models, strict=True))
    departures = np.array([[period.departure for period in fits] for _, fits in causes])
    errors = [[period.error_factors(common) for period in fits] for common, fits in causes]
    raised, average = regression.inference.raised, regression.inference.markers
    variances = [np.sum((raised @ period.covariance) * raised, 1) for period in periods.models[0]]
    effects = average.estimates + departures[0] @ raised.T
    deattenuation = regression.deattenuations[0].slope
    events = [period.family.count_events(period.sums).sum() for period in periods.models[0]]
    return {
        "period_start": ("period_start", periods.starts),
        "period_end": ("period_start", periods.ends),
        "period_departures": (("cause", "period", "column"), departures),
        "period_errors": (("error_source", "cause", "period"), np.transpose(errors, (2, 0, 1))),
        "period_events": ("period", np.array(events, int)),
        "period_effect": (("period", "marker"), deattenuation * effects),
        "period_stderr": (
            ("period", "marker"),
            deattenuation * np.sqrt(average.stderr**2 + variances),
        ),
    }


class JointEngine(Engine):
    """The arithmetic of a stored joint model, which reads what `label` wrote."""

    @cached_property
    def terms(self) -> Terms:
        """For covariates less their means and over their scales."""
        return Terms.load(self.design, self.stored)

    @cached_property
    def forecaster(self) -> Forecaster | None:
        """If the response is a curve."""
        return Forecaster.load(self.terms, self.stored) if self.design.target else None

    @cached_property
    def blend(self) -> Blend | None:
        """The trees, if there are any."""
        return Blend.load(self.stored)

    @cached_property
    def imputer(self) -> Imputer | None:
        """What completes the trees' features, where too few training subjects lacked something."""
        if self.blend is None:
            return None
        stored, too_few = self.stored, 2 * SMALLEST_LEAF / self.stored["n_subjects"]
        lacking, flagged = 1 - stored["share_measured"], stored["covariate_means"]
        ranges = self.blend.forest.ranges
        return Imputer.of(
            self.design, self.terms.process, ranges, lacking < too_few, flagged < too_few
        )

    @property
    def freedom(self) -> float:
        return float(self.stored["freedom"])

    @property
    def importance(self) -> Array:
        return np.array(self.stored["importance"])

    @property
    def count_effects(self) -> tuple[list[str], Array]:
        none = np.empty((len(self.design.markers), 0))
        return list(self.stored.get("count", ())), self.stored.get("count_effects", none)

    def covariance(self, first: int, second: int) -> Array:
        process = self.terms.process
        between = process.correlation[process.blocks[first], process.blocks[second]]
        return np.asarray(process.factor_of(first) @ between @ process.factor_of(second).T)

    def hinge_effects(self, marker: int, values: Array) -> Array:
        terms, effects = self.terms, self.stored["coefficients"][0] / self.stored["attenuation"][0]
        surfaces = (
            term.surface(terms.process, marker, values, effects[span])
            for term, span in zip(terms.terms, terms.spans, strict=True)
        )
        return np.asarray(sum(surfaces) * _per_time(terms))

    def covariate_hinge_effects(self, column: int, values: Array) -> Array:
        stored, terms = self.stored, self.terms
        standard = (values - stored["covariate_means"][column]) / stored["covariate_scales"][column]
        effects = stored["coefficients"][0] / stored["attenuation"][0]
        curves = (
            term.along_covariate(column + 1, standard, effects[span])
            for term, span in zip(terms.terms, terms.spans, strict=True)
        )
        return np.asarray(sum(curves))

    @property
    def prepare(self) -> Prepare:
        scales = np.append(1, self.stored["covariate_scales"])
        return partial(predictor.prepare, self.design, self.terms.process, scales)

    def fitted_linear(self) -> Callable[[Records], Linear]:
        stored = self.stored
        return predictor.OutcomePredictor(
            self.terms,
            self.family,
            self.blend,
            self.imputer,
            coefficients=stored["coefficients"],
            covariance=stored["coefficient_covariance"],
            origins=stored["centre"],
            attenuation=stored["attenuation"],
            shift=stored["true_shift"],
            period_departures=stored.get("period_departures"),
            period_weights=stored.get("period_weights"),
        )

    def scores(self) -> Function:
        return partial(predictor.weighted_rows, self.terms, "scores", self.stored["components"])

    def curves(self, position: Array, grid: Array | None) -> Function:
        return partial(predictor.predict_curves, self.terms.process, position, grid)

    def fitted_parts(self) -> tuple[list[str], Function]:
        terms = self.terms
        parts = [column.part for column in terms.columns]
        of_trees = []
        if self.blend:
            of_codes = CODES if self.design.n_codes else BASELINE
            of_trees = [*feature_parts(self.design, terms.process), of_codes, BASELINE]
        link = [LINK] * self.family.has_link_correction
        names, belongs = membership(parts + of_trees + link, self.design.names)
        additive, trees, _ = np.split(belongs, np.cumsum([len(parts), len(of_trees)]))
        weights = predictor.part_weights(terms, self.stored["coefficients"][0], additive)
        return names, predictor.Parts(terms, self.family, self.blend, self.imputer, weights, trees)
