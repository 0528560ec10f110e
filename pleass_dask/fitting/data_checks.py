"""Run the profiling pass of a fit, and refuse data or results that make no sound model."""

import json
import warnings
from dataclasses import replace
from itertools import compress

import numpy as np
import xarray as xr

from pleass_dask import limits
from pleass_dask.core.statistic import Extent
from pleass_dask.design.follow_up import ENDED, FollowUp
from pleass_dask.design.gathering import VALUE
from pleass_dask.design.profiling import CohortProfile, Profiler
from pleass_dask.design.variables import is_text
from pleass_dask.errors import ConvergenceWarning, DataWarning, InputError, listing
from pleass_dask.fitting.arguments import Request
from pleass_dask.fitting.domain import find_domain
from pleass_dask.fitting.marker_choice import FEWEST_FOR_A_CURVE
from pleass_dask.kernels.jit import Array
from pleass_dask.windowing.landmark_times import MOMENT

# With fewer groups, their spread says next to nothing about the errors.
FEWEST_GROUPS = 8


def profile_cohort(request: Request) -> tuple[Request, CohortProfile]:
    """Make the profiling pass, and check what it found.

    The request comes back too, with what the pass found: the markers that have no values, as
    its codes or its `events`, and those that are `static`.
    """
    variables, family = request.variables, request.family
    for name in variables.follow_up.names:
        if is_text(request.cohort[name].data):
            role = "An exposure" if name == variables.follow_up.exposure else "A time of follow-up"
            raise InputError(f"{role} needs numbers, but {name!r} is text.")
    source = request.source(variables.markers, variables.codes)
    profiler = Profiler(
        source,
        variables.covariates,
        variables.outcomes,
        labelled=variables.outcomes[-1:] if family.takes_event else (),
        domain=request.domain or (-np.inf, np.inf),
        keep_unseen=request.options.visit_counts or request.is_joint,
        follow_up=variables.follow_up,
        membership=variables.membership,
        keep_incomplete=request.options.incomplete == "keep",
        counts_holders=variables.code_rule.spare and variables.several,
        of_windows=request.landmarking is not None,
    )
    of_windows = ("subject", MOMENT) if request.landmarking else ()
    arrays = source.arrays(request.cohort, (*variables.per_subject, *of_windows))
    profile = profiler.run(arrays)
    # Where most of a marker's results have a time, a blank one is a slip and is left out.
    is_static = 2 * profile.tallies["undated"] > profile.tallies["values"]
    if is_static.any() and variables.several and not request.static:
        static, domain = tuple(compress(source.names, is_static)), find_domain(request, profile)
        return profile_cohort(replace(request, static=static, dated_domain=domain))
    valueless = (profile.tallies["rows"] > 0) & (profile.tallies["values"] == 0)
    valueless &= bool(source.marker)
    if variables.code_rule.valueless:
        if (is_code := valueless | _too_rare(profile, len(source.names))).any():
            # A code that first occurs after the landmark has no rows here, and is no loss.
            is_code |= (profile.tallies["rows"] == 0) & variables.code_rule.spare
            return profile_cohort(_with_codes(request, is_code))
    elif valueless.any() and not request.events:
        events = tuple(source.names[place] for place in np.flatnonzero(valueless))
        return profile_cohort(replace(request, events=events))
    _warn_of_last_visits(request)
    check_follow_up(profile, variables.follow_up, request.landmark)
    _check_enough(profile, request)
    if family.is_censored and request.landmark is None:
        check_no_landmark(profile, variables.follow_up)
    if request.is_joint or (variables.covariates and not family.is_linear):
        profile = profiler.stratify(profile, arrays)
    return request, profile


def _warn_of_last_visits(request: Request) -> None:
    if request.landmarking and request.landmarking.moments == "last":
        warnings.warn(
            "These windows are at each subject's last visit, which is known to be the last only "
            "afterwards, and often is so because of the outcome. A model fitted to them can be far "
            "off at any other moment. Fit windows at moments that the outcome does not choose: "
            "every= (--every), fixed times, or at='visits'. Scoring at='last' is fine.",
            DataWarning,
            stacklevel=4,
        )


def _too_rare(profile: CohortProfile, n_markers: int) -> Array:
    """Which markers some subjects have, but too few for a curve, if those were counted."""
    holders = profile.tallies.get("holders", np.zeros(n_markers))
    return np.asarray((holders > 0) & (holders < FEWEST_FOR_A_CURVE))


def _with_codes(request: Request, is_code: Array) -> Request:
    """The request with some of its markers as codes."""
    variables = request.variables
    markers = tuple(compress(variables.markers, ~is_code))
    codes = (*variables.codes, *compress(variables.markers, is_code))
    return replace(
        request, variables=replace(variables, markers=markers, codes=codes, several=True)
    )


