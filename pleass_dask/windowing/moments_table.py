"""Read a user's table of landmark times, from a frame or from files, on the workers."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa
import xarray as xr

from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import Clock
from pleass_dask.cohort.storage.places import Options
from pleass_dask.errors import InputError, listing, redacted
from pleass_dask.io.ingest import columns, date_checks, scratch
from pleass_dask.io.ingest.column_roles import Layout
from pleass_dask.io.ingest.frames import _as_frame, _header
from pleass_dask.io.ingest.table_checks import check_offsets, describe
from pleass_dask.io.tables.cell_conventions import Reading
from pleass_dask.io.tables.dialect import Dialect
from pleass_dask.io.tables.files import find_files
from pleass_dask.io.tables.header import Wanted
from pleass_dask.io.tables.parallel_reading import Tables
from pleass_dask.runtime.graphs import inline
from pleass_dask.text import printable
from pleass_dask.windowing.durations import check_moments_placeable, is_time
from pleass_dask.windowing.landmark_times import MOMENT, NAMED_RULES, NOW, Given, Table
from pleass_dask.windowing.routing import TableLayout, route

TIME_COLUMNS = (MOMENT, "prediction_time")


def _is_path(at: Any) -> bool:
    return isinstance(at, os.PathLike) or (
        isinstance(at, str) and at not in (*NAMED_RULES, NOW) and not is_time(at)
    )


def _are_files(at: Any) -> bool:
    return _is_path(at) or (isinstance(at, list | tuple) and bool(at) and all(map(_is_path, at)))


def is_table(at: Any) -> bool:
    """Whether `at` is a frame or names files, rather than being times."""
    is_frame = any(hasattr(type(at), name) for name in ("columns", "collect_schema"))
    return is_frame or isinstance(at, pa.RecordBatchReader) or _are_files(at)


@dataclass(frozen=True)
class MomentsTable:
    """A user's table. Calling it reads it, and routes its rows to a cohort's partitions."""

    source: Any
    names: tuple[str, ...] = ()
    """The columns to take, beside the ids and the moments. Those it lacks must be the cohort's."""
    categorical: tuple[str, ...] = ()
    dialect: Dialect = field(default_factory=Dialect)
    storage_options: Options = None

    def __call__(self, cohort: xr.Dataset) -> Table:
        roles = schema.Roles.of(cohort)
        keys = roles.keys or (roles.subject,)
        wanted = tuple(name for name in self.names if name not in (*keys, *TIME_COLUMNS))
        read = self._read_files if _are_files(self.source) else self._read_frame
        held, present = read(keys, wanted)
        try:
            return self._routed(cohort, held, present, wanted)
        except InputError as error:
            if not _are_files(self.source):
                raise
            raise InputError(f"{self._file_names}: {error}") from None

    @property
    def _file_names(self) -> str:
        paths = [self.source] if _is_path(self.source) else self.source
        more = f" and {len(paths) - 3:,} more" if paths[3:] else ""
        return redacted(", ".join(printable(os.fspath(path)) for path in paths[:3])) + more

    def _routed(
        self,
        cohort: xr.Dataset,
        held: list[scratch.Held],
        present: set[str],
        wanted: tuple[str, ...],
    ) -> Table:
        roles, clock = schema.Roles.of(cohort), Clock.of(cohort["time"].attrs)
        times = [name for name in TIME_COLUMNS if name in present]
        if not times:
            raise InputError("The table of moments has no column 'moment' or 'prediction_time'.")
        if absent := [n for n in wanted if n not in present and n not in cohort.variables]:
            raise InputError(f"Neither the table of moments nor the cohort has {listing(absent)}.")
        taken_columns = [name for name in wanted if name in present]
        follow_up = (*roles.responses[:1], roles.status) if roles.status else ()
        if clashes := [
            n for n in taken_columns if n in (*schema.RESERVED, *roles.per_visit, *follow_up)
        ]:
            raise InputError(
                f"The table of moments has a column {clashes[0]!r}, which the cohort uses for its "
                "results or its follow-up. Rename that column."
            )
        for kind in _types(held, times[0]):
            if pa.types.is_temporal(kind):
                dated = pa.types.is_timestamp(kind)
                check_moments_placeable(f"The column {times[0]!r}", "M" if dated else "m", clock)
        types = {name: _common_type(held, name) for name in taken_columns}
        place = self._file_names if _are_files(self.source) else "the table of moments"
        given = Given(f"The column {times[0]!r} of {place}")
        if dates := date_checks.by_column(part.facts.dates for part in held).get(times[0]):
            check_offsets({times[0]: dates})
            clock.check_offsets(f"The column {times[0]!r} of the table of moments", dates.written)
            date_checks.refuse_placeholders(times[0], dates)
            finer = clock.resolving(dates.last) if dates.has_microseconds else clock
            other_clock = None if finer == clock else finer
            given = Given(given.name, dates.written, None, other_clock, tuple(dates.suspects))
        holds_numbers = all(map(pa.types.is_floating, _types(held, times[0])))
        layout = TableLayout(
            roles.subject, times[0], types, given.clock or clock, given, holds_numbers
        )
        return route(held, layout, cohort)

    def columns_among(self, keys: tuple[str, ...], names: tuple[str, ...]) -> set[str]:
        """Read the table, whose ids are in `keys`, and return those of `names` that it has."""
        read = self._read_files if _are_files(self.source) else self._read_frame
        return read(keys, tuple(n for n in names if n not in (*keys, *TIME_COLUMNS)))[1] & {*names}

    def _read_files(
        self, keys: tuple[str, ...], wanted: tuple[str, ...]
    ) -> tuple[list[scratch.Held], set[str]]:
        try:
            files = find_files(self.source, self.storage_options)
        except InputError as error:
            raise InputError(
                f"{error} at= takes a table of moments, times, dates such as '2020-01-31', 'last', "
                "'visits' or 'now'."
            ) from None
        # A layout lets its time and its origin hold dates, and insists on a value.
        roles = schema.Roles.named(keys, TIME_COLUMNS[0], "\0no value", None, wanted)
        reading = Reading(
            Layout(roles, time_origin=TIME_COLUMNS[1]), self.categorical, self.dialect
        )
        names = Wanted(keys, (*TIME_COLUMNS, *wanted), labels=self.categorical, ids=keys)
        tables = Tables(files, names, reading, hint=False)
        return tables.held, tables.columns

    def _read_frame(
        self, keys: tuple[str, ...], wanted: tuple[str, ...]
    ) -> tuple[list[scratch.Held], set[str]]:
        frame = _as_frame(self.source)
        present = [name for name in (*TIME_COLUMNS, *wanted) if name in _header(frame)]
        names = [*keys, *present]
        try:
            columns.require_columns(names, _header(frame))
        except InputError as error:
            raise InputError(f"In the table of moments: {error}") from None
        job = partial(inline, partial(_converted, keys, present, self.categorical))
        facts = partial(describe, "/".join(keys))
        if isinstance(frame, pa.Table):
            part = frame.select(names).to_pandas(date_as_object=False, ignore_metadata=True)
            results = scratch.hold_here([job(part)], facts)
        elif isinstance(frame, pd.DataFrame):
            results = scratch.hold_here([job(frame)], facts)
        else:
            results = scratch.hold("read", list(map(job, frame[names].to_delayed())), facts)
        return [part for held, _ in results for part in held], set(present)


