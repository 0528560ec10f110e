"""The steps of a fit, in order: profile the cohort, make the design, fit, and label the result."""

import json
from collections.abc import Mapping
from dataclasses import asdict, replace
from importlib.metadata import version
from typing import Any

import dask
import numpy as np
import xarray as xr

from pleass_dask.cohort.schema import Names
from pleass_dask.core.entries import Entries
from pleass_dask.design.profiling import OUTSIDE
from pleass_dask.design.screening import Range
from pleass_dask.fitting.arguments import Request
from pleass_dask.fitting.curve_response import fit_curve_model
from pleass_dask.fitting.data_checks import check_results, profile_cohort
from pleass_dask.fitting.drift_reference import drift_reference
from pleass_dask.fitting.immortal_time import warn_of_immortal_time
from pleass_dask.fitting.make_design import make_design
from pleass_dask.fitting.training_data import TrainingData, code_names, training_scalars
from pleass_dask.joint import joint_engine
from pleass_dask.joint.forward_selection import select_markers
from pleass_dask.joint.joint_fit import fit_jointly
from pleass_dask.model import Model
from pleass_dask.model.stored_form import MODEL_FORMAT, as_dataset, as_stored, upgraded
from pleass_dask.paper import paper_engine
from pleass_dask.paper.paper_fit import fit_one_curve
from pleass_dask.paper.rare_values import Drawn, refine
from pleass_dask.runtime import threads
from pleass_dask.smoothers.base import Smoother


