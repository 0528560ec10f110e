"""Simulated studies with known risks, for the tests of measures and of validation."""

import numpy as np
import pandas as pd

import pleass_dask as pleass


def people(n, seed):
    """A level of the marker and an age, which set each kind of outcome."""
    rng = np.random.default_rng(seed)
    level, age = rng.normal(size=(2, n))
    eta = 0.8 * level + 0.7 * age
    return pd.DataFrame(
        {
            "subject": np.arange(n),
            "level": level,
            "age": age,
            "site": rng.choice(["north", "south", "west"], n),
            "score": np.round(40 + 10 * (eta + 2 * rng.normal(size=n))),
            "w": rng.integers(1, 4, n),
            "binomial": 1 * (eta - 1 + rng.logistic(size=n) > 0),
            "gaussian": 50 + eta + rng.normal(size=n),
            "poisson": rng.poisson(np.exp(eta / 2)),
            "wait": rng.exponential(10 / np.exp(eta)),
        }
    )


def cohort(table, response, **roles):
    """Four noisy results of the level for each subject, at times up to 1."""
    rng, rows = np.random.default_rng(0), table.loc[table.index.repeat(4)]
    rows = rows.assign(time=rng.random(len(rows)))
    rows = rows.assign(value=rows.level + 0.5 * rng.normal(size=len(rows)))
    return pleass.from_dataframe(
        rows, response=response, covariates=["age", "site", "score"], **roles
    )


def followed(table, log_rate=None):
    """The cohort with its times to the event, censored at this rate, or else only at the end."""
    rng = np.random.default_rng(1)
    stay = np.full(len(table), 30) if log_rate is None else rng.exponential(8 / np.exp(log_rate))
    ends = {"end": 1 + np.minimum(table.wait, stay), "status": 1 * (table.wait < stay)}
    return cohort(table.assign(**ends), "end", status="status")


def monitored(n, seed):
    """Subjects with a result at each whole time until their event or censoring."""
    rng, table = np.random.default_rng(seed), people(n, seed)
    stay = rng.uniform(4, 12, n)
    table = table.assign(end=np.minimum(table.wait, stay), status=1 * (table.wait < stay))
    rows = table.loc[table.index.repeat(np.ceil(table.end).astype(int))]
    rows = rows.assign(time=rows.groupby(level=0).cumcount().to_numpy(float))
    rows = rows.assign(value=rows.level + 0.7 * rng.normal(size=len(rows)))
    return pleass.from_dataframe(rows, response="end", status="status", covariates="age")