def _converted(
    keys: tuple[str, ...], names: list[str], categorical: tuple[str, ...], frame: pd.DataFrame
) -> Iterator[pa.Table]:
    """A frame's columns in the types that a file's would have."""
    parts = [frame[key] for key in keys]
    ids = columns.joined_ids(parts) if keys[1:] else columns.as_ids(parts[0])
    found = {"/".join(keys): pa.array(ids, pa.string() if ids.dtype == object else None)}
    for name in names:
        column = frame[name]
        if name in TIME_COLUMNS:
            column = columns.as_times(column)
            is_number = column.dtype.kind not in "Mm"
            found[name] = pa.array(columns.as_numbers(column, ids) if is_number else column)
        elif name in categorical or (values := columns.as_covariate(column, ids)).dtype == object:
            found[name] = columns.as_dictionary(column)
        else:
            found[name] = pa.array(values)
    yield pa.table(found)


def _types(held: Sequence[scratch.Held], name: str) -> set[pa.DataType]:
    """The types of a column, in the tables where it is not blank."""
    return {part.facts.types.get(name) for part in held} - {None}


def _common_type(held: Sequence[scratch.Held], name: str) -> pa.DataType:
    is_text = {pa.types.is_dictionary(kind) for kind in _types(held, name)}
    if len(is_text) > 1:
        raise InputError(f"{name!r} holds numbers in one file or partition, and text in another.")
    return pa.string() if any(is_text) else pa.float64()
