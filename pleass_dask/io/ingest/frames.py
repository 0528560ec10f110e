"""Read a pandas, Dask, Polars or Arrow table into the Arrow tables that `sorting` takes."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from pleass_dask import limits
from pleass_dask.errors import InputError, listing
from pleass_dask.io.ingest import columns, scratch, sorting, table_checks
from pleass_dask.io.ingest.column_roles import Layout
from pleass_dask.io.ingest.columns import WORDS_ADVICE, marker_names, split_words
from pleass_dask.io.ingest.table_checks import PREVIEW_ROWS, hint_at_marker
from pleass_dask.runtime.graphs import inline


def from_frames(visits: Any, subjects: Any, layout: Layout) -> xr.Dataset:
    """A cohort from a table of visits, and perhaps one of subjects."""
    visits, subject_columns = _as_frame(visits), []
    if subjects is not None:
        subjects = _as_frame(subjects)
        subject_columns = [name for name in layout.per_subject if name in _header(subjects)]
        check_subjects(subject_columns, layout, _header(subjects))
        if absent := [
            name for name in layout.per_subject if name not in subject_columns + _header(visits)
        ]:
            raise InputError(
                f"There is no column {listing(absent)} in the table of subjects, whose columns are "
                f"{listing(_header(subjects), 50)}, nor in the table of visits."
            )
    tables = [(visits, [name for name in layout.columns if name not in subject_columns])]
    if subjects is not None:
        tables.append((subjects, [*layout.keys, *subject_columns]))
    describe, results = partial(table_checks.describe, layout.roles.subject, roles=layout.roles), []
    for table, names in tables:
        columns.require_columns(names, _header(table))
        unused = _text_columns(table, names) if table is visits and layout.may_hide_markers else []
        job = partial(inline, partial(_convert, layout, names, unused))
        if isinstance(table, pa.Table | pd.DataFrame):
            results += scratch.hold_here([job(table)], describe)
        else:
            parts = table[names + unused].to_delayed()
            results += scratch.hold("read", list(map(job, parts)), describe)
    for preview in results[0][1]:
        hint_at_marker(preview, *layout.curve_columns)
    lazy = any(hasattr(table, "map_partitions") for table, _ in tables)
    return sorting.to_cohort([part for held, _ in results for part in held], layout, lazy=lazy)


def check_subjects(found: Any, layout: Layout, header: Any) -> None:
    """Refuse a table of subjects in which none of the wanted columns was `found`."""
    if layout.per_subject and not found:
        raise InputError(
            f"The table of subjects has none of the columns {listing(layout.per_subject)}. "
            f"Its columns are {listing(header, 50)}."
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


def _convertible(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Older Arrow cannot give pandas the categories of Polars: unsigned codes into string views."""
    if not (pa.types.is_dictionary(column.type) and "string" in str(column.type.value_type)):
        return column
    chunks = [
        pa.DictionaryArray.from_arrays(c.indices.cast(pa.int32()), c.dictionary.cast(pa.string()))
        for c in column.chunks
    ]
    return pa.chunked_array(chunks, pa.dictionary(pa.int32(), pa.string()))


def _convert(layout: Layout, names: list[str], unused: list[str], frame: Any) -> Iterator[Any]:
    """Yield the checked columns `names` as a table, then a preview for `hint_at_marker`.

    The preview has the `unused` columns of text, and is left out if there are none.
    """
    if isinstance(frame, pa.Table):
        frame = pa.table({name: _convertible(frame[name]) for name in names + unused})
        frame = frame.to_pandas(date_as_object=False, ignore_metadata=True)
    roles, keys = layout.roles, [frame[key] for key in layout.keys]
    ids = columns.joined_ids(keys) if roles.keys else columns.as_ids(keys[0])
    found = {roles.subject: pa.array(ids, pa.string() if ids.dtype == object else None)}
    cells, words = {name: frame[name] for name in names}, None
    if roles.words and (value := roles.values[0]) in cells and cells[value].dtype.kind in "OU":
        cells[value], text = split_words(cells[value])
        words = columns.as_dictionary(text)
    if parts := [columns.as_dictionary(cells.pop(n)) for n in layout.markers if n in cells]:
        found[str(roles.marker)] = marker_names(parts, words)
    for name, column in cells.items():
        if name in layout.converted[1:]:
            found[name] = _checked(column, ids, layout)
    yield pa.table(found)
    if unused:
        rows = np.linspace(0, len(frame), min(len(frame), PREVIEW_ROWS), endpoint=False)
        # Runs of rows, as the hint looks within subjects.
        runs = np.unique(np.minimum(rows[::100, None].astype(int) + np.arange(100), len(frame) - 1))
        yield frame[[*layout.curve_columns, *unused]].iloc[runs]


def _checked(column: pd.Series, ids: Any, layout: Layout) -> pa.Array:
    """A column converted to the Arrow type for its role."""
    roles, name = layout.roles, column.name
    if name in layout.times and (column := columns.as_times(column)).dtype.kind in "Mm":
        zone = "UTC" if isinstance(column.dtype, pd.DatetimeTZDtype) else None
        unit = pa.timestamp("us", zone) if column.dtype.kind == "M" else pa.duration("us")
        return pa.array(column).cast(unit, safe=False)
    if name in (*layout.times, *roles.values, roles.weight):
        advice = WORDS_ADVICE if roles.marker and not roles.words and name in roles.values else ""
        return pa.array(columns.as_numbers(column, ids, advice))
    if name == layout.plain_group:
        return columns.as_groups(column)
    if name in roles.responses:
        columns.refuse_dated_response(column)
    if name in roles.covariates:
        values = columns.as_covariate(column, ids)
    else:
        values = columns.as_response(
            column, ids, limits.STATUS_CODES if name == roles.status else 2
        )
    if name == roles.status and layout.has_intervals:
        return columns.as_dictionary(pd.Series(values))  # So that each piece knows all codes.
    return columns.as_dictionary(column) if values.dtype == object else pa.array(values)
