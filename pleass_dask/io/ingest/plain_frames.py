"""Make a cohort from a small, plain pandas table, without the cost of the general reader.

The general reader spends some milliseconds on any table, which is most of the time that it takes
to score one patient. Here, whatever it would convert, warn of or refuse makes a table not plain,
and is left to it. So the two give the same cohort.
"""

import re
import unicodedata
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import (
    DAY,
    DAYS_ONLY,
    FIRST_VISIT,
    WITHOUT_HOURS,
    Clock,
    first_measured,
)
from pleass_dask.io.ingest import columns
from pleass_dask.io.ingest.column_roles import Layout
from pleass_dask.io.ingest.date_checks import Dates
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.graphs import Block
from pleass_dask.text import stored_label

MOST_ROWS = 20_000
# With this many results at midnight, the general reader looks for markers that have no hours.
_MANY_MIDNIGHTS = 10


class _NotPlainError(Exception):
    """The table needs the general reader."""


def _require(condition: Any) -> None:
    if not condition:
        raise _NotPlainError


def from_plain_frames(visits: Any, subjects: Any, layout: Layout) -> xr.Dataset | None:
    """The cohort that `frames.from_frames` gives, or None if the tables are large or not plain.

    Plain tables have one column of ids, whole numbers or text; times as numbers or dates; numeric
    values; and no outcome. Each subject is in both tables, and no id, time or marker is blank.
    """
    try:
        arrays, clock, without_hours = _ragged(visits, subjects, layout)
    except _NotPlainError:
        return None
    # This is what `schema.assemble` makes, but in one step, as each takes xarray some time.
    roles = layout.roles
    attrs: dict[str, Any] = {
        "subject": {"cf_role": "timeseries_id"},
        "rowsize": {"sample_dimension": "obs"},
        "time": clock.attrs() | ({WITHOUT_HOURS: sorted(without_hours)} if without_hours else {}),
    }
    if roles.marker:
        attrs[roles.marker] = {"pleass_markers": arrays.pop(schema.MARKER_NAMES).tolist()}
    arrays[schema.ROW_NUMBER], on_obs = np.arange(len(arrays["subject"])), roles.per_visit
    variables = {
        name: xr.Variable(
            ("obs" if name in on_obs else "subject",), array, attrs.get(name), fastpath=True
        )
        for name, array in arrays.items()
    }
    coords = {name: variables.pop(name) for name in ("subject", schema.ROW_NUMBER)}
    conventions = {"Conventions": "CF-1.11", "featureType": "timeSeries"}
    return xr.Dataset(variables, coords, conventions | roles.attrs())


def _ragged(visits: Any, subjects: Any, layout: Layout) -> tuple[Block, Clock, list[str]]:
    """The cohort's flat arrays, its clock, and the columns whose dates have no time of day."""
    roles = layout.roles
    _require(not (roles.keys or roles.marker_keys or roles.known_at))
    _require(roles.per_subject == roles.covariates and not roles.group)
    _require(layout.time_origin is None or layout.time_origin == FIRST_VISIT or layout.times[1:])
    header = _header(visits)
    in_subjects = set() if subjects is None else _header(subjects) & set(layout.per_subject)
    _require(header >= set(layout.columns) - in_subjects)
    if layout.may_hide_markers:
        _require(all(visits[name].dtype.kind not in "OU" for name in header - {*layout.columns}))

    ids, owner = _distinct(visits[roles.subject])
    if subjects is not None:
        _require(roles.subject in subjects.columns and (in_subjects or not layout.per_subject))
        listed, places = _distinct(subjects[roles.subject])
        _require(len(places) == len(ids) and listed.dtype == ids.dtype)
        _require(np.array_equal(listed, ids))

    def one_each(name: str, column: Array) -> Array:
        rows = places if name in in_subjects else owner
        found = np.empty(len(ids), column.dtype)
        found[rows] = column
        _require(np.array_equal(found[rows], column, equal_nan=column.dtype.kind == "f"))
        return found

    def column_of(name: str) -> pd.Series:
        return (subjects if name in in_subjects else visits)[name]

    times, clock, without_hours = _times({name: column_of(name) for name in layout.times}, layout)
    per_visit, names = {"time": times[roles.time]}, {}
    if roles.marker:
        names[schema.MARKER_NAMES], codes = _distinct(visits[roles.marker])
        _require(all(_is_plain_label(name) for name in names[schema.MARKER_NAMES]))
        _require(_are_spelt_apart(names[schema.MARKER_NAMES]))
        per_visit[roles.marker] = codes.astype(np.int16)
    for name in roles.values:
        per_visit[name] = (
            np.full(len(owner), np.nan) if roles.codes_only else _numbers(visits[name])
        )
    order = np.lexsort([*reversed(per_visit.values()), owner])
    per_visit = {name: column[order] for name, column in per_visit.items()}
    rowsize = np.bincount(owner)

    origins = {}
    if clock.origin == FIRST_VISIT:
        values = [per_visit[name] for name in roles.values]
        per_visit["time"] -= np.repeat(first_measured(per_visit["time"], rowsize, values), rowsize)
    elif clock.column:
        origin = one_each(clock.column, times[clock.column])
        per_visit["time"] -= np.repeat(origin, rowsize)
        origins[schema.ORIGIN] = origin / clock.microseconds if clock.written else origin
    if clock.written:
        per_visit["time"] /= clock.microseconds
    covariates = {name: one_each(name, _covariate(column_of(name))) for name in roles.covariates}
    arrays = {"subject": ids, "rowsize": rowsize, **per_visit, **covariates, **origins, **names}
    return arrays, clock, without_hours


