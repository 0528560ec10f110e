"""Work out which codes of a status mean censoring, the event, and competing events."""

import re
import warnings
from typing import Any

import numpy as np

from pleass_dask import limits
from pleass_dask.cohort.label_conventions import names_censoring, usually_censored
from pleass_dask.design import Status
from pleass_dask.design.variables import Observed
from pleass_dask.errors import DataWarning, InputError, listing

_FLAGS = ("false", "no", "n", "true", "yes", "y")
_MAYBE_CENSORED = re.compile("lost|ltfu|withdr|emigr|moved|unknown|end of|drop|censor|alive", re.I)
_ASK = "Name the codes that mean censored with censoring= (--censoring)"


def interpret_status(status: Observed, event: Any, censoring: Any) -> Status:
    """The status with its levels in order: censoring, the event, and the competing events.

    `event` and `censoring` are the arguments of `fit`. What they leave open is guessed from the
    codes, or refused where a guess would be unsafe.
    """
    name, levels = status.name, status.levels
    if len(levels) > limits.STATUS_CODES:
        raise InputError(
            f"The status {name!r} holds more than the limit of {limits.STATUS_CODES} codes."
        )
    chosen = None if event is None else status.level("event", event)
    censored = _guess(status, chosen) if censoring is None else _named(status, censoring)
    if chosen in censored:
        raise InputError(
            f"event={event!r} is also the code of {name!r} that means censored. {_ASK}."
        )
    if status.censored and status.censored not in censored:
        raise InputError(
            f"These windows were censored at their horizon with the code {status.censored!r} of "
            f"{name!r}, which here would be an event. Recode the status before cutting them."
        )
    events = [level for level in levels if level not in censored]
    if not events:
        raise InputError(f"No usable subject has an event: {name!r} is {listing(levels)} for all.")
    if chosen is None and len(events) > 1:
        raise InputError(
            f"{name!r} holds the events {listing(events)}. Name the one of interest with event= "
            f"(--event), and the others compete with it. {_ASK}."
        )
    events.sort(key=lambda level: level != chosen)
    if censoring is None:
        _warn_of_guesses(name, censored, events)
    first, *others = censored or ["False" if "True" in events else "0"]
    return Status(name, (first, *events), like_first=tuple(others))


def _named(status: Observed, censoring: Any) -> list[str]:
    """The codes that `censoring` names. The cohort may lack some, as long as it has one."""
    given = list(censoring) if np.ndim(censoring) or isinstance(censoring, set) else [censoring]
    labels = list(dict.fromkeys(map(status.label, given)))
    absent = [label for label in labels if label not in status.levels]
    loosely = {level.strip().casefold() for level in status.levels}
    misspelt = [label for label in absent if label.strip().casefold() in loosely]
    if misspelt or (absent and absent == labels):
        status.level("censoring", (misspelt or absent)[0])
    if absent:
        message = (
            f"censoring names {listing(absent)}, which no usable subject's {status.name!r} is."
        )
        warnings.warn(message, DataWarning, stacklevel=5)
    return labels


def _guess(status: Observed, chosen: str | None) -> list[str]:
    """The codes that mean censored by convention, given the `chosen` event if there is one."""
    name, levels = status.name, status.levels
    others = [level for level in levels if level != chosen]
    is_flag = status.is_numeric or all(level.lower() in _FLAGS for level in levels)
    if is_flag and names_censoring(name):
        if name.upper() == "CNSR" and chosen in (None, "0"):  # CDISC's ADaM: 0 is the event.
            return [level for level in levels if level != "0"] or ["1"]
        if chosen is None:
            raise InputError(
                f"By its name, a 1 or a yes in {name!r} may mean censored, where it usually means "
                f"the event. {_ASK}: it holds {listing(levels)}."
            )
        if len(others) == 1:
            return others
    censored = [level for level in levels if usually_censored(level)]
    if not censored and not status.is_numeric and chosen and len(others) == 1:
        return others
    if len(censored) > 1 or not (censored or status.is_numeric or len(levels) == 1):
        raise InputError(
            f"It is not clear which of {listing(levels)} in {name!r} means censored. {_ASK}, and "
            "the event with event=."
        )
    return censored


def _warn_of_guesses(name: str, censored: list[str], events: list[str]) -> None:
    if not censored and len(events) > 1:
        message = (
            f"No subject is censored: each of {listing(events)} in {name!r} counts as an event"
        )
    elif likely := list(filter(_MAYBE_CENSORED.search, events[1:])):
        message = (
            f"{listing(likely)} in {name!r} counts as an event that competes, and not as censored"
        )
    else:
        return
    warnings.warn(f"{message}. {_ASK}.", DataWarning, stacklevel=5)
