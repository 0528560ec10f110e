"""Stream CSV and its kin as chunks of text."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from pleass_dask import limits
from pleass_dask.errors import InputError
from pleass_dask.io.ingest.table_checks import PREVIEW_ROWS
from pleass_dask.io.tables import encodings
from pleass_dask.io.tables.dialect import Dialect
from pleass_dask.io.tables.header import SEARCHED_ROWS, Wanted, best_row
from pleass_dask.io.tables.table_chunk import Chunk, Span

_DELIMITERS = ",;\t| "
_LINES_PER_BLOCK = 8
"""A block's size, in lines of the greatest length allowed."""
_LOOK_AHEAD = 2**16


class EmptyFileError(InputError):
    """A file holds nothing, not even a header."""


class _Lines:
    """A text as UTF-8 blocks of whole lines, up to the line that holds the byte `stop`."""

    def __init__(self, file: Any, name: str, stop: float = np.inf) -> None:
        self.file, self.name, self.stop, self.count = file, name, stop, 0
        self.position = 0

    def take(self, size: int = 0) -> bytes:
        """About this many bytes, and then the rest of the line."""
        if self.position >= self.stop:
            return b""
        block = self.file.read(int(min(size, self.stop - self.position - 1)))
        block += (rest := self.file.readline(limits.LINE_BYTES + 1))
        self.position += len(block)
        block = block.encode(errors="surrogateescape") if isinstance(block, str) else block
        if len(rest) > limits.LINE_BYTES:
            raise self.too_long(self.count + block.count(b"\n", 0, -1) + 1)
        if b"\0" in block:
            line = self.count + block.count(b"\n", 0, block.index(b"\0")) + 1
            raise InputError(
                f"{self.name} {line} holds zero bytes, so it is damaged or is not a table."
            )
        return bytes(block)

    def too_long(self, line: int) -> InputError:
        """The error for a line past the limit."""
        return InputError(
            f"{self.name} {line} is longer than the limit of {limits.LINE_BYTES:,} characters. "
            "Is this a table?"
        )


@dataclass(frozen=True)
class _Shape:
    delimiter: str
    header: list[str]
    positions: dict[str, int]


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def read_delimited(
    file: Any, name: str, wanted: Wanted, dialect: Dialect, span: Span
) -> Iterator[Chunk]:
    """The rows below the header that start within `span`."""
    # Python has one limit on cells for the whole process, so it is only ever raised.
    csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))
    stream = io.BufferedReader(file, _LOOK_AHEAD)
    start = stream.peek(_LOOK_AHEAD)
    encoding = dialect.encoding or encodings.proven_encoding(start, wanted)
    as_bytes = codecs.lookup(encoding or "utf-8").name in ("utf-8", "utf-8-sig")
    as_bytes &= b"\n" in start or b"\r" not in start
    if not (as_bytes or span.take_whole()):
        return
    errors = None if encoding else "surrogateescape"  # That keeps the bytes as they are.
    text = stream if as_bytes else io.TextIOWrapper(stream, encoding or "utf-8", errors)
    lines = _Lines(text, f"{name}, line")
    top: list[bytes] = []
    while len(top) < SEARCHED_ROWS and (line := lines.take()):
        top.append(line)
        lines.count += 1
    shape, lines.count = _find_header(top, name, wanted, dialect)
    block = b"".join(top[lines.count :])
    if not span.is_whole:
        first = max(span.start, sum(map(len, top[: lines.count])))
        stream.seek(first - 1)
        lines.position, block = first - 1 + len(stream.readline(limits.LINE_BYTES + 1)), b""
        lines.stop, lines.count = span.stop, lines.count * span.is_first
        lines.name += span.tag
    size = _LINES_PER_BLOCK * limits.LINE_BYTES
    block += lines.take(size)
    none = dict.fromkeys(shape.positions, pa.array([], pa.string()))
    yield Chunk(none, lines.name, np.arange(0), header=shape.header)
    while block:
        if encoding and as_bytes:
            block.decode()  # A file that was said to be UTF-8 must be.
        chunk = _parse_quickly(block, lines, shape) or _parse_carefully(block, lines, shape, span)
        yield replace(
            chunk,
            decimal=None if shape.delimiter == ";" else ".",
            preview=partial(_preview, block, wanted, shape),
        )
        block = lines.take(size)
    span.lines = lines.count


