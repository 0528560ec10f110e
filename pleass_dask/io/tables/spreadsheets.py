"""Read a sheet of an Excel or OpenDocument workbook.

All cells become text, so that a number means the same whether it was stored as a number or as text.
The library holds a sheet as a full rectangle, so its size is checked before it is loaded.
"""

import datetime
import decimal
import io
import posixpath
import re
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyarrow as pa

from pleass_dask import limits
from pleass_dask.errors import InputError, listing, optional_import
from pleass_dask.io.ingest.table_checks import PREVIEW_ROWS
from pleass_dask.io.tables.dialect import Dialect
from pleass_dask.io.tables.header import SEARCHED_ROWS, Wanted, best_row
from pleass_dask.io.tables.table_chunk import Chunk, Span

_BLOCK = 2**20
_ROW = re.compile(rb"""<(?:\w+:)?row(?=[\s>/])(?:[^>]*?\sr=["'](\d+))?""")
_CELL = re.compile(rb"""\sr=["']([A-Z]{1,3})(\d+)["'][^>]*(?<!/)>""")
_ODS_TAG = re.compile(rb"<table:(table|table-row|table-cell|covered-table-cell)([\s/][^>]*)?>")


class Workbook:
    """A workbook that gives the first rows of any sheet cheaply, and all rows on request."""

    def __init__(self, file: Any, name: str, load: Callable[[Any], Any]) -> None:
        self._file, self._name, self._load = file, name, load
        # Most .xls files pass `zipfile.is_zipfile`, for the theme that they embed.
        self._archive = zipfile.ZipFile(file) if file.read(2) == b"PK" else None
        self._parts = self._sheet_parts()
        if self._archive:
            self._check_bytes(set(self._archive.namelist()) - set(self._parts.values()))
            if "content.xml" in self._archive.namelist():  # All its sheets load at once.
                self._check_cells(_ods_cells(self._archive.open("content.xml")))
        file.seek(0)
        self._tops = load(self._shortened() if self._parts else file)
        self.titles: list[str] = self._tops.sheet_names

    def top(self, title: str) -> list[list[Any]]:
        """A sheet's first rows."""
        sheet = self._tops.get_sheet_by_name(title)
        return list(sheet.to_python(skip_empty_area=False, nrows=SEARCHED_ROWS))

    def rows(self, title: str) -> list[list[Any]]:
        """All of a sheet's rows."""
        book = self._tops
        if self._archive and title in self._parts:
            self._check_bytes({self._parts[title]})
            self._check_cells(_xlsx_cells(self._archive.open(self._parts[title])))
            self._file.seek(0)
            book = self._load(self._file)
        return list(book.get_sheet_by_name(title).to_python(skip_empty_area=False))

    def _sheet_parts(self) -> dict[str, str]:
        """For .xlsx, the part of the archive that holds each sheet."""
        if self._archive is None or "xl/workbook.xml" not in self._archive.namelist():
            return {}
        names = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
        self._check_bytes(set(names))
        book, links = (ElementTree.fromstring(self._archive.read(name)) for name in names)
        targets = {link.get("Id"): posixpath.join("/xl", link.get("Target", "")) for link in links}
        return {
            sheet.get("name", ""): posixpath.normpath(targets[link]).lstrip("/")
            for sheet in book.findall(".//{*}sheet")
            for key, link in sheet.items()
            if key.endswith("}id") and link in targets
        }

    def _shortened(self) -> io.BytesIO:
        """A copy in which each sheet stops after the rows that are searched for a header."""
        assert self._archive is not None
        with zipfile.ZipFile(copy := io.BytesIO(), "w") as out:
            for part in self._archive.namelist():
                if part in self._parts.values():
                    out.writestr(part, _first_rows(self._archive.open(part)))
                elif part.endswith((".xml", ".rels")):
                    out.writestr(part, self._archive.read(part))
        copy.seek(0)
        return copy

    def _check_bytes(self, parts: set[str]) -> None:
        assert self._archive is not None
        sizes = (part.file_size for part in self._archive.infolist() if part.filename in parts)
        if sum(sizes) > limits.SPREADSHEET_BYTES:
            raise InputError(
                f"{self._name} expands past the limit of {limits.SPREADSHEET_BYTES:,} bytes. "
                "Save it as CSV."
            )

    def _check_cells(self, counts: Iterator[int]) -> None:
        if any(count > limits.SPREADSHEET_CELLS for count in counts):
            raise InputError(
                f"{self._name} spans more than the limit of {limits.SPREADSHEET_CELLS:,} cells. "
                "Clear stray cells, or save the sheet as CSV."
            )


def _blocks(part: IO[bytes]) -> Iterator[bytes]:
    """XML in blocks that cut no tag."""
    rest = b""
    while block := part.read(_BLOCK):
        whole, mark, rest = (rest + block).rpartition(b">")
        yield whole + mark


