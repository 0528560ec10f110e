"""Take a table from any library, as the Arrow tables that `sorting` works on."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from pleass_dask import limits
from pleass_dask.errors import InputError, listing
from pleass_dask.ingest import columns, scratch, sorting
from pleass_dask.ingest.hints import PREVIEW_ROWS, hint_at_marker
from pleass_dask.ingest.layout import Layout
from pleass_dask.runtime.graphs import inline


def from_frames(visits: Any, subjects: Any, layout: Layout) -> xr.Dataset:
    """A cohort from a table of visits, and perhaps one of subjects."""
    visits, own = _as_frame(visits), []
    if subjects is not None:
        subjects = _as_frame(subjects)
        own = [name for name in layout.per_subject if name in _header(subjects)]
        check_subjects(own, layout)
    tables = [(visits, [name for name in layout.columns if name not in own])]
    tables += [] if subjects is None else [(subjects, [*layout.keys, *own])]
    describe, results = partial(sorting.describe, layout.roles.subject), []
    for table, names in tables:
        columns.require_columns(names, _header(table))
        spare = _text_columns(table, names) if table is visits and layout.may_hide_markers else []
        job = partial(inline, partial(_convert, layout, names, spare))
        if isinstance(table, pa.Table | pd.DataFrame):
            results += scratch.hold_here([job(table)], describe)
        else:
            parts = table[names + spare].to_delayed()
            results += scratch.hold("read", list(map(job, parts)), describe)
    for preview in results[0][1]:
        hint_at_marker(preview, *layout.curve_columns)
    lazy = any(hasattr(table, "map_partitions") for table, _ in tables)
    return sorting.to_cohort([part for held, _ in results for part in held], layout, lazy=lazy)


def check_subjects(found: Any, layout: Layout) -> None:
    """Refuse a table of subjects in which none of the wanted columns was `found`."""
    if layout.per_subject and not found:
        raise InputError(
            f"The table of subjects has none of the columns {listing(layout.per_subject)}."
        )


def _as_frame(table: Any) -> Any:
    """A pandas or Dask table whose named index levels are columns, or else an Arrow table."""
    if isinstance(table, pd.DataFrame) or hasattr(table, "map_partitions"):
        names = getattr(table, "_meta", table).index.names
        if not (levels := [name for name in names if name and name not in table.columns]):
            return table
        return table.reset_index(levels) if isinstance(table, pd.DataFrame) else table.reset_index()
    if hasattr(table, "collect_schema") and hasattr(table, "collect"):  # Polars, lazy.
        table = table.collect()
    if not hasattr(table, "__arrow_c_stream__") or isinstance(table, pd.Series):
        raise InputError(
            f"Expected a pandas, Dask, Polars or Arrow table, not a {type(table).__name__}."
        )
    return pa.table(table)


def _header(table: Any) -> list[str]:
    return list(table.column_names if isinstance(table, pa.Table) else table.columns)


def _text_columns(table: Any, taken: list[str]) -> list[str]:
    if isinstance(table, pa.Table):
        text = ["string" in str(kind) for kind in table.schema.types]
    else:
        text = [kind.kind in "OU" for kind in table.dtypes]
    header = _header(table)
    found = (name for name, is_text in zip(header, text, strict=True) if is_text)
    return [name for name in found if name not in taken and header.count(name) == 1]


def _convert(layout: Layout, names: list[str], spare: list[str], frame: Any) -> Iterator[Any]:
    """Yield the checked columns, and some rows to look for markers in."""
    if isinstance(frame, pa.Table):
        frame = frame.select(names + spare).to_pandas(date_as_object=False, ignore_metadata=True)
    roles, keys = layout.roles, [frame[key] for key in layout.keys]
    ids = columns.joined_ids(keys) if roles.keys else columns.as_ids(keys[0])
    found = {roles.subject: pa.array(ids, pa.string() if ids.dtype == object else None)}
    for name in names:
        if name not in layout.keys or name in roles.per_subject:
            found[name] = _checked(frame[name], ids, layout)
    yield pa.table(found)
    if spare:
        rows = np.linspace(0, len(frame), min(len(frame), PREVIEW_ROWS), endpoint=False)
        # Runs of rows, as the hint looks within subjects.
        runs = np.unique(np.minimum(rows[::100, None].astype(int) + np.arange(100), len(frame) - 1))
        yield frame[[*layout.curve_columns, *spare]].iloc[runs]


def _checked(column: pd.Series, ids: Any, layout: Layout) -> pa.Array:
    roles, name = layout.roles, column.name
    if name in layout.times and (column := columns.as_times(column)).dtype.kind in "Mm":
        unit = pa.timestamp("us") if column.dtype.kind == "M" else pa.duration("us")
        return pa.array(column).cast(unit, safe=False)
    if name in layout.times or name in roles.values:
        return pa.array(columns.as_numbers(column, ids))
    if name != roles.marker:
        most = limits.STATUS_CODES if name == roles.status else 2
        read = (
            columns.as_covariate
            if name in roles.covariates
            else partial(columns.as_response, most=most)
        )
        if (values := read(column, ids)).dtype != object:
            return pa.array(values)
    return columns.as_dictionary(column)