def fit(
    cohort: xr.Dataset,
    method: str = "pls",
    smoother: str | Smoother = "auto",
    n_components: int | None = None,
    cv: int | str = 10,
    covariates: Names = (),
    family: str = "gaussian",
    domain: tuple[Any, Any] | None = None,
    grid_size: int | None = None,
    *,
    value: Names = None,
    response: str | None = None,
    variance_fraction: float | None = None,
    event: Any = None,
    progress: bool | None = None,
    scale: str | Mapping[str, str | None] | None = None,
    outliers: str = "drop",
    valid: Range | Mapping[str, Range] | None = None,
    visit_counts: bool = False,
    effects: str = "linear",
    landmark: Any = None,
    censoring: Any = None,
    traits: bool = False,
    incomplete: str = "drop",
    preset: str | None = None,
    hazards: str | None = None,
    codes: bool | None = None,
    exposure: str | None = None,
    max_markers: int | None = None,
) -> Model:
    """Fit a model to a cohort, on whichever Dask scheduler is active.

    Args:
        cohort: The subjects to learn from, in memory or lazy.
        method: "pls" is the paper's PLEASS. "fpca" is its rival PACE, which also works without a
            response.
        smoother: "auto", "likelihood", "lls" or "face"; or a `Likelihood`, `LocalLinear`, `Face`
            or `Surfaces`.
        n_components: By default, for one curve, the fewest whose cross-validated error is within
            noise of the least; and in the joint model, as many as raise its penalised likelihood.
            Without a response, the fewest that explain `variance_fraction`.
        cv: The number of folds of subjects, or "loo" to leave out one subject at a time.
        covariates: The names of per-subject variables to adjust for.
        family: "gaussian"; "binomial" for a yes/no response; "poisson" for a count; "cox" for the
            time to an event, on a cohort with a status; or "curve" to forecast a marker.
        domain: The first and last time. A visit outside is not used. By default it is the range of
            the times, and a new visit a little past that is used.
        grid_size: The number of times at which results are held. By default 201 for one marker
            with the likelihood smoother, and otherwise 101.
        value: The marker to use, or a list of them. By default, all of the cohort's. With an
            empty list, the covariates predict alone.
        response: The response to use, if the cohort has several. For "curve", a marker.
        variance_fraction: Cross-validation tries only as many components as there are
            eigenfunctions needed to explain this share of the curves' variance. By default 0.95,
            and no cap for the likelihood smoother with a response. With several markers, each keeps
            the directions that hold this share of its variance, by default 0.99 and any fainter
            ones that can be measured, up to 12.
        event: The value of a yes/no response whose probability is predicted. By default the
            larger number, True, or the label that sorts last. For "cox", the status of interest;
            the other events compete with it.
        progress: Show each pass on stderr. By default, the setting `pleass.progress`.
        scale: Model a marker's "log", or the normal scores of its "rank"; "auto" picks whichever
            is needed to make it about normal. A dict gives one for each marker.
        outliers: "drop" sets gross errors aside, in values, times, responses and numeric
            covariates. "keep" uses everything.
        valid: The lowest and highest value to use, with None for an end that is left to
            `outliers`. A dict gives them by marker, covariate or response.
        visit_counts: Let how often, and whether, each marker was measured predict too.
        effects: "linear"; "additive" for effects that are splines in the value of a marker or a
            numeric covariate; or "boosted" to blend those with trees.
        landmark: Use only the visits up to this time, in the fit and in every prediction. Where
            the cohort says who was followed when, use only the subjects followed at it.
        censoring: For "cox", the status that means censored, or a list of them. By default it is
            0, False, or a word such as "censored" or "alive".
        traits: Summary statistics: let each marker's latest, lowest and highest result, and their
            spread, predict too.
        incomplete: "drop" leaves out a subject with a missing covariate. "keep" uses it, and scores
            subjects with a missing covariate or an unseen level too.
        preset: "readable" is scale="auto", visit_counts, traits, effects="additive", codes and
            incomplete="keep", and for "cox" hazards="varying". "best" is the same with
            effects="boosted". It sets the options that are at their defaults.
        hazards: For "cox". "proportional", the default without a preset, keeps each effect constant
            over follow-up. "varying" lets `risk` and `time_left` use other effects early and late.
        codes: Let every code predict, by whether and how lately it was seen. The codes are the
            markers that get no curve: those with no values, those too rare, and those past the
            limit of 250. If `value` names markers, a preset alone takes as codes only the named
            ones with no values, and True takes all with no values. It does not apply to "curve".
        exposure: For "poisson", the per-subject variable that the rate is multiplied by, such as
            the years of follow-up. Subjects for whom it is not positive are left out.
        max_markers: Use only this many markers, chosen one at a time by their held-out loss. Codes
            and covariates stay. `Model.marker_path` has the losses on the way.

    Returns:
        The fitted model, which can predict, explain, evaluate and save itself.

    Raises:
        InputError: The data or an argument cannot be used.

    Warns:
        DataWarning: Rows, subjects or markers were left out or set aside; it counts them.
        ConvergenceWarning: An iterative step stopped early.

    Examples:
        >>> import pleass_dask as pleass
        >>> model = pleass.fit(pleass.simulate(100), n_components=2, grid_size=21)
        >>> model.n_components, model.beta.shape
        (2, (21,))
        >>> model.predict(pleass.simulate(5, seed=1)).prediction.shape
        (5,)
    """
    request = Request.check(**locals())
    with dask.config.set(request.settings), threads.single_threaded():
        (data, advice), path = _prepare(request), dict[str, Any]()
        if max_markers is not None and len(data.design.markers) > 1:
            request, path = _with_chosen_markers(data, max_markers)
            data, advice = _prepare(request)
        warn_of_immortal_time(data.design, data.profile.sample)
        if data.design.target:
            entries = fit_curve_model(data)
        elif data.request.is_joint:
            entries = _fit_joint_model(data)
        else:
            entries = _fit_paper_model(data)
        dataset = _label_model(entries | path, data, advice)
        check_results(dataset)
        reference = as_dataset(drift_reference(data, Model(dataset)._engine))
    return Model(dataset.assign(reference.variables))


