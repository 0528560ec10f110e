"""The real tasks, each from its raw files to a cohort to train on, one to test on, and a score."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

import pleass_dask as pleass

LIFE_CAP = 125


@dataclass(frozen=True)
class Task:
    training: xr.Dataset
    test: xr.Dataset
    family: str
    response: str
    covariates: list[str]
    score: Callable[[np.ndarray], float]
    """Of the predictions for `test`."""

    def fit(self, **options):
        roles = {"response": self.response, "covariates": self.covariates}
        return pleass.fit(self.training, family=self.family, **roles, **options)


def auroc(events):
    from sklearn.metrics import roc_auc_score

    return lambda risk: roc_auc_score(events, risk)


def credit(folder):
    covariates = ["limit", "age", "sex", "education"]
    cohort = pleass.read_table(
        folder / "credit.parquet", subject="id", value=["delay", "bill", "paid"],
        response="y", covariates=covariates, categorical="education",
    ).compute()  # fmt: skip
    training, test = (cohort.pleass.subset((cohort.subject % 3 == 0) == own) for own in (0, 1))
    return [Task(training, test, "binomial", "y", covariates, auroc(test.y.values))]


def turbofan(folder):
    cycles = pd.read_parquet(folder / "turbofan.parquet")
    cohort = pleass.from_dataframe(cycles, subject="id", value=list(cycles.filter(regex=r"^s\d")))
    moments = cycles.assign(
        moment=cycles.time, left=(cycles.life - cycles.time).clip(upper=LIFE_CAP)
    )
    training = moments.query("split == 'train' and time >= 15 and (life - time) % 3 == 0")
    test = moments.query("split == 'test'").groupby("id").tail(1)
    training, test = (pleass.windows(cohort, 29, at=at, response="left") for at in (training, test))

    def rmse(left):
        return float(np.sqrt(np.mean((left.clip(0, LIFE_CAP) - test.left.values) ** 2)))

    return [Task(training.compute(), test.compute(), "gaussian", "left", ["moment"], rmse)]


def sepsis_cohort(folder):
    hours, covariates = pd.read_parquet(folder / "sepsis_results.parquet"), ["age", "male", "wait"]
    stays = pd.read_csv(folder / "sepsis_stays.csv")
    return pleass.from_dataframe(
        hours, subjects=stays, subject="id", value=list(hours)[2:], covariates=covariates
    )


def sepsis(folder):
    """Training takes half of the positive hours and a twentieth of the others, with no weights."""
    cohort, labels = sepsis_cohort(folder), pd.read_parquet(folder / "sepsis_labels.parquet")
    drawn = np.random.default_rng(0).random(len(labels)) < np.where(labels.y, 0.5, 0.05)
    training, test = (
        pleass.windows(cohort, 23, at=labels[rows], response=["y", "gain"]).compute()
        for rows in (drawn & (labels.id % 5 > 0), labels.id % 10 == 0)
    )

    def utility(risk):
        """At the best threshold on the test set, which flatters every method alike."""
        gain = test.gain.values
        return float(np.cumsum(gain[np.argsort(-risk)]).max() / gain[gain > 0].sum())

    return [Task(training, test, "binomial", "y", ["age", "male", "wait", "moment"], utility)]


def intensive_care(folder):
    """Each set in turn is trained on, and the other tested."""
    from benchmarks.markers import COVARIATES, read_stays

    cohort = read_stays(folder)
    sets = [cohort.pleass.subset(cohort["set"] == name) for name in "ab"]
    return [
        Task(training, test, "binomial", "died", COVARIATES, auroc(test.died.values))
        for training, test in (sets, sets[::-1])
    ]


TASKS = {
    "Credit, AUROC": credit,
    "Turbofan, RMSE": turbofan,
    "Sepsis, utility": sepsis,
    "Intensive care, AUROC": intensive_care,
}
