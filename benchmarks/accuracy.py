"""Accuracy beyond the paper's experiments: larger cohorts, other curves, covariates and events."""

from functools import partial

import numpy as np

import pleass_dask as pleass
from benchmarks import curves, messy, truth
from benchmarks.harness import options, seeded, share_within, show, split

SMOOTHERS = ("likelihood", "lls", "face")


def growth(scenario, snr, n, seed):
    cohort = pleass.simulate(n, scenario, snr, seed).compute()
    setting = {"setting": f"Scenario {scenario}, SNR {snr}", "subjects": n}
    fits = {name: pleass.fit(cohort, smoother=name, domain=(0, 1)) for name in SMOOTHERS}
    return [setting | {name: truth.reisee(model, scenario) for name, model in fits.items()}]


def other_curves(kind, n, seed):
    training, test = split(curves.draw(kind, n + 1_000, seed), n)
    fits = {name: pleass.fit(training, smoother=name) for name in SMOOTHERS}
    errors = {name: model.evaluate(test)["remspe"] for name, model in fits.items()}
    return [{"curves": kind, "subjects": n} | errors]


def noisy_response(seed):
    cohort = pleass.simulate(25_000, seed=seed).compute()
    noise = 16 * np.random.default_rng([seed, 3]).normal(size=25_000)
    training, test = split(cohort.assign(response=cohort.response + noise), 5_000)
    scored = pleass.fit(training).predict(test)
    rows = []
    for name, actual in [("mean", test.eta), ("response", test.response)]:
        lower, upper = scored[f"{name}_lower"], scored[f"{name}_upper"]
        figures = {"coverage": share_within(actual, lower, upper), "width": (upper - lower).mean()}
        rows.append({"interval": name} | {key: float(value) for key, value in figures.items()})
    return rows


def covariate_and_event(smoother, seed):
    settings = {"smoother": smoother, "domain": (0, 1)}
    adjusted = pleass.fit(truth.with_covariate(20_000, seed), covariates=["age"], **settings)
    training, test = split(truth.with_event(120_000, seed), 20_000)
    risk = pleass.fit(training, family="binomial", **settings).predict(test).prediction.values
    event = test.response.values
    figures = {
        "effect's relative error": abs(adjusted.covariate_effects.item() / truth.AGE_EFFECT - 1),
        "ReISEE": truth.reisee(adjusted, 1),
        "worst decile": np.abs((risk - event)[np.argsort(risk)].reshape(10, -1).mean(axis=1)).max(),
        "Brier / oracle's": np.mean((risk - event) ** 2) / np.mean((test.risk.values - event) ** 2),
    }
    return [{"smoother": smoother} | figures]


def main(argv=None):
    run = partial(seeded, options(__doc__, 10).parse_args(argv))
    sizes = [*((1, 3, 10**k) for k in range(3, 7)), (3, 10, 20_000)]
    show("Median ReISEE", run(growth, sizes, "setting", "subjects").median(), 4)
    kinds = [(kind, n) for kind in curves.KINDS for n in (240, 5_000)]
    show("Median ReMSPE", run(other_curves, kinds, "curves", "subjects").median())
    show("With a noisy response, on average", run(noisy_response, [()], "interval").mean())
    adjusted = run(covariate_and_event, [(name,) for name in SMOOTHERS], "smoother")
    both = (
        adjusted.agg(["median", "max"])
        .stack(future_stack=True)
        .rename_axis(["smoother", "of repeats"])
    )
    show("A covariate, and an event", both, 4)
    show("Messy records: mean ReMSPE", run(messy.errors, messy.CASES, "data", "fit").mean())


if __name__ == "__main__":
    main()
