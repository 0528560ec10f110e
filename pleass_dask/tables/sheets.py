"""Read a spreadsheet as one chunk of text, so that typed and typed-in cells mean the same."""

import datetime
import decimal
import re
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from pleass_dask import limits
from pleass_dask.errors import InputError, listing, optional_import
from pleass_dask.tables.chunk import Chunk
from pleass_dask.tables.dialect import Dialect
from pleass_dask.tables.header import SEARCHED_ROWS, Wanted, best_row


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    if not isinstance(cell, float):
        return str(cell)
    if cell.is_integer():
        return str(int(cell))
    # Without a decimal mark, a number cannot clash with one that someone typed as text.
    sign, digits, exponent = decimal.Decimal(repr(cell)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"


def _label(cell: Any) -> str:
    return str(cell) if isinstance(cell, float) and not cell.is_integer() else _text(cell)


def _check_size(file: Any, name: str) -> None:
    """Refuse a workbook that would fill the memory: a sheet is held as a full rectangle."""
    if zipfile.is_zipfile(file):
        archive = zipfile.ZipFile(file)
        if sum(part.file_size for part in archive.infolist()) > limits.SPREADSHEET_BYTES:
            raise InputError(
                f"{name} expands past the limit of {limits.SPREADSHEET_BYTES:,} bytes. "
                "Save it as CSV."
            )
        for part in archive.namelist():
            if (
                part.startswith("xl/worksheets/")
                and _extent(archive.read(part)) > limits.SPREADSHEET_CELLS
            ):
                raise InputError(
                    f"{name} has a sheet that spans more than the limit of "
                    f"{limits.SPREADSHEET_CELLS:,} cells. Clear stray cells, or save it as CSV."
                )
    file.seek(0)


def _extent(xml: bytes) -> int:
    """The rows times the columns that a sheet's filled cells reach."""
    rows, letters = 0, b""
    for cell in re.finditer(rb'\br="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>', xml):
        rows = max(rows, int(cell[2]))
        letters = max(letters, cell[1].rjust(3))
    return rows * sum((letter - 64) * 26**i for i, letter in enumerate(letters.strip()[::-1]))


def read_sheet(file: Any, name: str, wanted: Wanted, dialect: Dialect) -> Iterator[Chunk]:
    """The one sheet that has the wanted columns."""
    calamine = optional_import("python_calamine", "excel")
    _check_size(file, name)
    try:
        book = calamine.CalamineWorkbook.from_filelike(file)
        if dialect.sheet not in (None, *book.sheet_names):
            raise InputError(
                f"{name} has no sheet {dialect.sheet!r}, only {listing(book.sheet_names)}."
            )
        sheets = {
            title: book.get_sheet_by_name(title).to_python(skip_empty_area=False)
            for title in ([dialect.sheet] if dialect.sheet else book.sheet_names)
        }
    except calamine.CalamineError as error:
        raise InputError(f"{name} cannot be read as a spreadsheet: {error}") from None
    tops = {
        t: [list(map(_label, r)) for r in rows[:SEARCHED_ROWS]] or [[]]
        for t, rows in sheets.items()
    }
    found = {title: best_row(top, wanted) for title, top in tops.items()}
    if len(fitting := [t for t in found if found[t][0][0] == len(wanted.required)]) > 1:
        raise InputError(
            f"{name}: the sheets {listing(fitting)} all have the columns. Pick one with sheet= "
            "(--sheet)."
        )
    title = max(found, key=lambda title: found[title][0])
    place, first = f"{name}, sheet {title!r}", found[title][1] + 1
    rows = sheets[title][first:]
    columns = {
        column: pa.array([_text(row[i]) for row in rows], pa.string())
        for column, i in wanted.locate(tops[title][first - 1], place).items()
    }
    yield Chunk(columns, f"{place}, row", first + 1 + np.arange(len(rows)))
