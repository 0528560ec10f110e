"""Reduce the rows of a sorted table to one value for each subject.

These values are the responses, covariates, group and weight, and follow-up. Follow-up may be
recorded as a time and a status, as an event date and a date of last contact, or as start and stop
rows. Each form becomes one time and one status.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pleass_dask import limits
from pleass_dask.cohort.clock import DAY, DAYS_IN, DAYS_ONLY, Clock
from pleass_dask.cohort.label_conventions import names_censoring, usually_censored
from pleass_dask.cohort.schema import Roles
from pleass_dask.errors import InputError, listing
from pleass_dask.io.ingest import columns
from pleass_dask.io.ingest.column_roles import Layout
from pleass_dask.io.ingest.table_times import TableTimes
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.graphs import Block

LAST_STOP = "\0last stop"
"""The key of each subject's last stop time, in a piece where no subject's status changes."""
TALLIES = "\0tallies"
"""The key of a piece's counts of doubtful things, which add over the pieces."""
# An event is late if it follows the last contact by more than this share of the time observed. A
# warning needs that share of the events to be late, and at least this many.
_LATE_SHARE, _FEWEST_LATE = 0.1, 5


def known(column: Array) -> Array:
    """Which numbers or labels are not missing."""
    return np.asarray(column != "") if column.dtype == object else ~np.isnan(column)


@dataclass(frozen=True)
class RowsBySubject:
    """A grouping of rows by subject. Its methods reduce columns that are in the same row order."""

    subjects: Array
    owner: Array
    """Each row's place in `subjects`."""
    shown: Callable[[str, Array], Array]
    """Gives some values of the named column as a message should quote them."""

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
            found = self.shown(name, pd.unique(column[owner == culprit]))
            raise InputError(
                f"{name!r} differs within subject {listing([self.subjects[culprit]])} "
                f"({listing(found, 4)}), but {role} is one value per subject. {advice}"
            )
        return result


