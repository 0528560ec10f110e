"""A fit whose response is a marker, which is surveyed and smoothed as a cohort of its own."""

import json
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pleass_dask.core.entries import Entries
from pleass_dask.core.options import Options
from pleass_dask.core.records import Records
from pleass_dask.design import Design
from pleass_dask.design.gathering import VALUE, Source
from pleass_dask.design.profiling import CohortProfile, Profiler
from pleass_dask.errors import InputError
from pleass_dask.fitting.arguments import Request
from pleass_dask.fitting.kinds import as_population
from pleass_dask.fitting.make_design import make_design
from pleass_dask.fitting.training_data import Reader
from pleass_dask.joint import joint_engine
from pleass_dask.joint.forecasting import forecaster
from pleass_dask.joint.forecasting.response_visits import with_plain_shapes
from pleass_dask.joint.forecasting.surface_fit import fit_surface
from pleass_dask.joint.joint_fit import fit_jointly
from pleass_dask.joint.marker_curves import Curves, smooth_markers
from pleass_dask.joint.terms.traits import Latest
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime import settings
from pleass_dask.runtime.graphs import Block
from pleass_dask.smoothers.likelihood import Likelihood
from pleass_dask.smoothers.local_linear import LocalLinear

# The head's cost is quadratic in the response's scores, which hold this share of its variance.
_VARIANCE_FRACTION = 0.99
_LATER = "\0later"


def curve_model(request: Request, design: Design, reader: Reader) -> Entries:
    """Fit and label a joint model whose head predicts a curve."""
    source, later, response, share = _smooth_response(request)
    population, options = as_population(design, reader), request.options
    fit = fit_jointly(
        population, request.smoother, request.family, replace(options, n_components=0), 1.0
    )
    if design.target in design.names and not options.traits:
        fit = replace(fit, terms=fit.terms.followed_by(Latest(design.names.index(design.target))))

    def reduce(name: str, statistic: Callable[[Records, Records], Any]) -> Any:
        beside = partial(_with_response, source, request.landmark)
        return reader.reduce_with(name, source, beside, partial(_paired, design, later, statistic))

    surface = fit_surface(reduce, fit.terms, response.process, share, options)
    entries = joint_engine.label(replace(fit, components=surface.components), reader.scaling)
    unsettled = json.loads(entries["unsettled"]) + ["the response's curve"] * len(
        response.unsettled
    )
    own = forecaster.label(surface, fit.terms, reader.scaling.scale[1:], later, response.process)
    return entries | own | {"unsettled": json.dumps(unsettled)}


def _smooth_response(request: Request) -> tuple[Source, Design, Curves, float]:
    """Where the response is, its design and its curves, and the share of subjects to sample."""
    variables, landmark = request.variables, request.landmark
    name = str(variables.target)
    alone = replace(variables, markers=(name,), several=False, covariates=())
    own = replace(
        request,
        variables=alone,
        landmark=None,
        domain=None,
        events=(),
        options=Options(method="fpca"),
    )
    source, first = (
        own.source((name,)),
        -np.inf if landmark is None else np.nextafter(landmark, np.inf),
    )
    profiler = Profiler(source, domain=(first, np.inf), membership=variables.membership)
    profile = profiler.run(source.arrays(own.cohort, alone.per_subject))
    _check_response(profile, name, landmark)
    # What is left out has been said of the predictors, and earlier visits are no loss.
    profile = replace(profile, counts=profile.counts | dict.fromkeys(profile.causes, 0))
    design = make_design(own, profile, after=landmark)[0]
    population = as_population(design, Reader(own, design, profile))
    # A likelihood would fill in those who left, as `families.curve` explains.
    smoother = LocalLinear() if isinstance(request.smoother, Likelihood) else request.smoother
    curves = smooth_markers(population, smoother, _VARIANCE_FRACTION)
    share = min(settings.count("sample-size") / profile.counts["subjects"], 1.0)
    process = with_plain_shapes(curves.process, population.sample.resampled())
    return source, design, replace(curves, process=process), share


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


def _with_response(source: Source, landmark: float | None, block: Block) -> dict[str, Any]:
    later = source.gather(block)
    if landmark is not None:
        later[VALUE] = np.where(later["time"] > landmark, later[VALUE], np.nan)
    return block | {_LATER: later}


def _paired(
    design: Design,
    later: Design,
    statistic: Callable[[Records, Records], Any],
    block: Any,
    scalars: Array,
    fold: Array,
) -> Any:
    response = later.cleaned(block[_LATER], later.past_fences(block[_LATER]))
    return statistic(
        design.records(block, scalars, fold)[0], later.records(response, scalars, fold)[0]
    )
