"""Make a fit's design from the cohort's profile: levels, domain, grid, fences and scales."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from pleass_dask import limits
from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import FIRST_VISIT, Clock
from pleass_dask.core.count_columns import KINDS
from pleass_dask.core.fences import Fences, find_fences, two_clusters
from pleass_dask.core.scales import FAR_FROM_NORMAL, pick_scale
from pleass_dask.design import Design, Marker, Scalar
from pleass_dask.design.design import slack
from pleass_dask.design.gathering import CODE_TIME, marker_places, with_only
from pleass_dask.design.profiling import CohortProfile, Series
from pleass_dask.design.screening import screen_marker
from pleass_dask.design.staleness import staleness
from pleass_dask.design.training_range import TrainingRange
from pleass_dask.design.variables import Observed
from pleass_dask.errors import DataWarning, InputError, listing
from pleass_dask.fitting.arguments import Request
from pleass_dask.fitting.domain import find_domain, with_grid
from pleass_dask.fitting.marker_choice import FEWEST_FOR_A_CURVE
from pleass_dask.fitting.status_codes import interpret_status
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.threads import on_all_cores

# The effect of being missing is not shrunk, so it must rest on some subjects of the sample.
_FEWEST_MISSING = 10
# The design goes to every task, so it holds no more names than this.
_MOST_UNUSED = 5_000
_AN_EVENT = (
    "without values, which only codes=True (--codes) or visit_counts=True (--visit-counts) can use"
)


def make_design(
    request: Request, profile: CohortProfile, after: float | None = None
) -> tuple[Design, dict[str, str]]:
    """The design, and by marker the scale that would clearly suit it better than its own.

    With `after`, the domain starts at that time.
    """
    cohort, variables, roles = request.cohort, request.variables, schema.Roles.of(request.cohort)
    landmarking = request.landmarking

    def observed(name: str) -> Observed:
        attrs = cohort[name].attrs
        codes, censored = attrs.get("pleass_labels", {}), attrs.get("pleass_censored")
        return Observed(name, profile.extents[name], codes, censored)

    response = status = None
    if variables.response:
        response = request.family.settle_response(observed(variables.response), request.event)
        response = response if variables.status else _fenced(response, request, profile)
    if variables.status:
        status = interpret_status(observed(variables.status), request.event, request.censoring)
    described = [n for n in (*variables.markers, *variables.scalars) if n in cohort]
    design = Design(
        roles.subject,
        roles.time,
        "",
        _covariates(request, profile),
        response,
        Clock.of(cohort["time"].attrs),
        find_domain(request, profile),
        request.grid_size,
        units={n: str(cohort[n].attrs["units"]) for n in described if "units" in cohort[n].attrs},
        several=variables.several,
        status=status,
        landmark=request.landmark,
        keys=roles.keys,
        long=(roles.values[0], roles.marker) if roles.marker else (),
        follow_up=variables.follow_up,
        membership=variables.membership,
        lookback=landmarking.lookback if landmarking else None,
        horizon=landmarking.horizon if landmarking else None,
        moment_clock=Clock.of(cohort["moment"].attrs) if landmarking else None,
        marker_keys=roles.marker_keys,
        words=roles.words,
        target=variables.target,
        codes_only=roles.codes_only,
        gap=landmarking.gap if landmarking else 0.0,
        known_at=landmarking.known_at if landmarking else roles.known_at,
        last_seen=roles.last_seen,
        n_codes=int(np.count_nonzero(profile.code_subjects)),
        stays_in_range=request.options.preset is not None,
    )
    _warn_of_codes_before_the_first_visit(design, profile)
    if after is not None:
        design = replace(design, domain=(after, design.domain[1]))
    design = with_grid(design, request, profile)
    design = design if after is None else replace(design, grace=(0.0, design.grace[1]))
    markers, advice = _markers(design, request, profile)
    design = replace(design, markers=markers, value=markers[0].name if markers else "")
    design = replace(design, unused=_unused(design, request, profile))
    if landmarking:
        kept = np.isin(variables.markers, design.names), profile.code_subjects > 0
        ages = staleness(design, with_only(profile.stratified, *kept))
        if landmarking.moments == "visits":  # A gap empties first visits, which are a kind apart.
            ages = ages[ages < 1]
        design = replace(design, stalest=float(ages.max(initial=0)))
    if request.options.visit_counts and not request.is_joint:
        design = _with_counts(design, profile)
    return design, advice


def _unused(design: Design, request: Request, profile: CohortProfile) -> tuple[str, ...] | None:
    """The cohort's markers that are neither the model's markers nor codes, if they are few enough.

    A cohort may name a marker that none of its subjects has, as after taking a subset. Where the
    profile shows that, the marker is left out, since the model never saw it.
    """
    variables = request.variables
    counts = np.bincount(marker_places(profile.stratified), minlength=len(variables.markers))
    never_seen = (name for name, count in zip(variables.markers, counts, strict=False) if not count)
    others = {*design.names, *variables.codes, *never_seen}
    unused = tuple(name for name in schema.markers(request.cohort) if name not in others)
    return unused if len(unused) <= _MOST_UNUSED else None


def _fenced(scalar: Scalar, request: Request, profile: CohortProfile) -> Scalar:
    """A numeric variable with its fences: the stated range, and the limits of errors."""
    if scalar.levels:
        if scalar.name in request.valid:
            raise InputError(f"valid names {scalar.name!r}, which holds labels and not numbers.")
        return scalar
    values = profile.sample[scalar.name].astype(float)
    valid = request.valid.get(scalar.name, (None, None))
    values = values[~np.isnan(values) & ~Fences().stated(*valid).excludes(values)]
    fences = _limits_of_errors(scalar.name, values, request, profile).stated(*valid)
    kept = values[~fences.excludes(values)]
    if len(kept) < limits.FEWEST_SUBJECTS or (profile.is_whole and not np.ptp(kept)):
        raise InputError(f"{scalar.name!r} is constant, or all but absent, within its valid range.")
    if scalar.name == request.variables.response:
        fences = fences.stated(max(fences.lower[0], request.family.lowest(scalar.name, kept)), None)
    if scalar.name not in request.variables.covariates:
        return replace(scalar, fences=fences)
    # The profile has the extremes of everyone, and not only of the sample.
    ends = np.array([profile.extents[scalar.name].lowest, profile.extents[scalar.name].highest])
    seen = TrainingRange.of(np.append(kept, ends[~fences.excludes(ends)]), len(kept))
    return replace(scalar, fences=fences, seen=seen)


def _limits_of_errors(name: str, values: Array, request: Request, profile: CohortProfile) -> Fences:
    """The fences that the sample's `values` of a variable call for."""
    if request.outliers != "drop":
        return Fences()
    is_response, exposure = name == request.variables.response, request.variables.follow_up.exposure
    fences = find_fences(values, heavy_tail_is_real=is_response)
    if not (is_response and exposure):
        return fences
    counts, exposures = (profile.sample[each].astype(float) for each in (name, exposure))
    if find_fences(exposures, heavy_tail_is_real=True).upper[0] < profile.extents[exposure].highest:
        warnings.warn(
            f"The exposure {exposure!r} reaches {profile.extents[exposure].highest:g}, far beyond "
            "most. It is used as it is, and weighs heavily on the rate. If it is an error or a "
            "code, correct it or make it missing.",
            DataWarning,
            stacklevel=7,
        )
    # A long exposure explains a count that is so many times that of a usual subject.
    usual = float(np.median(exposures))
    is_explained = counts <= fences.upper[0] * np.maximum(exposures / usual, 1)
    errors = counts[counts > counts[is_explained].max(initial=0)]
    highest = fences.upper[0] * profile.extents[exposure].highest / usual
    return Fences().stated(None, min(highest, errors.min(initial=np.inf) - 0.5))


