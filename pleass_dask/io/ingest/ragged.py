"""Reduce the rows of a sorted table to one value for each subject.

From a table of visits to a cohort's flat arrays.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pleass_dask import limits
from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import FIRST_VISIT, Clock, first_measured
from pleass_dask.errors import InputError, listing
from pleass_dask.io.ingest import columns, event_times
from pleass_dask.io.ingest.column_roles import IS_VISIT, Layout
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.ordering import group_rows, sort_groups
from pleass_dask.runtime.graphs import Block


def known(column: Array) -> Array:
    """Which numbers or labels are not missing."""
    return np.asarray(column != "") if column.dtype == object else ~np.isnan(column)


@dataclass(frozen=True)
class Owners:
    """Whose each row is. The methods take columns in the order of these rows."""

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
        """Each subject's one value among `rows`, which are by default all that are known."""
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


# NumPy sorts so many rows in less time than the kernels take to load, let alone to compile.
_FEW_ROWS = 50_000


def to_ragged(frame: pd.DataFrame, layout: Layout, clock: Clock) -> Block:
    """Sort a table that holds whole subjects by id and time, and split it by dimension."""
    roles = layout.roles
    owner, subjects = _owners(frame[roles.subject])
    ids = subjects[owner]
    is_visit = frame[IS_VISIT].to_numpy(bool) if IS_VISIT in frame else np.ones(len(ids), bool)
    visits = {"time": _times(frame[roles.time], ids, clock)}
    names = {}
    if roles.marker:
        visits[roles.marker], names[schema.MARKER_NAMES] = _markers(frame[roles.marker])
    visits |= {name: columns.as_numbers(frame[name], ids) for name in layout.values}
    if roles.codes_only:
        visits[roles.values[0]] = np.full(len(ids), np.nan)
    if roles.marker:
        _refuse_unnamed(visits[roles.marker], visits[roles.values[0]], ids, roles.marker)
        is_visit = is_visit & (visits[roles.marker] >= 0)
    order, rowsize = _order(owner, len(subjects), list(visits.values()))
    owner, is_visit = np.repeat(np.arange(len(subjects)), rowsize), is_visit[order].copy()
    visits = {name: column[order] for name, column in visits.items()}

    rows = _Rows(frame, layout, clock, ids, order, Owners(subjects, owner), visits["time"])
    own = rows.outcomes() | rows.descriptors()
    for name in set(roles.responses) & set(roles.values):
        # Left in the curve, the response would predict itself.
        last, visits[name] = rows.owners.latest(visits[name], rows.time), visits[name].copy()
        visits[name][last] = np.nan
        is_visit[last] = np.any([~np.isnan(visits[v][last]) for v in roles.values], axis=0)
    origin = None
    if clock.column:
        origin = rows.owners.one_each(clock.column, rows.times(clock.column), "an origin")

    if not is_visit.all():
        owner, visits = owner[is_visit], {name: column[is_visit] for name, column in visits.items()}
        rowsize = np.bincount(owner, minlength=len(subjects))
    schema.check_row_sizes(rowsize)
    if clock.origin == FIRST_VISIT:
        origin = first_measured(visits["time"], rowsize, [visits[name] for name in roles.values])
    if origin is not None:
        if clock.column and (lost := np.isnan(origin) & (rowsize > 0)).any():
            raise InputError(
                f"{clock.column!r} is missing for subject {listing(subjects[lost], 3)}, so its "
                "times count from nothing. Fill it in, or remove that subject's rows."
            )
        visits["time"] = visits["time"] - origin[owner]
    own |= rows.follow_up(origin)
    ordered = {name: own.pop(name) for name in layout.stored_roles.per_subject if name in own}
    return {"subject": subjects, "rowsize": rowsize, **visits, **ordered, **own, **names}


