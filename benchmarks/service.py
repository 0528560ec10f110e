"""One intensive-care patient from a frame, beside summaries and LightGBM's prediction."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import pleass_dask as pleass
from benchmarks import rival
from benchmarks.harness import options, show
from benchmarks.timing import in_turns, seconds

COLUMNS = {"subject": "id", "time": "minute", "value": "value", "marker": "variable"}
COVARIATES = ["age", "male", "unit"]
KINDS = ["first", "last", "min", "max", "mean", "std", "count"]
PATIENTS, STAYS_FOR_WINDOWS = 30, 1_000


def summaries(results, stay, markers):
    """The rival's row for one patient: the covariates, and each marker's summaries."""
    table = results.groupby("variable").value.agg(KINDS).reindex(markers)
    return np.append(stay[COVARIATES].to_numpy(float), table.to_numpy())[None]


def fit_rival(results, stays, markers):
    """A function from one patient's tables to a risk."""
    table = results.groupby(["id", "variable"]).value.agg(KINDS)
    table = table.reindex(pd.MultiIndex.from_product([stays.id, markers])).to_numpy()
    rows = np.hstack([stays[COVARIATES], table.reshape(len(stays), -1)])
    booster = rival.train(rows, stays.died, "binary")
    return lambda labs, subjects: booster.predict(summaries(labs, subjects, markers), num_threads=1)


def cohort_of(results, stays, **outcome):
    results = results[results.id.isin(stays.id)]
    return pleass.from_dataframe(
        results, subjects=stays, covariates=COVARIATES, **COLUMNS, **outcome
    )


def fit_windows(results, stays):
    """The risk of death within two weeks, from the day before a moment."""
    stays = stays[stays.days > 2].head(STAYS_FOR_WINDOWS)
    stays = stays.assign(end=stays.days * 1_440)
    cohort = cohort_of(results, stays, response="end", status="died", time_unit="minutes")
    windows = pleass.windows(cohort, "24h", at=[1_440, 2_880], horizon="14 days")
    return pleass.fit(windows, family="cox", preset="best")


def intensive_care(folder, repeats):
    results = pd.read_parquet(folder / "icu_results.parquet").query("value != -1")
    stays = pd.read_csv(folder / "icu_stays.csv", na_values="-1").sort_values("id")
    training, new = stays[stays.set == "a"], stays[stays.set == "b"].head(PATIENTS)
    model = pleass.fit(
        cohort_of(results, training, response="died"), family="binomial", preset="best"
    )
    methods = {
        "summaries and LightGBM": fit_rival(results, training, sorted(set(results.variable))),
        "predict": model.predict,
        "risk(at='last')": partial(fit_windows(results, training).risk, at="last"),
    }
    batch = model.predict(cohort_of(results, new).pleass.partition(1)).prediction.values
    times, alone = [], []
    for patient in new.id:
        labs, stay = results[results.id == patient], new.loc[new.id == patient, ["id", *COVARIATES]]
        calls = [partial(method, labs, subjects=stay) for method in methods.values()]
        times.append(in_turns([partial(seconds, call, 3) for call in calls], repeats))
        alone.append(model.predict(labs, subjects=stay).prediction.item())
    times = 1_000 * np.array(times)
    table = pd.DataFrame({"median ms": np.median(times, 0), "most ms": times.max(0)}, list(methods))
    table["ratio"] = table["median ms"] / table["median ms"].iloc[0]
    show(f"One patient from a frame, over {PATIENTS} patients", table.rename_axis("method"), 2)
    print(f"The greatest difference from the batch's risk: {np.abs(alone - batch).max():.1e}")


def main(argv=None):
    args = options(__doc__, 3, "icu").parse_args(argv)
    if args.icu:
        with warnings.catch_warnings(action="ignore", category=pleass.DataWarning):
            intensive_care(args.icu, args.repeats)


if __name__ == "__main__":
    main()
