"""Sort Arrow tables of visits and of subjects, with rows in any order, into a cohort.

Files and frames both end here, with each column as numbers, dates, durations or dictionary-encoded
labels, and the ids as numbers or text. A large table is range-partitioned: sampled quantiles of the
ids cut it into pieces of whole subjects, and a task sorts each piece.
"""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import (
    DAYS_ONLY,
    EPOCH,
    FIRST_VISIT,
    WITHOUT_HOURS,
    ZONED,
    Clock,
    how_written,
    origin_column,
)
from pleass_dask.cohort.label_conventions import hint_at_spellings
from pleass_dask.errors import DataWarning, InputError, listing
from pleass_dask.io.ingest import (
    date_checks,
    linkage,
    scratch,
    shuffling,
    subject_variables,
    table_checks,
)
from pleass_dask.io.ingest.column_roles import IS_VISIT, Layout
from pleass_dask.io.ingest.date_checks import Dates
from pleass_dask.io.ingest.levels import as_places, common_levels
from pleass_dask.io.ingest.ragged import to_ragged
from pleass_dask.io.ingest.shuffling import from_pieces
from pleass_dask.io.ingest.table_checks import IDS_SAMPLED, Facts
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.ordering import find_ranges
from pleass_dask.runtime import settings
from pleass_dask.runtime.graphs import Block

# Pieces read the tables that reach into their range of ids, while that reads no row more often
# than this on average. Past it a shuffle is cheaper.
_MOST_READS = 3.5


@dataclass(frozen=True)
class _CommonSchema:
    """The one schema of all tables. Labels are codes into their sorted `levels`."""

    layout: Layout
    schema: pa.Schema
    levels: dict[str, pa.Array]
    blanked: dict[str, list[int]]
    """For a column of dates, the days that stand for no date."""
    subject_tables: list[tuple[str, ...]]
    """The columns of each table of subjects, by which its parts are recognised."""

    @classmethod
    def of(
        cls,
        held: Sequence[scratch.Held],
        layout: Layout,
        join_ids: bool,
        blanked: dict[str, list[int]],
    ) -> "_CommonSchema":
        """The schema that fits all the described tables. Refuses a column of clashing types."""
        roles, fields, levels = layout.roles, {}, {}
        facts = [part.facts for part in held]
        for name in layout.converted:
            types = {f.types.get(name) for f in facts} - {None}
            if name == roles.subject:
                fields[name] = _id_type(types, name, join_ids)
            elif name == layout.plain_group:
                fields[name] = _id_type(types, name, join_ids=True)
            elif types and all(map(pa.types.is_timestamp, types)):
                fields[name] = pa.timestamp("us")
            elif len(types) > 1:
                raise InputError(
                    f"{name!r} holds numbers in one file or partition, text or dates in another."
                )
            elif name == roles.marker:
                levels[name] = common_levels(held, name, is_marker=True)
                fields[name] = pa.from_numpy_dtype(schema.code_type(len(levels[name])))
            elif any(name in f.levels for f in facts) and all(map(pa.types.is_dictionary, types)):
                fields[name], levels[name] = pa.int32(), common_levels(held, name, is_marker=False)
            else:
                fields[name] = types.pop() if types else pa.float64()
        for name in filter(levels.__contains__, roles.per_subject):
            hint_at_spellings(levels[name].to_pylist(), f"levels of {name!r}")
        subject_tables = sorted({tuple(f.types) for f in facts if roles.time not in f.types})
        if subject_tables or roles.time in blanked:
            fields[IS_VISIT] = pa.bool_()
        if subject_tables:
            fields[linkage.TABLE] = pa.int8()
        return cls(layout, pa.schema(fields), levels, blanked, subject_tables)

    def clock(self, facts: Sequence[Facts], dates: dict[str, Dates]) -> Clock:
        """The clock for the columns of times that are not blank."""
        known = [name for name in self.layout.times if any(f.types.get(name) for f in facts)]
        empty = self.schema.empty_table().select(known).to_pandas()
        kinds = {name: empty[name].dtype.kind for name in known}
        clock = self.layout.clock({n: kind if kind in "Mm" else "f" for n, kind in kinds.items()})
        if self.layout.roles.time not in dates:
            return clock
        clock = replace(clock, written=dates[self.layout.roles.time].written)
        if clock.on_calendar and self.layout.time_origin not in (None, "calendar"):
            clock.check_offsets("time_origin=", how_written(self.layout.time_origin))
        everything = sum(dates.values(), Dates())
        needs_more_digits = everything.has_microseconds and clock.origin == EPOCH
        return clock.resolving(everything.last) if needs_more_digits else clock

    @property
    def marker_names(self) -> list[str]:
        """The names that the codes of the marker stand for."""
        marker = self.layout.roles.marker
        return self.levels[marker].to_numpy(zero_copy_only=False).tolist() if marker else []

    def conform(self, table: pa.Table) -> pa.Table:
        """A table in the common schema."""
        return pa.table([self._column(table, field) for field in self.schema], schema=self.schema)

    def _column(self, table: pa.Table, field: pa.Field) -> Any:
        name, size = field.name, len(table)
        time, header = self.layout.roles.time, tuple(table.column_names)
        if name == IS_VISIT:
            if time in self.blanked and time in header and pa.types.is_timestamp(table[time].type):
                return pa.array(~date_checks.on_days(table[time], self.blanked[time]))
            return pa.repeat(time in header, size)
        if name == linkage.TABLE:
            number = 0 if time in header else self.subject_tables.index(header) + 1
            return pa.repeat(pa.scalar(number, field.type), size)
        column = table[name] if name in header else pa.nulls(size)
        if name in self.blanked and pa.types.is_timestamp(column.type):
            column = pc.if_else(date_checks.on_days(column, self.blanked[name]), None, column)
        if name in self.levels:
            if not pa.types.is_dictionary(column.type):
                return pa.repeat(pa.scalar(-1, field.type), size)
            return as_places(column, self.levels[name]).cast(field.type)
        is_id = name in (self.layout.roles.subject, self.layout.plain_group)
        if column.null_count == size:
            return pa.nulls(size, field.type)
        if column.type == field.type or is_id or pa.types.is_timestamp(column.type):
            return column.cast(field.type)
        return pa.nulls(size, field.type)  # It is blank.

    def ragged(self, clock: Clock, *tables: pa.Table) -> Block:
        """The flat arrays of tables that together hold whole subjects."""
        table = pa.concat_tables(tables or [self.schema.empty_table()])
        frame = table.to_pandas(use_threads=False, split_blocks=True)
        for name, levels in self.levels.items():
            if name != self.layout.roles.marker:
                frame[name] = pd.Categorical.from_codes(frame[name], levels.to_pylist())
        return to_ragged(frame, self.layout, clock)

    def label(self, bounds: Array, table: pa.Table) -> tuple[pa.Table, Array]:
        """Conform a table, and find the piece that each row belongs to."""
        table = self.conform(table)
        return table, _pieces(bounds, table[self.layout.roles.subject])

    def ragged_between(self, clock: Clock, ends: tuple[Any, Any], *tables: pa.Table) -> Block:
        """The flat arrays of the subjects from one id up to another; None is no end."""
        parts = []
        for table in map(self.conform, tables):
            ids = table[self.layout.roles.subject]
            tests = zip((pc.greater_equal, pc.less), ends, strict=True)
            masks = [test(ids, pa.scalar(end, ids.type)) for test, end in tests if end is not None]
            parts.append(table.filter(pc.and_(masks[0], masks[-1])) if masks else table)
        return self.ragged(clock, *parts)


