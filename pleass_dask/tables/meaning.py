"""Look at all of a file's cells before deciding what any of them means, then convert them."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pleass_dask.cohort.columns import as_text
from pleass_dask.errors import InputError
from pleass_dask.kernels.jit import Array
from pleass_dask.tables.cells import MISSING, among, blanked, is_text, matches
from pleass_dask.tables.chunk import Chunk
from pleass_dask.tables.dates import COMPACT, DATE, Orders, parse_dates
from pleass_dask.tables.dialect import Dialect
from pleass_dask.tables.numbers import (
    Marks,
    decimal_mark,
    is_missing,
    is_number,
    parse_numbers,
    without_codes,
)

_WHOLE = r"(0|-?[1-9]\d{0,17})([.,]0+)?"


@dataclass
class _Column:
    """The first cell of each kind in a column, and what its cells say about their format."""

    first: dict[str, str] = field(default_factory=dict)
    marks: Marks = field(default_factory=Marks)
    orders: Orders = field(default_factory=Orders)


@dataclass
class Meaning:
    """One file's conventions. Columns that are not named here hold numbers."""

    dialect: Dialect
    subject: str
    time: str
    per_subject: tuple[str, ...]
    """Numbers or labels."""
    categorical: tuple[str, ...]
    n_rows: int = 0
    _suggested: str | None = "."
    _columns: dict[str, _Column] = field(default_factory=lambda: defaultdict(_Column))

    def observe(self, chunk: Chunk) -> None:
        """Take in a chunk."""
        self.n_rows += len(chunk.rows)
        self._suggested = chunk.decimal
        for name, column in chunk.columns.items():
            kinds, seen = {}, self._columns[name]
            if name == self.subject:
                kinds = _id_kinds(chunk, name)
            elif is_text(column) and name not in self.categorical:
                number, known = is_number(column), ~is_missing(column, self.dialect)
                number &= not (chunk.typed and name in self.per_subject)
                kinds = {"number": number & known, "text": ~number & known, "blank": ~known}
                seen.marks.observe(chunk, name)
                if name == self.time:
                    kinds["date"] = matches(column, DATE)
                    kinds["not compact"] = known & ~matches(column, COMPACT)
                    seen.orders.observe(chunk, name)
            for kind, mask in kinds.items():
                if kind not in seen.first and (cell := chunk.cell(name, mask)):
                    seen.first[kind] = cell

    @property
    def ids_are_text(self) -> bool:
        """Whether some id is no plain whole number, as one with a leading zero is not."""
        first = self._columns[self.subject].first
        if "missing" in first and "text" not in first:
            raise InputError(f"{first['missing']}, so the row belongs to no subject.")
        return "text" in first

    def is_blank(self, name: str) -> bool:
        """Whether a column of text has only missing cells."""
        return set(self._columns[name].first) == {"blank"}

    def holds_labels(self, name: str) -> bool:
        """Whether a column is categorical."""
        first = self._columns[name].first
        if name in self.per_subject and "text" in first and "number" in first:
            raise InputError(
                f"{first['text']}, but {first['number']}. If these are all labels, name the column "
                "in categorical= (--categorical). If the text means missing, pass it as missing= "
                "(--missing)."
            )
        return name in self.categorical or (name in self.per_subject and "text" in first)

    def convert(self, chunk: Chunk, ids_as_text: bool) -> pd.DataFrame:
        """A chunk's cells as ids, dates, labels and numbers."""
        first, dialect = self._columns[self.time].first, self.dialect
        dated = "date" in first or ("number" in first and "not compact" not in first)
        labelled = {name for name in chunk.columns if self.holds_labels(name)}
        numeric = set(self._columns) - labelled - ({self.time} if dated else set())
        marks = [seen.marks for name, seen in self._columns.items() if name in numeric]
        mark, found = decimal_mark(marks, dialect, self._suggested), {}
        for name, column in chunk.columns.items():
            if name == self.subject:
                found[name] = _ids(column, ids_as_text)
            elif name in labelled:
                column = _labels(column)
                found[name] = blanked(column, among(column, (*MISSING, *dialect.missing)))
            elif not is_text(column):
                found[name] = self._typed(chunk, name)
            elif name in numeric:
                found[name] = parse_numbers(chunk, name, mark, dialect)
            else:
                order = self._columns[name].orders.settle(dialect)
                found[name] = parse_dates(chunk, name, is_missing(column, dialect), order)
        return pa.table(found).to_pandas()

    def _typed(self, chunk: Chunk, name: str) -> pa.Array:
        column, types = chunk.columns[name], pa.types
        if name == self.time and (types.is_timestamp(column.type) or types.is_date(column.type)):
            return column.cast(pa.timestamp("us"), safe=False)
        if types.is_duration(column.type) and name == self.time:
            return column
        tests = types.is_integer, types.is_floating, types.is_decimal, types.is_boolean
        if not any(test(column.type) for test in tests):
            raise InputError(
                f"{chunk.place} 1: {name!r} must be numeric, not of the type {column.type}."
            )
        numbers = column.cast(pa.float64(), safe=False).to_numpy(False)
        return pa.array(without_codes(numbers, self.dialect))


def _labels(column: pa.Array) -> pa.Array:
    return column if is_text(column) else pa.array(as_text(column.to_pandas()), pa.string())


def _id_kinds(chunk: Chunk, name: str) -> dict[str, Array]:
    column = chunk.columns[name]
    blank = matches(column, "") if is_text(column) else column.to_pandas().isna().to_numpy()
    chunk.refuse(name, blank, "so the row belongs to no subject. Fill it in, or remove the row.")
    if pa.types.is_integer(column.type) and column.type != pa.uint64():
        return {}
    text = _labels(column)
    if not chunk.typed:
        rounded = matches(text, r"\d[.,]\d+E\+\d\d")
        chunk.refuse(name, rounded, "an id that a spreadsheet has rounded. Export ids as text.")
    missing = among(text, MISSING)
    whole = matches(text, _WHOLE) & ~(chunk.typed & np.bool_(is_text(column)))
    return {"missing": missing, "text": ~missing & ~whole}


def _ids(column: pa.Array, as_labels: bool) -> pa.Array:
    if not is_text(column):
        return _labels(column) if as_labels else column.cast(pa.int64())
    if as_labels:  # Exports write ="007" to keep a spreadsheet from dropping the zeros.
        return pc.replace_substring_regex(column, r'^="(\d+)"$', r"\1")
    return pc.replace_substring_regex(column, "[.,]0+$", "").cast(pa.int64())
