"""Thousands of codes: real records beside three rivals, codes of pure noise, and a large cohort."""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

import pleass_dask as pleass
from benchmarks import rival
from benchmarks.harness import local_client, show
from benchmarks.markers import COVARIATES
from benchmarks.timing import peak_megabytes, seconds

ROWS_EACH = 50
_SUBJECTS_IN_A_FILE = 50_000


def rivals_table(events, stays):
    """The dense columns (age, totals and the pressures' summaries), and the codes' counts."""
    cohort = pleass.from_dataframe(
        events.dropna(), subjects=stays, subject="stay", time="minute", marker="code"
    )
    summaries = pd.DataFrame(rival.summaries(cohort, []), cohort.subject.values)
    kinds = {"code": ["size", "nunique"], "minute": ["nunique", "min", "max"]}
    totals = events.groupby("stay").agg(kinds)
    parts = stays.age, totals.reindex(stays.stay), summaries.reindex(stays.stay)
    codes = events[events.value.isna()]
    cells = pd.Index(stays.stay).get_indexer(codes.stay), pd.factorize(codes.code)[0]
    shape = len(stays), cells[1].max() + 1
    return np.column_stack(parts), sparse.csr_matrix((np.ones(len(codes)), cells), shape)


def rivals(dense, counts, died, training):
    """Each rival's risks for the other stays."""
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import GridSearchCV

    standard = np.nan_to_num(
        (dense - np.nanmean(dense[training], 0)) / np.nanstd(dense[training], 0)
    )
    seen = sparse.hstack([standard, counts > 0], "csr")
    risks = {}
    for name, ratio, strengths in [
        ("ridge", 0, [0.003, 0.01, 0.03, 0.1]),
        ("lasso", 1, [0.03, 0.1, 0.3]),
    ]:
        model = LogisticRegression(l1_ratio=ratio, solver="liblinear", intercept_scaling=10)
        search = GridSearchCV(model, {"C": strengths}, scoring="neg_log_loss", cv=3)
        risks[name] = search.fit(seen[training], died[training]).predict_proba(seen[~training])[
            :, 1
        ]
    table = sparse.hstack([dense, counts], "csr")
    trees = rival.train(
        table[training], died[training], "binary", num_iterations=200, min_data_in_leaf=20
    )
    risks["LightGBM"] = trees.predict(table[~training])
    return risks | {"mean of ridge and LightGBM": (risks["ridge"] + risks["LightGBM"]) / 2}


def real_records(folder, repeats):
    """Death in hospital, in five folds of patients. The times are processor seconds."""
    from sklearn.metrics import roc_auc_score

    events, stays = (
        pd.read_parquet(folder / "eicu_events.parquet"),
        pd.read_csv(folder / "eicu_stays.csv"),
    )
    stays = stays.sort_values("stay")
    roles = {"subject": "stay", "time": "minute", "marker": "code", "response": "died"}
    cohort = pleass.from_dataframe(
        events, subjects=stays, covariates="age", group="patient", **roles
    )
    (dense, counts), died, rows = rivals_table(events, stays), stays.died.to_numpy(), []
    patient = pd.factorize(stays.patient)[0]
    for seed, fold in np.ndindex(repeats, 5):
        training = np.random.default_rng(seed).permutation(patient.max() + 1)[patient] % 5 != fold
        start = time.process_time()
        risks = rivals(dense, counts, died, training)
        taken = dict.fromkeys(risks, time.process_time() - start)
        for preset in ("readable", "best"):
            start = time.process_time()
            options = {"family": "binomial", "covariates": "age", "preset": preset}
            model = pleass.fit(cohort.pleass.subset(training), **options)
            taken[preset] = time.process_time() - start
            risks[preset] = model.predict(cohort.pleass.subset(~training)).prediction.values
        for name, risk in risks.items():
            auroc = roc_auc_score(died[~training], risk)
            rows.append({"method": name, "AUROC": auroc, "seconds": taken[name]})
    found = pd.DataFrame(rows).groupby("method", sort=False)
    show(
        "eICU (the rivals' seconds are for all three)",
        found.agg({"AUROC": "mean", "seconds": "median"}),
    )


