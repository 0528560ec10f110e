"""The stretch of a file that one task reads.

What a file format hands on: some rows of the wanted columns, and where they stand.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from pleass_dask.errors import InputError, listing
from pleass_dask.kernels.jit import Array


@dataclass
class Span:
    """A file is cut by its size alone. Each format then reads what starts in these bytes.

    A task cannot know how many lines come before its own. So its messages hold `tag` and then a
    line counted from its start, which `resolved` turns into the line of the file.
    """

    index: int = 0
    start: int = 0
    stop: float = float("inf")
    lines: int = 0
    """How many it held, once read."""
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


def resolved(message: str, spans: list[Span]) -> str:
    r"""Count a message's lines from the top of the file.

    >>> resolved("line\x001 3", [Span(0, lines=100), Span(1)])
    'line 103'
    """

    def line(match: re.Match[str]) -> str:
        return f" {sum(span.lines for span in spans[: int(match[1])]) + int(match[2])}"

    return re.sub(r"\0(\d+) (\d+)", line, message)


@dataclass(frozen=True)
class Chunk:
    """Row `i` is known to the user as `f"{place} {rows[i]}"`, such as "visits.csv, line 12"."""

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
    """The values of the columns of text that need no care."""
    labels: dict[str, dict[float, str]] = field(default_factory=dict)
    """What a column's numbers stand for, in Stata and SPSS."""
    header: Sequence[str] = ()
    """The names of all columns, in at least the first chunk of a file."""
    preview: Callable[[], pd.DataFrame] | None = None
    """Gives the first rows of all columns, wanted or not."""

    def keep(self, mask: Array) -> "Chunk":
        """Only these rows."""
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
        """The first cell that a mask picks, in words."""
        if not mask.any():
            return None
        row = int(np.argmax(mask))
        text = listing([self.columns[name][row].as_py()])
        return f"{self.place} {self.rows[row]}: {name!r} holds {text}"

    def refuse(self, name: str, mask: Array, complaint: str) -> None:
        """Raise for the first cell that a mask picks, if any."""
        if found := self.cell(name, mask):
            raise InputError(f"{found}, {complaint}")
