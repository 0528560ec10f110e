"""One task's work: read a stretch of a file, by the conventions that its own cells suggest."""

import lzma
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any
from xml.etree.ElementTree import ParseError

import pandas as pd
import pyarrow as pa

from pleass_dask.errors import InputError, StoreError
from pleass_dask.tables.chunk import Chunk
from pleass_dask.tables.conversion import convert
from pleass_dask.tables.delimited import EmptyFileError, read_delimited
from pleass_dask.tables.encodings import check_western
from pleass_dask.tables.files import File, opened
from pleass_dask.tables.header import Wanted
from pleass_dask.tables.meaning import Conventions, Evidence, Reading
from pleass_dask.tables.sheets import read_sheet
from pleass_dask.tables.spans import Span
from pleass_dask.tables.statistical import read_statistical
from pleass_dask.tables.tidying import tidy
from pleass_dask.tables.typed import read_feather, read_parquet
from pleass_dask.text import plain

_READERS: dict[str, Callable[..., Iterator[Chunk]]] = {
    "text": read_delimited,
    "sheet": read_sheet,
    "parquet": read_parquet,
    "feather": read_feather,
    **{kind: partial(read_statistical, kind) for kind in ("dta", "sav", "sas7bdat", "xport")},
}
_DAMAGE = (ValueError, OSError, EOFError, KeyError, struct.error, zlib.error, lzma.LZMAError)
_DAMAGE_OF_ARCHIVES = (zipfile.BadZipFile, ParseError)
_ROWS_PER_TABLE = 1_000_000


@dataclass
class Report:
    """What a stretch tells the client."""

    span: Span
    evidence: Evidence
    columns: set[str] = field(default_factory=set)
    header: Sequence[str] = ()
    used: list[Conventions | None] = field(default_factory=list)
    """For each chunk, how it was read; None if its cells did not settle that."""
    labels: dict[str, dict[float, str]] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)
    doubt: str | None = None
    error: str | None = None
    preview: pd.DataFrame | None = None


@dataclass(frozen=True)
class Stretch:
    """Calling it yields Arrow tables, and last a `Report`."""

    file: File
    span: Span
    wanted: Wanted
    reading: Reading
    conventions: Conventions | None = None
    """Those of the whole file, once they are known."""
    look_for_markers: bool = False

    def __call__(self) -> Iterator[Any]:
        report, name = Report(replace(self.span), Evidence(self.reading)), self.file.place
        try:
            yield from _joined(self._tables(report))
        except EmptyFileError as error:
            harmless = self.file.is_part and not name.name.endswith((".parquet", ".feather"))
            report.error = None if harmless else str(error)
        except (InputError, StoreError) as error:
            report.error = str(error)
        except UnicodeError as error:
            report.error = (
                f"{name} cannot be decoded ({error}). If it is a table, name its encoding with "
                "encoding= (--encoding)."
            )
        except (*_DAMAGE, *_DAMAGE_OF_ARCHIVES) as error:
            report.error = f"{name} cannot be read, and may be damaged or cut off: {error}"
        yield report

    def _tables(self, report: Report) -> Iterator[pa.Table]:
        layout, span = self.reading.layout, report.span
        for chunk in tidy(self._chunks(span), layout, report.skipped, span.is_first):
            report.columns |= set(chunk.columns)
            report.header = report.header or chunk.header
            if not len(chunk.rows):
                continue
            if self.look_for_markers and chunk.preview and report.preview is None:
                report.preview = chunk.preview()
            report.labels |= chunk.labels
            if chunk.legacy:
                report.doubt = check_western(chunk) or report.doubt
            report.evidence.observe(chunk)
            try:
                conventions = self.conventions or report.evidence.settle()
                tables = list(convert(chunk, self.reading, conventions))
            except InputError:
                if self.conventions:
                    raise
                report.used.append(None)  # The rest of the file may yet settle it.
                continue
            report.used.append(conventions)
            yield from tables

    def _chunks(self, span: Span) -> Iterator[Chunk]:
        given = {plain(key): value for key, value in self.file.keys.items()}
        names = *self.wanted.required, *self.wanted.optional
        keys = {name: given[plain(name)] for name in names if plain(name) in given}
        with opened(self.file.place, unpack=span.is_first) as (kind, file, is_own):
            if (not is_own or kind not in _READERS) and not span.take_whole():
                return
            wanted, name = self.wanted.without(keys), str(self.file.place)
            for chunk in _READERS[kind](file, name, wanted, self.reading.dialect, span):
                yield _with_keys(chunk, keys) if keys else chunk


def _with_keys(chunk: Chunk, keys: dict[str, Any]) -> Chunk:
    """Add the columns that the names of the file's folders give."""
    cells = {n: "" if v is None else v if chunk.typed else str(v) for n, v in keys.items()}
    columns = {name: pa.repeat(cell, len(chunk.rows)) for name, cell in cells.items()}
    return replace(chunk, columns=chunk.columns | columns, preview=None)


def _joined(tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
    """Fewer, larger tables."""
    waiting: dict[pa.Schema, list[pa.Table]] = {}
    for table in tables:
        alike = waiting.setdefault(table.schema, [])
        alike.append(table)
        if sum(map(len, alike)) >= _ROWS_PER_TABLE:
            yield pa.concat_tables(waiting.pop(table.schema))
    yield from map(pa.concat_tables, waiting.values())
