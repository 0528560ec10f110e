"""Stream CSV and other delimited text as chunks of cells.

The encoding, the delimiter and the header are detected from the top of the file. Arrow parses each
block of regular rows, and Python's `csv` parses the blocks that Arrow cannot.
"""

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
from pleass_dask.io.tables.dialect import Dialect
from pleass_dask.io.tables.header import SEARCHED_ROWS, Wanted, best_row
from pleass_dask.io.tables.table_chunk import Chunk, Span, is_ascii, is_text, matches
from pleass_dask.text import plain

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LEGACY = (
    "cp1251", "gb18030", "cp932", "cp949", "cp950", "cp1250", "cp1253", "cp1254", "cp1255",
    "cp1256", "cp1257", "cp874", "euc_jp", "koi8_r", "cp866", "mac_roman", "cp850",
)  # fmt: skip
_OR_WINDOWS = "pleass-windows-1252"

_LETTER = "[À-ÖØ-öø-ÿŠšŒœŽž]"
# How Western languages use what lies past ASCII: accents within words, and lone signs.
_WESTERN = re.compile(
    rf"(?<=[A-Za-z]){_LETTER}(?![^ -~])|(?<![^ -~]){_LETTER}(?=[A-Za-z])"
    rf"|(?<=[A-Za-z]{{2}}){_LETTER}{{2}}(?![^ -~])|(?<![^ -~]){_LETTER}{{2}}(?=[A-Za-z]{{2}})"
    rf"|(?<=[A-Za-z]){_LETTER}{{2}}(?=[A-Za-z])"
    r"|(?<=\w)[²³ºª](?![^\W\d])|[£§«“](?![^ -~])(?![a-z])|(?<![^ -~])[»”](?!\w)"
    r"|(?<![^ -~])[µ°±€·\xd7\xa0\u2013\u2014](?![^ -~])"
)
_ADVICE = (
    "Name it with encoding= (--encoding): 'cp1252' for Western European, 'cp1251' for Cyrillic, "
    "'gbk' for Chinese, 'cp932' for Japanese (Shift-JIS) or 'cp949' for Korean."
)
_DELIMITERS = ",;\t| "
_LINES_PER_BLOCK = 8
"""A block's size, in lines of the greatest length allowed."""
_LOOK_AHEAD = 2**16


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    invalid = error.object[error.start : error.end]
    return "".join(
        bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in invalid
    ), error.end


codecs.register_error(_OR_WINDOWS, _as_windows_1252)


def decode(data: bytes) -> tuple[str, bool]:
    """Text, and whether some bytes were not UTF-8 and so were taken for Windows-1252."""
    try:
        return data.decode(), False
    except UnicodeDecodeError:
        return data.decode("utf-8", _OR_WINDOWS), True


def _proven_encoding(start: bytes, wanted: Wanted) -> str | None:
    """What a byte-order mark shows, or the names of the columns. None: UTF-8 or Windows-1252."""
    if marked := next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None
    ):
        return marked
    if 4 * (top := start[:64]).count(0) > len(top):
        return "utf-16-be" if top[::2].count(0) > top[1::2].count(0) else "utf-16-le"
    names = [plain(name) for name in wanted.required if not name.isascii()]

    def shows(text: str) -> bool:
        return all(name in plain(text) for name in names)

    if not names or shows(decode(start)[0]):
        return None
    return next((code for code in _LEGACY if shows(start.decode(code, "replace"))), None)


def _with_encoding_advice(error: InputError, legacy: bool) -> InputError:
    """The error for a missing column, which may be due to the encoding."""
    return (
        InputError(f"{error} The file is not UTF-8, so its encoding is in doubt. {_ADVICE}")
        if legacy
        else error
    )