def _covariates(request: Request, profile: CohortProfile) -> tuple[Scalar, ...]:
    found = [
        Scalar(n, tuple(sorted(profile.extents[n].levels))) for n in request.variables.covariates
    ]
    if sum(len(covariate.labels) for covariate in found) > limits.COVARIATE_COLUMNS:
        widest = max(found, key=lambda covariate: len(covariate.labels))
        raise InputError(
            f"The covariates need more than the limit of {limits.COVARIATE_COLUMNS} columns; "
            f"{widest.name!r} needs the most. Merge rare levels, or store numbers as numbers."
        )
    fenced = tuple(_fenced(covariate, request, profile) for covariate in found)
    return _with_imputation(fenced, profile) if request.options.incomplete == "keep" else fenced


def _with_imputation(covariates: tuple[Scalar, ...], profile: CohortProfile) -> tuple[Scalar, ...]:
    """The covariates with mean imputation, and with missing indicators where those can be fitted.

    An indicator cannot be fitted if the other columns determine it, as when two covariates are
    always missing together.
    """
    drawn, weight = profile.stratified, 1 / profile.strata.inclusion(profile.stratified)
    filled, missing_by_covariate = [], []
    for covariate in covariates:
        columns = covariate.encode(drawn)
        missing = (np.isnan(columns) | covariate.fences.excludes(columns))[:, 0]
        missing_by_covariate.append(missing)
        means = np.average(columns[~missing], axis=0, weights=weight[~missing])
        filled.append(replace(covariate, fill=tuple(means.tolist())))
    known = np.column_stack(
        [np.ones(len(weight)), *(covariate.encode(drawn) for covariate in filled)]
    )
    basis = np.linalg.qr(known)[0]
    for place, missing in enumerate(missing_by_covariate):
        residual = missing - basis @ (missing @ basis)
        if missing.sum() >= _FEWEST_MISSING and residual @ residual > 0.25:
            basis = np.column_stack([basis, residual / np.linalg.norm(residual)])
            filled[place] = replace(filled[place], is_flagged=True)
    return tuple(filled)


