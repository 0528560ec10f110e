"""Read files in parallel, a span of bytes to each task.

A task converts its rows by the conventions that its cells suggest, and reports its evidence. The
client adds up the evidence of each file, and runs again any task whose guess was wrong.
"""

import lzma
import operator
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import pairwise
from typing import Any
from xml.etree.ElementTree import ParseError

import pandas as pd
import pyarrow as pa

from pleass_dask.cohort.schema import Roles
from pleass_dask.errors import DataWarning, InputError, StoreError
from pleass_dask.io.ingest import scratch, table_checks
from pleass_dask.io.tables.arrow_formats import read_feather, read_parquet
from pleass_dask.io.tables.cell_conventions import Conventions, Evidence, Reading
from pleass_dask.io.tables.conversion import convert
from pleass_dask.io.tables.delimited import EmptyFileError, check_western, read_delimited
from pleass_dask.io.tables.files import File, opened
from pleass_dask.io.tables.header import Wanted, tidy
from pleass_dask.io.tables.spreadsheets import read_sheet
from pleass_dask.io.tables.statistical_packages import read_statistical
from pleass_dask.io.tables.table_chunk import Chunk, Span, with_file_lines
from pleass_dask.runtime import graphs, settings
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
# A span has this many bytes for each row of the setting `pleass.partition-size`.
_BYTES_PER_ROW = 24
Labels = dict[str, dict[float, str]]
Reshape = Callable[[File, Iterator[pa.Table]], Iterator[pa.Table]]
"""Turns the converted tables of a span of a file into the tables to hold."""


@dataclass
class Report:
    """What a `ReadTask` tells the client about its span, beside the rows."""

    span: Span
    evidence: Evidence
    columns: set[str] = field(default_factory=set)
    header: Sequence[str] = ()
    used: list[Conventions | None] = field(default_factory=list)
    """For each chunk, how it was read; None if its cells left that open."""
    labels: dict[str, dict[float, str]] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)
    encoding_warning: str | None = None
    error: str | None = None
    preview: pd.DataFrame | None = None


@dataclass(frozen=True)
class ReadTask:
    """Reads one span of a file. Calling it yields Arrow tables, and last a `Report`."""

    file: File
    span: Span
    wanted: Wanted
    reading: Reading
    conventions: Conventions | None = None
    """Those of the whole file, once they are known."""
    look_for_markers: bool = False
    reshape: Reshape | None = None

    def __call__(self) -> Iterator[Any]:
        report, name = Report(replace(self.span), Evidence(self.reading)), self.file.place
        try:
            tables = self._tables(report)
            if self.reshape:
                tables = filter(len, self.reshape(self.file, tables))
            yield from _joined(tables)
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
                report.encoding_warning = check_western(chunk) or report.encoding_warning
            report.evidence.observe(chunk)
            try:
                conventions = self.conventions or report.evidence.infer()
                tables = list(convert(chunk, self.reading, conventions))
            except InputError:
                if self.conventions:
                    raise
                report.used.append(None)  # The rest of the file may yet decide.
                continue
            report.used.append(conventions)
            yield from tables

    def _chunks(self, span: Span) -> Iterator[Chunk]:
        given = {plain(key): value for key, value in self.file.keys.items()}
        names = *self.wanted.required, *self.wanted.optional
        keys = {name: given[plain(name)] for name in names if plain(name) in given}
        with opened(self.file.place, unpack=span.is_first) as (kind, file, is_raw):
            if (not is_raw or kind not in _READERS) and not span.take_whole():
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
    """Concatenate tables of the same schema, up to about `_ROWS_PER_TABLE` rows."""
    waiting: dict[pa.Schema, list[pa.Table]] = {}
    for table in tables:
        alike = waiting.setdefault(table.schema, [])
        alike.append(table)
        if sum(map(len, alike)) >= _ROWS_PER_TABLE:
            yield pa.concat_tables(waiting.pop(table.schema))
    yield from map(pa.concat_tables, waiting.values())


_Result = tuple[ReadTask, list[scratch.Held], Report]


