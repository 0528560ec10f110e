"""From a Parquet file of lab results to scores, on a batch cluster. It needs dask-jobqueue."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from dask_jobqueue.local import LocalCluster
from distributed import Client

import pleass_dask as pleass


def export(subjects, folder):
    """Write what stands in for a health system's files."""
    cohort = pleass.simulate(subjects, markers=3).compute()
    names = pd.Categorical.from_codes(cohort.marker, cohort.marker.attrs["pleass_markers"])
    results = {"subject": np.repeat(cohort.subject.values, cohort.rowsize), "test": names}
    folder.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(results).assign(time=cohort.time, value=cohort.value).to_parquet(
        folder / "labs.parquet"
    )
    cohort[["response"]].pleass.write(folder / "people.parquet", overwrite=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=1_000_000)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--folder", type=Path, default=Path("results"))
    args = parser.parse_args()
    export(args.subjects, folder := args.folder.resolve())

    # This cluster runs its job scripts on this machine. SLURMCluster and its kin take the same
    # arguments, less those that keep to the loopback address.
    loopback = {
        "scheduler_options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
        "worker_extra_args": ["--host", "127.0.0.1", "--no-dashboard"],
    }
    with LocalCluster(cores=1, memory="2GB", **loopback) as cluster, Client(cluster) as client:
        cluster.scale(jobs=args.workers)
        client.wait_for_workers(args.workers, timeout=300)
        roles = {"subjects": folder / "people.parquet", "marker": "test", "response": "response"}
        pleass.read_table(folder / "labs.parquet", **roles).pleass.to_zarr(
            folder / "cohort.zarr", True
        )
        cohort = pleass.open_cohort(folder / "cohort.zarr")
        model = pleass.fit(cohort, progress=True)
        model.save(folder / "model.zarr", overwrite=True)
        model.predict(cohort).pleass.write(f"{folder}/scores/", overwrite=True)
        print(model)
        new = pleass.simulate(args.subjects // 10, seed=1, markers=3)
        print(model.evaluate(new).round(3).to_string())


if __name__ == "__main__":
    main()