def check_follow_up(profile: CohortProfile, follow_up: FollowUp, landmark: float | None) -> None:
    """Refuse an end that is blank for one status, and warn of one in another unit."""
    follow_up.refuse_open_ends(profile.tallies)
    if landmark is not None and (message := follow_up.unit_warning(profile.counts)):
        if not profile.counts["subjects"]:
            raise InputError(f"{message} All of it ends by the landmark.")
        warnings.warn(message, DataWarning, stacklevel=4)


def check_no_landmark(profile: CohortProfile, follow_up: FollowUp) -> None:
    """With no landmark, all visits and entries must come before any follow-up ends."""
    ended = profile.extents[str(follow_up.end)].lowest
    if (last := profile.extents["time"].highest) > ended:
        other_unit = 2 * profile.counts["overrun"] > profile.counts["followed"]
        hint = " Most subjects have results after their end: is it in another unit?"
        raise InputError(
            f"Visits go on to {last:g}, but follow-up ends as early as {ended:g}. A later visit "
            "shows that its subject was still there, which leaks the outcome into the curve. Pass "
            "landmark= (--landmark): the fit then uses the visits up to that time, and the "
            "subjects still followed after it." + (hint if other_unit else "")
        )
    if follow_up.entry and (latest := profile.extents[follow_up.entry].highest) > ended:
        raise InputError(
            f"Subjects join as late as {latest:g}, but follow-up ends as early as {ended:g}, so "
            "they are not at risk together. Pass landmark= (--landmark)."
        )


def _check_enough(profile: CohortProfile, request: Request) -> None:
    """Refuse a cohort with too few subjects, groups or visits, or with a constant variable."""
    count, variables = profile.counts["subjects"], request.variables
    why = f" Left out: {profile.left_out()}." if profile.causes else ""
    if ENDED in profile.causes:
        why += " If follow-up seldom ends by the landmark, is it in the unit of the visits?"
    if count < limits.FEWEST_SUBJECTS:
        noun = "windows" if request.landmarking else "subjects"
        raise InputError(
            f"Too few {noun}: {count} usable, and a fit needs {limits.FEWEST_SUBJECTS}.{why}"
        )
    group, n_groups = variables.membership.group, np.count_nonzero(profile.tallies["weight"])
    if group and n_groups < FEWEST_GROUPS:
        raise InputError(
            f"Too few groups: {group!r} has {n_groups}, and errors that allow for groups need "
            f"{FEWEST_GROUPS}. Make it a covariate, and not the group."
        )
    if variables.markers or variables.codes:
        _check_visits(profile, request, why)
    for name in variables.scalars:
        if profile.extents[name] == Extent():
            raise InputError(f"The covariate {name!r} is missing for every usable subject.")
        if profile.extents[name].is_constant and name != variables.status:
            role = "response" if name == variables.response else "covariate"
            raise InputError(f"The {role} {name!r} is constant among the usable subjects.")


def _check_visits(profile: CohortProfile, request: Request, why: str) -> None:
    """Refuse visits that can predict nothing. `why` says what was left out."""
    variables = request.variables
    if not profile.counts["visits"]:
        when = "" if request.landmark is None else " by the landmark"
        raise InputError(f"No visit is usable{when}.{why}")
    has_domain = request.is_joint and (
        request.domain or request.static or request.landmark is not None
    )
    if variables.markers and profile.extents["time"].is_constant and not has_domain:
        raise InputError(
            f"There is a single distinct time ({profile.extents['time'].lowest:g}), so the visits "
            "trace no curve. Is the right column used as the time?"
        )
    if not request.is_joint and request.smoother.refits and not profile.counts["repeated"]:
        raise InputError(
            "No subject has two visits, so the covariance between times cannot be estimated. "
            "Is the right column used as the subject?"
        )
    if profile.extents[VALUE].is_constant and not (
        variables.codes or (request.is_joint and request.options.visit_counts)
    ):
        advice = (
            " Codes with no value need codes=True, or visit_counts=True." if request.events else ""
        )
        raise InputError(
            f"The value {listing(variables.markers)} is constant, so it can predict nothing."
            + advice
        )


def check_results(dataset: xr.Dataset) -> None:
    """Refuse a model that is not finite, and warn of one that did not converge."""
    numeric = (name for name, variable in dataset.variables.items() if variable.dtype.kind == "f")
    not_converged = json.loads(dataset.attrs["unsettled"])
    fault = f" for {'; '.join(not_converged)}" if not_converged else ""
    if broken := [name for name in numeric if not np.isfinite(dataset[name]).all()]:
        raise InputError(
            f"The fit broke down{fault}: its {listing(broken, 3)} are not finite. Look for huge "
            "values, and for a covariate or marker that gives the outcome away."
        )
    if not_converged:
        warnings.warn(
            f"The fit did not converge{fault}, so its results may be off. A curve may need more "
            "steps, with Likelihood(max_iterations=...), or smoother='lls'. An effect may rest on "
            "too few subjects, or give the outcome away.",
            ConvergenceWarning,
            stacklevel=3,
        )
