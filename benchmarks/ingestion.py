"""From files to a store, in sorts: the time that DuckDB takes to read, order and write the rows."""

import shutil
import time

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv, parquet

import pleass_dask as pleass
from benchmarks.harness import local_client, show
from benchmarks.timing import in_new_process, peak_megabytes, seconds

_BATCH = 1_000_000


def shuffled(folder, rows, suffix, markers=1):
    """The path of a file of rows in random order, with 4.5 for each subject and marker."""
    path = folder / f"rows-{rows}-{markers}.{suffix}"
    if path.exists():
        return path
    rng, writer = np.random.default_rng(0), None
    response = rng.normal(size=round(rows / 4.5 / markers))
    for start in range(0, rows, _BATCH):
        owner = rng.integers(len(response), size=(size := min(_BATCH, rows - start)))
        columns = {"subject": owner, "time": rng.random(size), "value": rng.normal(size=size)}
        if markers > 1:
            columns["test"] = pa.array([f"test {k}" for k in range(markers)]).take(
                rng.integers(markers, size=size)
            )
        table = pa.table(columns | {"response": response[owner]})
        writer = writer or (csv.CSVWriter if suffix == "csv" else parquet.ParquetWriter)(
            path, table.schema
        )
        writer.write_table(table)
    writer.close()
    return path


def one_sort(path, repeats):
    import duckdb

    output = path.with_name("sorted.parquet")
    with duckdb.connect(config={"temp_directory": str(path.with_name("spill"))}) as engine:
        engine.execute("SET enable_progress_bar = false")
        query = f"COPY (FROM '{path}' ORDER BY subject, time) TO '{output}'"
        taken = seconds(lambda: engine.execute(query), repeats)
    output.unlink()
    return taken


def to_store(path):
    roles = {"response": "response", "marker": None if path.stem.endswith("-1") else "test"}
    pleass.read_table(path, **roles).pleass.to_zarr(path.with_name("ingested.zarr"), overwrite=True)


def _on_threads(path, repeats):
    pleass.from_lists([[0]], [[0]])  # Loads the compiled kernels.
    return seconds(lambda: to_store(path), repeats), peak_megabytes()


def _table(folder, cases, repeats):
    rows = []
    for size, suffix, markers in cases:
        path = shuffled(folder, size, suffix, markers)
        sort, (taken, memory) = (
            in_new_process(one_sort, path, repeats),
            in_new_process(_on_threads, path, repeats),
        )
        rows.append((size, suffix, markers, sort, taken, taken / sort, memory))
        shutil.rmtree(path.with_name("ingested.zarr"))
    names = "rows", "format", "markers", "sort (s)", "to a store (s)", "sorts", "memory (MB)"
    show("Files to a store", pd.DataFrame(rows, columns=names).set_index("rows"), 2)


def ingest(folder, sizes):
    _table(folder, [(sizes[1], suffix, k) for k in (1, 10) for suffix in ("csv", "parquet")], 2)


def ingest_huge(folder, sizes):
    _table(folder, [(10 * sizes[1], suffix, 1) for suffix in ("csv", "parquet")], 1)


def _on_workers(path, workers):
    with local_client(workers):
        to_store(path)  # Loads the libraries on each worker.
        before = time.process_time()
        taken = seconds(lambda: to_store(path))
        return taken, (time.process_time() - before) / taken


def ingest_workers(folder, sizes):
    rows = {}
    for suffix in ("csv", "parquet"):
        (one, _), (two, client) = (
            in_new_process(_on_workers, shuffled(folder, sizes[1], suffix), n) for n in (1, 2)
        )
        rows[suffix] = one, two, one / two, client
    names = "one worker (s)", "two (s)", "speed-up", "client and scheduler (cores)"
    show("Files to a store on a cluster", pd.DataFrame(rows, names).T.rename_axis("format"), 2)
