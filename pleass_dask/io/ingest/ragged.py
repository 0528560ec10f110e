"""Turn a table of whole subjects into the flat arrays of a ragged cohort.

The visits are sorted by subject and time and laid end to end. `rowsize` counts each subject's.
"""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import FIRST_VISIT, Clock, first_measured
from pleass_dask.errors import InputError, listing
from pleass_dask.io.ingest import columns, linkage
from pleass_dask.io.ingest.column_roles import IS_VISIT, Layout
from pleass_dask.io.ingest.subject_variables import TALLIES, RowsBySubject, SubjectVariables
from pleass_dask.io.ingest.table_times import TableTimes
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.ordering import group_rows, sort_groups
from pleass_dask.runtime.graphs import Block

# NumPy sorts so many rows in less time than the kernels take to load, let alone to compile.
_FEW_ROWS = 50_000


def to_ragged(frame: pd.DataFrame, layout: Layout, clock: Clock) -> Block:
    """Sort a table that holds whole subjects by id and time, and split it by dimension.

    The column of markers holds their codes, with -1 for none.
    """
    roles = layout.roles
    owner, subjects = _factorize_ids(frame[roles.subject])
    ids = subjects[owner]
    is_visit = frame[IS_VISIT].to_numpy(bool) if IS_VISIT in frame else np.ones(len(ids), bool)
    times = TableTimes(frame, layout, clock, ids)
    visits = {"time": times.read(roles.time)}
    if roles.marker:
        visits[roles.marker] = frame[roles.marker].to_numpy()
    visits |= {name: columns.as_numbers(frame[name], ids) for name in layout.values}
    if roles.codes_only:
        visits[roles.values[0]] = np.full(len(ids), np.nan)
    if roles.marker:
        _refuse_unnamed(visits[roles.marker], visits[roles.values[0]], ids, roles.marker)
        is_visit = is_visit & (visits[roles.marker] >= 0)
    if roles.known_at:
        visits[roles.known_at] = times.known_at(visits["time"])
    if roles.birth:
        birth = RowsBySubject(subjects, owner, times.shown).least(times.read(roles.birth))
        if layout.static_at_birth:  # Such a row would start the subject's windows at its birth.
            is_static = (visits["time"] == birth[owner]) & np.isnan(visits[roles.values[0]])
            visits["time"] = np.where(is_static, np.nan, visits["time"])
    order, rowsize = _order(owner, len(subjects), list(visits.values()))
    tallies = Counter[Any]()
    if linkage.TABLE in frame:
        tallies += linkage.count_links(frame[linkage.TABLE].to_numpy(), owner, rowsize, subjects)
    owner, is_visit = np.repeat(np.arange(len(subjects)), rowsize), is_visit[order].copy()
    visits = {name: column[order] for name, column in visits.items()}

    rows = SubjectVariables(
        frame,
        layout,
        times,
        ids,
        order,
        RowsBySubject(subjects, owner, times.shown),
        visits["time"],
    )
    variables = rows.outcomes() | rows.covariates()
    for name in set(roles.responses) & set(roles.values):
        # Left in the curve, the response would predict itself.
        last, visits[name] = rows.by_subject.latest(visits[name], rows.time), visits[name].copy()
        visits[name][last] = np.nan
        is_visit[last] = np.any([~np.isnan(visits[v][last]) for v in roles.values], axis=0)
    origin = None
    if clock.column:
        origin = rows.by_subject.one_each(
            clock.column, times.read(clock.column)[order], "an origin"
        )
        variables[schema.ORIGIN] = times.on_clock(clock.column, origin, None)

    if not is_visit.all():
        owner, visits = owner[is_visit], {name: column[is_visit] for name, column in visits.items()}
        rowsize = np.bincount(owner, minlength=len(subjects))
    schema.check_row_sizes(rowsize)
    if clock.origin == FIRST_VISIT:
        origin = first_measured(visits["time"], rowsize, [visits[name] for name in roles.values])
    elif origin is not None and (lost := np.isnan(origin) & (rowsize > 0)).any():
        raise InputError(
            f"{clock.column!r} is missing for subject {listing(subjects[lost], 3)}, so its times "
            "count from nothing. Fill it in, or remove that subject's rows."
        )
    if roles.birth:
        variables[schema.AGE] = rows.age(birth, origin)
        variables[roles.birth] = times.on_clock(roles.birth, birth, origin)
    by_row = None if origin is None else origin[owner]
    visits["time"] = times.on_clock(roles.time, visits["time"], by_row)
    if roles.known_at:
        visits[roles.known_at] = times.on_clock(roles.known_at, visits[roles.known_at], by_row)
    variables |= rows.follow_up(origin, tallies)
    notes: dict[str, Any] = {TALLIES: tallies} if tallies else {}
    ordered = {
        name: variables.pop(name) for name in layout.stored_roles.per_subject if name in variables
    }
    return {"subject": subjects, "rowsize": rowsize, **visits, **ordered, **variables, **notes}


def _factorize_ids(column: pd.Series) -> tuple[Array, Array]:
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
