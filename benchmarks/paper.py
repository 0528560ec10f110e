"""Section 4 of the paper, with the likelihood smoother beside its four methods."""

import argparse
import os
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtri

import pleass_dask as pleass
from benchmarks import truth
from benchmarks.harness import repeat, seeded, share_within, show, split

METHODS = {
    "PLEASS.L": {"method": "pls", "smoother": "lls"},
    "PLEASS.F": {"method": "pls", "smoother": "face"},
    "PACE.L": {"method": "fpca", "smoother": "lls"},
    "PACE.F": {"method": "fpca", "smoother": "face"},
    "Default": {},
}
SETTINGS = [(scenario, snr) for scenario in (1, 2, 3) for snr in (3, 10)]
SPLIT_SEED = 20261221


def simulated(scenario, snr, seed):
    """Each method's figures on one sample of 240 training and 60 test subjects."""
    training, test = split(pleass.simulate(300, scenario, snr, seed).compute(), 240)
    variance = truth.oracle(test, scenario, snr)[1]
    noise = truth.EIGENVALUES @ truth.weights(scenario) / snr**2
    rows = []
    for name, options in METHODS.items():
        model = pleass.fit(training, domain=(0, 1), **options)
        wald, scored = model.predict(test, interval="wald"), model.predict(test)
        held_out, band = model.evaluate(test), model.beta_band()
        beta = pleass.true_beta(model.beta.time, scenario)
        figures = {
            "ReISEE": truth.reisee(model, scenario),
            "ReMSPE": held_out["remspe"],
            "Wald coverage": share_within(test.eta, wald.mean_lower, wald.mean_upper),
            "mean coverage": share_within(test.eta, scored.mean_lower, scored.mean_upper),
            "mean width": held_out["mean_width"],
            "oracle's mean width": 2 * ndtri(0.975) * np.sqrt(variance).mean(),
            "response coverage": held_out["coverage"],
            "response width": held_out["response_width"],
            "oracle's response width": 2 * ndtri(0.975) * np.sqrt(variance + noise).mean(),
            "band coverage": share_within(beta, band.lower, band.upper),
        }
        rows.append({"setting": f"Scenario {scenario}, SNR {snr}", "method": name, **figures})
    return rows


def one_component(snr, seed):
    """Scenario 2 with one component forced, which is where the paper finds PLEASS ahead."""
    training, test = split(pleass.simulate(300, 2, snr, seed).compute(), 240)
    rows = []
    for name in list(METHODS)[:4]:
        model = pleass.fit(training, domain=(0, 1), n_components=1, **METHODS[name])
        figures = {"ReISEE": truth.reisee(model, 2), "ReMSPE": model.evaluate(test)["remspe"]}
        rows.append({"SNR": snr, "method": name, **figures})
    return rows


def real(study, cohort, held_out):
    """Each method's figures on one split."""
    training, test = cohort.pleass.subset(~held_out), cohort.pleass.subset(held_out)
    rows = []
    for name, options in METHODS.items():
        found = pleass.fit(training, **options).evaluate(test)
        figures = {"ReMSPE": found["remspe"], "response coverage": found["coverage"]}
        rows.append({"setting": study, "method": name, **figures})
    return rows


def splits(study, cohort, count):
    """Each split holds out a random fifth of the subjects."""
    rng, size = np.random.default_rng(SPLIT_SEED), cohort.sizes["subject"]
    for _ in range(count):
        yield study, cohort, np.isin(np.arange(size), rng.permutation(size)[: round(size / 5)])


def box_plots(table, measure, reference, path, log=False):
    """One panel per setting and one box per method."""
    panels = list(table.groupby("setting", sort=False))
    rows = -(-len(panels) // 2)
    figure = Figure((9, 0.4 + 2.5 * rows), layout="constrained")
    for place, (setting, part) in enumerate(panels, start=1):
        first = figure.axes[0] if figure.axes else None
        axes = figure.add_subplot(rows, 2, place, title=setting, ylabel=measure, sharey=first)
        boxes = [part.loc[part.method == name, measure] for name in METHODS]
        axes.boxplot(boxes, tick_labels=list(METHODS), flierprops={"markersize": 2})
        axes.axhline(reference, color="grey", linestyle=":")
        axes.set_yscale("log" if log else "linear")
    figure.savefig(path, dpi=90)


def report(simulations, studies, output):
    """Print the tables and draw the plots."""

    def by_method(table, measure, average):
        return table.pivot_table(measure, "setting", "method", average, sort=False)

    show("Median ReISEE", by_method(simulations, "ReISEE", "median"))
    show("Median ReMSPE", by_method(pd.concat([simulations, studies]), "ReMSPE", "median"))
    show("Average coverage of the Wald interval", by_method(simulations, "Wald coverage", "mean"))
    default = simulations[simulations.method == "Default"].groupby("setting")
    show("The default's intervals, on average", default[list(simulations.columns[5:])].mean())
    show("Average response coverage", by_method(studies, "response coverage", "mean"))
    box_plots(simulations, "ReISEE", 1, output / "reisee.png", log=True)
    box_plots(simulations, "Wald coverage", 0.95, output / "coverage.png")
    box_plots(studies, "ReMSPE", 1, output / "remspe.png")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dti", help="a table with the columns subject, time, value and response")
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--quick", dest="repeats", action="store_const", const=5, help="5 repeats")
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="0 starts no cluster")
    parser.add_argument("--output", type=Path, default=Path("results"))
    args = parser.parse_args(argv)

    cohorts = {"PBC": pleass.datasets.pbc_cohort()}
    if args.dti:
        cohorts["DTI"] = pleass.from_dataframe(pd.read_csv(args.dti), response="response")
    samples = [(*setting, seed) for setting in SETTINGS for seed in range(args.repeats)]
    simulations = repeat(simulated, samples, args.workers)
    cases = [case for item in cohorts.items() for case in splits(*item, args.repeats)]
    studies = repeat(real, cases, args.workers)
    args.output.mkdir(parents=True, exist_ok=True)
    pd.concat([simulations, studies]).to_csv(args.output / "paper.csv", index=False)
    report(simulations, studies, args.output)
    forced = seeded(args, one_component, [(3,), (10,)], "SNR", "method")
    show("Scenario 2 with one component: medians", forced.median())


if __name__ == "__main__":
    main()