def _first_rows(part: IO[bytes]) -> bytes:
    kept: list[bytes] = []
    count = 0
    for block in _blocks(part):
        for row in _ROW.finditer(block):
            count = int(row[1] or count + 1)
            if count > SEARCHED_ROWS:
                prefix = row[0][1:].partition(b"row")[0]
                end = b"</%ssheetData></%sworksheet>" % (prefix, prefix)
                return b"".join([*kept, block[: row.start()], end])
        kept.append(block)
        if len(kept) * _BLOCK > limits.SPREADSHEET_BYTES:
            break
    return b"".join(kept)


def _xlsx_cells(part: IO[bytes]) -> Iterator[int]:
    """The rows times the columns that the filled cells reach, as the sheet is read."""
    rows, letters = 0, b""
    for block in _blocks(part):
        if cells := _CELL.findall(block):
            rows = max(rows, *(int(row) for row in {row for _, row in cells}))
            columns = {column for column, _ in cells}
            letters = max(letters, *(column.rjust(3) for column in columns))
            yield rows * sum((c - 64) * 26**i for i, c in enumerate(letters.strip()[::-1]))


def _ods_cells(part: IO[bytes]) -> Iterator[int]:
    """The cells that all sheets of an .ods file span, as a running total while it is read.

    A run of equal rows or cells is one tag with a count.
    """
    before = height = width = row = column = 0
    for block in _blocks(part):
        for tag, attributes in _ODS_TAG.findall(block):
            repeated = re.search(rb"""-repeated=["'](\d+)""", attributes)
            count = int(repeated[1]) if repeated else 1
            if tag == b"table":
                before, height, width, row = before + height * width, 0, 0, 0
            elif tag == b"table-row":
                row, column = row + count, 0
            else:
                column += count
                if b"value-type" in attributes:
                    height, width = row, max(width, column)
        yield before + height * width


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    if isinstance(cell, datetime.timedelta):
        return str(pd.Timedelta(cell))
    if not isinstance(cell, float):
        return str(cell)
    if cell.is_integer():
        return str(int(cell))
    # Without a decimal mark, a number cannot clash with one that someone typed as text.
    sign, digits, exponent = decimal.Decimal(repr(cell)).as_tuple()
    return f"{'-' if sign else ''}{''.join(map(str, digits))}e{exponent}"


def _label(cell: Any) -> str:
    return str(cell) if isinstance(cell, float) and not cell.is_integer() else _text(cell)


def _choose_sheet(
    workbook: Workbook, name: str, wanted: Wanted, dialect: Dialect
) -> tuple[str, list[list[str]]]:
    """A sheet's title and first rows. For subjects, `sheet` counts only if it has their columns."""
    option = "subjects_sheet" if wanted.of_subjects else "sheet"
    if (chosen := getattr(dialect, option)) not in (None, *workbook.titles):
        raise InputError(f"{name} has no sheet {chosen!r}, only {listing(workbook.titles)}.")
    titles: list[str] = [chosen] if chosen else workbook.titles
    tops = {t: [list(map(_label, row)) for row in workbook.top(t)] or [[]] for t in titles}
    scores = {}
    for title, top in tops.items():
        (required, cells), row = best_row(top, wanted)
        optional = replace(wanted, required=wanted.optional).count_in(top[row])
        scores[title] = required, optional, cells
    title = max(scores, key=scores.__getitem__)
    complete = [t for t in titles if scores[t][0] == len(wanted.required)]
    if (named := dialect.sheet or "") in complete and (scores[named][1] or not scores[title][1]):
        title = named
    elif len(fitting := [t for t in complete if scores[t][1] == scores[title][1]]) > 1:
        raise InputError(
            f"{name}: the sheets {listing(fitting)} all have the columns. Pick one with {option}= "
            f"(--{option.replace('_', '-')})."
        )
    return title, tops[title]


def read_sheet(
    file: Any, name: str, wanted: Wanted, dialect: Dialect, span: Span
) -> Iterator[Chunk]:
    """The one sheet that has the wanted columns."""
    if not span.take_whole():
        return
    calamine = optional_import("python_calamine", "excel")
    try:
        workbook = Workbook(file, name, calamine.CalamineWorkbook.from_filelike)
        title, top = _choose_sheet(workbook, name, wanted, dialect)
        place, first = f"{name}, sheet {title!r}", best_row(top, wanted)[1] + 1
        rows, header = workbook.rows(title)[first:], top[first - 1]
    except calamine.CalamineError as error:
        raise InputError(f"{name} cannot be read as a spreadsheet: {error}") from None
    columns = {
        column: pa.array(
            [(_label if column in wanted.labels + wanted.ids else _text)(row[i]) for row in rows],
            pa.string(),
        )
        for column, i in wanted.locate(header, place).items()
    }
    preview = partial(wanted.preview, header, rows[:PREVIEW_ROWS])
    numbers = first + 1 + np.arange(len(rows))
    yield Chunk(columns, f"{place}, row", numbers, header=header, preview=preview)
