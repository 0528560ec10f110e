"""Who dies between years 3 and 8 of the PBC trial? From seven markers over the first three years.

Every patient goes in. Those whose follow-up ends by the landmark cannot be asked about, and the
fit leaves them out; the censored count for as long as they were followed; and a transplant competes
with death. The measures are weighted for censoring, which is taken to say nothing about risk.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import pleass_dask as pleass
from pleass_dask import plots

LANDMARK, HORIZON = 1096, 2922
MARKERS = ["bili", "chol", "albumin", "alk.phos", "ast", "platelet", "protime"]
COVARIATES = ["age", "sex", "trt"]


def fit(cohort):
    study = {"family": "cox", "event": 2, "landmark": LANDMARK}
    return pleass.fit(cohort, **study, covariates=COVARIATES, scale="auto")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folds", type=int, default=5)
    parser.add_argument("--folder", type=Path, default=Path("results"))
    args = parser.parse_args()

    roles = {"subject": "id", "time": "day", "response": "futime", "status": "status"}
    cohort = pleass.from_dataframe(
        pleass.datasets.pbcseq(), **roles, value=MARKERS, covariates=COVARIATES
    )
    model = fit(cohort)
    print(model, model.covariate_table().round(3).to_string(), sep="\n\n")

    figures = []
    with warnings.catch_warnings(action="ignore", category=pleass.DataWarning):  # Shown above.
        for held_out in cohort["subject"].values % args.folds == np.arange(args.folds)[:, None]:
            refit = fit(cohort.pleass.subset(~held_out))
            figures.append(refit.evaluate(cohort.pleass.subset(held_out), horizon=HORIZON))
    print("\nOn held-out patients", pd.DataFrame(figures).mean().round(3).to_string(), sep="\n")

    figure = Figure((9, 6.4), layout="constrained")
    axes = figure.subplots(2, 2).ravel()
    plots.importance(model, ax=axes[0])
    plots.beta(model, ax=axes[1])
    plots.survival(model, cohort, ax=axes[2])
    plots.calibration(model, cohort, HORIZON, ax=axes[3])
    args.folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.folder / "landmark.png", dpi=90)
    print(pleass.datasets.CREDIT)


if __name__ == "__main__":
    main()