def _header(table: Any) -> set[str]:
    _require(isinstance(table, pd.DataFrame) and 0 < len(table) <= MOST_ROWS)
    header = set(table.columns.tolist())
    _require(len(header) == len(table.columns))
    return header


def _distinct(column: pd.Series) -> tuple[Array, Array]:
    """The distinct whole numbers or texts of a column, in order, and each cell's place in them."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
        return np.unique(column.to_numpy().astype(np.int64), return_inverse=True)
    _require(column.dtype.kind == "O")
    cells = column.array
    codes, distinct = (
        pd.factorize(column.to_numpy()) if column.dtype == object else cells.factorize()
    )
    labels = np.asarray(distinct, object)
    _require(codes.min() >= 0 and all(type(label) is str and label for label in labels))
    _require(all(label == label.strip(columns.PADDING) for label in labels))
    order = np.argsort(labels)
    return labels[order], np.argsort(order)[codes]


def _is_plain_label(label: Any) -> bool:
    """Whether a label is text that a cohort keeps as it is."""
    if not isinstance(label, str):
        return False
    return (label.isascii() and not label.endswith("0")) or stored_label(label) == label


def _are_spelt_apart(names: Array) -> bool:
    """Whether no two names are so alike that the general reader could warn of them."""
    text = unicodedata.normalize("NFKC", "\0".join(names)).casefold()
    return len(set(re.sub(r"[\s_.\ufeff\u200b]", "", text).split("\0"))) == len(names)


def _numbers(column: pd.Series) -> Array:
    _require(isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf")
    numbers: Array = column.to_numpy().astype(float)
    _require(not np.isinf(numbers).any())
    return numbers


def _covariate(column: pd.Series) -> Array:
    if column.dtype.kind != "O":
        return _numbers(column)
    labels, codes = _distinct(column)
    # The general reader judges text that could be a number or a truth value.
    _require(all(label[0].isalpha() and _is_plain_label(label) for label in labels))
    _require(not any(label.lower() in ("true", "false") for label in labels))
    return np.asarray(labels[codes])


def _times(found: dict[str, pd.Series], layout: Layout) -> tuple[Block, Clock, list[str]]:
    """Columns of times, with dates in microseconds; their clock; and those with dates alone."""
    if all(column.dtype.kind != "M" for column in found.values()):
        times = {name: _numbers(column) for name, column in found.items()}
        _require(not any(np.isnan(time).any() for time in times.values()))
        return times, layout.clock(dict.fromkeys(found, "f")), []
    times, dates = {}, {}
    for name, column in found.items():
        _require(column.dtype.kind == "M" and not column.hasnans)
        zone = "UTC" if isinstance(column.dtype, pd.DatetimeTZDtype) else None
        stamps = pa.array(columns.as_times(column)).cast(pa.timestamp("us", zone), safe=False)
        _require(not isinstance(column.dtype, pd.ArrowDtype))
        dates[name] = Dates.of(pa.chunked_array([stamps]))
        _require(not (dates[name].suspects or dates[name].has_microseconds))
        times[name] = stamps.to_numpy().astype(np.int64).astype(float)
    _require(len({summary.zoned for summary in dates.values()}) == 1)
    written = dates[layout.roles.time].written
    if written != DAYS_ONLY:
        _require(np.count_nonzero(times[layout.roles.time] % DAY == 0) < _MANY_MIDNIGHTS)
    clock = replace(layout.clock(dict.fromkeys(found, "M")), written=written)
    return times, clock, [name for name, summary in dates.items() if summary.written == DAYS_ONLY]