def _id_type(types: set[pa.DataType], name: str, join_ids: bool) -> pa.DataType:
    if len(types) < 2:
        return next(iter(types), pa.int64())
    if pa.string() not in types:
        return pa.int64() if all(map(pa.types.is_integer, types)) else pa.float64()
    if not join_ids:
        raise InputError(
            f"The ids in {name!r} are numbers in one table or partition, and text in another. "
            "Give them one type."
        )
    return pa.string()


def _pieces(bounds: Array, ids: Any) -> Array:
    """The piece of each id, where `bounds` are the first ids of all pieces but the first."""
    if pa.types.is_string(ids.type):
        return np.asarray(np.searchsorted(bounds, ids.to_numpy(zero_copy_only=False), "right"))
    return find_ranges(bounds, ids.to_numpy())


def to_cohort(
    held: Sequence[scratch.Held], layout: Layout, *, lazy: bool, join_ids: bool = False
) -> xr.Dataset:
    """Sort tables by subject into a cohort, which is in memory unless `lazy`.

    With `join_ids`, numeric ids become text if another table's are text. Without, that is refused.
    """
    held = [part for part in held if part.facts.n_rows] or held[:1]
    facts = [part.facts for part in held]
    total = sum(f.n_rows for f in facts)
    # A batch to score may be empty, but not a study. Follow-up alone may be appended to one.
    has_visits = any(f.n_rows and layout.roles.time in f.types for f in facts)
    needs_visits = layout.time_origin in (FIRST_VISIT, "first-visit") or not layout.follow_up
    if layout.roles.responses and not has_visits and (needs_visits or not total):
        raise InputError("The table has no rows of visits." if total else "The table has no rows.")
    roles, dates = layout.stored_roles, _dates(facts, layout)
    origin = origin_column(layout.time_origin)
    blanked = date_checks.days_to_blank(dates, roles, origin)
    date_checks.warn_of_far_ends(dates, (layout.follow_up, layout.last_seen_column))
    without_hours = tuple(name for name, column in dates.items() if column.written == DAYS_ONLY)
    common = _CommonSchema.of(held, replace(layout, without_hours=without_hours), join_ids, blanked)
    table_checks.check_offsets(dates)
    table_checks.check_padding(facts, layout)
    table_checks.check_rounded_ids(facts, roles.subject)
    clock = common.clock(facts, dates)
    if lazy and total:
        cohort, tallies = _sorted_lazily(held, common, clock)
    else:
        arrays: dict[str, Any] = common.ragged(
            clock, *(common.conform(part.take()) for part in held)
        )
        tallies = arrays.pop(subject_variables.TALLIES, Counter())
        arrays[schema.MARKER_NAMES] = common.marker_names
        cohort = schema.assemble(
            subject_variables.with_final_follow_up(arrays, roles), roles, clock
        )
    subject_variables.refuse_serial_dates(tallies, layout, clock)
    for message in (
        *_utc_day_warnings(dates, layout),
        *linkage.unlinked_warnings(tallies, common.subject_tables),
        *subject_variables.follow_up_warnings(tallies, common.layout, clock),
    ):
        warnings.warn(message, DataWarning, stacklevel=4)
    if clock.written != DAYS_ONLY:
        sampled = sum((f.midnights for f in facts), Counter[tuple[str, bool]]())
        without_hours += tuple(date_checks.markers_without_hours(sampled))
    if without_hours:
        cohort.variables["time"].attrs[WITHOUT_HOURS] = sorted(without_hours)
    return cohort


