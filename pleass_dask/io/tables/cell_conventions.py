"""Infer how a file writes its cells: the decimal mark, the order of dates, and what is a label.

One cell seldom decides: 03/04/2020 is a date in two orders. So each task gathers `Evidence` from
its rows, the evidence of a file is added up, and the `Conventions` are inferred from the sum.
"""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from pleass_dask.errors import InputError
from pleass_dask.io.ingest.column_roles import Layout
from pleass_dask.io.ingest.columns import DURATION
from pleass_dask.io.tables.dates import COMPACT, DATE, DateOrderEvidence
from pleass_dask.io.tables.dialect import Dialect
from pleass_dask.io.tables.id_cells import WHOLE, id_text
from pleass_dask.io.tables.numbers import (
    DecimalEvidence,
    decimal_mark,
    is_missing,
    is_number,
    without_codes,
)
from pleass_dask.io.tables.table_chunk import Chunk, among, as_labels, is_text, matches
from pleass_dask.kernels.jit import Array
from pleass_dask.text import MISSING

DURATIONS = "durations"


@dataclass(frozen=True)
class Reading:
    """The caller's options for reading a table: roles, categorical columns and dialect."""

    layout: Layout
    categorical: tuple[str, ...]
    dialect: Dialect

    @property
    def may_be_labels(self) -> tuple[str, ...]:
        """The columns that hold either numbers or labels."""
        layout = self.layout
        others = (*layout.times, layout.plain_group, layout.roles.weight)
        return tuple(name for name in layout.per_subject if name not in others)


@dataclass(frozen=True)
class Conventions:
    """How to read one file. Columns that are not named here hold numbers."""

    mark: str
    labelled: frozenset[str]
    dated: dict[str, str]
    """The order of day, month and year, or `DURATIONS`."""


@dataclass
class _Column:
    """The first cell of each kind in a column, and what its cells say about their format."""

    first: dict[str, str] = field(default_factory=dict)
    marks: DecimalEvidence = field(default_factory=DecimalEvidence)
    orders: DateOrderEvidence = field(default_factory=DateOrderEvidence)

    def __add__(self, other: "_Column") -> "_Column":
        return _Column(
            other.first | self.first, self.marks + other.marks, self.orders + other.orders
        )


@dataclass
class Evidence:
    """What the cells seen so far show about a file's conventions.

    The evidence of consecutive spans adds with `+`, in the order of the file. `suggested` is the
    decimal mark to assume if no cell decides, or None if none may be assumed.
    """

    reading: Reading
    suggested: str | None = "."
    columns: dict[str, _Column] = field(default_factory=lambda: defaultdict(_Column))

    def __add__(self, other: "Evidence") -> "Evidence":
        total = Evidence(self.reading, self.suggested and other.suggested)
        for name, column in [*self.columns.items(), *other.columns.items()]:
            total.columns[name] += column
        return total

    def observe(self, chunk: Chunk) -> None:
        """Add the evidence of a chunk's cells."""
        self.suggested = chunk.decimal
        for name in chunk.columns:
            seen = self.columns[name]
            for kind, mask in self._kinds(chunk, name, seen).items():
                if kind not in seen.first and (cell := chunk.cell(name, mask)):
                    seen.first[kind] = cell

    def _kinds(self, chunk: Chunk, name: str, seen: _Column) -> dict[str, Array]:
        """A mask of a column's cells for each kind, such as "number". Also updates `seen`."""
        reading, column = self.reading, chunk.columns[name]
        is_time = name in reading.layout.times
        if name in reading.layout.keys:
            return {} if name in chunk.plain else _id_kinds(chunk, name)
        if name in reading.categorical or name == reading.layout.plain_group:
            return {}
        if not is_text(column):
            if name not in chunk.labels or name not in reading.may_be_labels:
                return {}
            known = ~column.is_null(nan_is_null=True).to_numpy(False)
            named = np.isin(column.to_numpy(False), list(chunk.labels[name]))
            return {"named": known & named, "unnamed": known & ~named}
        if (values := chunk.plain.get(name)) is not None:
            known = values.is_valid().to_numpy(False)
            if pa.types.is_timestamp(values.type):
                return {"date": known, "not compact": known}
            seen.marks.observe_plain(chunk, name)
            numbers = without_codes(values.to_numpy(False), reading.dialect)
            if (small := numbers < 19e6).any() or not is_time:  # The rest could be 20200304.
                return {"number": ~np.isnan(numbers), "not compact": small}
        number, known = is_number(column), ~is_missing(column, reading.dialect)
        number &= not (chunk.typed and name in reading.may_be_labels)
        kinds = {"number": number & known, "text": ~number & known}
        seen.marks.observe(chunk, name)
        if is_time:
            kinds |= {"date": matches(column, DATE), "duration": matches(column, DURATION)}
            kinds["not compact"] = known & ~matches(column, COMPACT)
            seen.orders.observe(chunk, name)
        return kinds

    def check_ids(self) -> None:
        """Refuse a missing id among numbers. Among words, `NA` could be one."""
        for name in self.reading.layout.keys:
            first = self.columns[name].first
            if "missing" in first and "text" not in first:
                raise InputError(f"{first['missing']}, so the row belongs to no subject.")

    def infer(self) -> Conventions:
        """The conventions that fit all cells seen. Refuses cells that conflict or are ambiguous."""
        reading, dated = self.reading, {}
        labelled = frozenset(filter(self._holds_labels, self.columns))
        for name in set(reading.layout.times) & set(self.columns):
            first = self.columns[name].first
            if "date" in first or ("number" in first and "not compact" not in first):
                dated[name] = self.columns[name].orders.infer(reading.dialect)
            elif "duration" in first:
                dated[name] = DURATIONS
        marks = [seen.marks for n, seen in self.columns.items() if n not in {*labelled, *dated}]
        return Conventions(decimal_mark(marks, reading.dialect, self.suggested), labelled, dated)

    def _holds_labels(self, name: str) -> bool:
        first = self.columns[name].first
        if name in self.reading.categorical or name not in self.reading.may_be_labels:
            return name in self.reading.categorical
        if "text" in first and "number" in first:
            raise InputError(
                f"{first['text']}, but {first['number']}. If these are all labels, name the column "
                "in categorical= (--categorical). If the text means missing, pass it as missing= "
                "(--missing)."
            )
        return "text" in first or (
            name in self.reading.layout.roles.covariates and self.all_named(name)
        )

    def all_named(self, name: str) -> bool:
        """Whether Stata or SPSS has a label for each number in a column."""
        first = self.columns[name].first
        return "named" in first and "unnamed" not in first


def _id_kinds(chunk: Chunk, name: str) -> dict[str, Array]:
    column = chunk.columns[name]
    is_whole = pa.types.is_integer(column.type) and column.type != pa.uint64()
    if is_whole and not column.null_count:
        return {}
    text = as_labels(column) if chunk.typed and is_text(column) else id_text(chunk, name)
    chunk.refuse(
        name, matches(text, ""), "so the row belongs to no subject. Fill it in, or remove the row."
    )
    missing = among(text, MISSING)
    whole = matches(text, WHOLE) & ~(chunk.typed & np.bool_(is_text(column)))
    return {"missing": missing, "text": ~missing & ~whole}
