"""The parts of the speed benchmark that have many markers, levels, windows or files."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pleass_dask as pleass
from benchmarks import rival
from benchmarks.harness import show
from benchmarks.markers import COVARIATES, fit_stays, read_stays
from benchmarks.timing import (
    in_new_process,
    in_turns,
    one_read,
    peak_megabytes,
    seconds,
    stored,
)

LIBRARIES = "import xarray, dask.array, zarr, numba, scipy.linalg"
EXPLAINED = 2_000


def _timed(steps, rounds):
    """The least seconds of each of some named steps, which take turns."""
    times = in_turns([partial(seconds, step) for step in steps.values()], rounds)
    return dict(zip(steps, times, strict=True))


def _warm_up():
    cohort = pleass.simulate(3_000, markers=3).compute()
    pleass.fit(cohort, scale="rank").predict(cohort).compute()


def with_a_column_per_marker(cohort):
    """The same stays with a row for each moment. Of a marker's repeats, the last stays."""
    owner = np.repeat(cohort.subject.values, cohort.rowsize.values)
    names = cohort["variable"].attrs["pleass_markers"]
    moments = pd.DataFrame({"id": owner, "minute": cohort.time.values})
    is_new = ~moments.duplicated().to_numpy()
    values = np.full((is_new.sum(), len(names)), np.nan)
    values[np.cumsum(is_new) - 1, cohort["variable"].values] = cohort.value.values
    table = moments[is_new].assign(**dict(zip(names, values.T, strict=True)))
    stays = pd.DataFrame({name: cohort[name].values for name in ("died", *COVARIATES)})
    stays["id"] = cohort.subject.values
    roles = {"subject": "id", "time": "minute", "response": "died", "covariates": COVARIATES}
    return pleass.from_dataframe(table, subjects=stays, value=names, **roles)


def _beside_the_rival(cohort):
    """Seconds for each step and model. The rival's include its summaries."""
    summaries, models = partial(rival.summaries, cohort, COVARIATES), {}
    few = cohort.pleass.subset(slice(EXPLAINED))
    fits = {
        "rival": lambda: rival.train(summaries(), cohort.died.values, "binary"),
        "additive": partial(fit_stays, cohort, "additive"),
        "best": partial(
            pleass.fit, cohort, family="binomial", covariates=COVARIATES, preset="best"
        ),
    }

    def fit(name):
        models[name] = fits[name]()

    def score(name):
        if name == "rival":
            return models[name].predict(summaries())
        return models[name].predict(cohort, unusable="skip").compute()

    def explain(name):
        if name == "rival":
            return models[name].predict(rival.summaries(few, COVARIATES), pred_contrib=True)
        return models[name].explain(few, unusable="skip").compute()

    steps = {"fit": fit, "scoring": score, "explain": explain}
    jobs = {(step, name): partial(run, name) for step, run in steps.items() for name in fits}
    times = pd.Series(_timed(jobs, 3)).unstack(sort=False)
    ratios = times[["additive", "best"]].div(times["rival"], axis=0).add_suffix(" / rival")
    return ratios.assign(**{"rival (s)": times["rival"]})


def intensive_care(folder):
    _warm_up()
    with warnings.catch_warnings(action="ignore", category=pleass.DataWarning):
        long = read_stays(folder)
        forms = {"a row per result": long, "a column per marker": with_a_column_per_marker(long)}
        rows = {name: _beside_the_rival(cohort) for name, cohort in forms.items()}
    show("Intensive care", pd.concat(rows, names=["cohort", "step"]), 2)


def ten_markers(folder, sizes):
    _warm_up()
    cohort, kept = partial(pleass.open_cohort, stored(folder, sizes[0], 10)), {}
    steps = (
        lambda: one_read(folder, sizes[0], 2, markers=10),
        lambda: seconds(lambda: kept.update(model=pleass.fit(cohort()))),
        lambda: seconds(lambda: kept["model"].predict(cohort()).compute()),
    )
    read, fit, score = in_turns(steps, 3)
    row = {"read (s)": read, "fit (s)": fit, "fit (reads)": fit / read}
    row["scoring (reads)"] = score / read
    show("Ten markers", pd.DataFrame({sizes[0]: row}).T.rename_axis("subjects"), 2)


