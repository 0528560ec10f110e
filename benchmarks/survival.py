"""Time to an event: a known hazard, and two real cohorts beside what people use instead."""

import time
import warnings

import numpy as np
import pandas as pd

import pleass_dask as pleass
from benchmarks import truth
from benchmarks.harness import options, seeded, share_within, show, split
from pleass_dask.datasets import PBC_COVARIATES, PBC_MARKERS

SLOPE, RATES, HORIZON = 0.04, (0.1, 0.04), 4.0


def with_hazard(n, seed):
    """Scenario 1's curves, and after the landmark 1 two constant hazards. About 60% are censored.

    The true `risk` by the horizon is given the whole curve.
    """
    cohort, rng = pleass.simulate(n, seed=seed).compute(), np.random.default_rng([seed, 6])
    rates = np.array(RATES)[:, None] * np.exp([[SLOPE], [-SLOPE / 2]] * cohort.eta.values)
    waits = np.vstack([rng.uniform(0, 7.5, n), rng.exponential(1 / rates)])
    risk = rates[0] / rates.sum(axis=0) * -np.expm1(-rates.sum(axis=0) * (HORIZON - 1))
    ends = {"response": 1 + waits.min(axis=0), "status": waits.argmin(axis=0), "risk": risk}
    return cohort.assign({name: ("subject", own) for name, own in ends.items()}).assign_attrs(
        pleass_status="status"
    )


def simulated(seed):
    training, test = split(with_hazard(70_000, seed), 20_000)
    model = pleass.fit(training, family="cox", event=1, landmark=1)
    found = model.risk(test, HORIZON).isel(time=0)
    gaps = (found.risk - test.risk).values[np.argsort(found.risk.values)].reshape(10, -1)
    figures = {
        "censored": float((training.status == 0).mean()),
        "ReISEE": truth.reisee(model, 1, SLOPE),
        "worst decile": np.abs(gaps.mean(axis=1)).max(),
        "coverage": share_within(test.risk, found.lower, found.upper),
    }
    return [{"subjects": 20_000} | figures]


def pbc():
    """The cohort, the arguments of its fit, and each subject's last values."""
    settings = {"event": 2, "landmark": 1096, "covariates": PBC_COVARIATES}
    last = pleass.datasets.pbcseq().query("day <= 1096").groupby("id").last()
    return (
        pleass.datasets.pbc_study(),
        settings,
        last[PBC_MARKERS + PBC_COVARIATES].assign(sex=last.sex == "m"),
    )


def fatty_liver(folder):
    files = {"path": folder / "nafld_labs.csv", "subjects": folder / "nafld_people.csv"}
    roles = {"subject": "id", "time": "days", "marker": "test", "response": "futime"}
    cohort = pleass.read_table(**files, **roles, status="status", covariates=["age", "male"])
    settings = {"event": 1, "landmark": 365, "domain": (-1826, 365), "covariates": ["age", "male"]}
    labs = pd.read_csv(files["path"]).query("-1826 <= days <= 365").sort_values("days")
    last = labs.groupby(["id", "test"]).value.last().unstack()
    return (
        cohort,
        settings,
        pd.read_csv(files["subjects"], index_col="id")[["age", "male"]].join(last),
    )


def methods_for(cohort, settings, last):
    """By name, what fits the subjects of a mask and then predicts the others; and what scores such
    a prediction. `cohort` is in memory, and followed past the landmark."""
    from sksurv.ensemble import RandomSurvivalForest
    from sksurv.linear_model import CoxPHSurvivalAnalysis
    from sksurv.metrics import concordance_index_censored
    from sksurv.util import Surv

    last = last.loc[cohort.subject.values].astype(float)
    died = cohort.status.values == settings["event"]
    y = Surv.from_arrays(died, cohort.futime.values)

    def ours(**more):
        def run(training):
            model = pleass.fit(
                cohort.pleass.subset(training), family="cox", scale="auto", **settings | more
            )
            return lambda: model.predict(cohort.pleass.subset(~training)).prediction.values

        return run

    def theirs(model, table, months=False):
        def run(training):
            own = ((table - table[training].mean()) / table[training].std()).fillna(0)
            # A forest keeps a curve in every leaf, so it gets the times in months.
            ends = Surv.from_arrays(died, cohort.futime.values // 30 + 1) if months else y
            model.fit(own[training], ends[training])
            return lambda: model.predict(own[~training])

        return run

    forest = RandomSurvivalForest(
        200, min_samples_leaf=max(5, len(y) // 500), n_jobs=-1, random_state=0
    )
    methods = {
        "pleass": ours(),
        "pleass, readable": ours(preset="readable"),
        "pleass, best": ours(preset="best"),
        "Cox on last values": theirs(CoxPHSurvivalAnalysis(1.0), last),
        "Cox on ranked last values": theirs(CoxPHSurvivalAnalysis(1.0), last.rank()),
        "Forest on last values": theirs(forest, last, months=True),
    }

    def score(held_out, predicted):
        times = cohort.futime.values[held_out]
        return concordance_index_censored(died[held_out], times, predicted)[0]

    return methods, score


def followed(cohort, settings):
    return cohort.pleass.subset(cohort.futime > settings["landmark"]).compute()


def on_subset(cohort, settings, last, size, seed):
    """The concordance among the other subjects, of fits to a random few."""
    cohort = followed(cohort, settings)
    methods, score = methods_for(cohort, settings, last)
    training = np.random.default_rng(seed).permutation(cohort.sizes["subject"]) < size
    names = "pleass", "pleass, readable", "pleass, best", "Cox on ranked last values"
    return {name: score(~training, methods[name](training)()) for name in names}


def compare(cohort, settings, last, repeats):
    """Harrell's concordance on held-out fifths, and the seconds that a fit takes."""
    cohort, rows = followed(cohort, settings), []
    methods, score = methods_for(cohort, settings, last)
    for seed in range(repeats):
        for held_out in (
            np.random.default_rng(seed).permutation(cohort.sizes["subject"]) % 5
            == np.arange(5)[:, None]
        ):
            for name, run in methods.items():
                start = time.perf_counter()
                predict, taken = run(~held_out), time.perf_counter() - start
                found = score(held_out, predict())
                rows.append({"method": name, "concordance": found, "seconds": taken})
    return (
        pd.DataFrame(rows)
        .groupby("method", sort=False)
        .agg({"concordance": "mean", "seconds": "median"})
    )


def main(argv=None):
    args = options(__doc__, 10, "nafld").parse_args(argv)
    found = seeded(args, simulated, [()], "subjects").agg(["min", "mean", "max"])
    show("A known hazard", found.iloc[0].unstack(sort=False).rename_axis("figure"))
    with warnings.catch_warnings(action="ignore", category=pleass.DataWarning):
        show("PBC", compare(*pbc(), args.repeats))
        if args.nafld:
            show("Fatty liver", compare(*fatty_liver(args.nafld), 1))


if __name__ == "__main__":
    main()
