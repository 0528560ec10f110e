"""Read a spreadsheet as one chunk of text, so that typed and typed-in cells mean the same."""

import datetime
import decimal
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pleass_dask.errors import InputError, listing, optional_import
from pleass_dask.ingest.hints import PREVIEW_ROWS
from pleass_dask.tables.chunk import Chunk
from pleass_dask.tables.dialect import Dialect
from pleass_dask.tables.header import Wanted, best_row
from pleass_dask.tables.spans import Span
from pleass_dask.tables.workbooks import Workbook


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
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"


def _label(cell: Any) -> str:
    return str(cell) if isinstance(cell, float) and not cell.is_integer() else _text(cell)


def read_sheet(
    file: Any, name: str, wanted: Wanted, dialect: Dialect, span: Span
) -> Iterator[Chunk]:
    """The one sheet that has the wanted columns."""
    if not span.take_whole():
        return
    calamine = optional_import("python_calamine", "excel")
    try:
        workbook = Workbook(file, name, calamine.CalamineWorkbook.from_filelike)
        if dialect.sheet not in (None, *workbook.titles):
            raise InputError(
                f"{name} has no sheet {dialect.sheet!r}, only {listing(workbook.titles)}."
            )
        titles = [dialect.sheet] if dialect.sheet else workbook.titles
        tops = {t: [list(map(_label, row)) for row in workbook.top(t)] or [[]] for t in titles}
        found = {title: best_row(top, wanted) for title, top in tops.items()}
        if len(fitting := [t for t in found if found[t][0][0] == len(wanted.required)]) > 1:
            raise InputError(
                f"{name}: the sheets {listing(fitting)} all have the columns. Pick one with sheet= "
                "(--sheet)."
            )
        title = max(found, key=lambda title: found[title][0])
        place, first = f"{name}, sheet {title!r}", found[title][1] + 1
        rows, header = workbook.rows(title)[first:], tops[title][first - 1]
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
    yield Chunk(columns, f"{place}, row", first + 1 + np.arange(len(rows)), preview=preview)