@dataclass(frozen=True)
class _Rows:
    """Reads the variables with one value per subject from a table, whose `order` sorts it."""

    frame: pd.DataFrame
    layout: Layout
    clock: Clock
    ids: Array
    order: Array | slice
    owners: Owners
    time: Array

    def times(self, name: str, origin: Array | None = None) -> Array:
        """A column on the visits' clock, from each subject's `origin`."""
        times: Array = _times(self.frame[name], self.ids, self.clock)[self.order]
        if origin is not None and self.layout.shifts(self.frame, name):
            times = times - origin[self.owners.owner]
        return times

    def outcomes(self) -> Block:
        """The responses that are no time of follow-up."""
        layout, own = self.layout, {}
        for name, stored in zip(layout.roles.responses, layout.stored_roles.responses, strict=True):
            if name != layout.follow_up:
                column = columns.as_outcome(self.frame[name], self.ids)[self.order]
                own[stored] = self._outcome(name, column, "a response")
        return own

    def _outcome(self, name: str, column: Array, role: str) -> Array:
        if self.layout.response_from == "last":
            rows = self.owners.latest(column, self.time)
            return self.owners.one_each(
                name, column, role, "These are all at its latest time.", rows
            )
        advice = "Pass response_from='last' (--response-from last) to use each subject's latest."
        return self.owners.one_each(name, column, role, advice)

    def descriptors(self) -> Block:
        """The covariates, the group and the weight."""
        roles, one_each, own = self.layout.roles, self.owners.one_each, {}
        for name in roles.covariates:
            column = columns.as_covariate(self.frame[name], self.ids)[self.order]
            own[name] = one_each(name, column, "a covariate", "Keep its baseline value only.")
        if group := self.layout.plain_group:
            column = columns.group_values(self.frame[group])[self.order]
            own[group] = one_each(
                group, column, "a group", "Name it in subject= too, to keep those rows apart."
            )
        elif roles.group == roles.subject != "subject":
            own[roles.subject] = self.owners.subjects
        if roles.weight:
            column = columns.as_weights(self.frame[roles.weight], self.ids)[self.order]
            own[roles.weight] = one_each(roles.weight, column, "a weight")
        return own

    def follow_up(self, origin: Array | None) -> Block:
        """When follow-up began, when it ended and how."""
        layout, owners, stored, own = self.layout, self.owners, self.layout.stored_roles, {}

        def first(name: str, role: str) -> Array:
            if layout.response_from == "last":
                return owners.least(self.times(name, origin))
            advice = "Pass response_from='last' (--response-from last) to use the first."
            return owners.one_each(name, self.times(name, origin), role, advice)

        if stored.entry:
            own[stored.entry] = first(stored.entry, "an entry")
        if not (layout.follow_up and stored.status):
            return own
        end, status = stored.responses[0], stored.status
        if layout.roles.status:
            codes = columns.as_outcome(self.frame[status], self.ids, limits.STATUS_CODES)[
                self.order
            ]
            own[status] = self._outcome(status, codes, "a status")
        if layout.last_seen:
            event = first(layout.follow_up, "the time of an event")
            seen = owners.greatest(self.times(layout.last_seen, origin))
            own[end], own[status] = event_times.until_last_seen(event, seen, own.get(status))
            return own
        # A message about the stops should quote them as they were given.
        stop = self.times(layout.follow_up)
        shift = origin if origin is not None and layout.shifts(self.frame, layout.follow_up) else 0
        own[end] = self._outcome(layout.follow_up, stop, "a response") - shift
        if layout.has_intervals:
            offered = self.frame[status].astype("category").cat.categories.map(str)
            rows, changes = event_times.first_event(owners, stop, codes, offered, status)
            if not changes:
                own[event_times.LAST_STOP] = own[end]
            event = owners.one_each(
                status, codes, "a status", "These are all at its first event.", rows
            )
            own[end] = np.where(known(event), owners.least(stop, rows) - shift, own[end])
            own[status] = np.where(known(event), event, own[status])
        return own


def _owners(column: pd.Series) -> tuple[Array, Array]:
    """Each row's place among the distinct ids, and those in order."""
    if column.dtype == np.int64 and len(column):
        ids, least = column.to_numpy(), column.min()
        if (span := int(column.max()) - int(least)) < 4 * len(ids):  # Counting beats hashing.
            seen, offsets = np.zeros(span + 1, bool), ids - least
            seen[offsets] = True
            return (np.cumsum(seen) - 1)[offsets], np.flatnonzero(seen) + least
    codes, uniques = pd.factorize(column)
    ids = columns.as_ids(column if (codes < 0).any() else pd.Series(uniques, name=column.name))
    places, subjects = pd.factorize(ids, sort=True)
    return places[codes], subjects


def _times(column: pd.Series, ids: Array, clock: Clock) -> Array:
    times = columns.as_times(column)
    return clock.numbers(times) if times.dtype.kind in "Mm" else columns.as_numbers(times, ids)


def _markers(column: pd.Series) -> tuple[Array, Array]:
    labels = column.astype("category").cat  # All pieces have the same categories.
    return labels.codes.to_numpy(np.int16), labels.categories.to_numpy(object)


def check_marker_count(count: int, name: str) -> None:
    """Refuse a column that cannot be the names of markers."""
    if count > limits.STORED_MARKERS:
        raise InputError(
            f"{name!r} holds more than the limit of {limits.STORED_MARKERS:,} names. Is the right "
            "column used as the marker? With words='events', each different word is a name too."
        )


def _refuse_unnamed(codes: Array, value: Array, ids: Array, name: str) -> None:
    if (unnamed := (codes < 0) & ~np.isnan(value)).any():
        raise InputError(
            f"{name!r} is missing in {int(unnamed.sum()):,} rows that have a value, first for "
            f"subject {listing(ids[unnamed][:1])}. Fill it in, or remove those rows."
        )


def _order(owner: Array, count: int, keys: list[Array]) -> tuple[Array | slice, Array]:
    """The rows by subject and then time, and each subject's number of them.

    The marker and the values break ties, so row order never matters.
    """
    if len(owner) <= _FEW_ROWS:
        columns = [np.where(np.isnan(key), np.inf, key) for key in np.array(keys[::-1], float)]
        return np.lexsort([*columns, owner]), np.bincount(owner, minlength=count)
    grouped, sizes = group_rows(owner, count)
    order, moved = sort_groups(grouped, sizes, np.array(keys, float))
    return order if moved else slice(None), sizes
