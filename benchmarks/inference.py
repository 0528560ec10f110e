"""Do the intervals of covariates' effects cover, and is beta's band of any use?"""

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import kstest

import pleass_dask as pleass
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
    found = seeded(
        options(__doc__, 1_000).parse_args(argv), effects, [(fit,) for fit in FITS], "family"
    )
    figures = {
        "coverage": found.covered.mean(),
        f"mean effect, of {EFFECT}": found.effect.mean(),
        "no effect: p below 0.05": found.p.agg(lambda p: np.mean(p < 0.05)),
        "no effect: distance from uniform": found.p.agg(lambda p: kstest(p, "uniform").statistic),
    }
    show("Covariates' effects, with 500 subjects", pd.DataFrame(figures))
    print(f"\nBilirubin: the band's half-width is {relative_width(bilirubin()):.2f} times beta.")


if __name__ == "__main__":
    main()
