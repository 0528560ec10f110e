"""What a file format hands on: some rows of the wanted columns, and where they stand."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from pleass_dask.errors import InputError, listing
from pleass_dask.kernels.jit import Array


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
