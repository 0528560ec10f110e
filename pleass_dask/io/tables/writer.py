"""Write per-subject results as a DataFrame, or to CSV, TSV, Parquet or zarr."""

import gzip
import json
import os
from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr
from dask.system import CPU_COUNT
from pyarrow import csv, parquet

from pleass_dask.cohort import partitions, schema
from pleass_dask.cohort.storage.outputs import (
    CLAIM,
    check_file,
    is_vacant,
    refuse_existing,
    replacing_file,
    replacing_folder,
    written_by_workers,
)
from pleass_dask.cohort.storage.places import Options, Path, Place
from pleass_dask.cohort.storage.zarr_store import check_replaceable, write_store
from pleass_dask.errors import InputError, OutputExistsError
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime import graphs, settings
from pleass_dask.runtime.progress import Meter
from pleass_dask.text import inert_cells

_SUFFIXES = (".csv", ".csv.gz", ".tsv", ".parquet", ".zarr")
_PARTS = "_pleass_parts.json"
"""Marks a finished folder of parts, and lists them. Readers of Parquet skip such a name."""


def _columns(dataset: xr.Dataset) -> dict[str, xr.Variable]:
    """The ids, and each variable with one value per subject."""
    names = ["subject", *(str(n) for n, v in dataset.data_vars.items() if v.dims == ("subject",))]
    return {name: dataset[name].variable for name in names}


def to_dataframe(dataset: xr.Dataset) -> pd.DataFrame:
    """Compute the per-subject variables as a table indexed by id."""
    data = graphs.compute("collect", {n: v.data for n, v in _columns(dataset).items()})[0]
    return pd.DataFrame(data).set_index("subject")


def _lazy_columns(dataset: xr.Dataset) -> dict[str, Any]:
    columns = _columns(dataset)
    chunks = next((v.chunks[0] for v in columns.values() if v.chunks), (dataset.sizes["subject"],))
    return {name: partitions.rechunked(v, {"subject": chunks}).data for name, v in columns.items()}


def _arrow_table(block: dict[str, Array]) -> pa.Table:
    return pa.table(
        {n: pa.array(a, pa.string() if a.dtype.kind in "OUT" else None) for n, a in block.items()}
    )


def _delimited(separator: str, block: dict[str, Array]) -> bytes:
    text = {
        n: inert_cells(pd.Series(a, dtype=str)).to_numpy(object)
        for n, a in block.items()
        if a.dtype.kind in "OUT"
    }
    sink = pa.BufferOutputStream()
    options = csv.WriteOptions(include_header=False, delimiter=separator)
    csv.write_csv(_arrow_table(block | text), sink, options)
    return bytes(sink.getvalue())


def _stream(columns: dict[str, Any], encode: Any) -> Iterator[Any]:
    """Encode the partitions in order, a few at a time so that memory stays bounded."""
    tasks = graphs.apply("encode", encode, columns).to_delayed().tolist()
    client = settings.active_client()
    window = 2 * max(sum(client.nthreads().values()) if client else CPU_COUNT, 1)
    with Meter("write") as meter:
        for start in range(0, len(tasks), window):
            yield from dask.base.compute(*tasks[start : start + window])
            meter.show(min((start + window) / len(tasks), 1))


def _check_folder(place: Place, overwrite: bool) -> None:
    """Refuse to replace anything but an empty folder, or on request one of our own parts."""
    place.check_writable()
    if is_vacant(place):
        return
    names = set(place.files())
    if _PARTS not in names or names - {_PARTS, CLAIM, *json.loads((place / _PARTS).read())}:
        raise OutputExistsError(
            f"{place} exists and holds more than a finished set of scores, so it is never "
            "replaced. Choose another path, or remove it yourself."
        )
    if not overwrite:
        raise refuse_existing(place)


def _write_part(place: Place, table: pa.Table) -> None:
    parquet.write_table(table, sink := pa.BufferOutputStream())
    place.write(sink.getvalue().to_pybytes())


def _write_folder(columns: dict[str, Any], place: Place, overwrite: bool) -> None:
    tables = graphs.apply("encode", _arrow_table, columns).to_delayed().tolist()
    names = [f"part-{k:0{len(str(len(tables)))}}.parquet" for k in range(len(tables))]
    with replacing_folder(place, partial(_check_folder, place, overwrite), _PARTS) as staging:
        parts = zip(names, tables, strict=True)
        tasks = [graphs.task("write", partial(_write_part, staging / n), t) for n, t in parts]
        with written_by_workers(staging, names, place):
            graphs.compute("write", *tasks)
        (staging / _PARTS).write(json.dumps(names).encode())


def check_output(path: Path, overwrite: bool, storage_options: Options = None) -> str:
    """Refuse an output that cannot be written, before any work. Returns its suffix."""
    place = Place.of(path, storage_options)
    if os.fspath(path).endswith("/") and not place.name.lower().endswith(".zarr"):
        _check_folder(place, overwrite)
        return "/"
    suffix = next((s for s in _SUFFIXES if str(path).rstrip("/").lower().endswith(s)), None)
    if suffix is None:
        raise InputError(
            f"The name {str(path)!r} must end in one of {', '.join(_SUFFIXES)}, or in a slash for "
            f"a folder of Parquet parts."
        )
    if suffix == ".zarr":
        check_replaceable(place, "scores", overwrite)
    else:
        check_file(place, overwrite)
    return suffix


def write(dataset: xr.Dataset, path: Path, overwrite: bool, storage_options: Options) -> None:
    """Stream results to CSV, TSV, Parquet or zarr, by the suffix."""
    suffix = check_output(path, overwrite, storage_options)
    if suffix == ".zarr":
        write_store(dataset, "scores", path, overwrite, storage_options)
        return
    if wide := [str(n) for n, v in dataset.data_vars.items() if v.dims != ("subject",)]:
        raise InputError(f"{wide[0]!r} is not one value per subject, so write it to .zarr.")
    columns = _lazy_columns(dataset)
    if suffix == "/":
        in_memory = not schema.is_lazy(dataset)  # Then no worker needs to see the folder.
        with dask.config.set({"scheduler": "sync"} if in_memory else {}):
            _write_folder(columns, Place.of(path, storage_options), overwrite)
        return
    with replacing_file(Place.of(path, storage_options), overwrite) as file:
        if suffix == ".parquet":
            empty = _arrow_table({name: np.empty(0, a.dtype) for name, a in columns.items()})
            with parquet.ParquetWriter(file, empty.schema) as writer:
                for table in _stream(columns, _arrow_table):
                    writer.write_table(table)
            return
        separator = "\t" if suffix == ".tsv" else ","
        header = pd.DataFrame(columns=inert_cells(pd.Series(list(columns))))
        with gzip.open(file, "wb", 4) if suffix == ".csv.gz" else nullcontext(file) as out:
            out.write(header.to_csv(sep=separator, index=False, lineterminator="\n").encode())
            out.writelines(_stream(columns, partial(_delimited, separator)))
