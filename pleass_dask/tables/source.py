"""One file as a stream of long tables, whatever its format and shape."""

import lzma
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from pleass_dask.cohort.ragged import IS_VISIT
from pleass_dask.cohort.schema import Roles
from pleass_dask.errors import DataWarning, InputError
from pleass_dask.storage.places import Place
from pleass_dask.tables.chunk import Chunk
from pleass_dask.tables.delimited import read_delimited
from pleass_dask.tables.dialect import Dialect
from pleass_dask.tables.files import opened
from pleass_dask.tables.header import WIDE, Wanted
from pleass_dask.tables.meaning import Meaning
from pleass_dask.tables.sheets import read_sheet
from pleass_dask.tables.tidying import tidy
from pleass_dask.tables.typed import read_parquet, read_sas, read_stata

_READERS: dict[str, Callable[..., Iterator[Chunk]]] = {
    "text": read_delimited,
    "sheet": read_sheet,
    "parquet": read_parquet,
    "stata": read_stata,
    "sas7bdat": partial(read_sas, "sas7bdat"),
    "xport": partial(read_sas, "xport"),
}
_DAMAGE = (
    ValueError,
    OSError,
    EOFError,
    struct.error,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
)


class Source:
    """A file is read on creation to settle its conventions, and again for its values.

    One that is a single chunk, as a spreadsheet is, is kept and so read once.
    """

    def __init__(
        self,
        place: Place,
        wanted: Wanted,
        roles: Roles,
        categorical: tuple[str, ...],
        dialect: Dialect,
    ) -> None:
        self._place, self._wanted, self._roles = place, wanted, roles
        own = tuple(name for name in roles.per_subject if name not in roles.values)
        self._new_meaning = partial(Meaning, dialect, roles.subject, roles.time, own, categorical)
        self.meaning = self._new_meaning()
        self.columns: list[str] = []
        skipped: list[str] = []
        self._only: Chunk | None = None
        for count, chunk in enumerate(self._chunks(skipped)):
            self._only = None if count else chunk
            if not count:
                self._top = chunk.keep(np.arange(len(chunk.rows)) < 1)
            self.columns = list(chunk.columns)
            self.meaning.observe(chunk)
        if skipped:
            more = f" and {len(skipped) - 3:,} more" if len(skipped) > 3 else ""
            message = f"Skipped rows that hold no data: {'; '.join(skipped[:3])}{more}."
            warnings.warn(message, DataWarning, stacklevel=4)

    @property
    def n_rows(self) -> int:
        """The number of rows in the long table, at most."""
        return self.meaning.n_rows * (1 + sum(name.startswith(WIDE) for name in self.columns))

    def _chunks(self, skipped: list[str]) -> Iterator[Chunk]:
        name, roles = str(self._place), self._roles
        try:
            with opened(self._place) as (kind, file):
                chunks = _READERS[kind](file, name, self._wanted, self.meaning.dialect)
                yield from tidy(chunks, roles.subject, roles.time, skipped)
        except InputError:
            raise
        except UnicodeError as error:
            raise InputError(
                f"{name} cannot be decoded ({error}). If it is a table, name its encoding with "
                "encoding= (--encoding)."
            ) from None
        except _DAMAGE as error:
            raise InputError(f"{name} cannot be read, and may be damaged: {error}") from error

    def types(self, ids_as_text: bool) -> pd.Series:
        """The types of the columns, from the first row."""
        return next(self._frames([self._top], ids_as_text)).dtypes

    def frames(self, ids_as_text: bool) -> Iterator[pd.DataFrame]:
        """The file's rows, one per visit, and for a subject's own variables one per subject."""
        return self._frames([self._only] if self._only else self._chunks([]), ids_as_text)

    def _frames(self, chunks: Iterable[Chunk], ids_as_text: bool) -> Iterator[pd.DataFrame]:
        for chunk in chunks:
            frame = self.meaning.convert(chunk, ids_as_text)
            if self._wanted.wide:
                yield from self._lengthen(frame)
            else:
                yield frame.assign(**{IS_VISIT: self._roles.time in frame})

    def _lengthen(self, frame: pd.DataFrame) -> Iterator[pd.DataFrame]:
        roles, names = self._roles, [name for name in frame if name.startswith(WIDE)]
        labels = pa.array([name.removeprefix(WIDE) for name in names])
        header = Chunk(
            {roles.time: labels}, f"{self._place}, header, time", np.arange(len(names)) + 1
        )
        meaning = self._new_meaning()
        meaning.observe(header)
        times, values = meaning.convert(header, False)[roles.time], frame[names].to_numpy(float)
        row, column = np.nonzero(~np.isnan(values))
        visits = {roles.subject: frame[roles.subject].array[row], roles.time: times.array[column]}
        yield pd.DataFrame(visits | {roles.values[0]: values[row, column], IS_VISIT: True})
        yield frame.drop(columns=names).assign(**{IS_VISIT: False})
