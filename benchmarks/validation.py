"""Do the intervals of a validation's AUC, slope and gain cover those of new subjects?

The truth is each fold's model on a large new cohort, pooled as the validation pools its folds.
"""

import numpy as np
import pandas as pd

import pleass_dask as pleass
from benchmarks.harness import options, seeded, show
from pleass_dask.families.measures import WEIGHT, Probabilities

N_FOLDS, N_NEW = 3, 20_000
MEASURES = ("auc", "calibration_slope", "auc_gain")


def study(n, seed):
    """A yes/no that depends on a marker's level and on age, and a crude score to compare with."""
    rng = np.random.default_rng([seed, n])
    level, age = rng.normal(size=(2, n))
    people = {"subject": np.arange(n), "age": age, "score": age + 0.5 * rng.normal(size=n)}
    people["response"] = 1 * (0.8 * level + 0.7 * age + rng.logistic(size=n) > 1)
    rows = pd.DataFrame({name: np.repeat(column, 4) for name, column in people.items()})
    rows = rows.assign(time=rng.random(4 * n), value=np.repeat(level, 4) + rng.normal(size=4 * n))
    return pleass.from_dataframe(rows, response="response", covariates=["age", "score"])


def measured(event, risk):
    measures, found = Probabilities(event.mean()), {"prediction": risk, WEIGHT: np.ones(len(risk))}
    return measures.figures(measures.tally(event[:, None] * 1.0, found))


def covered(n, seed):
    settings = {"family": "binomial", "covariates": "age", "smoother": "face", "grid_size": 21}
    checked = pleass.validate(study(n, seed), N_FOLDS, n_components=1, cv=2, **settings)
    found, new = checked.evaluate(against="score"), study(N_NEW, seed)
    event, models = new.response.values, checked._assessment.folds.models
    risks = np.concatenate([model.predict(new).prediction.values for model in models])
    truth = measured(np.tile(event, N_FOLDS), risks)
    truth["auc_gain"] = truth["auc"] - measured(event, 1 / (1 + np.exp(-new.score.values)))["auc"]
    return [
        {
            "measure": name,
            "coverage": float(found[f"{name}_lower"] <= truth[name] <= found[f"{name}_upper"]),
            "mean": found[name],
            "truth": truth[name],
            "width": found[f"{name}_upper"] - found[f"{name}_lower"],
        }
        for name in MEASURES
    ]


if __name__ == "__main__":
    results = seeded(options(__doc__, 100).parse_args(), covered, [(1_000,)], "measure")
    show("95% intervals, in cohorts of 1,000 subjects", results.mean())
