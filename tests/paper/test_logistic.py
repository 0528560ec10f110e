import numpy as np
import pytest
from sklearn.metrics import log_loss, roc_auc_score

import pleass_dask as pleass
from benchmarks import truth
from benchmarks.harness import split
from tests.helpers import SMOOTHERS, cohort_of, visits


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_probabilities_are_calibrated_and_near_the_oracle(smoother):
    training, test = split(truth.with_event(50_000, 0), 25_000)
    model = pleass.fit(training, smoother=smoother, family="binomial")
    risk, event = model.predict(test).prediction.values, test.response.values
    assert np.abs((risk - event)[np.argsort(risk)].reshape(10, -1).mean(axis=1)).max() < 0.04
    found = model.evaluate(test)
    assert found["brier"] < 1.02 * np.mean((test.risk.values - event) ** 2)
    assert found["auc"] == pytest.approx(roc_auc_score(event, risk), abs=1e-4)
    assert found["log_loss"] == pytest.approx(log_loss(event, risk))
    assert truth.reisee(model, 1, scale=0.1) < 0.05


def test_numbers_booleans_and_labels_agree():
    table = visits()
    event = table.response > 0

    def risk(response, **options):
        cohort = cohort_of(table.assign(response=response))
        return pleass.fit(cohort, family="binomial", **options).predict(cohort).prediction

    expected, labels = risk(event), np.where(event, "dead", "living")
    np.testing.assert_allclose(risk(event.astype(int)), expected)
    np.testing.assert_allclose(risk(labels, event="dead"), expected)
    np.testing.assert_allclose(risk(labels), 1 - expected, atol=1e-6)


@pytest.mark.parametrize(
    "case", ["one event", "rare", "separated by curve", "separated by covariate"]
)
def test_rare_events_and_separation_stay_finite(case):
    table = visits(400, noise=0.05, sizes=(8, 10))
    level = table.groupby("subject").curve.transform("mean")
    event = level > {"one event": level.max() - 1e-9, "rare": level.quantile(0.98)}.get(case, 10.5)
    flag = event * 1.0 if case.endswith("covariate") else table.subject % 2
    cohort = cohort_of(table.assign(response=event, flag=flag), covariates=["flag"])
    model = pleass.fit(cohort, family="binomial", covariates=["flag"])
    scored = model.predict(cohort)
    assert ((scored.mean_lower >= 0) & (scored.mean_lower <= scored.prediction)).all()
    assert ((scored.prediction <= scored.mean_upper) & (scored.mean_upper <= 1)).all()
    assert scored.prediction.mean() == pytest.approx(cohort.response.mean().item(), abs=0.02)
    assert case == "one event" or model.evaluate(cohort)["auc"] > 0.97


def test_more_than_two_values_are_refused(pbc):
    with pytest.raises(pleass.InputError, match="two values"):
        pleass.fit(pbc, family="binomial")
