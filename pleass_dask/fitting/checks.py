"""Survey a cohort for a fit, and refuse data from which no model can be estimated."""

import numpy as np

from pleass_dask import limits
from pleass_dask.design.source import VALUE
from pleass_dask.design.survey import Survey, Surveyor
from pleass_dask.design.variables import is_text
from pleass_dask.errors import InputError, listing
from pleass_dask.fitting.arguments import Request


def run_survey(request: Request) -> Survey:
    """The first pass."""
    variables, family = request.variables, request.family
    if family.is_censored and is_text(request.cohort[variables.response].data):
        raise InputError(
            f"family={family.name!r} needs numbers, but {variables.response!r} is text."
        )
    surveyor = Surveyor(
        source := request.source(variables.markers),
        variables.scalars,
        labelled=variables.scalars[-1:] if family.takes_event else (),
        domain=request.domain or (-np.inf, np.inf),
        keep_unseen=request.options.visit_counts or request.is_joint,
        follow_up=variables.response if family.is_censored else None,
    )
    survey = surveyor.run(source.arrays(request.cohort, variables.scalars))
    _check_enough(survey, request)
    if family.is_censored and request.landmark is None:
        _check_no_leak(survey, str(variables.response))
    return survey


def _check_enough(survey: Survey, request: Request) -> None:
    count, variables = survey.counts["subjects"], request.variables
    why = f" Left out: {survey.left_out}." if survey.left_out else ""
    if ended := survey.counts.get("ended"):
        why += f" The follow-up of {ended:,} ends by the landmark."
    if count < limits.FEWEST_SUBJECTS:
        raise InputError(
            f"Too few subjects: {count} usable, and a fit needs {limits.FEWEST_SUBJECTS}.{why}"
        )
    if not survey.counts["visits"]:
        raise InputError(
            f"No visit is usable{' by the landmark' * (request.landmark is not None)}.{why}"
        )
    if survey.extents["time"].is_constant and not (
        request.is_joint and (request.domain or request.landmark is not None)
    ):
        raise InputError(
            f"There is a single distinct time ({survey.extents['time'].lowest:g}), so the visits "
            "trace no curve. Is the right column used as the time?"
        )
    if not request.is_joint and request.smoother.refits and not survey.counts["repeated"]:
        raise InputError(
            "No subject has two visits, so the covariance between times cannot be estimated. "
            "Is the right column used as the subject?"
        )
    if survey.extents[VALUE].is_constant and not (
        request.is_joint and request.options.visit_counts
    ):
        raise InputError(
            f"The value {listing(variables.markers)} is constant, so it can predict nothing."
        )
    for name in variables.scalars:
        if survey.extents[name].is_constant and name != variables.status:
            role = "response" if name == variables.response else "covariate"
            raise InputError(f"The {role} {name!r} is constant among the usable subjects.")


def _check_no_leak(survey: Survey, follow_up: str) -> None:
    last, ended = survey.extents["time"].highest, survey.extents[follow_up].lowest
    if last > ended:
        raise InputError(
            f"Visits go on to {last:g}, but follow-up ends as early as {ended:g}. A later visit "
            "shows that its subject was still there, which leaks the outcome into the curve. Pass "
            "landmark= (--landmark): the fit then uses the visits up to that time, and the "
            "subjects still followed after it."
        )