def check_western(chunk: Chunk) -> str | None:
    """Refuse cells that decoding as Windows-1252 has garbled.

    A single unexpected letter may be right, so for that it returns a warning. Otherwise None.
    """
    warning = None
    for name, column in chunk.columns.items():
        if not is_text(column) or is_ascii(column):
            continue
        for cell in column.filter(matches(column, "(?s).*[^\\x00-\\x7f].*")).unique().to_pylist():
            straight_quotes = re.sub(r"(?<=\w)\u2019(?=\w)", "'", cell)
            odd = re.sub("[\x00-\x7f]", "", _WESTERN.sub("", straight_quotes))
            if not odd:
                continue
            where = chunk.cell(name, column.to_numpy(False) == cell)
            message = f"{where}. The file is not UTF-8, and its encoding is in doubt. {_ADVICE}"
            if not re.fullmatch(_LETTER, odd):
                raise InputError(message)
            warning = warning or message
    return warning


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
    """A file's delimiter, its header's cells, and the position of each wanted column."""

    delimiter: str
    header: list[str]
    positions: dict[str, int]
    has_quoting: bool = True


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
    # A wrapper that is dropped while its file is open warns of an unclosed file, so each is closed.
    with io.BufferedReader(file, _LOOK_AHEAD) as stream:
        start = stream.peek(_LOOK_AHEAD)
        encoding = dialect.encoding or _proven_encoding(start, wanted)
        is_utf8 = codecs.lookup(encoding or "utf-8").name in ("utf-8", "utf-8-sig")
        if is_utf8 and (b"\n" in start or b"\r" not in start):
            yield from _chunks(stream, name, wanted, dialect, span, must_be_utf8=bool(encoding))
        elif span.take_whole():
            errors = None if encoding else "surrogateescape"  # That keeps the bytes as they are.
            with io.TextIOWrapper(stream, encoding or "utf-8", errors) as text:
                yield from _chunks(text, name, wanted, dialect, span, must_be_utf8=False)


def _chunks(
    stream: Any, name: str, wanted: Wanted, dialect: Dialect, span: Span, must_be_utf8: bool
) -> Iterator[Chunk]:
    """The rows of a stream of bytes, or of decoded text if `span` is the whole file."""
    lines = _Lines(stream, f"{name}, line")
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
        lines.stop, lines.count = span.stop, lines.count if span.is_first else 0
        lines.name += span.tag
    size = _LINES_PER_BLOCK * limits.LINE_BYTES
    block += lines.take(size)
    none = dict.fromkeys(shape.positions, pa.array([], pa.string()))
    yield Chunk(none, lines.name, np.arange(0), header=shape.header)
    while block:
        if must_be_utf8:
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
    rows = [decode(line)[0].removeprefix("\ufeff").rstrip("\r\n") for line in top]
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
        is_unquoted = dialect.unquoted_tabs and delimiter == "\t" and '"' not in rows[line]
        return _Shape(delimiter, header, wanted.locate(header, name), not is_unquoted), line + 1
    except InputError as error:
        raise _with_encoding_advice(error, decode(top[line])[1]) from None


def _preview(block: bytes, wanted: Wanted, shape: _Shape) -> pd.DataFrame:
    lines = decode(block[: 200 * PREVIEW_ROWS])[0].splitlines()[:PREVIEW_ROWS]
    return wanted.preview(shape.header, (_split(line, shape.delimiter) for line in lines))


def _parse_quickly(block: bytes, lines: _Lines, shape: _Shape) -> Chunk | None:
    """Parse a block with Arrow. None unless it is UTF-8 and every line is one complete row."""
    data, delimiter = np.frombuffer(block, np.uint8), shape.delimiter
    ends = np.append(np.flatnonzero(data[:-1] == ord("\n")), len(data) - 1)
    if delimiter == " " or np.diff(ends, prepend=-1).max() > limits.LINE_BYTES:
        return None
    if shape.has_quoting and b'"' in block:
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
            arrow_csv.ParseOptions(
                delimiter=delimiter,
                quote_char='"' if shape.has_quoting else False,
                ignore_empty_lines=False,
            ),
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
    """Parse a block with `csv`, which allows blank lines, short rows and quoted line breaks."""
    (text, legacy), delimiter, width = decode(block), shape.delimiter, len(shape.header)
    block_lines, before = io.StringIO(text, newline=None).readlines(), lines.count

    def beyond() -> Iterator[str]:
        """The rest of a quoted cell that runs past the block."""
        while line := lines.take():
            yield decode(line)[0].replace("\r\n", "\n")
        span.cuts_a_cell = not span.is_whole

    reader = csv.reader(
        itertools.chain(block_lines, beyond()),
        delimiter=delimiter,
        skipinitialspace=True,
        quoting=csv.QUOTE_MINIMAL if shape.has_quoting else csv.QUOTE_NONE,
    )
    rows, numbers = [], []
    while reader.line_num < len(block_lines):
        number = before + reader.line_num + 1
        place = f"{lines.name} {number}"
        if len(block_lines[reader.line_num]) > limits.LINE_BYTES + 1:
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
        if short and reader.line_num == len(block_lines) and block_lines[-1][-1] != "\n":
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
