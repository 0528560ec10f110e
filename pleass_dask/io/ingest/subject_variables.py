"""Reduce the rows of a sorted table to one value for each subject.

These values are the responses, covariates, group and weight, and follow-up. Follow-up may be
recorded as a time and a status, as an event date and a date of last contact, or as start and stop
rows. Each form becomes one time and one status.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pleass_dask import limits
from pleass_dask.cohort.clock import Clock
from pleass_dask.cohort.label_conventions import names_censoring, usually_censored
from pleass_dask.cohort.schema import Roles
from pleass_dask.errors import InputError, listing
from pleass_dask.io.ingest import columns
from pleass_dask.io.ingest.column_roles import Layout
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.graphs import Block

LAST_STOP = "\0last stop"
"""The key of each subject's last stop time, in a piece where no subject's status changes."""


def known(column: Array) -> Array:
    """Which numbers or labels are not missing."""
    return np.asarray(column != "") if column.dtype == object else ~np.isnan(column)


@dataclass(frozen=True)
class RowsBySubject:
    """A grouping of rows by subject. Its methods reduce columns that are in the same row order."""

    subjects: Array
    owner: Array
    """Each row's place in `subjects`."""

    def greatest(self, column: Array, rows: Array | slice = slice(None)) -> Array:
        """Each subject's greatest number among `rows`, or NaN."""
        found = np.full(len(self.subjects), np.nan)
        np.fmax.at(found, self.owner[rows], column[rows])
        return found

    def least(self, column: Array, rows: Array | slice = slice(None)) -> Array:
        """Each subject's least number among `rows`, or NaN."""
        return -self.greatest(-column, rows)

    def latest(self, column: Array, time: Array) -> Array:
        """The known rows at their subject's latest time. A row with no time comes before any."""
        rows = np.flatnonzero(known(column))
        when, owner = np.nan_to_num(time[rows], nan=-np.inf), self.owner[rows]
        latest = np.full(len(self.subjects), -np.inf)
        np.maximum.at(latest, owner, when)
        result: Array = rows[when == latest[owner]]
        return result

    def one_each(
        self, name: str, column: Array, role: str, advice: str = "", rows: Array | None = None
    ) -> Array:
        """Each subject's one value among `rows`, which are by default all that are not missing.

        A subject with two different values is refused. The error calls the column `role`, such as
        "a covariate", and ends with `advice`.
        """
        rows, owner = np.flatnonzero(known(column)) if rows is None else rows, self.owner
        result = np.full(len(self.subjects), "" if column.dtype == object else np.nan, column.dtype)
        if len(rows) < len(column):
            owner, column = owner[rows], column[rows]
        result[owner] = column
        if (differs := result[owner] != column).any():
            culprit = owner[differs.argmax()]
            found = pd.unique(column[owner == culprit])
            raise InputError(
                f"{name!r} differs within subject {listing([self.subjects[culprit]])} "
                f"({listing(found, 4)}), but {role} is one value per subject. {advice}"
            )
        return result


