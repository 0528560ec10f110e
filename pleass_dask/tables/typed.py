"""Stream the formats whose columns have types: Parquet, SAS and Stata."""

import os
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from pleass_dask.errors import InputError
from pleass_dask.tables.chunk import Chunk
from pleass_dask.tables.delimited import OR_WINDOWS
from pleass_dask.tables.dialect import Dialect
from pleass_dask.tables.header import Wanted

_ROWS = 250_000
_XPORT_RECORD = 80
# SAS transport files hold zero as this, in pandas' reading of IBM's floats.
_XPORT_ZERO = 2.0**-260


def _chunks(tables: Iterable[dict[str, pa.Array]], name: str) -> Iterator[Chunk]:
    done = 0
    for columns in tables:
        count = len(next(iter(columns.values())))
        plain = {column: _plain(array) for column, array in columns.items()}
        yield Chunk(plain, f"{name}, row", done + 1 + np.arange(count), typed=True)
        done += count


def _plain(array: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    text = array.type in (pa.large_string(), pa.string_view(), pa.binary(), pa.null())
    return array.cast(pa.string()) if text else array


def read_parquet(file: Any, name: str, wanted: Wanted, _: Dialect) -> Iterator[Chunk]:
    """A Parquet file."""
    source = parquet.ParquetFile(file)
    header = source.schema_arrow.names
    names = {column: header[i] for column, i in wanted.locate(header, name).items()}
    batches = source.iter_batches(_ROWS, columns=list(set(names.values())))
    return _chunks(({c: batch[own] for c, own in names.items()} for batch in batches), name)


def _from_pandas(frames: Iterable[pd.DataFrame], name: str, wanted: Wanted) -> Iterator[Chunk]:
    def convert(frame: pd.DataFrame) -> dict[str, pa.Array]:
        positions = wanted.locate(list(map(str, frame.columns)), name)
        return {column: _to_arrow(frame.iloc[:, i]) for column, i in positions.items()}

    return _chunks(map(convert, frames), name)


def _to_arrow(column: pd.Series) -> pa.Array:
    if column.dtype.kind == "f":
        column = column.mask(column == _XPORT_ZERO, 0.0)
    elif column.dtype.kind == "O":
        column = column.astype(object).map(_decode, na_action="ignore").astype(object)
        return pa.array(column.to_numpy(), pa.string(), from_pandas=True)
    return pa.array(column.to_numpy(), from_pandas=True)


def _decode(cell: Any) -> str:
    return cell.decode("utf-8", OR_WINDOWS) if isinstance(cell, bytes) else str(cell)


def read_sas(kind: str, file: Any, name: str, wanted: Wanted, dialect: Dialect) -> Iterator[Chunk]:
    """A SAS data set ("sas7bdat") or transport file ("xport")."""
    if kind == "xport" and file.seek(0, os.SEEK_END) % _XPORT_RECORD:
        raise InputError(f"{name} ends in the middle of a record. Was it cut off?")
    file.seek(0)
    with pd.read_sas(file, format=kind, encoding=dialect.encoding, chunksize=_ROWS) as frames:
        yield from _from_pandas(frames, name, wanted)


def read_stata(file: Any, name: str, wanted: Wanted, _: Dialect) -> Iterator[Chunk]:
    """A Stata file. Labelled values are read as their labels."""
    return _from_pandas([pd.read_stata(file)], name, wanted)
