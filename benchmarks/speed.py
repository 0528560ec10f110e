"""Speed and memory. With no part named, it prints the main table."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import pleass_dask as pleass
from benchmarks import clusters, ingestion, many, peers, projection
from benchmarks.harness import show
from benchmarks.timing import (
    in_new_process,
    in_turns,
    one_read,
    peak_megabytes,
    seconds,
    stored,
    warm_up,
)

SMOOTHERS = ("lls", "face", "likelihood")


def _fit_and_predict(folder, n, smoother):
    warm_up()
    cohort = partial(pleass.open_cohort, stored(folder, n))
    model, memory = pleass.fit(cohort(), smoother=smoother), peak_megabytes()
    steps = (
        lambda: one_read(folder, n, 2),
        lambda: seconds(lambda: pleass.fit(cohort(), smoother=smoother)),
        lambda: seconds(lambda: model.predict(cohort()).compute()),
    )
    return *in_turns(steps, 4), memory


def table(folder, sizes):
    rows = []
    for n in sizes:
        one_read(folder, n)  # Writes the stores.
        for smoother in SMOOTHERS:
            read, fit, predict, memory = in_new_process(_fit_and_predict, folder, n, smoother)
            rows.append((n, smoother, read, fit, fit / read, predict / read, memory))
    names = (
        "subjects",
        "smoother",
        "read (s)",
        "fit (s)",
        "fit (reads)",
        "predict (reads)",
        "fit (MB)",
    )
    show("Fit and predict", pd.DataFrame(rows, columns=names).set_index("subjects"), 2)


def scaling(folder, sizes):
    warm_up()
    figure, counts = Figure((6, 3.6), layout="constrained"), [sizes[1] // 10**k for k in range(5)]
    axes = figure.add_subplot(xlabel="subjects", ylabel="seconds", title="A tuned fit from zarr")
    cohorts = [pleass.open_cohort(stored(folder, n)) for n in counts]
    for smoother in SMOOTHERS:
        times = [seconds(partial(pleass.fit, cohort, smoother=smoother), 2) for cohort in cohorts]
        axes.loglog(counts, times, "o-", label=smoother)
    axes.loglog(counts, [one_read(folder, n) for n in counts], ":", color="grey", label="one read")
    axes.legend()
    figure.savefig(folder / "scaling.png", dpi=100)


def options(folder, sizes):
    cohort, rng = pleass.open_cohort(stored(folder, sizes[0])).compute(), np.random.default_rng(0)
    more = {
        f"z{k}": ("subject", rng.normal(size=sizes[0]) + 0.02 * k * cohort.eta.values)
        for k in range(5)
    }
    cohort.assign(**more, event=cohort.response > 10).pleass.to_zarr(folder / "options.zarr", True)
    cohort, rows = pleass.open_cohort(folder / "options.zarr"), {}
    cases = {
        "five covariates": {"covariates": list(more)},
        "yes/no": {"response": "event", "family": "binomial"},
    }
    warm_up()
    for smoother in SMOOTHERS:
        fit = partial(pleass.fit, cohort, smoother=smoother)
        plain = seconds(fit, 4)
        rows[smoother] = {
            name: seconds(partial(fit, **case), 4) / plain for name, case in cases.items()
        }
    show("Time over the plain fit's", pd.DataFrame(rows).rename_axis("fit"), 2)


def _with_visits(rowsize):
    rng = np.random.default_rng(0)
    owner = np.repeat(np.arange(len(rowsize)), rowsize)
    time, scores = rng.random(len(owner)), rng.normal(size=(3, len(rowsize)))
    value = sum(scores[k, owner] * np.cos(k * np.pi * time) for k in range(3))
    columns = {"subject": owner, "time": time, "value": value + rng.normal(size=len(owner)) / 2}
    return pleass.from_dataframe(pd.DataFrame(columns).assign(y=scores[1, owner]), response="y")


def visits(folder, sizes):
    total, rows = 5 * sizes[0], {}
    designs = {f"{count:,}": np.full(total // count, count) for count in (5, 15, 50, 500, 5_000)}
    designs["5, and five subjects with half of all"] = np.r_[[total // 10] * 5, [5] * (total // 10)]
    warm_up()
    for name, rowsize in designs.items():
        _with_visits(rowsize).pleass.to_zarr(folder / "visits.zarr", overwrite=True)
        cohort = pleass.open_cohort(folder / "visits.zarr")
        rows[name] = {s: seconds(partial(pleass.fit, cohort, smoother=s), 2) for s in SMOOTHERS}
        rows[name]["predict"] = seconds(pleass.fit(cohort).predict(cohort).compute, 2)
    show(
        "Nanoseconds per visit",
        pd.DataFrame(rows).T.rename_axis("visits per subject") * 1e9 / total,
        0,
    )


def _several(path, repeats):
    warm_up()
    pleass.fit(pleass.simulate(200, markers=2))
    cohort, times = pleass.open_cohort(path), {}
    times["gaussian (s)"] = seconds(partial(pleass.fit, cohort), repeats)
    times["gaussian (MB)"] = peak_megabytes()
    # A log-normal time, of which a third is censored.
    cohort = cohort.assign(
        response=1 + np.exp(-0.03 * cohort.response), status=1 * (cohort.subject % 3 > 0).variable
    )
    cohort = cohort.assign_attrs(pleass_status="status")
    times["cox (s)"] = seconds(partial(pleass.fit, cohort, family="cox", landmark=1), repeats)
    return times | {"cox (MB)": peak_megabytes()}


def markers(folder, sizes):
    cases = (1, sizes[0]), (1, sizes[1]), (10, sizes[0])
    rows = {(count, n): in_new_process(_several, stored(folder, n, count), 1) for count, n in cases}
    show("Markers", pd.DataFrame(rows).T.rename_axis(["markers", "subjects"]), 1)


PARTS = {part.__name__: part for part in (table, scaling, options, visits, markers, *many.PARTS)}
PARTS |= {
    p.__name__: p for p in (ingestion.ingest, ingestion.ingest_huge, ingestion.ingest_workers)
}
PARTS |= {part.__name__: part for part in (clusters.workers, clusters.huge, projection.projection)}
PARTS["peers"] = peers.compare


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join([*PARTS, "icu"]))
    parser.add_argument("--subjects", type=int, default=1_000_000, help="the smaller of two sizes")
    parser.add_argument("--folder", type=Path, default=Path("results"), help="keeps the stores")
    parser.add_argument("--icu", type=Path, help="the folder of the data for the part icu")
    args = parser.parse_args(argv)
    parts = PARTS | {"icu": lambda *_: many.intensive_care(args.icu)}
    if unknown := set(args.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    if "icu" in args.parts and not args.icu:
        parser.error("the part icu needs --icu FOLDER")
    args.folder.mkdir(parents=True, exist_ok=True)
    for name in args.parts or ["table"]:
        parts[name](args.folder, (args.subjects, 10 * args.subjects))


if __name__ == "__main__":
    main()
