"""Predict death between years 2 and 7 of the PBC trial, from the first two years of bilirubin.

Only patients who are alive and followed at the landmark count, with their visits up to it. Those
who are censored or transplanted before the horizon have no known outcome. Both models are fitted
to the known outcomes, which overstates the risk a little, since a death is known sooner than a
survival. The scores correct for that: each known outcome is weighted by the inverse of its chance
of staying uncensored. This assumes that censoring says nothing about risk, which is doubtful for
transplants, so the scores are also given with a transplant counted as a death.
"""

import argparse

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import brier_score_loss, roc_auc_score
from sklearn.model_selection import RepeatedStratifiedKFold

import pleass_dask as pleass

LANDMARK, HORIZON = 2 * 365.25, 7 * 365.25
METRICS = {"AUC": roc_auc_score, "Brier": brier_score_loss}


def outcomes(visits, failures):
    """Each patient's last visit, with the `event` and its `weight`, where the event is known."""
    last = visits.groupby("id").last()
    failed = last.status.isin(failures)
    censoring = stats.ecdf(stats.CensoredData.right_censored(last.futime, failed))
    last["event"] = failed & (last.futime <= HORIZON)
    last["weight"] = 1 / censoring.sf.evaluate(np.minimum(last.futime, HORIZON) - 1e-6)
    return last[last.event | (last.futime > HORIZON)]


def compare(visits, failures, repeats):
    """Both models' cross-validated AUC and Brier score."""
    known = outcomes(visits, failures)
    table = visits.merge(known.event.reset_index(), on="id")
    roles = {"subject": "id", "time": "day", "value": "log_bili", "response": "event"}
    cohort = pleass.from_dataframe(table, **roles, covariates=["age", "sex"])
    options = {"family": "binomial", "covariates": ["age", "sex"], "domain": (0, LANDMARK)}
    features = known[["log_bili", "age"]].assign(male=known.sex == "m")
    risks = {name: np.empty((repeats, len(known))) for name in ("PLEASS", "last value")}
    folds = RepeatedStratifiedKFold(n_splits=5, n_repeats=repeats, random_state=0)
    for step, (training, test) in enumerate(folds.split(features, known.event)):
        model = pleass.fit(cohort.pleass.subset(training), **options)
        risks["PLEASS"][step // 5, test] = model.predict(cohort.pleass.subset(test)).prediction
        rival = LogisticRegression(C=1e6, max_iter=1_000).fit(
            features.iloc[training], known.event.iloc[training]
        )
        risks["last value"][step // 5, test] = rival.predict_proba(features.iloc[test])[:, 1]
    print(
        f"{len(known)} known outcomes of {visits.id.nunique()} patients, {known.event.sum()} events"
    )
    scores = {
        name: {
            m: np.mean([f(known.event, r, sample_weight=known.weight) for r in runs])
            for m, f in METRICS.items()
        }
        for name, runs in risks.items()
    }
    print(pd.DataFrame(scores).T.round(3), end="\n\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=10, help="of five-fold cross-validation")
    repeats = parser.parse_args().repeats
    trial = pleass.datasets.pbcseq()
    visits = trial[(trial.futime > LANDMARK) & (trial.day <= LANDMARK)].sort_values(["id", "day"])
    visits = visits.assign(log_bili=np.log(visits.bili))
    for title, failures in [("Death", [2]), ("Death or transplant", [1, 2])]:
        print(title)
        compare(visits, failures, repeats)
    print(pleass.datasets.CREDIT)


if __name__ == "__main__":
    main()
