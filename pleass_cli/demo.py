"""The demo: a risk of death in the PBC trial that is updated at each visit."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

import pleass_dask as pleass
from pleass_cli.session import Report
from pleass_dask.datasets import PBC_MARKERS
from pleass_dask.families.censored_measures import concordant_pairs
from pleass_dask.families.cox import Cox
from pleass_dask.families.measures import Cells, share
from pleass_dask.kernels.jit import Array
from pleass_dask.report.layout import Summary, Table

YEAR, DEATH, PATIENT = 365, 2, 2
LOOKBACK, HORIZON, MOMENTS = 5 * YEAR, 3 * YEAR, YEAR * np.arange(1, 10)
COVARIATES = ["age", "sex", "moment"]
_FOLDS, _RIDGE = 3, 10.0


def last_values(windows: xr.Dataset) -> pd.DataFrame:
    """Each window's last value of each marker, and its covariates."""
    owner = np.repeat(np.arange(windows.sizes["subject"]), windows["rowsize"])
    results = pd.DataFrame({name: windows[name].to_numpy() for name in ("time", *PBC_MARKERS)})
    last = results.assign(owner=owner).sort_values("time").groupby("owner")[PBC_MARKERS].last()
    covariates = {name: windows[name].to_numpy() for name in COVARIATES}
    covariates["sex"] = covariates["sex"] == "m"
    return last.reindex(range(windows.sizes["subject"])).assign(**covariates)


def ranked(table: pd.DataFrame, training: Array) -> Array:
    """A constant, and each column's normal score among the training rows, or 0 if it is missing."""
    columns = [np.ones(len(table))]
    for column in table.astype(float).to_numpy().T:
        known = np.sort(column[training & ~np.isnan(column)])
        rank = np.searchsorted(known, column) + np.searchsorted(known, column, "right") + 1
        columns.append(np.where(np.isnan(column), 0, ndtri(rank / (2 * len(known) + 2))))
    return np.column_stack(columns)


def plain_cox(rows: Array, outcome: Array) -> Array:
    """The coefficients of a Cox model with a ridge, by Newton's method."""
    family, coefficients = Cox.for_causes(outcome, 1, True)[0], np.zeros(rows.shape[1])
    for _ in range(12):
        eta, weight = rows @ coefficients, np.ones(len(rows))
        prepared = family.prepared(eta, outcome, weight)
        sums = family.finished(prepared.collect(rows, eta, outcome, weight))
        information = sums.information + _RIDGE * np.eye(len(coefficients))
        step = np.linalg.solve(information, sums.gradient - _RIDGE * coefficients)
        coefficients += step / max(np.abs(step).max(), 1)
    return coefficients


def within_moments(score: Array, outcome: Array, moment: Array) -> float:
    """The concordance among the pairs of windows that share a moment."""
    keys = np.vstack([outcome.T, score])
    parts = (keys[:, moment == time] for time in np.unique(moment))
    pairs = [concordant_pairs(Cells.of(part, np.ones((1, part.shape[1])))) for part in parts]
    return share(np.sum(pairs, axis=0).tolist())


def _fit(windows: xr.Dataset) -> pleass.Model:
    return pleass.fit(windows, family="cox", event=DEATH, scale="auto", covariates=COVARIATES)


def _updates(model: pleass.Model, cohort: xr.Dataset) -> Summary:
    """One patient's risk at each of its visits."""
    patient = cohort.pleass.subset(cohort["subject"] == PATIENT)
    risks = model.risk(patient, HORIZON, at="visits").isel(time=0).pleass.to_dataframe()
    risks = risks.assign(bili=patient["bili"].to_numpy(), albumin=patient["albumin"].to_numpy())
    facts, rows = {}, []
    for row in risks.itertuples():
        estimate = {"risk": row.risk, "interval": [row.lower, row.upper]}
        facts[f"patient {PATIENT}, day {row.moment:.0f}"] = estimate
        results = f"{row.moment:,.0f}", f"{row.bili:.1f}", f"{row.albumin:.2f}"
        rows.append([*results, f"{row.risk:.0%}", f"{row.lower:.0%} to {row.upper:.0%}"])
    table = Table("", ("day", "bilirubin", "albumin", "risk", "95% interval"), rows)
    title = f"A held-out patient's risk of death within three years, at each visit (id {PATIENT})"
    return Summary(title, facts, [table])


def study() -> tuple[pleass.Model, xr.Dataset, Report]:
    """Cross-validate the landmark model, and a Cox model on last values, in three folds.

    Returns one fold's model, the windows that it left out, and the report to print.
    """
    cohort = pleass.datasets.pbc_study()
    cohort["time"].attrs["pleass_unit"] = "days"
    windows = pleass.windows(cohort, LOOKBACK, at=MOMENTS, horizon=HORIZON)
    table, moment = last_values(windows), windows["moment"].to_numpy()
    outcome = np.column_stack([windows["futime"], windows["status"] == DEATH])
    figures = []
    with warnings.catch_warnings(action="ignore", category=pleass.DataWarning):  # In the summary.
        for fold in range(_FOLDS):
            held_out = windows["subject"].to_numpy() % _FOLDS == fold
            model, rows = _fit(windows.pleass.subset(~held_out)), ranked(table, ~held_out)
            unseen = windows.pleass.subset(held_out)
            pleass_score = model.predict(unseen)["prediction"].to_numpy()
            cox_score = rows[held_out] @ plain_cox(rows[~held_out], outcome[~held_out])
            known = outcome[held_out], moment[held_out]
            figures.append([within_moments(score, *known) for score in (pleass_score, cox_score)])
            if fold == PATIENT % _FOLDS:
                shown = model, unseen, _updates(model, cohort)
    model, unseen, updates = shown
    names = "pleass", "Cox model on ranked last values"
    scores = dict(zip(names, np.mean(figures, axis=0).tolist(), strict=True))
    about = {
        "task": "At any visit, predict death within three years from seven markers over the last "
        "five. Transplants compete.",
        "folds": "Each third of the patients is held out in turn. The risks, the model and any "
        "report below are those of one such fold.",
        "data": pleass.datasets.CREDIT,
    }
    report = {
        "about": Summary("PBC demo", about),
        "first_patients": updates,
        "held_out": Summary(
            "Held-out patients: concordance within moments, mean of the folds", scores
        ),
        "": model.summary(),
    }
    return model, unseen, report
