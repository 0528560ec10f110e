"""Append 1% to a store, against reading all the files again. The target is a ratio of at most 0.5.

The addition is the last 0.8% of the days, for whoever has a result in them, and 0.2% new subjects.
Both ways start from files and end with a store.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv, parquet

import pleass_dask as pleass
from benchmarks.harness import show
from benchmarks.timing import in_turns, seconds

RESULTS_EACH = 10
MARKERS = pa.array([f"test {k}" for k in range(5)])


def write_files(folder, n, suffix):
    """Write the old and the new results in order of time, as a laboratory exports them."""
    rng, size = np.random.default_rng(0), n * RESULTS_EACH
    subject, time = rng.integers(n, size=size), np.sort(rng.integers(10**7, size=size)) / 10**4
    labs = {
        "subject": subject,
        "time": time,
        "test": MARKERS.take(rng.integers(len(MARKERS), size=size)),
        "value": rng.normal(size=size).round(3),
    }
    people = {"subject": np.arange(n), "age": rng.integers(20, 90, n), "y": rng.random(n).round(3)}
    is_late = (time >= 992) | (subject % 500 == 0)
    is_new = people["subject"] % 500 == 0
    parts = {
        "labs-old": pa.table(labs).filter(~is_late),
        "labs-new": pa.table(labs).filter(is_late),
        "people-all": pa.table(people),
        "people-old": pa.table(people).filter(~is_new),
        "people-new": pa.table(people).filter(is_new),
    }
    for name, table in parts.items():
        write = csv.write_csv if suffix == "csv" else parquet.write_table
        write(table, folder / f"{name}.{suffix}")


def compare(folder, n, suffix, rounds):
    write_files(folder, n, suffix)

    def read(labs, people):
        return pleass.read_table(
            [folder / f"labs-{part}.{suffix}" for part in labs],
            subjects=folder / f"people-{people}.{suffix}",
            marker="test",
            response="y",
            covariates="age",
        )

    old, grown, whole = (folder / f"{name}.zarr" for name in ("old", "grown", "whole"))
    read(["old"], "old").pleass.to_zarr(old)

    def append():
        shutil.rmtree(grown, ignore_errors=True)
        shutil.copytree(old, grown)
        return seconds(lambda: pleass.append(grown, read(["new"], "new")))

    def ingest():
        return seconds(lambda: read(["old", "new"], "all").pleass.to_zarr(whole, overwrite=True))

    appending, ingesting = in_turns([append, ingest], rounds)
    found, expected = pleass.open_cohort(grown), pleass.open_cohort(whole)
    return {
        "append (s)": appending,
        "ingest (s)": ingesting,
        "ratio": appending / ingesting,
        "same cohort": found.compute().identical(expected.compute()),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=2)
    args, rows = parser.parse_args(), {}
    for suffix in ("csv", "parquet"):
        with tempfile.TemporaryDirectory() as folder:
            rows[suffix] = compare(Path(folder), args.subjects, suffix, args.rounds)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("files")
    show(f"Appending 1% to {args.subjects:,} subjects", table, 2)


if __name__ == "__main__":
    main()
