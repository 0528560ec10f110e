"""Simulate a million subjects into zarr, fit them on a cluster, and write their scores."""

import argparse
from pathlib import Path

from distributed import Client, LocalCluster

import pleass_dask as pleass


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=1_000_000)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--folder", type=Path, default=Path("results"))
    args = parser.parse_args()

    # On a real cluster, make it with dask-jobqueue or dask-kubernetes and use a shared folder.
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=args.workers, **options) as cluster, Client(cluster):
        pleass.simulate(args.subjects).pleass.to_zarr(args.folder / "cohort.zarr", overwrite=True)
        cohort = pleass.open_cohort(args.folder / "cohort.zarr")
        model = pleass.fit(cohort, progress=True)
        model.save(args.folder / "model.zarr", overwrite=True)
        model.predict(cohort).pleass.write(args.folder / "scores.parquet", overwrite=True)
        print(model)
        print(model.evaluate(pleass.simulate(args.subjects // 10, seed=1)).round(3).to_string())


if __name__ == "__main__":  # Each worker imports this file, and must not start a cluster too.
    main()