@dataclass(frozen=True)
class SubjectVariables:
    """Reads the variables that have one value per subject from a table.

    `frame` and `ids` are in the table's order. `order` sorts them, and `by_subject` and `time` are
    already sorted. Times are as `TableTimes.read` gives them, until `follow_up` returns them.
    """

    frame: pd.DataFrame
    layout: Layout
    times: TableTimes
    ids: Array
    order: Array | slice
    by_subject: RowsBySubject
    time: Array

    def _read(self, name: str) -> Array:
        times: Array = self.times.read(name)[self.order]
        return times

    def _within_day(self, name: str, end: Array, contact: Array | None = None) -> Array:
        """Move ends that have a date alone past what the table shows of that day.

        At midnight, such an end would come before the day's results, and the windows that hold them
        would be lost. It moves to a later `contact` of that day, which is how a stay that ends in a
        death is recorded. Failing that, it is halfway from the day's last result to the day's end.
        """
        if not self.times.is_dated(name) or (
            self.times.clock.written == DAYS_ONLY and contact is None
        ):
            return end
        day_ends = np.where(self.times.at_midnight(end), end + DAY, np.nan)
        rows = np.flatnonzero(self.time > end[self.by_subject.owner])
        same_day = rows[self.time[rows] < day_ends[self.by_subject.owner[rows]]]
        latest = self.by_subject.greatest(self.time, same_day)
        moved = np.where(latest > end, np.ceil((latest + day_ends) / 2), end)
        if contact is None:
            return moved
        return np.where((contact > np.fmax(latest, end)) & (contact < day_ends), contact, moved)

    def outcomes(self) -> Block:
        """The responses that are no time of follow-up."""
        layout, variables = self.layout, {}
        for name, stored in zip(layout.roles.responses, layout.stored_roles.responses, strict=True):
            if name != layout.follow_up:
                columns.refuse_dated_response(self.frame[name])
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

    def age(self, birth: Array, origin: Array | None) -> Array:
        """The age in years at each subject's origin, or else its entry, or else its first row."""
        entry = self.layout.roles.entry
        when = self.by_subject.least(self.time)
        for preferred in (self._first(entry, "an entry") if entry else None, origin):
            if preferred is not None:
                when = np.where(np.isnan(preferred), when, preferred)
        return np.asarray((when - birth) / (DAY * DAYS_IN["years"]))

    def _first(self, name: str, role: str) -> Array:
        if self.layout.response_from == "last":
            return self.by_subject.least(self._read(name))
        advice = (
            "If each row covers a period, pass response_from='last' (--response-from last): "
            "follow-up then runs from the earliest entry to the last row's outcome."
        )
        return self.by_subject.one_each(name, self._read(name), role, advice)

    def follow_up(self, origin: Array | None, tallies: Counter[Any]) -> Block:
        """When follow-up began, when it ended and how. Events are counted in `tallies`."""
        layout, by_subject, stored = self.layout, self.by_subject, self.layout.stored_roles
        variables = {}
        self._count_serial_dates(origin, tallies)
        if stored.entry:
            entry = self._first(stored.entry, "an entry")
            variables[stored.entry] = self.times.on_clock(stored.entry, entry, origin)
        if not ((name := layout.follow_up) and stored.status):
            return variables
        end, status = stored.responses[0], stored.status
        if layout.roles.status:
            codes = columns.as_outcome(self.frame[status], self.ids, limits.STATUS_CODES)
            codes = codes[self.order]
            variables[status] = self._outcome(status, codes, "a status")
        if layout.last_seen:
            event, seen = self._event_and_contact(name, origin, tallies)
            variables[end], variables[status] = until_last_seen(
                event, seen, variables.get(status), is_cutoff=layout.cutoff is not None
            )
            return variables

        def final(stops: Array) -> Array:
            return self.times.on_clock(name, self._within_day(name, stops), origin)

        stop = self._read(name)
        variables[end] = final(self._outcome(name, stop, "a response"))
        if layout.has_intervals:
            offered = self.frame[status].astype("category").cat.categories.map(str)
            rows, changes = first_event(by_subject, stop, codes, offered, status)
            if not changes:
                variables[LAST_STOP] = variables[end]
            event = by_subject.one_each(
                status, codes, "a status", "These are all at its first event.", rows
            )
            first_stop = final(by_subject.least(stop, rows))
            variables[end] = np.where(known(event), first_stop, variables[end])
            variables[status] = np.where(known(event), event, variables[status])
        return variables

    def _count_serial_dates(self, origin: Array | None, tallies: Counter[Any]) -> None:
        """Count the numbers of follow-up, and those that look like a spreadsheet's dates.

        Such a number is nearer to the subject's last result as a serial date than as a length.
        """
        layout, times = self.layout, self.times
        for name in {*layout.follow_up_times, layout.last_seen} - {None}:
            if not (times.is_number(name) and times.is_dated(layout.roles.time)):
                continue
            is_cutoff = name not in layout.follow_up_times
            number = times.cutoff() if is_cutoff else self.by_subject.greatest(self._read(name))
            last_result = self.by_subject.greatest(self.time)
            as_length = number * times.clock.microseconds + (0 if origin is None else origin)
            is_serial = abs(times.from_serial(number) - last_result) < abs(as_length - last_result)
            tallies["numbers", name] += int(known(as_length - last_result).sum())
            tallies["serial dates", name] += int(is_serial.sum())

    def _event_and_contact(
        self, name: str, origin: Array | None, tallies: Counter[Any]
    ) -> tuple[Array, Array]:
        """Each subject's time of the event in the column `name`, and of its last contact."""
        event, column = self._first(name, "the time of an event"), self.layout.last_seen_column
        if column is None:
            event, cutoff = self._within_day(name, event), np.full(len(event), self.times.cutoff())
            if self.times.cutoff_is_whole_day(name):
                cutoff += DAY
                event = np.where(event >= cutoff, np.inf, event)  # That midnight is the next day's.
            cutoff = self.times.on_clock(self.layout.last_seen, cutoff, origin)
            return self.times.on_clock(name, event, origin), cutoff
        if self.layout.within_periods:
            event, seen = self._within_periods(event, self._read(column))
        else:
            seen = self.by_subject.greatest(self._read(column))
        event = self._within_day(name, event, seen if self.times.is_dated(column) else None)
        event = self.times.on_clock(name, event, origin)
        seen = self.times.on_clock(column, self._within_day(column, seen), origin)
        observed = seen - self.times.on_clock(
            self.layout.roles.time, self.by_subject.least(self.time), origin
        )
        is_late = event - seen > _LATE_SHARE * np.fmax(observed, 0)
        tallies.update(events=int(known(event).sum()), late=int(is_late.sum()))
        return event, seen

    def _within_periods(self, event: Array, stop: Array) -> tuple[Array, Array]:
        """The events that lie within a period of observation, and the end of observation.

        That is the end of the last period to begin by the event, or failing that of the last of
        all. A period includes its last day. One with no end runs to the subject's last row.
        """
        by_subject, entry = self.by_subject, self.layout.roles.entry
        start = self._read(entry) if entry else np.full(len(stop), np.nan)
        when, is_open = event[by_subject.owner], known(start) & ~known(stop)
        has_begun = (known(start) | known(stop)) & ~(start > when)
        is_last_day = self.times.at_midnight(stop) & (when < stop + DAY)
        is_within = has_begun & (is_open | (when <= stop) | is_last_day)
        last_row = by_subject.greatest(self.time)[by_subject.owner]
        stop = np.where(is_open, np.fmax(start, last_row), stop)
        seen = by_subject.greatest(stop, has_begun)
        seen = np.where(known(seen), seen, by_subject.greatest(stop))
        return by_subject.greatest(when, is_within), seen


