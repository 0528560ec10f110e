"""From the ways in which follow-up is recorded to one time and one status for each subject."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pleass_dask.cohort.label_conventions import names_censoring, usually_censored
from pleass_dask.cohort.schema import Roles
from pleass_dask.errors import InputError, listing
from pleass_dask.io.ingest.ragged import Owners, known
from pleass_dask.kernels.jit import Array

LAST_STOP = "\0last stop"
"""Among the flat arrays of a piece in which no subject's status changes: the latest follow-up."""


def until_last_seen(event: Array, last_seen: Array, status: Array | None) -> tuple[Array, Array]:
    """The end of follow-up and its status. Both are missing for a subject with neither time.

    A given status stands. Where it is blank and there is no event, the subject is censored.
    """
    happened = ~np.isnan(event)
    end = np.where(happened, event, last_seen)
    if status is None:
        return end, np.where(np.isnan(end), np.nan, happened)
    status = status.copy()
    status[~known(status) & ~happened & known(end)] = "censored" if status.dtype == object else 0
    return end, status


def first_event(
    owners: Owners, stop: Array, status: Array, codes: Iterable[str], name: str
) -> tuple[Array, bool]:
    """Among start and stop rows, those of each subject's first event; and whether a status changes.

    `codes` are those of the whole table. If they leave open what is censored, no row is an event.
    """
    rows = np.flatnonzero(known(status) & known(stop))
    owner, status = owners.owner[rows], status[rows]
    changes = owner[1:][(owner[1:] == owner[:-1]) & (status[1:] != status[:-1])]
    censored: list[Any] = [] if names_censoring(name) else list(filter(usually_censored, codes))
    if censored:
        censored = censored if status.dtype == object else list(map(float, censored))
        events = rows[~np.isin(status, censored)]
        return events[stop[events] == owners.least(stop, events)[owners.owner[events]]], bool(
            len(changes)
        )
    goes_on = np.isin(owner, changes) & (stop[rows] < owners.greatest(stop, rows)[owner])
    if len(found := np.unique(status[goes_on])) > 1:
        raise InputError(
            f"A subject's rows go on after each of {listing(found)} in {name!r}. The first event "
            "counts, but it is not clear which code means none. Recode that one as 0, in a column "
            "named for the event."
        )
    return rows[:0], True


def settled(arrays: dict[str, Any], roles: Roles) -> dict[str, Any]:
    """A status that changes for nobody is the subject's own, so follow-up runs to the last row."""
    if LAST_STOP in arrays:
        arrays[roles.responses[0]] = arrays.pop(LAST_STOP)
    return arrays
