"""A billion subjects on 100 workers, from Parquet files, by two runs on one worker.

One run has partitions of the cluster's size, and its work is scaled up. The other has as many
partitions as the cluster would, with few rows in each: it gives the scheduler's and the client's
time as they are, and the work that depends on the number of partitions.
"""

import time
from functools import partial
from math import ceil

import dask
import pandas as pd
from pyarrow import parquet

import pleass_dask as pleass
from benchmarks import ingestion
from benchmarks.clusters import GraphSizes, warm_worker
from benchmarks.harness import local_client, show
from benchmarks.timing import stored, warm_up
from pleass_dask.io.ingest import shuffling
from pleass_dask.runtime.settings import room_for_a_pass, share_out

SUBJECTS, WORKERS, MEMORY = 10**9, 100, 4e9


def _costs(client, step, partition_size):
    """The tasks, and the processor seconds of the worker, the scheduler and the client."""

    def clocks():
        worker = sum(client.run(time.process_time).values())
        return pd.Series([worker, client.run_on_scheduler(time.thread_time), time.thread_time()])

    client.cluster.scheduler.add_plugin(graphs := GraphSizes(), name="sizes")
    with dask.config.set({"pleass.partition-size": ceil(partition_size)}):
        before = clocks()
        step()
        taken = clocks() - before
    client.cluster.scheduler.remove_plugin("sizes")
    return sum(graphs.sizes), *taken


def _in_row_groups(path, count):
    table, target = parquet.read_table(path), path.with_name(f"groups-{path.name}")
    parquet.write_table(table, target, row_group_size=len(table) // count + 1)
    return target


def _fit(path):
    pleass.fit(pleass.open_cohort(path))


def projection(folder, sizes):
    few, many, table = sizes[1], 10 * sizes[1], {}
    files = [ingestion.shuffled(folder, n, "parquet") for n in (few, many)]
    files[0] = _in_row_groups(files[0], 1_000)
    # By step: the work, its two inputs, the rows in a unit of their size, a subject's rows, and
    # a worker's room for rows. The files have four columns of eight bytes.
    steps = {
        "files to a store": (ingestion.to_store, files, 1, 4.5, partial(shuffling.room, 32)),
        "default fit": (_fit, [stored(folder, n) for n in (few, many)], 5.5, 5.5, room_for_a_pass),
    }
    warm_up()
    with local_client(1) as client:
        client.run(warm_worker)
        ingestion.to_store(files[0])
        for name, (step, (small, large), unit, each, room) in steps.items():
            rows = int(SUBJECTS * each)
            count = share_out(rows, WORKERS, room(MEMORY, WORKERS))
            work = _costs(client, partial(step, large), rows / count)[1] * rows / (many * unit)
            tasks, more, scheduler, own = _costs(client, partial(step, small), few * unit / count)
            table[name] = count, tasks, (work + more) / WORKERS, scheduler, own
    names = "partitions", "tasks", "each worker (s)", "scheduler (s)", "client (s)"
    table = pd.DataFrame.from_dict(table, "index", columns=names)
    show("A billion subjects on 100 workers", table.rename_axis("step"), 1)
