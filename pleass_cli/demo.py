"""The demo: who dies in the PBC trial, from the first three years of seven markers."""

import warnings

import numpy as np
import pandas as pd

import pleass_dask as pleass
from pleass_cli.session import Report
from pleass_dask.datasets import PBC_COVARIATES, PBC_MARKERS
from pleass_dask.families.censored import concordance
from pleass_dask.families.cox import Cox
from pleass_dask.families.measures import Cells
from pleass_dask.kernels.jit import Array
from pleass_dask.model.summaries import Summary

LANDMARK, HORIZON, DEATH = 1096, 2922, 2


def last_values(visits: pd.DataFrame) -> Array:
    """What people use instead: a constant, each marker's last value, and the covariates."""
    last = visits.groupby("id").last()
    table = last[PBC_MARKERS + PBC_COVARIATES].assign(sex=last["sex"] == "m").astype(float)
    table = table.fillna(table.median())
    return np.column_stack([np.ones(len(table)), (table - table.mean()) / table.std()])


def plain_cox(rows: Array, outcome: Array) -> Array:
    """The coefficients of a Cox model with a unit ridge, by Newton's method."""
    family, coefficients = Cox.for_causes(outcome, 1, True)[0], np.zeros(rows.shape[1])
    for _ in range(20):
        eta, weight = rows @ coefficients, np.ones(len(rows))
        prepared = family.prepared(eta, outcome, weight)
        sums = family.finished(prepared.collect(rows, eta, outcome, weight))
        step = np.linalg.solve(
            sums.information + np.eye(len(coefficients)), sums.gradient - coefficients
        )
        coefficients += step / max(np.abs(step).max(), 1)
    return coefficients


def landmark_study() -> tuple[pleass.Model, Report]:
    """The model of all patients, and both methods' concordance on held-out fifths."""
    cohort, visits = pleass.datasets.pbc_study(), pleass.datasets.pbcseq()
    cohort = cohort.pleass.subset(cohort["futime"] > LANDMARK)
    rows = last_values(visits[(visits["futime"] > LANDMARK) & (visits["day"] <= LANDMARK)])
    outcome = np.column_stack([cohort["futime"], cohort["status"] == DEATH])

    def fit(which: Array) -> pleass.Model:
        study = cohort.pleass.subset(which)
        return pleass.fit(
            study,
            family="cox",
            event=DEATH,
            landmark=LANDMARK,
            scale="auto",
            covariates=PBC_COVARIATES,
        )

    figures = []
    for held_out in np.arange(len(rows)) % 5 == np.arange(5)[:, None]:
        with warnings.catch_warnings(action="ignore", category=pleass.DataWarning):  # Said below.
            ours = fit(~held_out).evaluate(cohort.pleass.subset(held_out))["concordance"]
        theirs = rows[held_out] @ plain_cox(rows[~held_out], outcome[~held_out])
        cells = Cells.of(np.vstack([outcome[held_out].T, theirs]), np.ones((1, len(theirs))))
        figures.append([ours, concordance(cells)])
    model = fit(np.arange(len(rows)))
    risks = model.risk(cohort.pleass.subset(slice(5)), HORIZON).isel(time=0).pleass.to_dataframe()
    first = {
        f"patient {r.Index}": {"risk": r.risk, "interval": [r.lower, r.upper]}
        for r in risks.itertuples()
    }
    names = "pleass", "Cox model on last values"
    about = {
        "task": "Predict death after year 3 from seven markers up to then. Transplants compete.",
        "data": pleass.datasets.CREDIT,
    }
    return model, {
        "about": Summary("PBC demo", about),
        "": model.summary(),
        "held_out": Summary(
            "Held-out patients: concordance",
            dict(zip(names, np.mean(figures, axis=0).tolist(), strict=True)),
        ),
        "first_patients": Summary("The first patients' risk of death by year 8", first),
    }
