"""Do the intervals of covariates' effects cover, and is beta's band of any use?"""

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import kstest

import pleass_dask as pleass
from benchmarks.designs import FAMILIES, Design, outcomes, results
from benchmarks.harness import options, seeded, show
from pleass_dask.cohort.simulation import EIGENVALUES, eigenfunctions

EFFECT, SLOPE = 0.4, 0.04
FITS = {
    "gaussian": {},
    "binomial": {"family": "binomial"},
    "poisson": {"family": "poisson"},
    "cox": {"family": "cox", "landmark": 1},
    "gaussian, joint": {"value": ["value"]},
    "binomial, joint": {"family": "binomial", "value": ["value"]},
}


def confounded(n, family, seed):
    """Scenario 1's curves. Two covariates each follow a score, and only `age` has an effect."""
    rng, cohort = np.random.default_rng([seed, 7]), pleass.simulate(n, seed=seed).compute()
    scores = rng.normal(size=(n, 9))
    age, idle = (0.6 * scores[:, :2] + 0.8 * rng.normal(size=(n, 2))).T
    scores *= np.sqrt(EIGENVALUES)
    curves = np.repeat(scores, cohort.rowsize.values, axis=0) * eigenfunctions(cohort.time.values)
    value = curves.sum(axis=1) + rng.normal(size=len(curves)) * np.sqrt(EIGENVALUES.sum()) / 3
    eta = SLOPE * scores[:, :3].sum(axis=1) + EFFECT * age
    wait, censoring = rng.exponential(np.exp(-eta)), rng.exponential(1.5, n)
    responses = {
        "gaussian": eta + 0.5 * rng.normal(size=n),
        "binomial": rng.random(n) < expit(eta - 0.5),
        "poisson": rng.poisson(np.exp(eta)),
        "cox": 1 + np.minimum(wait, censoring),
    }
    own = {"response": responses[family], "status": wait < censoring, "age": age, "idle": idle}
    cohort = cohort.assign(
        {name: ("subject", data) for name, data in own.items()} | {"value": ("obs", value)}
    )
    return cohort.assign_attrs(pleass_status="status") if family == "cox" else cohort


def effects(fit, seed):
    cohort = confounded(500, FITS[fit].get("family", "gaussian"), seed)
    age, idle = (
        pleass.fit(cohort, covariates=["age", "idle"], **FITS[fit]).covariate_table().itertuples()
    )
    covered = age.lower <= EFFECT <= age.upper
    return [{"family": fit, "covered": covered, "effect": age.effect, "p": idle.p_value}]


def marker_effects(family, seed):
    """Of two correlated markers with straight curves, the level of the first has an effect."""
    design = Design(family, 1_000, 0.3, 0.6, False, "nowhere", False, 1, False, False)
    rng, people = np.random.default_rng([seed, 28]), pd.DataFrame({"subject": range(design.size)})
    scores = rng.normal(size=(2, design.size, 2)) * [1, 0.5]
    scores[1] = 0.6 * scores[0] + 0.8 * scores[1]
    eta, luck = design.slope * scores[0, :, 0], rng.random(design.size)
    people = people.assign(**outcomes(rng, design, eta, luck))
    table = pd.concat(results(rng, name, own, 1) for name, own in zip("ab", scores, strict=True))
    status = "status" if "status" in people else None
    cohort = pleass.from_dataframe(
        table, subjects=people, marker="test", response="y", status=status
    )
    found = pleass.fit(cohort, **FITS[family]).marker_table()
    truth = np.array([design.slope * np.sqrt(1 + 0.75 * np.linspace(-1, 1, 101) ** 2).mean(), 0])
    real, idle = (found.lower <= truth) & (truth <= found.upper)
    return [{"family": family, "a marker with an effect": real, "one with none": idle}]


def bilirubin():
    """The last albumin of the PBC patients, from their log bilirubin up to day 1,500."""
    roles = {"subject": "id", "time": "day", "value": "bili", "response": "albumin"}
    visits = pleass.datasets.pbcseq().query("day <= 1500")
    return pleass.fit(pleass.from_dataframe(visits, **roles, response_from="last"), scale="log")


def relative_width(model):
    """The band's root mean square half-width, over beta's root mean square."""
    band = model.beta_band()
    return float(np.linalg.norm(band.upper - band.lower) / 2 / np.linalg.norm(model.beta))


def main(argv=None):
    args = options(__doc__, 1_000).parse_args(argv)
    found = seeded(args, effects, [(fit,) for fit in FITS], "family")
    figures = {
        "coverage": found.covered.mean(),
        f"mean effect, of {EFFECT}": found.effect.mean(),
        "no effect: p below 0.05": found.p.agg(lambda p: np.mean(p < 0.05)),
        "no effect: distance from uniform": found.p.agg(lambda p: kstest(p, "uniform").statistic),
    }
    show("Covariates' effects, with 500 subjects", pd.DataFrame(figures))
    found = seeded(args, marker_effects, [(family,) for family in FAMILIES], "family")
    show("Coverage of the marker table, with 1,000 subjects", found.mean())
    print(f"\nBilirubin: the band's half-width is {relative_width(bilirubin()):.2f} times beta.")


if __name__ == "__main__":
    main()