@dataclass(frozen=True)
class SubjectVariables:
    """Reads the variables that have one value per subject from a table.

    `frame` and `ids` are in the table's order. `order` sorts them, and `by_subject` and `time` are
    already sorted.
    """

    frame: pd.DataFrame
    layout: Layout
    clock: Clock
    ids: Array
    order: Array | slice
    by_subject: RowsBySubject
    time: Array

    def times(self, name: str, origin: Array | None = None) -> Array:
        """A column on the visits' clock, from each subject's `origin`."""
        times: Array = on_clock(self.frame[name], self.ids, self.clock)[self.order]
        if origin is not None and self.layout.shifts(self.frame, name):
            times = times - origin[self.by_subject.owner]
        return times

    def outcomes(self) -> Block:
        """The responses that are no time of follow-up."""
        layout, variables = self.layout, {}
        for name, stored in zip(layout.roles.responses, layout.stored_roles.responses, strict=True):
            if name != layout.follow_up:
                column = columns.as_outcome(self.frame[name], self.ids)[self.order]
                variables[stored] = self._outcome(name, column, "a response")
        return variables

    def _outcome(self, name: str, column: Array, role: str) -> Array:
        if self.layout.response_from == "last":
            rows = self.by_subject.latest(column, self.time)
            return self.by_subject.one_each(
                name, column, role, "These are all at its latest time.", rows
            )
        advice = "Pass response_from='last' (--response-from last) to use each subject's latest."
        return self.by_subject.one_each(name, column, role, advice)

    def covariates(self) -> Block:
        """The covariates, the group and the weight."""
        roles, one_each, variables = self.layout.roles, self.by_subject.one_each, {}
        for name in roles.covariates:
            column = columns.as_covariate(self.frame[name], self.ids)[self.order]
            variables[name] = one_each(name, column, "a covariate", "Keep its baseline value only.")
        if group := self.layout.plain_group:
            column = columns.group_values(self.frame[group])[self.order]
            variables[group] = one_each(
                group, column, "a group", "Name it in subject= too, to keep those rows apart."
            )
        elif roles.group == roles.subject != "subject":
            variables[roles.subject] = self.by_subject.subjects
        if roles.weight:
            column = columns.as_weights(self.frame[roles.weight], self.ids)[self.order]
            variables[roles.weight] = one_each(roles.weight, column, "a weight")
        return variables

    def follow_up(self, origin: Array | None) -> Block:
        """When follow-up began, when it ended and how."""
        layout, by_subject, stored = self.layout, self.by_subject, self.layout.stored_roles
        variables = {}

        def first(name: str, role: str) -> Array:
            if layout.response_from == "last":
                return by_subject.least(self.times(name, origin))
            advice = "Pass response_from='last' (--response-from last) to use the first."
            return by_subject.one_each(name, self.times(name, origin), role, advice)

        if stored.entry:
            variables[stored.entry] = first(stored.entry, "an entry")
        if not (layout.follow_up and stored.status):
            return variables
        end, status = stored.responses[0], stored.status
        if layout.roles.status:
            codes = columns.as_outcome(self.frame[status], self.ids, limits.STATUS_CODES)
            codes = codes[self.order]
            variables[status] = self._outcome(status, codes, "a status")
        if layout.last_seen:
            event = first(layout.follow_up, "the time of an event")
            seen = by_subject.greatest(self.times(layout.last_seen, origin))
            variables[end], variables[status] = until_last_seen(event, seen, variables.get(status))
            return variables
        # A message about the stops should quote them as they were given.
        stop = self.times(layout.follow_up)
        shift = origin if origin is not None and layout.shifts(self.frame, layout.follow_up) else 0
        variables[end] = self._outcome(layout.follow_up, stop, "a response") - shift
        if layout.has_intervals:
            offered = self.frame[status].astype("category").cat.categories.map(str)
            rows, changes = first_event(by_subject, stop, codes, offered, status)
            if not changes:
                variables[LAST_STOP] = variables[end]
            event = by_subject.one_each(
                status, codes, "a status", "These are all at its first event.", rows
            )
            variables[end] = np.where(
                known(event), by_subject.least(stop, rows) - shift, variables[end]
            )
            variables[status] = np.where(known(event), event, variables[status])
        return variables


def on_clock(column: pd.Series, ids: Array, clock: Clock) -> Array:
    """A column of numbers, dates or durations, as numbers in the clock's unit."""
    times = columns.as_times(column)
    return clock.numbers(times) if times.dtype.kind in "Mm" else columns.as_numbers(times, ids)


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
    by_subject: RowsBySubject, stop: Array, status: Array, codes: Iterable[str], name: str
) -> tuple[Array, bool]:
    """Among start and stop rows, those of each subject's first event; and whether a status changes.

    `codes` are those of the whole table. If they leave open what is censored, no row is an event.
    """
    rows = np.flatnonzero(known(status) & known(stop))
    owner, status = by_subject.owner[rows], status[rows]
    changes = owner[1:][(owner[1:] == owner[:-1]) & (status[1:] != status[:-1])]
    censored: list[Any] = [] if names_censoring(name) else list(filter(usually_censored, codes))
    if censored:
        censored = censored if status.dtype == object else list(map(float, censored))
        events = rows[~np.isin(status, censored)]
        first_stop = by_subject.least(stop, events)[by_subject.owner[events]]
        return events[stop[events] == first_stop], len(changes) > 0
    goes_on = np.isin(owner, changes) & (stop[rows] < by_subject.greatest(stop, rows)[owner])
    if len(found := np.unique(status[goes_on])) > 1:
        raise InputError(
            f"A subject's rows go on after each of {listing(found)} in {name!r}. The first event "
            "counts, but it is not clear which code means none. Recode that one as 0, in a column "
            "named for the event."
        )
    return rows[:0], True


def with_final_follow_up(arrays: dict[str, Any], roles: Roles) -> dict[str, Any]:
    """Choose the end of follow-up for start and stop rows, once all pieces are known.

    If no subject's status ever changes, it describes the subject and not the row. Follow-up then
    runs to the last row, and not to the first that shows an event.
    """
    if LAST_STOP in arrays:
        arrays[roles.responses[0]] = arrays.pop(LAST_STOP)
    return arrays