class Tables:
    """Reads files when it is made, and holds their converted rows in `held`.

    `columns` are the wanted columns that were found, `header` has the names of all columns, and
    `labels` the value labels of Stata and SPSS. With `hint`, `preview` holds the first rows.
    `reshape` changes the rows before they are held, and `roles` are those that they then have.
    """

    def __init__(
        self,
        files: list[File],
        wanted: Wanted,
        reading: Reading,
        hint: bool,
        reshape: Reshape | None = None,
        roles: Roles | None = None,
    ) -> None:
        size, total = _BYTES_PER_ROW * settings.count("partition-size"), sum(f.size for f in files)
        roles = roles or reading.layout.roles
        self._describe = partial(table_checks.describe, roles.subject, roles=roles)
        self._small = total <= size // 4 and not files[0].place.on_web
        self._local = [file.place.path for file in files if file.place.is_local]
        size = (
            total // settings.partitions_for(total // _BYTES_PER_ROW) + 1 if total > size else size
        )
        plan = [
            ReadTask(file, span, wanted, reading, reshape=reshape)
            for file in files
            for span in _cut(file, size)
        ]
        plan[0] = replace(plan[0], look_for_markers=hint)
        by_file = _by_file(self._run(plan))
        for results in by_file:
            if any(report.span.cuts_a_cell for *_, report in results):
                results[:] = self._run([replace(results[0][0], span=Span())])
        conventions = [
            _infer_conventions([report for *_, report in results]) for results in by_file
        ]
        self.labels, clashing = merged_labels([results[0][2] for results in by_file])
        conventions = [replace(c, labelled=c.labelled | clashing) for c in conventions]
        overruled = [
            (results, k, replace(task, conventions=inferred))
            for results, inferred in zip(by_file, conventions, strict=True)
            for k, (task, _, report) in enumerate(results)
            if any(used != inferred for used in report.used)
        ]
        again = self._run([task for *_, task in overruled])
        for (results, k, _), result in zip(overruled, again, strict=True):
            results[k] = result
        for results in by_file:
            _raise_and_warn([report for *_, report in results])
        self.held = [part for results in by_file for _, held, _ in results for part in held]
        self.columns = {n for results in by_file for *_, report in results for n in report.columns}
        self.header = dict.fromkeys(n for results in by_file for n in results[0][2].header if n)
        self.preview: pd.DataFrame | None = by_file[0][0][2].preview
        if not self.columns:
            raise InputError(f"{files[0].place} is empty.")

    def _run(self, plan: Sequence[ReadTask]) -> list[_Result]:
        if not plan:
            return []
        on_cluster = settings.active_client() is not None
        if self._small or (on_cluster and self._local and not graphs.workers_see(self._local[0])):
            results = scratch.hold_here(plan, self._describe)
        else:
            results = scratch.hold("read", [partial(s.__call__) for s in plan], self._describe)
        return [(s, held, notes[0]) for s, (held, notes) in zip(plan, results, strict=True)]


def _cut(file: File, size: int) -> list[Span]:
    """Cut a file into equal spans of at most `size` bytes. A download is one span."""
    count = 1 if file.place.on_web else max(-(-file.size // size), 1)
    edges = [*(file.size * k // count for k in range(count)), float("inf")]
    return [Span(k, int(start), stop) for k, (start, stop) in enumerate(pairwise(edges))]


def _by_file(results: list[_Result]) -> list[list[_Result]]:
    starts = [k for k, (task, *_) in enumerate(results) if task.span.is_first]
    return [results[start:stop] for start, stop in pairwise([*starts, len(results)])]


@contextmanager
def _with_lines(reports: list[Report]) -> Iterator[None]:
    """Raise a file's first error, or else one from the block, with its lines counted rightly."""
    try:
        if message := next((report.error for report in reports if report.error), None):
            raise InputError(message)
        yield
    except InputError as error:
        raise InputError(with_file_lines(str(error), [report.span for report in reports])) from None


def _infer_conventions(reports: list[Report]) -> Conventions:
    with _with_lines(reports):
        evidence = reduce(operator.add, (report.evidence for report in reports))
        conventions = evidence.infer()
        evidence.check_ids()
        return conventions


def _raise_and_warn(reports: list[Report]) -> None:
    with _with_lines(reports):
        messages = [report.encoding_warning for report in reports if report.encoding_warning][:1]
        if skipped := [row for report in reports for row in report.skipped]:
            more = f" and {len(skipped) - 3:,} more" if len(skipped) > 3 else ""
            messages.append(f"Skipped rows that hold no data: {'; '.join(skipped[:3])}{more}.")
    for message in messages:
        warnings.warn(
            with_file_lines(message, [r.span for r in reports]), DataWarning, stacklevel=4
        )


def merged_labels(files: Sequence[Report]) -> tuple[Labels, frozenset[str]]:
    """The labels on which the files agree, and the columns to read as text because they do not."""
    agreed: Labels = {}
    clashing, reading = set(), files[0].evidence.reading
    for name in reading.may_be_labels:
        having = [file for file in files if name in file.labels]
        merged = {code: label for file in having for code, label in file.labels[name].items()}
        coded = [{(c, plain(label)) for c, label in file.labels[name].items()} for file in having]
        pairs = {pair for file_pairs in coded for pair in file_pairs}
        one_to_one = len(pairs) == len(merged) == len({label for _, label in pairs})
        if one_to_one or all(file_pairs == pairs for file_pairs in coded):
            agreed |= {name: merged} if merged else {}
        elif all(file.evidence.all_named(name) for file in having):
            clashing.add(name)
        elif len(pairs) > len(merged) and name == reading.layout.roles.status:
            raise InputError(
                f"The files give different labels to the same codes of {name!r}, and some codes "
                "have none. Code them in one way, or label them all."
            )
    return agreed, frozenset(clashing)