def refuse_serial_dates(tallies: Counter[Any], layout: Layout, clock: Clock) -> None:
    """Refuse lengths of follow-up of which most look like a spreadsheet's serial dates."""
    for name in (*layout.follow_up_times, layout.last_seen):
        if 2 * tallies["serial dates", name] > tallies["numbers", name]:
            raise InputError(
                f"{name!r} holds numbers that fit the results as a spreadsheet's serial dates, and "
                f"not as {clock.describe()}. Format them as dates. If they are lengths of time, "
                "write them as durations, such as '30 days'."
            )


def follow_up_warnings(tallies: Counter[Any], layout: Layout, clock: Clock) -> list[str]:
    """What to say of events long after the last contact, and of `known_at` without hours."""
    messages, late, events = [], tallies["late"], tallies["events"]
    # Where the visits are the contacts, an event always follows the last one.
    if late >= max(_FEWEST_LATE, _LATE_SHARE * events) and layout.last_seen != layout.roles.time:
        messages.append(
            f"{late:,} of the {events:,} events in {layout.follow_up!r} come well after the last "
            f"contact, {layout.last_seen!r}. They count, while subjects without an event are "
            "censored at their last contact, so risks will be too high. If events are recorded for "
            "everyone up to some date, pass that date as last_seen= (--last-seen). If not, blank "
            "the events after the last contact."
        )
    if layout.roles.known_at in layout.without_hours and clock.written != DAYS_ONLY:
        messages.append(
            f"{layout.roles.known_at!r} has dates with no time of day, and the results have times. "
            "So each result counts as known at the end of that day."
        )
    return messages


def until_last_seen(
    event: Array, last_seen: Array, status: Array | None, is_cutoff: bool = False
) -> tuple[Array, Array]:
    """The end of follow-up and its status. Both are missing for a subject with neither time.

    A given status stands. Where it is blank and there is no event, the subject is censored. If
    `last_seen` is one cutoff for everyone, so is a subject whose event comes after it.
    """
    too_late = (event > last_seen) & is_cutoff
    happened = known(event) & ~too_late
    end = np.where(happened, event, last_seen)
    if status is None:
        return end, np.where(np.isnan(end), np.nan, happened)
    status = status.copy()
    censored = too_late | (~known(status) & ~happened & known(end))
    status[censored] = "censored" if status.dtype == object else 0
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
