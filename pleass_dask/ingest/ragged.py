"""From a table of visits to a cohort's flat arrays."""

import numpy as np
import pandas as pd

from pleass_dask import limits
from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import FIRST_VISIT, Clock, first_measured
from pleass_dask.errors import InputError, listing
from pleass_dask.ingest import columns
from pleass_dask.ingest.layout import IS_VISIT, Layout
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.ordering import group_rows, sort_groups
from pleass_dask.runtime.graphs import Block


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
    visits |= {name: columns.as_numbers(frame[name], ids) for name in roles.values}
    if roles.marker:
        _refuse_unnamed(visits[roles.marker], visits[roles.values[0]], ids, roles.marker)
        is_visit = is_visit & (visits[roles.marker] >= 0)
    order, rowsize = _order(owner, len(subjects), list(visits.values()))
    owner, is_visit = np.repeat(np.arange(len(subjects)), rowsize), is_visit[order].copy()
    visits = {name: column[order] for name, column in visits.items()}

    def one_each(name: str, column: Array, rows: Array, role: str, advice: str) -> Array:
        return _one_each(column, rows, owner, subjects, name, role, advice)

    own = {}
    for name, stored in zip(roles.responses, layout.stored_roles.responses, strict=True):
        if name == layout.follow_up:
            column = _times(frame[name], ids, clock)[order]
        else:
            column = columns.as_response(frame[name], ids)[order]
        rows = np.flatnonzero(_known(column))
        advice = "Pass response_from='last' (--response-from last) to use each subject's latest."
        if layout.response_from == "last":
            rows, advice = _latest(rows, owner, visits["time"]), "These are all at its latest time."
        own[stored] = one_each(name, column, rows, "a response", advice)
        if name in roles.values:  # Left in the curve, the response would predict itself.
            visits[name] = visits[name].copy()
            visits[name][rows] = np.nan
            is_visit[rows] = np.any([~np.isnan(visits[v][rows]) for v in roles.values], axis=0)
    if roles.status:
        column = columns.as_response(frame[roles.status], ids, limits.STATUS_CODES)[order]
        rows, advice = (
            np.flatnonzero(_known(column)),
            "Pass response_from='last' to use the latest.",
        )
        rows = _latest(rows, owner, visits["time"]) if layout.response_from == "last" else rows
        own[roles.status] = one_each(roles.status, column, rows, "a status", advice)
    for name in roles.covariates:
        column = columns.as_covariate(frame[name], ids)[order]
        rows, advice = np.flatnonzero(_known(column)), "Keep its baseline value only."
        own[name] = one_each(name, column, rows, "a covariate", advice)
    origin = None
    if clock.column:
        column = _times(frame[clock.column], ids, clock)[order]
        origin = one_each(clock.column, column, np.flatnonzero(_known(column)), "an origin", "")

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
        if layout.follow_up and layout.shifts_follow_up(frame):
            own[layout.follow_up] -= origin
    return {"subject": subjects, "rowsize": rowsize, **visits, **own, **names}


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
            "column used as the marker?"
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
    grouped, sizes = group_rows(owner, count)
    order, moved = sort_groups(grouped, sizes, np.array(keys, float))
    return order if moved else slice(None), sizes


def _known(column: Array) -> Array:
    return np.asarray(column != "") if column.dtype == object else ~np.isnan(column)


def _latest(rows: Array, owner: Array, time: Array) -> Array:
    """Those of `rows` at their subject's latest time. A row with no time comes before any."""
    when = np.nan_to_num(time[rows], nan=-np.inf)
    latest = np.full(owner.max(initial=0) + 1, -np.inf)
    np.maximum.at(latest, owner[rows], when)
    result: Array = rows[when == latest[owner[rows]]]
    return result


def _one_each(
    column: Array, rows: Array, owner: Array, subjects: Array, name: str, role: str, advice: str
) -> Array:
    """Each subject's one value among `rows`."""
    result = np.full(len(subjects), "" if column.dtype == object else np.nan, column.dtype)
    if len(rows) < len(column):
        owner, column = owner[rows], column[rows]
    result[owner] = column
    if (differs := result[owner] != column).any():
        culprit = owner[differs.argmax()]
        found = pd.unique(column[owner == culprit])
        raise InputError(
            f"{name!r} differs within subject {listing([subjects[culprit]])} "
            f"({listing(found, 4)}), but {role} is one value per subject. {advice}"
        )
    return result
