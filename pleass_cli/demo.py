"""The demo: a risk of death in the PBC trial that is updated at each visit."""

import warnings
from typing import Any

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
from pleass_dask.model.summary_tables import interval_of, ranked_markers
from pleass_dask.report.layout import Summary, Table, number

YEAR, DEATH, PATIENT = 365, 2, 2
LOOKBACK, HORIZON, MOMENTS = 5 * YEAR, 3 * YEAR, YEAR * np.arange(1, 10)
COVARIATES = ["age", "sex", "moment"]
_FOLDS, _RIDGE = 3, 10.0
_NAMES = {
    "bili": "bilirubin",
    "chol": "cholesterol",
    "alk.phos": "alkaline phosphatase",
    "ast": "AST",
    "platelet": "platelets",
    "protime": "prothrombin time",
    "moment": "days in the trial",
}
NEXT_STEPS = Summary(
    "Next",
    {
        "pleass demo --report demo.html": "Calibration, effects and subgroups, on one page",
        "pleass sample": "This trial as two CSV files, to try pleass fit on",
    },
)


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


def _patient(model: pleass.Model, patient: xr.Dataset) -> Summary:
    """One patient's risk at each visit, and the leading reasons for the last."""
    risks = model.risk(patient, at="visits").isel(time=0).pleass.to_dataframe()
    risks = risks.assign(bili=patient["bili"].to_numpy(), albumin=patient["albumin"].to_numpy())
    facts: dict[str, Any] = {}
    rows = []
    for row in risks.itertuples():
        estimate = {"risk": row.risk, "interval": [row.lower, row.upper]}
        facts[f"patient {PATIENT}, day {row.moment:.0f}"] = estimate
        results = f"{row.moment:,.0f}", f"{row.bili:.1f}", f"{row.albumin:.2f}"
        rows.append([*results, f"{row.risk:.0%}", f"{row.lower:.0%} to {row.upper:.0%}"])
    visits = Table("", ("day", "bilirubin", "albumin", "risk", "95% interval"), rows)
    reasons = model.reasons(patient, 3, at="last")
    facts["reasons"] = dict(zip(reasons["name"], reasons["contribution"], strict=True))
    rows = [
        [_NAMES.get(name, name), number(latest), f"{np.exp(contribution):.1f} times"]
        for name, latest, contribution in reasons[
            ["name", "latest_value", "contribution"]
        ].to_numpy()
    ]
    header = "reason", "latest value", "hazard, against an average patient"
    title = "The risk of death within three years, for a patient whom the model never saw"
    return Summary(title, facts, [visits, Table("Why, at the last visit", header, rows)])


def _held_out_cox(table: pd.DataFrame, outcome: Array, fold: Array) -> Array:
    """Each row's score from a Cox model on a table's ranked columns, fitted to the other folds."""
    score = np.zeros(len(fold))
    for held_out in fold == np.unique(fold)[:, None]:
        rows = ranked(table, ~held_out)
        score[held_out] = rows[held_out] @ plain_cox(rows[~held_out], outcome[~held_out])
    return score


def _held_out(checked: pleass.Validation, windows: xr.Dataset) -> Summary:
    """The concordance of the model and of two plain Cox models, in the same folds."""
    figures, key = checked.evaluate(), "concordance_within_moments"
    outcome = np.column_stack([windows["futime"], windows["status"] == DEATH])
    table, fold = last_values(windows), checked.predictions["fold"].to_numpy()
    moment = windows["moment"].to_numpy()
    rivals = {
        "Cox model on ranked last values": table,
        "age, sex and time in the trial alone": table[COVARIATES],
    }
    scores = {"pleass": figures[key]} | {
        name: within_moments(_held_out_cox(columns, outcome, fold), outcome, moment)
        for name, columns in rivals.items()
    }
    note = (
        f"The concordance is how often, of two patients, the one who died first had the higher "
        f"risk. That of pleass has a 95% interval of {interval_of(figures, key)}. Its observed "
        f"deaths are {figures['observed_over_expected']:.2f} times those that it predicted."
    )
    rows = [[name, number(score)] for name, score in scores.items()]
    table = Table("", ("model", "concordance"), rows, note)
    return Summary(f"Held-out patients, in {_FOLDS} random folds", scores, [table])


def study() -> tuple[pleass.Validation, Report]:
    """Validate a landmark model on all patients but one, and then score that one."""
    cohort = pleass.datasets.pbc_study()
    cohort["time"].attrs["pleass_unit"] = "days"
    is_shown = cohort["subject"] == PATIENT
    windows = pleass.windows(cohort.pleass.subset(~is_shown), LOOKBACK, at=MOMENTS, horizon=HORIZON)
    # The trial has a few extreme results, which the model's summary and the report count.
    with warnings.catch_warnings(action="ignore", category=pleass.DataWarning):
        checked = pleass.validate(
            windows, _FOLDS, family="cox", event=DEATH, scale="auto", covariates=COVARIATES
        )
        patient = _patient(checked.model, cohort.pleass.subset(is_shown))
        held_out = _held_out(checked, windows)
    about = {
        "task": "pleass turns a patient's lab results, taken at irregular times, into a risk that "
        "is updated at each visit, and gives its reasons. Here it learns from seven blood tests "
        f"of {cohort.sizes['subject'] - 1} patients with liver disease.",
        "data": pleass.datasets.CREDIT,
    }
    # JSON has the model's facts, of which a reader needs only the ranking.
    facts = checked.model.summary()
    ranking = [_NAMES.get(name, name) for name in ranked_markers(checked.model).index]
    return checked, {
        "about": Summary(
            "A risk that follows the patient", about, [about["task"], f"Data: {about['data']}"]
        ),
        "first_patients": patient,
        "held_out": held_out,
        "": Summary("The tests, by importance", facts, [", ".join(ranking)]),
    }
