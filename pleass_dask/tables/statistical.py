"""Read the files of SAS, Stata and SPSS, through pyreadstat."""

import mmap
import re
import shutil
import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from pleass_dask.errors import InputError, listing
from pleass_dask.ingest.hints import PREVIEW_ROWS
from pleass_dask.tables.chunk import Chunk
from pleass_dask.tables.dialect import Dialect
from pleass_dask.tables.epochs import as_displayed
from pleass_dask.tables.header import Wanted
from pleass_dask.tables.spans import Span

_RECORD = 80


def read_statistical(
    kind: str, file: Any, name: str, wanted: Wanted, dialect: Dialect, span: Span
) -> Iterator[Chunk]:
    """A whole file of pyreadstat's kind "xport", "sas7bdat", "dta" or "sav"."""
    import pyreadstat

    if not span.take_whole():
        return
    with tempfile.TemporaryDirectory() as folder:
        with open(path := f"{folder}/table", "w+b") as copy:
            shutil.copyfileobj(file, copy)
            copy.flush()
            with mmap.mmap(copy.fileno(), 0) as data:
                _CHECKS.get(kind, lambda *_: None)(data, name)
                # Stata before release 118 declares no encoding, and is read as Windows-1252.
                old_stata = kind == "dta" and not re.search(rb"<release>1(1[89]|2)", data[:40])
        options = {"output_format": "dict", "disable_datetime_conversion": True}
        read = partial(getattr(pyreadstat, f"read_{kind}"), path, **options)
        try:
            try:
                yield _chunk(
                    kind,
                    partial(read, encoding=dialect.encoding),
                    name,
                    wanted,
                    old_stata and not dialect.encoding,
                )
            except UnicodeDecodeError:
                if dialect.encoding or kind != "xport":
                    raise
                yield _chunk(kind, partial(read, encoding="cp1252"), name, wanted, True)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
            advice = " Name its encoding with encoding= (--encoding)." * ("encoding" in str(error))
            raise InputError(
                f"{name} cannot be read, and may be cut off: {error}.{advice}"
            ) from None


def _chunk(kind: str, read: Any, name: str, wanted: Wanted, legacy: bool) -> Chunk:
    top, facts = read(row_limit=PREVIEW_ROWS)
    header = facts.column_names
    names = {column: header[i] for column, i in wanted.locate(header, name).items()}
    data, facts = read(usecols=list(set(names.values())))
    formats, known = facts.original_variable_types, facts.variable_value_labels
    columns = {n: _to_arrow(kind, data[own], formats[own] or "") for n, own in names.items()}
    count = len(next(iter(columns.values())))
    labels = {n: known[own] for n, own in names.items() if own in known}
    preview = partial(wanted.preview, header, zip(*top.values(), strict=True))
    options: dict[str, Any] = {"legacy": legacy, "labels": labels, "preview": preview}
    return Chunk(
        columns, f"{name}, row", 1 + np.arange(count), typed=True, header=header, **options
    )


def _to_arrow(kind: str, values: Any, style: str) -> pa.Array:
    column = pa.array(values, from_pandas=True)
    if pa.types.is_null(column.type):
        return column.cast(pa.float64())
    return column if column.type == pa.string() else as_displayed(kind, column, style)


def _check_transport(data: mmap.mmap, name: str) -> None:
    """The format counts neither its tables nor its rows, so a reader runs on into garbage."""

    def records(words: bytes) -> list[int]:
        found = re.finditer(rb"HEADER RECORD\*{7}(?:" + words + b")", data)
        return [match.start() for match in found if match.start() % _RECORD == 0]

    if len(members := records(b"MEMBER|MEMBV8")) > 1:
        tables = [data[at + 168 : at + 176].decode("latin-1").strip() for at in members]
        raise InputError(
            f"{name} holds the tables {listing(tables)}. Export the one that you need alone."
        )
    starts, variables = records(b"OBS"), records(b"NAME?ST")
    whole = len(data) % _RECORD == 0 and bool(starts and variables and members)
    if whole:
        size, first = int(data[members[0] + 74 : members[0] + 78]), variables[0] + _RECORD
        places = range(first + 4, first + size * int(data[first - 26 : first - 22]), size)
        width = max(sum(int.from_bytes(data[at : at + 2]) for at in places), 1)
        rows, rest = divmod(len(data) - starts[0] - _RECORD, width)
        stated = data[starts[0] + 48 : starts[0] + 63].strip()
        whole = rest < _RECORD and not data[len(data) - rest :].strip(b" \0")
        whole &= not (
            b"V8" in data[starts[0] : starts[0] + 30] and stated.isdigit() and rows < int(stated)
        )
    if not whole:
        raise InputError(f"{name} ends in the middle of its rows. Was it cut off?")


def _check_stata(data: mmap.mmap, name: str) -> None:
    if data[:1] == b"<" and b"</stata_dta>" not in data[-40:]:
        raise InputError(f"{name} lacks the end of a Stata file. Was it cut off?")


_CHECKS = {"xport": _check_transport, "dta": _check_stata}