def _monthly(n, jitter):
    """Ten markers at twelve planned times. Each visit is up to `jitter` months late."""
    rng, months = np.random.default_rng(0), np.arange(12)
    scores = rng.normal(size=(10, n, 5)) * [3, 2, 1, 0.7, 0.5]
    curves = scores @ np.cos(np.outer(np.arange(5), np.pi * months / 11))
    values = (curves + rng.normal(size=curves.shape) / 2).reshape(10, -1)
    table = pd.DataFrame(values.T).add_prefix("m")
    visits = table.assign(
        subject=np.repeat(np.arange(n), 12),
        time=np.tile(months, n) + jitter * rng.random(12 * n),
        y=np.repeat(scores[0, :, 1] + rng.normal(size=n), 12),
    )
    return pleass.from_dataframe(visits, value=list(table), response="y").compute()


def regular(_folder, sizes):
    """Subjects with the same times share a solve. A slight jitter of the times prevents that."""
    _warm_up()
    cohorts = {"on plan": _monthly(sizes[0] // 10, 0), "jittered": _monthly(sizes[0] // 10, 0.01)}
    with warnings.catch_warnings(action="ignore", category=pleass.DataWarning):
        model = pleass.fit(cohorts["jittered"].pleass.subset(slice(10_000)))
        steps = {name: partial(model.predict, cohort) for name, cohort in cohorts.items()}
        times = pd.Series(_timed(steps, 3), name="scoring (s)")
    show(f"{sizes[0] // 10:,} subjects with twelve monthly visits", times.rename_axis("visits"), 2)


def _fit_and_score(make, **options):
    """Seconds and peak memory, in a process of its own."""
    _warm_up()
    cohort, kept = make(), {}
    fit = seconds(lambda: kept.update(model=pleass.fit(cohort, **options)))
    memory = peak_megabytes()
    score = seconds(lambda: kept["model"].predict(cohort).prediction.mean().compute())
    return {"fit (s)": fit, "fit (MB)": memory, "scoring (s)": score}


def _fit_alone(path, options):
    _warm_up()
    pleass.fit(pleass.simulate(300, markers=3), **options)
    taken = seconds(partial(pleass.fit, pleass.open_cohort(path), **options), 2)
    return {"fit (s)": taken, "fit (MB)": peak_megabytes()}


def curve(folder, sizes):
    """Of three markers, two predict a number or the curve of the third."""
    path = stored(folder, sizes[0], 3)
    *names, last = pleass.cohort.schema.markers(pleass.open_cohort(path))
    cases = {"a number": {}, "a curve": {"family": "curve", "response": last}}
    rows = {k: in_new_process(_fit_alone, path, own | {"value": names}) for k, own in cases.items()}
    show(f"{sizes[0]:,} subjects", pd.DataFrame(rows).T.rename_axis("response"), 1)


def growth(_folder, sizes):
    """What `evaluate` and `forecast` cost for ten times the subjects."""
    training, rows = _simulated(3_000, 3), {}
    with warnings.catch_warnings(action="ignore", category=pleass.DataWarning):
        model = pleass.fit(training)
        forecaster = pleass.fit(training, family="curve", response="m1", landmark=0.5)
        for n in (sizes[0] // 100, sizes[0] // 10):
            cohort = _simulated(n, 3)
            rows[f"{n:,}"] = row = {
                "evaluate (ms)": 1e3 * seconds(partial(model.evaluate, cohort), 2),
                "forecast (ms)": 1e3 * seconds(partial(forecaster.forecast, cohort), 2),
            }
            tracemalloc.start()
            row["its output (MB)"] = forecaster.forecast(cohort).nbytes / 1e6
            row["its peak (MB)"] = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
    table = pd.DataFrame(rows)
    table["ratio"] = table.iloc[:, 1] / table.iloc[:, 0]
    show("Ten times the subjects", table.T.rename_axis("subjects"), 1)


def tenfold(folder, sizes):
    """The smaller cohort is large enough for its partitions to have their full size."""
    counts = sizes[0] // 4, 10 * (sizes[0] // 4)
    cohorts = {n: partial(pleass.open_cohort, stored(folder, n, 10)) for n in counts}
    rows = {f"{n:,}": in_new_process(_fit_and_score, make) for n, make in cohorts.items()}
    table = pd.DataFrame(rows)
    table["ratio"] = table.iloc[:, 1] / table.iloc[:, 0]
    show("Ten times the subjects, with ten markers", table.T.rename_axis("subjects"), 1)


def first_run(folder, _sizes):
    with tempfile.TemporaryDirectory(dir=folder.resolve()) as scratch:
        # An installed package has its bytecode, so that is made first.
        settings = os.environ | {"PYTHONPYCACHEPREFIX": scratch, "PYTHONDONTWRITEBYTECODE": ""}

        def run(*arguments, cache="bytecode"):
            own = settings | {"NUMBA_CACHE_DIR": str(Path(scratch, cache))}
            command = [sys.executable, *arguments]
            return seconds(
                partial(subprocess.run, command, env=own, check=True, capture_output=True)
            )

        demo = partial(run, "-m", "pleass_cli", "demo")
        demo()
        caches = iter("abc")
        steps = (
            partial(run, "-c", LIBRARIES),
            lambda: demo(cache=next(caches)),
            partial(run, "-c", LIBRARIES),
            demo,
        )
        before, first, after, second = in_turns(steps, 3)
    times = pd.Series({"the imports": min(before, after), "first demo": first, "second": second})
    table = pd.DataFrame({"seconds": times, "over the imports": times / times.iloc[0]})
    show("The first run", table.rename_axis("run"), 1)


def _simulated(n, markers):
    return pleass.simulate(n, markers=markers).compute()


def _with_sites(n, markers):
    sites = np.char.add("site ", np.random.default_rng(0).integers(100, size=n).astype(str))
    return _simulated(n, markers).assign(site=("subject", sites.astype(object)))


def wide(folder, sizes):
    n, by_site = sizes[0] * 3 // 100, partial(_fit_and_score, covariates="site")
    many = partial(pleass.open_cohort, stored(folder, n // 6, 250))
    cases = {
        f"250 markers, {n // 6:,} subjects": (_fit_and_score, many),
        f"100 levels, one marker, {n:,} subjects": (by_site, partial(_with_sites, n, 1)),
        f"100 levels, three markers, {n:,} subjects": (by_site, partial(_with_sites, n, 3)),
    }
    rows = {name: in_new_process(*case) for name, case in cases.items()}
    show("Many markers, and many levels", pd.DataFrame(rows).T.rename_axis("cohort"), 1)


def _score_windows(n):
    _warm_up()
    cut, cohort = partial(pleass.windows, lookback=0.5), _simulated(n, 10)
    with warnings.catch_warnings(action="ignore", category=pleass.DataWarning):
        model = pleass.fit(cut(cohort.pleass.subset(slice(5_000)), at=[0.5, 1.0]))
        windows = partial(cut, cohort, at=np.linspace(0.5, 1, 50).tolist())
        count = windows().sizes["subject"]
        taken = seconds(lambda: model.predict(windows()).prediction.mean().compute(), 2)
    return count, {"cut and scored (s)": taken, "each (µs)": 1e6 * taken / count}, peak_megabytes()


def windows(_folder, sizes):
    count, row, memory = in_new_process(_score_windows, sizes[0] // 50)
    table = pd.DataFrame({count: row | {"memory (MB)": memory}}).T
    show("Windows of ten markers, 50 for each subject", table.rename_axis("windows"), 1)


def _fit_windows(path):
    _warm_up()
    cohort, kept = pleass.open_cohort(path), {}
    cut = partial(pleass.windows, cohort, lookback=0.5, at=np.linspace(0.55, 1, 10).tolist())
    steps = {
        "fit (s)": lambda: kept.update(model=pleass.fit(cut())),
        "cutting (s)": lambda: cut().value.sum().compute(),
        "scoring (s)": lambda: kept["model"].predict(cut()).prediction.mean().compute(),
    }
    with warnings.catch_warnings(action="ignore", category=pleass.DataWarning):
        return _timed(steps, 1) | {"memory (MB)": peak_megabytes()}


def stacked(folder, sizes):
    row = in_new_process(_fit_windows, stored(folder, sizes[0], 5))
    table = pd.DataFrame({sizes[0]: row}).T.rename_axis("subjects")
    show("Five markers, and ten windows for each subject", table, 1)


def small_files(folder, sizes):
    count, rng = sizes[0] * 3 // 1_000, np.random.default_rng(0)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        paths = [Path(scratch, f"{k}.csv") for k in range(count)]
        for k, path in enumerate(paths):
            columns = {"time": rng.random(100), "value": rng.normal(size=100), "y": rng.normal()}
            pd.DataFrame({"subject": k} | columns).round(4).to_csv(path, index=False)
        steps = {
            "pandas, with no checks": lambda: pd.concat(map(pd.read_csv, paths)),
            "read_table": lambda: pleass.read_table(scratch, response="y").compute(),
        }
        times = pd.Series(_timed(steps, 2), name="seconds")
    show(f"{count:,} CSV files of 100 rows", times.rename_axis("reader"), 1)


PARTS = (
    ten_markers,
    regular,
    curve,
    growth,
    tenfold,
    first_run,
    wide,
    windows,
    stacked,
    small_files,
)
