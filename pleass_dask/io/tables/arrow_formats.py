"""Stream Parquet and Feather, through Arrow's datasets."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pleass_dask.io.ingest.table_checks import PREVIEW_ROWS
from pleass_dask.io.tables.dialect import Dialect
from pleass_dask.io.tables.header import Wanted
from pleass_dask.io.tables.table_chunk import Chunk, Span

_ROWS = 2**18


def _plain(array: pa.Array, is_label: bool) -> pa.Array:
    """An array with text as `pa.string()`, and dictionary-encoded only if it holds labels."""
    if pa.types.is_dictionary(array.type):
        values = _plain(array.dictionary, is_label=False)
        encoded = pa.DictionaryArray.from_arrays(array.indices.cast(pa.int32()), values)
        return encoded if is_label and values.type == pa.string() else encoded.dictionary_decode()
    text = array.type in (pa.large_string(), pa.string_view(), pa.binary(), pa.null())
    return array.cast(pa.string()) if text else array


def _preview(source: Any, names: dict[str, str]) -> pd.DataFrame:
    schema = source.physical_schema if hasattr(source, "physical_schema") else source.schema
    text = [f.name for f in schema if "string" in str(f.type) and schema.names.count(f.name) == 1]
    if not (unused := [name for name in text if name not in names.values()]):
        return pd.DataFrame()
    top = source.head(PREVIEW_ROWS, columns=[*set(names.values()), *unused])
    return top.to_pandas(ignore_metadata=True).rename(
        columns={actual: n for n, actual in names.items()}
    )


def _chunks(
    source: Any, header: list[str], name: str, wanted: Wanted, done: int = 0
) -> Iterator[Chunk]:
    """Yield an empty chunk with the header, then the rows. `done` rows precede them in the file."""
    names = {column: header[i] for column, i in wanted.locate(header, name).items()}
    none = dict.fromkeys(names, pa.array([], pa.string()))
    yield Chunk(none, name, np.arange(0), typed=True, header=header)
    options = {"batch_size": _ROWS, "batch_readahead": 0, "use_threads": False}
    for batch in source.to_batches(columns=list(set(names.values())), **options):
        columns = {n: _plain(batch[actual], n in wanted.labels) for n, actual in names.items()}
        rows, preview = done + 1 + np.arange(len(batch)), partial(_preview, source, names)
        yield Chunk(columns, f"{name}, row", rows, typed=True, preview=preview)
        done += len(batch)


def read_parquet(file: Any, name: str, wanted: Wanted, _: Dialect, span: Span) -> Iterator[Chunk]:
    """The row groups that start within `span`."""
    from pyarrow import dataset, parquet

    metadata = parquet.read_metadata(file)
    header = metadata.schema.to_arrow_schema().names
    groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
    # Offsets are missing from some writers' files, so the sizes before a group stand for its own.
    sizes = np.cumsum([0, *(group.total_byte_size for group in groups)])
    starts = sizes[:-1] / max(sizes[-1], 1) * file.seek(0, 2)
    selected = np.flatnonzero((span.start <= starts) & (starts < span.stop)).tolist()
    if selected or span.is_first:
        labels = [header[i] for n, i in wanted.locate(header, name).items() if n in wanted.labels]
        options = dataset.ParquetFragmentScanOptions(pre_buffer=False)
        # In nanoseconds, Spark's and Hive's dates wrap around after the year 2262.
        reading = {"dictionary_columns": labels, "coerce_int96_timestamp_unit": "us"}
        kind = dataset.ParquetFileFormat(reading, options)
        source = kind.make_fragment(file).subset(row_group_ids=selected)
        before = sum(group.num_rows for group in groups[: selected[0] if selected else 0])
        yield from _chunks(source, header, name, wanted, before)


def read_feather(file: Any, name: str, wanted: Wanted, _: Dialect, span: Span) -> Iterator[Chunk]:
    """A Feather file of either version, or an Arrow stream."""
    from pyarrow import dataset, feather

    if not span.take_whole():
        return
    mark = file.read(4)
    file.seek(0)
    if mark == b"ARRO":
        source = dataset.IpcFileFormat().make_fragment(file)
        header = source.physical_schema.names
    else:
        table = feather.read_table(file) if mark == b"FEA1" else pa.ipc.open_stream(file).read_all()
        source, header = dataset.dataset(table), table.column_names
    yield from _chunks(source, header, name, wanted)
