"""Notice follow-up that was recorded in a way that would mislead a fit."""

import warnings

from pleass_dask.design.follow_up import FollowUp
from pleass_dask.design.survey import Survey
from pleass_dask.errors import DataWarning, InputError

_FEWEST_NOTICED = 5


def check_follow_up(survey: Survey, follow_up: FollowUp, landmark: float | None) -> None:
    """Refuse an end that is blank for one status, and warn of one in another unit."""
    for status, blank in sorted(survey.tallies.get("open", {}).items()):
        if blank >= _FEWEST_NOTICED and 2 * blank > (count := survey.tallies["status"][status]):
            raise InputError(
                f"{follow_up.end!r} is blank for {blank:,} of the {count:,} subjects whose status "
                f"is {status!r}, and leaving them out would bias every risk. If it is blank where "
                "there was no event, give the last contact as last_seen= (--last-seen)."
            )
    overrun, followed = (survey.counts.get(key, 0) for key in ("overrun", "followed"))
    if overrun >= _FEWEST_NOTICED and 2 * overrun > followed and landmark is not None:
        message = (
            f"{overrun:,} of {followed:,} subjects have results after their follow-up ends. Is "
            f"{follow_up.end!r} in another unit than the visits, or counted from another origin?"
        )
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