def _find_header(
    top: list[bytes], name: str, wanted: Wanted, dialect: Dialect
) -> tuple[_Shape, int]:
    """The table's shape, and the header's line."""
    rows = [encodings.decode(line)[0].removeprefix("\ufeff").rstrip("\r\n") for line in top]
    if not "".join(rows).strip():
        raise EmptyFileError(f"{name} is empty.")
    declared = re.fullmatch(r'"?sep=(.)"?\s*', rows[0])
    offered = dialect.delimiter or (declared[1] if declared else _DELIMITERS)
    for searched in (wanted.mentioned_in(rows), list(range(len(rows)))):
        found = {d: best_row([_split(rows[k], d) for k in searched], wanted) for d in offered}
        if any(names for (names, _), _ in found.values()):  # No other line can do better.
            break
    # Spaces split titles and names too, so they count only where they find more names.
    delimiter = max(found, key=lambda d: (found[d][0][0], d != " ", found[d][0][1]))
    line = searched[found[delimiter][1]]
    header = _split(rows[line], delimiter)
    try:
        return _Shape(delimiter, header, wanted.locate(header, name)), line + 1
    except InputError as error:
        raise encodings.doubt_in_header(error, encodings.decode(top[line])[1]) from None


def _preview(block: bytes, wanted: Wanted, shape: _Shape) -> pd.DataFrame:
    lines = encodings.decode(block[: 200 * PREVIEW_ROWS])[0].splitlines()[:PREVIEW_ROWS]
    return wanted.preview(shape.header, (_split(line, shape.delimiter) for line in lines))


def _parse_quickly(block: bytes, lines: _Lines, shape: _Shape) -> Chunk | None:
    """The block, if it is UTF-8 and every line is one complete row."""
    data, delimiter = np.frombuffer(block, np.uint8), shape.delimiter
    ends = np.append(np.flatnonzero(data[:-1] == ord("\n")), len(data) - 1)
    if delimiter == " " or np.diff(ends, prepend=-1).max() > limits.LINE_BYTES:
        return None
    if b'"' in block:
        # A quote may be left open at the end, or be padded, which Arrow would take for text.
        padded = np.flatnonzero((data[2:] == ord('"')) & (data[1:-1] == ord(" ")))
        if (
            block.count(b'"', ends[-2] if ends[1:].size else 0) % 2
            or ord(delimiter) in data[padded]
        ):
            return None
    names = [str(i) for i in range(len(shape.header))]
    kept = dict.fromkeys((names[i] for i in shape.positions.values()), pa.string())
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(block),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
            arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=kept, include_columns=list(kept)),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != len(ends):
        return None
    columns = {name: table[names[i]].combine_chunks() for name, i in shape.positions.items()}
    lines.count += len(table)
    return Chunk(columns, lines.name, np.arange(lines.count - len(table), lines.count) + 1)


def _parse_carefully(block: bytes, lines: _Lines, shape: _Shape, span: Span) -> Chunk:
    """The block, past blank lines, short rows and quoted line breaks."""
    (text, legacy), delimiter, width = encodings.decode(block), shape.delimiter, len(shape.header)
    own, before = io.StringIO(text, newline=None).readlines(), lines.count

    def beyond() -> Iterator[str]:
        """The rest of a quoted cell that runs past the block."""
        while line := lines.take():
            yield encodings.decode(line)[0].replace("\r\n", "\n")
        span.cuts_a_cell = not span.is_whole

    reader = csv.reader(itertools.chain(own, beyond()), delimiter=delimiter, skipinitialspace=True)
    rows, numbers = [], []
    while reader.line_num < len(own):
        number = before + reader.line_num + 1
        place = f"{lines.name} {number}"
        if len(own[reader.line_num]) > limits.LINE_BYTES + 1:
            raise lines.too_long(number)
        try:
            row = next(reader)
        except csv.Error as error:
            raise InputError(f"{place} cannot be read: {error}. Is a quote left open?") from None
        if reader.line_num > number - before and row and _swallows_rows(row, width, delimiter):
            raise InputError(f"{place} opens a quote that runs over the rows below it.")
        if any(map(str.strip, row[width:])) and not row[0].startswith("#"):
            raise InputError(
                f"{place} has {len(row)} cells, but the header has {width}. Put quotes around a "
                f"cell that holds a {delimiter!r}."
            )
        short = 1 < len(row) <= max(shape.positions.values())
        if short and reader.line_num == len(own) and own[-1][-1] != "\n":
            raise InputError(f"{place} stops short of its last cells. Was the file cut off?")
        rows.append(row + [""] * (width - len(row)))
        numbers.append(number)
    lines.count += reader.line_num
    columns = {
        n: pa.array([row[i] for row in rows], pa.string()) for n, i in shape.positions.items()
    }
    return Chunk(columns, lines.name, np.array(numbers), legacy=legacy)


def _swallows_rows(row: list[str], width: int, delimiter: str) -> bool:
    """Whether the later lines of a quoted cell look like rows of the table."""
    later = [line for cell in row for line in cell.split("\n")[1:] if line]
    like_rows = [line.count(delimiter) == width - 1 and line[:1].isalnum() for line in later]
    return delimiter != " " and bool(later) and 2 * sum(like_rows) > len(later)
