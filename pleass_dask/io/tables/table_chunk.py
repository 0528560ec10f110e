"""What the readers of all formats share: spans of a file, chunks of rows, and tests on cells.

A reader is given a `Span` of bytes, and yields each `Chunk` of rows that starts in it.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pleass_dask.errors import InputError, listing
from pleass_dask.io.ingest.columns import PADDING
from pleass_dask.kernels.jit import Array
from pleass_dask.text import as_text

_BLANKS = pa.array(["", "NA"])
_TRIAL = 200
# Digits and signs, among ASCII. A level with wide letters stays as it is.
_FULL_WIDTH = "[ -~\u2212\uff01-\uff20]*[\uff01-\uff20][ -~\u2212\uff01-\uff20]*"


@dataclass
class Span:
    """The range of a file's bytes that one task reads. It takes the rows that start within it.

    A task cannot know how many lines come before its span. So its messages hold `tag` and then a
    line counted from its start, which `with_file_lines` turns into the line of the file.
    """

    index: int = 0
    start: int = 0
    stop: float = float("inf")
    lines: int = 0
    """How many lines it held, once it has been read."""
    cuts_a_cell: bool = False
    """Whether it was found to end within quotes, so that the file must be read in one piece."""

    @property
    def is_first(self) -> bool:
        """Whether this is the start of the file."""
        return self.index == 0

    @property
    def is_whole(self) -> bool:
        """Whether this is all of the file."""
        return self.is_first and self.stop == float("inf")

    @property
    def tag(self) -> str:
        """What stands before the number of a line."""
        return f"\0{self.index}"

    def take_whole(self) -> bool:
        """For a file that cannot be cut, the first span takes it all. Returns whether this does."""
        if self.is_first:
            self.stop = float("inf")
        return self.is_first


def with_file_lines(message: str, spans: list[Span]) -> str:
    r"""Count a message's lines from the top of the file.

    >>> with_file_lines("line\x001 3", [Span(0, lines=100), Span(1)])
    'line 103'
    """

    def line(match: re.Match[str]) -> str:
        return f" {sum(span.lines for span in spans[: int(match[1])]) + int(match[2])}"

    return re.sub(r"\0(\d+) (\d+)", line, message)


@dataclass(frozen=True)
class Chunk:
    """Some rows of the wanted columns, and where they stand in their file.

    Messages call row `i` `f"{place} {rows[i]}"`, such as "visits.csv, line 12".
    """

    columns: dict[str, pa.Array]
    place: str
    rows: Array
    typed: bool = False
    """Whether the format has types of its own, so that text is meant as text."""
    decimal: str | None = "."
    """What `1.234` suggests if no other cell decides."""
    legacy: bool = False
    """Whether bytes that are not UTF-8 were taken for Windows-1252."""
    plain: dict[str, pa.Array] = field(default_factory=dict)
    """The parsed values of the columns of text that `cast_if_plain` could read."""
    labels: dict[str, dict[float, str]] = field(default_factory=dict)
    """What a column's numbers stand for, in Stata and SPSS."""
    header: Sequence[str] = ()
    """The names of all columns, in at least the first chunk of a file."""
    preview: Callable[[], pd.DataFrame] | None = None
    """Gives the first rows of all columns, wanted or not."""

    def keep(self, mask: Array) -> "Chunk":
        """A chunk of the rows where `mask` is true."""
        if mask.all():
            return self
        columns = {name: column.filter(mask) for name, column in self.columns.items()}
        return replace(self, columns=columns, rows=self.rows[mask], plain={})

    def head(self, name: str, count: int) -> "Chunk":
        """The first cells of one column."""
        return replace(
            self,
            columns={name: pa.concat_arrays([self.columns[name][:count]])},
            rows=self.rows[:count],
        )

    def cell(self, name: str, mask: Array) -> str | None:
        """Describe the first cell that `mask` picks, for a message. None if it picks none."""
        if not mask.any():
            return None
        row = int(np.argmax(mask))
        text = listing([self.columns[name][row].as_py()])
        return f"{self.place} {self.rows[row]}: {name!r} holds {text}"

    def refuse(self, name: str, mask: Array, complaint: str) -> None:
        """Raise for the first cell that a mask picks, if any."""
        if found := self.cell(name, mask):
            raise InputError(f"{found}, {complaint}")


