"""The intensive-care stays: drift's false and true flags, and recalibration to a new unit."""

import warnings

import numpy as np
import pandas as pd

import pleass_dask as pleass
from benchmarks.harness import options, show
from benchmarks.markers import COVARIATES, read_stays
from pleass_dask.cohort.schema import markers

BATCH, COMMON = 500, 0.2
CARDIAC_SURGERY = 2


def with_values(cohort, marker, change):
    """The cohort with a function applied to one marker's values."""
    is_marker = cohort["variable"].values == markers(cohort).index(marker)
    values = cohort["value"].values
    return cohort.assign(
        value=cohort["value"].copy(data=np.where(is_marker, change(values), values))
    )


def is_flagged(model, cohort, name):
    return bool(model.drift(cohort).loc[name, "flagged"])


def intensive_care(folder, repeats):
    stays, flags = read_stays(folder), []
    for seed in range(repeats):
        order = np.random.default_rng(seed).permutation(stays.sizes["subject"])
        training, later = (
            stays.pleass.subset(np.sort(h)).compute() for h in np.array_split(order, 2)
        )
        model = pleass.fit(training, family="binomial", covariates=COVARIATES, preset="readable")
        table = model.drift(later)
        flags.append(table["flagged"].sum())
    batch = later.pleass.subset(np.arange(BATCH)).compute()
    common = table.index[(table["kind"] == "marker") & (table["share_training"] >= COMMON)]
    rescaled = [is_flagged(model, with_values(batch, m, lambda v: 0.357 * v), m) for m in common]
    changes = {
        "Temp in °F": (with_values(batch, "Temp", lambda v: 1.8 * v + 32), "Temp"),
        "GCS vanishes": (with_values(batch, "GCS", lambda v: np.nan * v), "GCS"),
        "everyone is 8 years older": (batch.assign(age=batch["age"] + 8), "age"),
    }
    rows = [("rows flagged between random halves", np.mean(flags), len(table))]
    rows.append(
        (
            f"common markers flagged at 0.357 of their scale, in {BATCH} stays",
            sum(rescaled),
            len(common),
        )
    )
    rows += [(name, int(is_flagged(model, *changed)), 1) for name, changed in changes.items()]
    show("Drift", pd.DataFrame(rows, columns=["check", "flagged", "of"]).set_index("check"), 2)


def new_unit(folder):
    """Fit without the cardiac surgery unit, recalibrate on its set a, and judge on its set b."""
    stays = read_stays(folder)
    is_new, covariates = stays["unit"].astype(int) == CARDIAC_SURGERY, ["age", "male"]
    others = stays.pleass.subset(~is_new)
    model = pleass.fit(others, family="binomial", covariates=covariates, preset="readable")
    first, second = (stays.pleass.subset(is_new & (stays["set"] == name)) for name in "ab")
    models = {"as fitted": model, "recalibrated": model.recalibrate(first)}
    table = pd.DataFrame({name: m.evaluate(second) for name, m in models.items()}).T
    show("A new unit", table.filter(regex="^observed_over_expected").rename_axis("model"), 2)


def main(argv=None):
    args = options(__doc__, 4, "icu").parse_args(argv)
    if args.icu:
        with warnings.catch_warnings(action="ignore", category=pleass.DataWarning):
            intensive_care(args.icu, max(args.repeats, 1))
            new_unit(args.icu)


if __name__ == "__main__":
    main()