def codes_of_noise(folder):
    """Set a of the intensive-care stays is trained on, and set b tested."""
    results, stays = (
        pd.read_parquet(folder / "icu_results.parquet"),
        pd.read_csv(folder / "icu_stays.csv"),
    )
    results, stays, rng = (
        results[results.value != -1],
        stays.replace(-1, np.nan),
        np.random.default_rng(0),
    )
    stays["unit"] = stays.unit.astype(str)
    size = ROWS_EACH * len(stays)
    noise = {"id": rng.choice(stays.id, size), "minute": rng.integers(2_880, size=size)}
    noise["variable"] = np.char.add("noise ", zipf(rng, 5_000, size).astype(str))
    roles = {"subject": "id", "time": "minute", "marker": "variable", "response": "died"}
    rows = {}
    for name, table in {
        "none": results,
        "5,000": pd.concat([results, pd.DataFrame(noise)]),
    }.items():
        cohort = pleass.from_dataframe(
            table, subjects=stays, covariates=[*COVARIATES, "set"], **roles
        )
        training, test = (cohort.pleass.subset(cohort["set"] == each) for each in "ab")
        for preset in ("readable", "best"):
            model = pleass.fit(training, family="binomial", covariates=COVARIATES, preset=preset)
            rows[preset, name] = model.evaluate(test)[["auc", "calibration_slope"]]
    show("Codes of noise", pd.DataFrame(rows).T.rename_axis(["preset", "codes added"]), 4)


def zipf(rng, n_codes, size):
    """Codes whose frequencies fall as one over their rank plus ten."""
    return (10 * (n_codes / 10 + 1) ** rng.random(size) - 10).astype(np.int32)


def simulated_store(folder, n, n_codes):
    """Each code has a normal effect on the log odds, however often it is repeated."""
    path, rng = folder / f"codes-{n}-{n_codes}.zarr", np.random.default_rng(0)
    if path.exists():
        return path
    effects, people = rng.normal(0, 0.2, n_codes), []
    names = np.char.add("c", np.arange(n_codes).astype(str))
    with tempfile.TemporaryDirectory(dir=folder) as tables:
        for first in range(0, n, _SUBJECTS_IN_A_FILE):
            ids = np.arange(first, min(first + _SUBJECTS_IN_A_FILE, n))
            code = np.sort(zipf(rng, n_codes, (len(ids), ROWS_EACH)))
            eta = np.sum(effects[code] * (np.diff(code, prepend=-1) > 0), axis=1)
            y = rng.random(len(ids)) < expit(eta - eta.mean() - 2)
            people.append(pd.DataFrame({"subject": ids, "y": y, "eta": eta}))
            rows = {"subject": ids.repeat(ROWS_EACH), "time": rng.random(code.size)}
            rows["code"] = pd.Categorical.from_codes(code.ravel(), names)
            pd.DataFrame(rows).to_parquet(f"{tables}/rows-{first}.parquet")
        pd.concat(people).to_parquet(f"{tables}/people.parquet")
        roles = {"marker": "code", "value": None, "response": "y", "covariates": "eta"}
        cohort = pleass.read_table(
            f"{tables}/rows-*.parquet", subjects=f"{tables}/people.parquet", **roles
        )
        cohort.pleass.to_zarr(path)
    return path


def one_read(folder, path):
    """Zarr alone reads two plain arrays, of the times and of the codes as 64-bit numbers."""
    import zarr

    arrays = []
    for name in ("time", "code"):
        if not (plain := folder / f"plain-{path.stem}" / name).exists():
            data = pleass.open_cohort(path)[name].values.astype(float)
            zarr.create_array(plain, data=data, chunks=(500_000,))
        arrays.append(zarr.open_array(plain))
    return seconds(lambda: [array[:] for array in arrays], 2)


def large_cohorts(folder, n, n_codes):
    """A cohort, and the same with a tenth of the subjects or of the codes, on two workers of 2
    GB."""
    rows = {}
    for size in [(n // 10, n_codes), (n, n_codes // 10), (n, n_codes)]:
        read = one_read(folder, path := simulated_store(folder, *size))
        with local_client(2, memory_limit="2GB") as client:
            cohort, start = pleass.open_cohort(path), time.perf_counter()
            model = pleass.fit(cohort, family="binomial", preset="readable")
            fit = (middle := time.perf_counter()) - start
            risk = model.predict(cohort).prediction.values
            score = time.perf_counter() - middle
            rows[size] = {
                "fit (s)": fit,
                "fit (reads)": fit / read,
                "scoring (reads)": score / read,
                "a worker's peak (MB)": max(client.run(peak_megabytes).values()),
                "correlation with the truth": np.corrcoef(np.log(risk / (1 - risk)), cohort.eta)[
                    0, 1
                ],
            }
    show("Simulated codes", pd.DataFrame(rows).T.rename_axis(["subjects", "codes"]), 2)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the eICU and intensive-care files")
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--folder", type=Path, help="where the large cohorts are stored")
    parser.add_argument("--subjects", type=int, default=1_000_000)
    parser.add_argument("--codes", type=int, default=100_000)
    args = parser.parse_args(argv)
    with warnings.catch_warnings(action="ignore", category=pleass.DataWarning):
        if args.data:
            real_records(args.data, args.repeats)
            codes_of_noise(args.data)
        if args.folder:
            large_cohorts(args.folder, args.subjects, args.codes)


if __name__ == "__main__":
    main()
