"""Settle what the response and the status mean."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pleass_dask import limits
from pleass_dask.design import Scalar, Status
from pleass_dask.design.survey import Survey
from pleass_dask.errors import DataWarning, InputError, listing
from pleass_dask.text import as_text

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


def _levels(survey: Survey, name: str) -> list[str]:
    extent = survey.extents[name]
    numeric = np.isfinite(extent.lowest) and not extent.levels & {"True", "False"}
    return sorted(extent.levels, key=float if numeric else str)


def _event(event: Any, variable: xr.DataArray, levels: list[str]) -> str:
    """The level that `event` names, which may be a label that Stata or SPSS gave to a code."""
    label = str(as_text(pd.Series([event]))[0])
    label = variable.attrs.get("pleass_labels", {}).get(label, label)
    if label not in levels:
        raise InputError(f"event={event!r} is not a value of {variable.name!r}: {listing(levels)}.")
    return str(label)


def settle_response(variable: xr.DataArray, survey: Survey, family: str, event: Any) -> Scalar:
    """For a yes/no response, the levels are the non-event and then the event."""
    name = str(variable.name)
    levels = _levels(survey, name)
    if family != "binomial":
        if not np.isfinite(survey.extents[name].lowest):
            raise InputError(
                f"The response {name!r} is not numeric: it holds {listing(levels, 5)}. "
                "For two labels, pass family='binomial'."
            )
        return Scalar(name)
    if len(levels) != 2:
        raise InputError(
            f"family='binomial' needs a response with two values, but {name!r} holds "
            f"{listing(levels[:5])}{' and more' if len(levels) > 5 else ''}."
        )
    if event is not None:
        label = _event(event, variable, levels)
        levels.sort(key=lambda level: level == label)
    return Scalar(name, tuple(levels))


def settle_status(variable: xr.DataArray, survey: Survey, event: Any) -> Status:
    """The levels are censoring, the event, and the events that compete with it."""
    name = str(variable.name)
    levels, numeric = _levels(survey, name), np.isfinite(survey.extents[name].lowest)
    if len(levels) > limits.STATUS_CODES:
        raise InputError(
            f"The status {name!r} holds more than the limit of {limits.STATUS_CODES} codes."
        )
    chosen = None if event is None else _event(event, variable, levels)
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
