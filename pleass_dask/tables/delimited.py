"""Stream CSV and its kin as chunks of text."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from pleass_dask import limits
from pleass_dask.errors import InputError
from pleass_dask.tables.chunk import Chunk
from pleass_dask.tables.dialect import Dialect
from pleass_dask.tables.header import SEARCHED_ROWS, Wanted, best_row

_DELIMITERS = ",;\t| "
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
OR_WINDOWS = "pleass-windows-1252"


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252"), error.end


codecs.register_error(OR_WINDOWS, _as_windows_1252)


def _decoded(file: Any, encoding: str | None) -> io.TextIOWrapper:
    """A byte-order mark decides. Otherwise bytes that are not UTF-8 are Windows-1252."""
    buffered = io.BufferedReader(file, 2**16)
    start = buffered.peek(4)[:64]
    encoding = encoding or next((name for m, name in _MARKS.items() if start.startswith(m)), None)
    if encoding is None and 4 * start.count(0) > len(start):
        encoding = "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    return io.TextIOWrapper(buffered, encoding or "utf-8-sig", None if encoding else OR_WINDOWS)


class _Lines:
    """A text's lines, counted, and refused past the limit on their length."""

    def __init__(self, text: io.TextIOWrapper, name: str) -> None:
        self.text, self.name, self.count = text, name, 0

    def take(self, characters: int = 0) -> str:
        """This many characters, and then the rest of the line."""
        block = self.text.read(characters) + self.text.readline(limits.LINE_BYTES + 1)
        self.count += block.count("\n") + (block[-1:] not in "\n")
        if len(block) - block.rfind("\n", 0, -1) > limits.LINE_BYTES + 1:
            raise InputError(
                f"{self.name}, line {self.count} is longer than the limit of "
                f"{limits.LINE_BYTES:,} characters. Is this a table?"
            )
        if "\0" in block:
            raise InputError(f"{self.name} holds zero bytes, so it is damaged or is not a table.")
        return block


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def read_delimited(file: Any, name: str, wanted: Wanted, dialect: Dialect) -> Iterator[Chunk]:
    """The rows below the header."""
    lines = _Lines(_decoded(file, dialect.encoding), name)
    top = list(itertools.islice(iter(lines.take, ""), SEARCHED_ROWS))
    if not "".join(top).strip():
        raise InputError(f"{name} is empty.")
    declared = re.fullmatch(r'"?sep=(.)"?\s*', top[0])
    offered = dialect.delimiter or (declared[1] if declared else _DELIMITERS)
    found = {d: best_row([_split(line, d) for line in top], wanted) for d in offered}
    # Spaces split titles and names too, so they count only where they find more names.
    delimiter = max(found, key=lambda d: (found[d][0][0], d != " ", found[d][0][1]))
    line = found[delimiter][1] + 1
    header = _split(top[line - 1], delimiter)
    positions = wanted.locate(header, name)
    block = "".join(top[line:]) + lines.take(limits.LINE_BYTES)
    while block:
        table = _parse_quickly(block, lines.count - line, len(header), positions, delimiter)
        if table is None:
            table, rows = _parse_carefully(block, lines, line, len(header), positions, delimiter)
        else:
            rows = np.arange(line, lines.count) + 1
        yield Chunk(table, f"{name}, line", rows, decimal=None if delimiter == ";" else ".")
        line, block = lines.count, lines.take(limits.LINE_BYTES)


def _parse_quickly(
    block: str, count: int, width: int, positions: dict[str, int], delimiter: str
) -> dict[str, pa.Array] | None:
    """The columns, if every line is one complete row."""
    last = block[block.rfind("\n", 0, -1) + 1 :]
    if delimiter == " " or last.count('"') % 2 or f'{delimiter} "' in block:
        return None
    names = [str(i) for i in range(width)]
    kept = dict.fromkeys((names[i] for i in positions.values()), pa.string())
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(block.encode()),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=2**30),
            arrow_csv.ParseOptions(delimiter=delimiter),
            arrow_csv.ConvertOptions(column_types=kept, include_columns=list(kept)),
        )
    except pa.ArrowInvalid:
        return None
    columns = {name: table[names[i]].combine_chunks() for name, i in positions.items()}
    return columns if len(table) == count else None


def _parse_carefully(
    block: str, lines: _Lines, before: int, width: int, positions: dict[str, int], delimiter: str
) -> tuple[dict[str, pa.Array], Any]:
    """The columns and their line numbers, past blank lines, short rows and quoted line breaks."""
    own = io.StringIO(block).readlines()
    source = itertools.chain(own, iter(lines.take, ""))
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    rows, numbers = [], []
    while reader.line_num < len(own):
        number = before + reader.line_num + 1
        place = f"{lines.name}, line {number}"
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
        if (
            1 < len(row) <= max(positions.values())
            and reader.line_num == len(own)
            and block[-1] != "\n"
        ):
            raise InputError(f"{place} stops short of its last cells. Was the file cut off?")
        rows.append(row + [""] * (width - len(row)))
        numbers.append(number)
    columns = {n: pa.array([row[i] for row in rows], pa.string()) for n, i in positions.items()}
    return columns, np.array(numbers)


def _swallows_rows(row: list[str], width: int, delimiter: str) -> bool:
    """Whether the later lines of a quoted cell look like rows of the table."""
    later = [line for cell in row for line in cell.split("\n")[1:] if line]
    like_rows = [line.count(delimiter) == width - 1 and line[:1].isalnum() for line in later]
    return delimiter != " " and bool(later) and 2 * sum(like_rows) > len(later)
