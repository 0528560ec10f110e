"""Function-on-function regression: a fit whose response is the curve of a marker.

That marker is profiled and smoothed as a cohort of its own.
"""

import json
from dataclasses import replace
from functools import partial

import numpy as np

from pleass_dask.core.entries import Entries
from pleass_dask.core.options import Options
from pleass_dask.design.gathering import VALUE
from pleass_dask.design.profiling import COPIES, CohortProfile, Profiler
from pleass_dask.errors import InputError
from pleass_dask.fitting.arguments import Request
from pleass_dask.fitting.make_design import make_design
from pleass_dask.fitting.training_data import ResponseMarker, TrainingData
from pleass_dask.joint import joint_engine
from pleass_dask.joint.forecasting import forecaster
from pleass_dask.joint.forecasting.response_visits import with_plain_shapes
from pleass_dask.joint.forecasting.surface_fit import fit_surface
from pleass_dask.joint.joint_fit import fit_jointly
from pleass_dask.joint.marker_curves import Curves, smooth_markers
from pleass_dask.joint.terms.traits import Latest
from pleass_dask.runtime import settings
from pleass_dask.smoothers.likelihood import Likelihood
from pleass_dask.smoothers.local_linear import LocalLinear

# The outcome model's cost is quadratic in the response's scores, which hold this share of its
# variance.
_VARIANCE_FRACTION = 0.99


def fit_curve_model(data: TrainingData) -> Entries:
    """Fit the joint model of the predictors, and regress the response's curve on its terms."""
    request, design, options = data.request, data.design, data.request.options
    response, curves, share = _smooth_response(request)
    without_outcome = replace(options, n_components=0)
    fit = fit_jointly(data.as_population(), request.smoother, request.family, without_outcome, 1.0)
    if design.target in design.names and not options.traits:
        fit = replace(fit, terms=fit.terms.followed_by(Latest(design.names.index(design.target))))
    paired_pass = partial(data.sum_paired, response)
    surface = fit_surface(paired_pass, fit.terms, curves.process, share, options)

    entries = joint_engine.label(replace(fit, components=surface.components), data.scaling)
    entries |= forecaster.label(
        surface, fit.terms, data.scaling.scale[1:], response.design, curves.process
    )
    not_converged = json.loads(entries["unsettled"])
    if curves.unsettled:
        not_converged.append("the response's curve")
    return entries | {"unsettled": json.dumps(not_converged)}


def _smooth_response(request: Request) -> tuple[ResponseMarker, Curves, float]:
    """The response, its mean and covariance, and the share of its subjects to sample."""
    variables, landmark = request.variables, request.landmark
    name = str(variables.target)
    alone = replace(
        request,
        variables=replace(variables, markers=(name,), several=False, covariates=()),
        landmark=None,
        domain=None,
        events=(),
        static=(),
        dated_domain=None,
        options=Options(method="fpca"),
    )
    source = alone.source((name,))
    first = -np.inf if landmark is None else np.nextafter(landmark, np.inf)
    profiler = Profiler(source, domain=(first, np.inf), membership=variables.membership)
    profile = profiler.run(source.arrays(alone.cohort, alone.variables.per_subject))
    _check_response(profile, name, landmark)
    # What is left out has been said of the predictors, and earlier visits are no loss.
    profile = replace(
        profile, counts=profile.counts | dict.fromkeys(set(profile.causes) - {COPIES}, 0)
    )
    design = make_design(alone, profile, after=landmark)[0]
    population = TrainingData.of(alone, design, profile).as_population()
    # A likelihood would fill in those who left, as `families.curve` explains.
    smoother = LocalLinear() if isinstance(request.smoother, Likelihood) else request.smoother
    curves = smooth_markers(population, smoother, _VARIANCE_FRACTION)
    share = min(settings.count("sample-size") / profile.counts["subjects"], 1.0)
    process = with_plain_shapes(curves.process, population.sample.resampled())
    return ResponseMarker(source, design, landmark), replace(curves, process=process), share


def _check_response(profile: CohortProfile, name: str, landmark: float | None) -> None:
    when = "" if landmark is None else f" after the landmark, {landmark:g}"
    if profile.counts["subjects"] < 10:
        raise InputError(
            f"Only {profile.counts['subjects']} subjects have a result of {name!r}{when}."
        )
    if profile.extents[VALUE].is_constant or profile.extents["time"].is_constant:
        raise InputError(
            f"The results of {name!r}{when} have one value or one time, so they trace no curve. "
            "Predict a single number with family='gaussian'."
        )