def _markers(
    design: Design, request: Request, profile: CohortProfile
) -> tuple[tuple[Marker, ...], dict[str, str]]:
    """The markers that have something to offer, and the advice on their scales."""
    names, markers, advice, useless = request.variables.markers, [], {}, {}
    counted, drop = request.is_joint and request.options.visit_counts, request.outliers == "drop"

    def screen(name: str, series: Series) -> tuple[Marker, Series, str, str]:
        """The marker, its results within the fences, a scale to advise, and a warning of units."""
        scale, valid = request.scale.get(name, ""), request.valid.get(name, (None, None))
        marker = Marker(name, is_event=True)
        if name not in request.events:
            marker = screen_marker(name, series, scale, valid, drop)
        # Windows have put the rows with no time at their end.
        at_end = np.isclose(series.time, -design.gap, rtol=1e-9, atol=slack(design.domain)).all()
        if name in request.static or (request.landmarking and at_end):
            marker = replace(marker, is_static=True)
        kept = series[~marker.fences.excludes(series.value, series.time)]
        kind = "" if scale else pick_scale(kept.value, kept.time, FAR_FROM_NORMAL)
        if len(kept.value) and not marker.is_event:
            seen = replace(
                TrainingRange.of(kept.value, kept.n_subjects),
                lowest_recorded=float(series.value.min()),
                highest_recorded=float(series.value.max()),
            )
            marker = replace(marker, seen=seen)
        return marker, kept, kind, _two_units_warning(name, kept)

    found = profile.series(len(names), design.reach)
    screened = on_all_cores(
        [partial(screen, name, series) for name, series in zip(names, found, strict=True)]
    )
    for name, series, (marker, kept, kind, units_warning) in zip(
        names, found, screened, strict=True
    ):
        if (names[1:] or design.n_codes) and series.n_subjects < FEWEST_FOR_A_CURVE:
            useless[name] = "too rare"
        elif not len(kept.value):
            useless[name] = "never within its valid range"
        elif not np.ptp(kept.value) and not counted:
            useless[name] = _AN_EVENT if marker.is_event else "constant"
        else:
            markers.append(marker)
            if units_warning:
                warnings.warn(units_warning, DataWarning, stacklevel=4)
            if kind:
                advice[name] = kind
    causes = _in_words(useless)
    if names and not (markers or design.n_codes):
        raise InputError(f"No marker can predict anything: {causes}.")
    if useless:
        message = f"Markers left out of the fit: {causes}."
        if "constant" in useless.values():
            message += " If a row only says that something happened, blank its value: it is a code."
        warnings.warn(message, DataWarning, stacklevel=4)
    return tuple(markers), advice


def _warn_of_codes_before_the_first_visit(design: Design, profile: CohortProfile) -> None:
    """The first visit is the first row with a value, so an origin after a code foretells one."""
    if design.clock.origin != FIRST_VISIT or not design.n_codes or design.landmark is None:
        return
    if (profile.sample[CODE_TIME] < 0).any():
        warnings.warn(
            "Times count from each subject's first row with a value, and some codes come before "
            "it. Whoever has codes and no value by the landmark then never has one, which tells "
            "the model of the future. Count from a column with time_origin=, or cut windows on "
            "the calendar.",
            DataWarning,
            stacklevel=4,
        )


def _in_words(cause_by_marker: dict[str, str]) -> str:
    """Why markers are left out, with those of one cause listed together."""
    phrases = []
    for cause in dict.fromkeys(cause_by_marker.values()):
        names = [name for name in cause_by_marker if cause_by_marker[name] == cause]
        phrases.append(f"{listing(names, 8)} {'are' if len(names) > 1 else 'is'} {cause}")
    return "; ".join(phrases)


def _two_units_warning(name: str, series: Series) -> str:
    if not (found := two_clusters(series.value, series.owner)):
        return ""
    low, high, share = found
    return (
        f"The subjects of {listing([name])} fall into two far-apart groups, around {low:.3g} "
        f"and {high:.3g}, with {share:.0%} in the higher. If those are two units, convert one, "
        "or read the unit as part of the marker, with marker=[test, unit]."
    )


def _with_counts(design: Design, profile: CohortProfile) -> Design:
    """Keep the kinds of count that differ between subjects, and from each other."""
    sample = profile.sample
    distinct = np.unique(design.used(design.cleaned(sample, design.past_fences(sample))))
    both = len(distinct) > 2 and distinct[0] == 0
    if both:
        return replace(design, counts=KINDS)
    return replace(design, counts=KINDS[:1] if len(distinct) > 1 else ())
