"""Predictions at any moment: real tasks, and errors where a subject's windows overlap."""

import warnings

import numpy as np
import pandas as pd

import pleass_dask as pleass
from benchmarks import tasks
from benchmarks.designs import results
from benchmarks.harness import options, seeded, show
from pleass_cli import demo

EFFECT = 0.4


def overlapping(seed):
    """Moments are a fifth of the horizon apart, so an event falls in five windows."""
    rng, n = np.random.default_rng([seed, 24]), 500
    scores, age = rng.normal(size=(n, 2)) * [1, 0], rng.normal(size=n)
    wait = rng.exponential(25 * np.exp(-0.5 * scores[:, 0] - EFFECT * age))
    people = pd.DataFrame({"subject": range(n), "age": age, "status": wait < 15})
    people["end"] = 5 + np.minimum(wait, 15)
    visits = pd.concat(results(rng, "a", scores, 1) for _ in range(7))
    visits["time"] *= 20
    visits = visits[visits.time < people.end.values[visits.subject]]
    cohort = pleass.from_dataframe(
        visits, subjects=people, response="end", status="status", covariates="age"
    )
    windows = pleass.windows(cohort, 5, at=np.arange(5, 16), horizon=5)
    row = pleass.fit(windows, family="cox", covariates="age").covariate_table().loc["age"]
    return [{"subjects": n, "coverage": row.lower <= EFFECT <= row.upper, "effect": row.effect}]


def pbc(seed):
    """The demo's windows, in five random folds of patients."""
    cohort = pleass.datasets.pbc_study()
    windows = pleass.windows(cohort, demo.LOOKBACK, at=demo.MOMENTS, horizon=demo.HORIZON)
    table, moment = demo.last_values(windows), windows.moment.values
    outcome = np.column_stack([windows.futime, windows.status == demo.DEATH])
    fold = (np.random.default_rng(seed).permutation(313) % 5)[windows.subject.values]
    ours, theirs, risk = np.zeros((3, len(fold)))
    arguments = {"event": demo.DEATH, "scale": "auto", "covariates": demo.COVARIATES}
    for own in fold == np.arange(5)[:, None]:
        model = pleass.fit(windows.pleass.subset(~own), family="cox", **arguments)
        test, rows = windows.pleass.subset(own), demo.ranked(table, ~own)
        ours[own] = model.predict(test).prediction.values
        risk[own] = model.risk(test, demo.HORIZON).risk.values[:, 0]
        theirs[own] = rows[own] @ demo.plain_cox(rows[~own], outcome[~own])
    figures = {
        "pleass": demo.within_moments(ours, outcome, moment),
        "Cox on ranked last values": demo.within_moments(theirs, outcome, moment),
    }
    for name, own in {"years 1 to 3": moment <= 1095, "years 4 to 9": moment > 1095}.items():
        figures[f"{name}: predicted"] = risk[own].mean()
        figures[f"{name}: observed"] = incidence(outcome[own, 0], windows.status.values[own])
    return [{"cohort": "PBC"} | figures]


def incidence(time, status):
    """Aalen and Johansen's estimate of the risk of death by the end."""
    status = status[np.lexsort([status == 0, time])]
    at_risk = np.arange(len(status), 0, -1)
    free = np.append(1, np.cumprod(1 - (status > 0) / at_risk)[:-1])
    return float(np.sum(free * (status == demo.DEATH) / at_risk))


def real_tasks(folder):
    bends = {"scale": "auto", "effects": "additive"}
    cases = {
        "Turbofan with bends, RMSE": (tasks.turbofan, bends),
        "Sepsis with counts and bends, utility": (tasks.sepsis, bends | {"visit_counts": True}),
    }
    scores = {}
    for name, (make, settings) in cases.items():
        (task,) = make(folder)
        scores[name] = task.score(task.fit(**settings).predict(task.test).prediction.values)
    show("Held-out scores", pd.Series(scores, name="score").rename_axis("task").to_frame())


def main(argv=None):
    args = options(__doc__, 200, "data").parse_args(argv)
    show("Each event in five windows", seeded(args, overlapping, [()], "subjects").mean())
    args.repeats = max(args.repeats // 40, 1)
    found = seeded(args, pbc, [()], "cohort").mean()
    show("Concordance within moments, and the mean risk", found.T.rename_axis("figure"))
    if args.data:
        with warnings.catch_warnings(action="ignore", category=pleass.DataWarning):
            real_tasks(args.data)


if __name__ == "__main__":
    main()
