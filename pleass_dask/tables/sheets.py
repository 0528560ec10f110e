"""Read a spreadsheet as one chunk of text, so that typed and typed-in cells mean the same."""

import datetime
import decimal
from collections.abc import Iterator
from dataclasses import replace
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


def _choose_sheet(
    workbook: Workbook, name: str, wanted: Wanted, dialect: Dialect
) -> tuple[str, list[list[str]]]:
    """A sheet's title and first rows. For subjects, `sheet` counts only if it has their columns."""
    option = "subjects_sheet" if wanted.of_subjects else "sheet"
    if (chosen := getattr(dialect, option)) not in (None, *workbook.titles):
        raise InputError(f"{name} has no sheet {chosen!r}, only {listing(workbook.titles)}.")
    titles: list[str] = [chosen] if chosen else workbook.titles
    tops = {t: [list(map(_label, row)) for row in workbook.top(t)] or [[]] for t in titles}
    merits = {}
    for title, top in tops.items():
        (required, cells), row = best_row(top, wanted)
        optional = replace(wanted, required=wanted.optional).count_in(top[row])
        merits[title] = required, optional, cells
    title = max(merits, key=merits.__getitem__)
    complete = [t for t in titles if merits[t][0] == len(wanted.required)]
    if (named := dialect.sheet or "") in complete and (merits[named][1] or not merits[title][1]):
        title = named
    elif len(fitting := [t for t in complete if merits[t][1] == merits[title][1]]) > 1:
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
