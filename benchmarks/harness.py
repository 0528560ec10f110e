"""What the benchmarks share: a local cluster, repeats on it, and tables."""

import argparse
import os
import warnings
from pathlib import Path

import dask
import pandas as pd
from distributed import Client

import pleass_dask as pleass


def local_client(workers, **options):
    """Single-threaded worker processes, on loopback."""
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    return Client(n_workers=workers, threads_per_worker=1, **addresses, **options)


def _alone(function, arguments):
    # A repeat is small, so its own fits run in its own process. A small test set may look odd.
    with dask.config.set(scheduler="sync"), warnings.catch_warnings():
        warnings.simplefilter("ignore", pleass.DataWarning)
        return function(*arguments)


def options(description, repeats, *paths):
    """A parser with the flags that the accuracy benchmarks share."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--repeats", type=int, default=repeats)
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="0 starts no cluster")
    for name in paths:
        parser.add_argument(f"--{name}", type=Path, help="the folder that holds these data")
    return parser


def seeded(args, function, cases, *keys):
    """Each case's repeats, grouped by some columns."""
    seeds = [(*case, seed) for case in cases for seed in range(args.repeats)]
    return repeat(function, seeds, args.workers).groupby(list(keys), sort=False)


def repeat(function, cases, workers):
    """One table of the rows that `function` returns for each case, computed through Dask."""
    tasks = [dask.delayed(_alone)(function, case) for case in cases]
    if workers:
        with local_client(workers):
            results = dask.compute(*tasks)
    else:
        results = dask.compute(*tasks, scheduler="sync")
    return pd.DataFrame([row for rows in results for row in rows])


def split(cohort, n_training):
    """The first subjects and the rest."""
    return cohort.pleass.subset(slice(n_training)), cohort.pleass.subset(slice(n_training, None))


def share_within(truth, lower, upper):
    """An interval's coverage."""
    return float(((lower <= truth) & (truth <= upper)).mean())


def show(title, table, digits=3):
    """Print a table as Markdown."""

    def cell(value):
        if isinstance(value, float):
            return "" if pd.isna(value) else f"{value:.{digits}f}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    table = table.reset_index()
    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    lines = ("| " + " | ".join(map(cell, row)) + " |" for row in rows)
    print(f"\n{title}\n", *lines, sep="\n", flush=True)
