"""Settle what the codes of a status mean."""

import warnings
from typing import Any

from pleass_dask import limits
from pleass_dask.design import Status
from pleass_dask.design.variables import Observed
from pleass_dask.errors import DataWarning, InputError, listing

_CENSORED = (
    "0",
    "false",
    "no",
    "none",
    "censored",
    "censor",
    "censoring",
    "alive",
    "living",
    "no event",
)


def settle_status(status: Observed, event: Any) -> Status:
    """The levels are censoring, the event, and the events that compete with it."""
    name, levels, numeric = status.name, status.levels, status.is_numeric
    if len(levels) > limits.STATUS_CODES:
        raise InputError(
            f"The status {name!r} holds more than the limit of {limits.STATUS_CODES} codes."
        )
    chosen = None if event is None else status.level("event", event)
    censored = [level for level in levels if level.lower() in _CENSORED]
    if not censored and not numeric and chosen and len(levels) == 2:
        censored = [level for level in levels if level != chosen]
    if len(censored) > 1 or chosen in censored or not (censored or numeric or len(levels) == 1):
        raise InputError(
            f"It is not clear which of {listing(levels)} in {name!r} means censored. Recode that "
            "one as 0 or 'censored', and name another with event=."
        )
    events = [level for level in levels if level not in censored]
    if not events:
        raise InputError(f"No usable subject has an event: {name!r} is {listing(levels)} for all.")
    if chosen is None and len(events) > 1:
        raise InputError(
            f"{name!r} holds the events {listing(events)}. Name the one of interest with event= "
            "(--event), and the others compete with it. Only 0 means censored."
        )
    if not censored and len(events) > 1:
        message = (
            f"No subject is censored: each of {listing(events)} in {name!r} counts as an event."
        )
        warnings.warn(f"{message} Only 0 means censored.", DataWarning, stacklevel=4)
    events.sort(key=lambda level: level != chosen)
    return Status(name, (*(censored or ["False" if "True" in events else "0"]), *events))
