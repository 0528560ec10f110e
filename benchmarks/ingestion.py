"""From files to a store, in sorts: the time that DuckDB takes to read, order and write the rows."""

import operator
import tempfile
import time
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv, parquet

import pleass_dask as pleass
from benchmarks.harness import local_client, show
from benchmarks.timing import in_new_process, in_turns, peak_megabytes, seconds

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


def one_sort(path):
    import duckdb

    with (
        tempfile.TemporaryDirectory(dir=path.parent) as folder,
        duckdb.connect(config={"temp_directory": folder}) as engine,
    ):
        engine.execute("SET enable_progress_bar = false")
        query = f"COPY (FROM '{path}' ORDER BY subject, time) TO '{folder}/sorted.parquet'"
        return seconds(lambda: engine.execute(query))


def read(path):
    marker = None if path.stem.endswith("-1") else "test"
    return pleass.read_table(path, response="response", marker=marker)


def to_store(path):
    """The seconds that it takes, up to the removal of the temporary files."""
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        return seconds(lambda: read(path).pleass.to_zarr(f"{folder}/c.zarr"))


def _twice(function, path):
    return min(function(path), function(path))


def _on_threads(path, run):
    to_store(shuffled(path.parent, 1_000, "csv"))  # Loads the libraries.
    return run(to_store, path), peak_megabytes()


def _table(folder, size, run, rounds, marker_counts):
    rows = []
    for markers in marker_counts:
        for suffix in ("csv", "parquet"):
            path = shuffled(folder, size, suffix, markers)
            steps = (run, one_sort, path), (_on_threads, path, run)
            sort, (taken, memory) = in_turns([partial(in_new_process, *s) for s in steps], rounds)
            rows.append((size, suffix, markers, sort, taken, taken / sort, memory))
    names = "rows", "format", "markers", "sort (s)", "to a store (s)", "sorts", "memory (MB)"
    show("Files to a store", pd.DataFrame(rows, columns=names).set_index("rows"), 2)


def ingest(folder, sizes):
    _table(folder, sizes[1], _twice, 2, (1, 10))


def ingest_huge(folder, sizes):
    _table(folder, 10 * sizes[1], operator.call, 1, (1,))


def _with_cores(path):
    before, start = time.process_time(), time.perf_counter()
    return to_store(path), (time.process_time() - before) / (time.perf_counter() - start)


def _on_workers(path, workers):
    with local_client(workers):
        to_store(path)  # Loads the libraries on each worker.
        return _twice(_with_cores, path)


def ingest_workers(folder, sizes):
    rows = []
    for suffix in ("csv", "parquet"):
        path = shuffled(folder, sizes[1], suffix)
        steps = [partial(in_new_process, _on_workers, path, n) for n in (1, 2)]
        (one, _), (two, client) = in_turns(steps, 2)
        rows.append((sizes[1], suffix, one, two, one / two, client))
    names = "rows", "format", "one worker (s)", "two (s)", "speed-up", "client (cores)"
    show("Files to a store on a cluster", pd.DataFrame(rows, columns=names).set_index("rows"), 2)
