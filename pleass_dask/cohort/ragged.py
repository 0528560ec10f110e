"""From a table of visits to a cohort's flat arrays."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pleass_dask.cohort import columns, schema
from pleass_dask.cohort.clock import FIRST_VISIT, Clock, since_first
from pleass_dask.errors import InputError, listing, require_choice
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.graphs import Block

IS_VISIT = "\0is visit"
"""An optional column, False on rows that only carry a subject's own variables."""


@dataclass(frozen=True)
class Layout:
    """How a table's columns become a cohort."""

    roles: schema.Roles
    response_from: str = "constant"
    time_origin: Any = None
    time_unit: str | None = None

    def __post_init__(self) -> None:
        roles = self.roles
        require_choice("response_from", self.response_from, ["constant", "last"])
        if not roles.values:
            raise InputError("Name at least one column as the value.")
        if odd := [name for name in self.columns if not isinstance(name, str)]:
            raise InputError(f"Column names must be text, not {listing(odd)}.")
        own = [*roles.values, *self.stored_roles.responses, *roles.covariates]
        if taken := [name for name in own if name in schema.RESERVED]:
            raise InputError(f"A cohort uses the name {taken[0]!r} itself. Rename that column.")
        named = [roles.subject, roles.time, *own]
        if twice := [name for name in named if named.count(name) > 1]:
            raise InputError(
                f"The column {twice[0]!r} is given two roles. To predict a measurement's last "
                "value, pass response_from='last' (--response-from last)."
            )

    @property
    def columns(self) -> list[str]:
        """The columns to read."""
        roles = self.roles
        return list(dict.fromkeys([roles.subject, roles.time, *roles.values, *roles.per_subject]))

    @property
    def stored_roles(self) -> schema.Roles:
        """The roles in the cohort, where a measurement's last value needs a name of its own."""
        own = self.roles.values if self.response_from == "last" else ()
        names = tuple(f"{name}_last" if name in own else name for name in self.roles.responses)
        return replace(self.roles, responses=names)

    def clock(self, frame: pd.DataFrame) -> Clock:
        """The clock for this table's times."""
        kind = columns.as_times(frame[self.roles.time]).dtype.kind
        return Clock.choose(kind, self.time_origin, self.time_unit)


def to_ragged(frame: pd.DataFrame, layout: Layout, clock: Clock) -> Block:
    """Sort a table that holds whole subjects by id and time, and split it by dimension."""
    roles = layout.roles
    ids = columns.as_ids(frame[roles.subject])
    times = columns.as_times(frame[roles.time])
    time = clock.numbers(times) if times.dtype.kind in "Mm" else columns.as_numbers(times, ids)
    values = {name: columns.as_numbers(frame[name], ids) for name in roles.values}
    owner, subjects = pd.factorize(ids, sort=True)
    order = _order(owner, time, list(values.values()))
    owner, time = owner[order], time[order]
    values = {name: column[order] for name, column in values.items()}
    is_visit = (
        frame[IS_VISIT].to_numpy(bool)[order] if IS_VISIT in frame else np.ones(len(ids), bool)
    )

    own = {}
    for name, stored in zip(roles.responses, layout.stored_roles.responses, strict=True):
        column = columns.as_response(frame[name], ids)[order]
        rows = np.flatnonzero(_known(column))
        advice = "Pass response_from='last' (--response-from last) to use each subject's latest."
        if layout.response_from == "last":
            rows, advice = _latest(rows, owner, time), "These are all at its latest time."
        own[stored] = _one_each(column, rows, owner, subjects, name, "a response", advice)
        if name in values:  # Left in the curve, the response would predict itself.
            values[name][rows] = np.nan
            is_visit[rows] = np.any([~np.isnan(v[rows]) for v in values.values()], axis=0)
    for name in roles.covariates:
        column = columns.as_covariate(frame[name], ids)[order]
        rows, advice = np.flatnonzero(_known(column)), "Keep its baseline value only."
        own[name] = _one_each(column, rows, owner, subjects, name, "a covariate", advice)

    rowsize = np.bincount(owner[is_visit], minlength=len(subjects))
    schema.check_row_sizes(rowsize)
    time = since_first(time[is_visit], rowsize) if clock.origin == FIRST_VISIT else time[is_visit]
    visits = {name: column[is_visit] for name, column in values.items()}
    return {"subject": subjects, "rowsize": rowsize, "time": time, **visits, **own}


def _order(owner: Array, time: Array, values: list[Array]) -> Array:
    """By subject, then time. The values break ties, so that row order never matters."""

    def strictly_sorted(owner: Array, time: Array) -> bool:
        step = np.diff(owner)
        return bool(((step > 0) | ((step == 0) & (time[1:] > time[:-1]))).all())

    if strictly_sorted(owner, time):
        return np.arange(len(owner))
    order = np.lexsort([time, owner])
    return (
        order if strictly_sorted(owner[order], time[order]) else np.lexsort([*values, time, owner])
    )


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
    result[owner[rows]] = column[rows]
    differs = np.flatnonzero(result[owner[rows]] != column[rows])
    if len(differs):
        culprit = owner[rows[differs[0]]]
        found = pd.unique(column[rows[owner[rows] == culprit]])
        raise InputError(
            f"{name!r} differs within subject {listing([subjects[culprit]])} "
            f"({listing(found, 4)}), but {role} is one value per subject. {advice}"
        )
    return result
