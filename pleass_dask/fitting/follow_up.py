"""Notice follow-up that was recorded in a way that would mislead a fit."""

import warnings

from pleass_dask.design.follow_up import FollowUp
from pleass_dask.design.survey import Survey
from pleass_dask.errors import DataWarning, InputError


def check_follow_up(survey: Survey, follow_up: FollowUp, landmark: float | None) -> None:
    """Refuse an end that is blank for one status, and warn of one in another unit."""
    follow_up.refuse_open_ends(survey.tallies)
    if landmark is not None and (message := follow_up.doubt_of_unit(survey.counts)):
        if not survey.counts["subjects"]:
            raise InputError(f"{message} All of it ends by the landmark.")
        warnings.warn(message, DataWarning, stacklevel=4)


def check_no_landmark(survey: Survey, follow_up: FollowUp) -> None:
    """With no landmark, all visits and entries must come before any follow-up ends."""
    ended = survey.extents[str(follow_up.end)].lowest
    if (last := survey.extents["time"].highest) > ended:
        other_unit = 2 * survey.counts["overrun"] > survey.counts["followed"]
        raise InputError(
            f"Visits go on to {last:g}, but follow-up ends as early as {ended:g}. A later visit "
            "shows that its subject was still there, which leaks the outcome into the curve. Pass "
            "landmark= (--landmark): the fit then uses the visits up to that time, and the "
            "subjects still followed after it."
            + " Most subjects have results after their end: is it in another unit?"
            * other_unit
        )
    if follow_up.entry and (latest := survey.extents[follow_up.entry].highest) > ended:
        raise InputError(
            f"Subjects join as late as {latest:g}, but follow-up ends as early as {ended:g}, so "
            "they are not at risk together. Pass landmark= (--landmark)."
        )