def _dates(facts: Sequence[Facts], layout: Layout) -> dict[str, Dates]:
    """A summary of each column of dates, and of `last_seen` if that is one date."""
    dates = date_checks.by_column(f.dates for f in facts)
    if isinstance(layout.cutoff, pd.Timestamp):
        cutoff = Dates.of(pa.chunked_array([pa.array([layout.cutoff.to_pydatetime()])]))
        if any(map(date_checks.is_impossible, cutoff.suspects)):
            raise InputError(
                f"last_seen={layout.last_seen!r} is a placeholder for no date. Give the date up to "
                "which events were recorded."
            )
        table_checks.check_offsets(dates | {"last_seen=": cutoff})
    return dates


def _utc_day_warnings(dates: dict[str, Dates], layout: Layout) -> list[str]:
    """What to say of plain dates beside times with an offset. An age does not turn on hours."""
    written = {name: column.written for name, column in dates.items() if name != layout.roles.birth}
    if isinstance(layout.cutoff, pd.Timestamp):
        written["last_seen="] = how_written(layout.cutoff)
    zoned, plain = ([n for n in written if written[n] == form] for form in (ZONED, DAYS_ONLY))
    if not (zoned and plain):
        return []
    return [
        f"The dates in {listing(plain)} have no offset from UTC, and the times in {zoned[0]!r} "
        "have one. Each date is taken as a day in UTC, so it may be misplaced by over a day among "
        "the results. Give those dates a time and an offset, or write all times as local times "
        "with no offset, as dt.tz_localize(None) does in pandas."
    ]


def _sorted_lazily(
    held: Sequence[scratch.Held], common: _CommonSchema, clock: Clock
) -> tuple[xr.Dataset, Counter[Any]]:
    """The lazy cohort, and the sum of its pieces' tallies."""
    facts, roles = [part.facts for part in held], common.layout.stored_roles
    total = sum(f.n_rows for f in facts)
    kind = common.schema.field(roles.subject).type
    width = 8 * len(set(common.schema.names[1:]) - {linkage.TABLE}) + max(
        f.ids.nbytes / len(f.ids) for f in facts
    )
    count = settings.partitions_for(total, partial(shuffling.room, width))
    bounds = _bounds(facts, kind, count)
    # Numbers that became text have another order, so their tables may reach anywhere.
    piece_ranges = [
        _pieces(bounds, f.ids[:2]).tolist() if f.ids.type == kind else (0, len(bounds))
        for f in facts
    ]
    reads = sum(
        f.n_rows * (last - first + 1) for f, (first, last) in zip(facts, piece_ranges, strict=True)
    )
    shared, names = shuffling.as_one_key("schema", common), common.marker_names
    if reads > _MOST_READS * total:
        shuffling.require_room(total * width, count)
        pieces = shuffling.shuffle(
            held, partial(common.label, bounds), common.schema, len(bounds) + 1
        )
        shuffled = [[shared, clock, piece] for piece in pieces]
        return from_pieces(_CommonSchema.ragged, shuffled, roles, clock, names)
    ends = [None, *bounds.tolist(), None]
    inputs: list[list[Any]] = [[shared, clock, pair] for pair in pairwise(ends)]
    for part, (first, last) in zip(held, piece_ranges, strict=True):
        for arguments in inputs[first : last + 1]:
            arguments.append(part.table)
    return from_pieces(_CommonSchema.ragged_between, inputs, roles, clock, names)


def _bounds(facts: Sequence[Facts], kind: pa.DataType, count: int) -> Array:
    """Quantiles of the ids, so that pieces are in order and of about one partition's size."""
    ids = pa.concat_arrays([f.ids[2:].cast(kind) for f in facts]).to_numpy(False)
    order, weights = np.argsort(ids), np.repeat([f.n_rows for f in facts], IDS_SAMPLED)
    share = np.cumsum(weights[order]) / weights.sum()
    bounds: Array = np.unique(ids[order][np.searchsorted(share, np.arange(1, count) / count)])
    return bounds