def _prepare(request: Request) -> tuple[TrainingData, dict[str, str]]:
    """Profile the cohort and make the design. Also gives the advice on the markers' scales."""
    request, profile = profile_cohort(request)
    design, advice = make_design(request, profile)
    return TrainingData.of(request, design, profile), advice


def _with_chosen_markers(data: TrainingData, most: int) -> tuple[Request, Entries]:
    """The request for just the markers that forward selection chooses, and the path to store."""
    request, names, unit = data.request, data.design.names, float(data.scaling.scale[-1])
    selection = select_markers(
        data.as_population(),
        request.smoother,
        request.family,
        request.options,
        min(most, len(names)),
    )
    chosen = tuple(names[k] for k in selection.markers)
    losses = request.family.loss_factor * unit**2 * np.array(selection.losses)
    path = {
        "path_marker": ("n_markers", np.array(["", *chosen], object)),
        "path_loss": ("n_markers", losses),
    }
    return replace(request, variables=replace(request.variables, markers=chosen)), path


def _fit_paper_model(data: TrainingData) -> Entries:
    """Fit the paper's model of one curve, and return what it stores."""
    request, design, options = data.request, data.design, data.request.options
    study = data.as_study()
    fitted = fit_one_curve(study, design, request.smoother, request.family, options)
    entries = paper_engine.label(fitted, design, study, options.method)
    if fitted.solution is None:
        return entries
    # The effects of rare values are refined on the stratified sample, as the model scores it.
    shared = {"family": request.family.name, "format": MODEL_FORMAT, "time": ("time", design.grid)}
    engine = paper_engine.PaperEngine(as_stored(upgraded(as_dataset(entries | shared))), design)
    drawn = Drawn(data.cleaned, training_scalars(design, data.cleaned), data.inclusion)
    return entries | refine(engine, drawn, fitted.solution, data.scaling)


def _fit_joint_model(data: TrainingData) -> Entries:
    """Fit the joint model of the markers and the outcome, and return what it stores."""
    request, response_scale = data.request, float(data.scaling.scale[-1])
    fitted = fit_jointly(
        data.as_population(), request.smoother, request.family, request.options, response_scale
    )
    return joint_engine.label(fitted, data.scaling)


def _label_model(entries: Entries, data: TrainingData, advice: dict[str, str]) -> xr.Dataset:
    """A model's dataset: its `entries`, and what every model records of its data and options."""
    request, design, profile = data.request, data.design, data.profile
    dataset, census, options = as_dataset(entries), data.record.census, request.options
    outside, grid = profile.counts[OUTSIDE], (design.grid, {"long_name": design.time_label})
    if design.status and design.response:
        last = profile.extents[design.response.name].highest
        dataset = dataset.assign_attrs(follow_up_end=min(last, design.horizon or last))
    if design.n_codes:
        dataset = dataset.assign_coords(code=np.array(code_names(request, profile), object))
        dataset["code_subjects"] = "code", profile.code_subjects[profile.code_subjects > 0]
    distinct = profile.distinct.get("subjects")
    times = {name: (name, *grid) for name in ("time", "time_other") if name in dataset.dims}
    return dataset.assign_coords(times).assign_attrs(
        format=MODEL_FORMAT,
        version=version("pleass-dask"),
        method=options.method,
        cv="loo" if options.cv == "loo" else data.n_folds,
        smoother=request.smoother.name,
        family=request.family.name,
        design=design.to_json(),
        converged=int(not json.loads(entries["unsettled"])),
        options=json.dumps(asdict(options), default=int),
        left_out=json.dumps(profile.named_causes),
        n_subjects=census.subjects,
        n_distinct_subjects=min(distinct.count, census.subjects) if distinct else census.subjects,
        n_visits=census.visits,
        share_outside=outside / max(profile.counts["visits"] + outside, 1),
        set_aside=json.dumps(dict(sorted(census.set_aside.counts.items()))),
        scale_advice=json.dumps(advice),
    )
