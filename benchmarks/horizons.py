"""Risks at a short and a long horizon in two real cohorts, under proportional and varying
hazards."""

import warnings
from itertools import product

import numpy as np
import pandas as pd

import pleass_dask as pleass
from benchmarks.harness import options, show
from benchmarks.survival import fatty_liver
from pleass_dask.datasets import PBC_COVARIATES

AHEAD = {"3 months": 91, "5 years": 1_825}
FOLDS = 5


def incidence(time, status, event, by):
    """Aalen and Johansen's estimate of the risk of the event by some time."""
    order = np.lexsort([status == 0, time])
    time, status, at_risk = time[order], status[order], np.arange(len(time), 0, -1)
    free = np.append(1, np.cumprod(1 - (status > 0) / at_risk)[:-1])
    return float(np.sum(free * (status == event) * (time <= by) / at_risk))


def held_out(windows, arguments, seed):
    """Rows of figures from five folds of subjects."""
    subject = np.unique(windows.subject.values, return_inverse=True)[1]
    fold = np.random.default_rng(seed).permutation(subject.max() + 1)[subject] % FOLDS
    time, status, rows = windows.futime.values, windows.status.values, []
    for preset, hazards in product(("readable", "best"), ("proportional", "varying")):
        risks, briers = np.empty((len(fold), len(AHEAD))), []
        for k in range(FOLDS):
            training, test = windows.pleass.subset(fold != k), windows.pleass.subset(fold == k)
            model = pleass.fit(training, family="cox", preset=preset, hazards=hazards, **arguments)
            risks[fold == k] = model.risk(test, list(AHEAD.values())).risk.values
            briers.append([model.evaluate(test, horizon=days)["brier"] for days in AHEAD.values()])
        for (name, days), risk, brier in zip(
            AHEAD.items(), risks.T, np.mean(briers, 0), strict=True
        ):
            top = risk > np.quantile(risk, 0.9)
            figures = {"top tenth: predicted": risk[top].mean(), "Brier": brier}
            figures["observed"] = incidence(time[top], status[top], arguments["event"], days)
            rows.append({"preset": preset, "ahead": name, "hazards": hazards} | figures)
    return rows


def compare(name, cohort, arguments, repeats, **moments):
    windows = pleass.windows(cohort, 1_825, horizon=1_826, **moments).compute()
    rows = [row for seed in range(repeats) for row in held_out(windows, arguments, seed)]
    found = pd.DataFrame(rows).groupby(["preset", "ahead", "hazards"]).mean()
    show(name, found[["top tenth: predicted", "observed", "Brier"]], 5)


def main(argv=None):
    args = options(__doc__, 2, "nafld").parse_args(argv)
    with warnings.catch_warnings(action="ignore", category=pleass.DataWarning):
        arguments = {"event": 2, "covariates": PBC_COVARIATES}
        compare("PBC", pleass.datasets.pbc_study(), arguments, args.repeats, every=365)
        if args.nafld:
            arguments = {"event": 1, "covariates": ["age", "male"]}
            compare("Fatty liver", fatty_liver(args.nafld)[0], arguments, 1, at=[0, 1_095, 2_190])


if __name__ == "__main__":
    main()