def is_text(column: pa.Array) -> bool:
    """Whether a column's cells are text."""
    return bool(column.type == pa.string())


def trimmed(column: pa.Array) -> pa.Array:
    """Text without the space around it, with ordinary digits for full-width ones, never null."""
    if not is_text(column):
        return column
    column = pc.utf8_trim(column.fill_null(""), PADDING)
    if not is_ascii(column) and (wide := matches(column, _FULL_WIDTH)).any():
        column = pc.if_else(pa.array(wide), pc.utf8_normalize(column, "NFKC"), column)
    return column


def raw_bytes(column: pa.Array) -> Array:
    """The bytes of a column of text, end to end. A slice gives those of its whole column."""
    return np.frombuffer(column.buffers()[2] or b"", np.uint8)


def is_ascii(column: pa.Array) -> bool:
    """Whether a column of text has only ASCII."""
    return bool(raw_bytes(column).max(initial=0) < 128)


def matches(column: pa.Array, pattern: str) -> Array:
    """Which cells match a pattern as a whole."""
    found: Array = pc.match_substring_regex(column, f"^(?:{pattern})$").to_numpy(False)
    return found


def among(column: pa.Array, words: Iterable[str]) -> Array:
    """Which cells are one of these words, in any case."""
    lower = pa.array([word.strip().lower() for word in words], pa.string())
    found: Array = pc.is_in(pc.utf8_lower(column), lower).to_numpy(False)
    return found


def blanked(column: pa.Array, mask: Array) -> pa.Array:
    """The column with nulls where the mask holds."""
    return pc.if_else(pa.array(mask), pa.scalar(None, column.type), column)


def cast_if_plain(column: pa.Array, kind: pa.DataType) -> pa.Array | None:
    """The fast way through a column: its values, if Arrow reads each cell just as we would."""
    try:
        for part in (column[:_TRIAL], column):  # A cast that fails is slow, so try a few first.
            cells = part
            if pc.min(pc.binary_length(part)).as_py() in (0, 2):
                cells = pc.if_else(pc.is_in(part, _BLANKS), pa.scalar(None, pa.string()), part)
            values = cells.cast(kind)
    except pa.ArrowInvalid:
        return None
    if values.null_count == len(values):
        return None
    if pa.types.is_floating(kind):
        return values if pc.all(pc.is_finite(values)).as_py() else None
    if pa.types.is_integer(kind):
        # Signs, leading zeros and 0x all make a cell longer than its number's digits.
        numbers = values.to_numpy(False)
        if values.null_count or not 0 <= numbers.min() <= numbers.max() < 10**18:
            return None
        digits = len(numbers) + sum(
            np.count_nonzero(numbers >= 10**k) for k in range(1, len(str(numbers.max())))
        )
        length = pc.sum(pc.binary_length(column)).as_py()
        return values if digits == length and raw_bytes(column).max() <= ord("9") else None
    return values


def as_labels(column: pa.Array) -> pa.Array:
    """Cells of any type as text, with "" for missing. Whole numbers lose their ".0"."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if is_text(column):
        return column.fill_null("")
    if column.type == pa.float32() or pa.types.is_decimal(column.type):  # By their own digits.
        text = pc.replace_substring_regex(column.cast(pa.string()), r"(\.\d*[1-9])0+$|\.0+$", r"\1")
        return pc.replace_substring_regex(text.fill_null(""), "^nan$", "")
    if pa.types.is_integer(column.type):
        return column.cast(pa.string()).fill_null("")
    return pa.array(as_text(column.to_pandas()), pa.string())
