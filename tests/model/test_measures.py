"""Each measure against scikit-learn or a direct formula, and under censoring against none."""

from functools import cache

import dask
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import expit, logit
from sklearn import metrics
from sklearn.linear_model import LogisticRegression, PoissonRegressor

import pleass_dask as pleass
from tests.model.studies import cohort, followed, monitored, people

TRAINING, TEST = people(500, 0), people(700, 1)
COX = {"family": "cox", "landmark": 1}


@cache
def model_of(family, covariates="age"):
    if family == "cox":
        return pleass.fit(followed(TRAINING), covariates=covariates, smoother="face", **COX)
    return pleass.fit(cohort(TRAINING, family), "pls", "face", covariates=covariates, family=family)


def of_risks(event, risk, weight):
    log_odds = logit(risk)
    line = LogisticRegression(C=1e12, tol=1e-10).fit(log_odds[:, None], event, weight)
    return {
        "auc": metrics.roc_auc_score(event, risk, sample_weight=weight),
        "brier": metrics.brier_score_loss(event, risk, sample_weight=weight),
        "average_precision": metrics.average_precision_score(event, risk, sample_weight=weight),
        "calibration_slope": line.coef_.item(),
        "calibration_intercept": brentq(lambda a: weight @ (event - expit(a + log_odds)), -9, 9),
        "observed_over_expected": (weight @ event) / (weight @ risk),
    }


def assert_figures(found, expected, tolerance=1e-5):
    assert found[list(expected)].to_dict() == pytest.approx(expected, abs=tolerance)


def test_the_measures_of_a_yes_or_no():
    model, test = model_of("binomial"), cohort(TEST, "binomial", weight="w")
    event, risk, weight = TEST.binomial.values, model.predict(test).prediction.values, TEST.w.values
    found = model.evaluate(test.pleass.partition(3))
    assert_figures(found, of_risks(event, risk, weight) | {"n_events": event.sum()})
    thresholds = [0.4, 0.1, np.sort(risk)[500]]
    table = model.thresholds(test.pleass.partition(3), thresholds)
    assert table.index.tolist() == thresholds
    for threshold, row in table.iterrows():
        cells = metrics.confusion_matrix(event, risk >= threshold, sample_weight=weight)
        (tn, fp), (fn, tp) = cells / weight.sum()
        odds = threshold / (1 - threshold)
        expected = {"flagged": tp + fp, "sensitivity": tp / (tp + fn), "ppv": tp / (tp + fp)}
        expected |= {"specificity": tn / (tn + fp), "npv": tn / (tn + fn)}
        expected |= {"net_benefit": tp - odds * fp, "net_benefit_all": tp + fn - odds * (fp + tn)}
        assert_figures(row, expected)
        assert row.sensitivity_lower < row.sensitivity < row.sensitivity_upper


def test_the_calibration_of_numbers_and_counts():
    for family in ("gaussian", "poisson"):
        model, test = model_of(family), cohort(TEST, family, weight="w")
        y, mean, weight = TEST[family].values, model.predict(test).prediction.values, TEST.w.values
        slope = np.polyfit(mean, y, 1, w=np.sqrt(weight))[0]
        intercept = np.average(y - mean, weights=weight)
        if family == "poisson":
            line = PoissonRegressor(alpha=0, tol=1e-10).fit(np.log(mean)[:, None], y, weight)
            slope, intercept = line.coef_.item(), np.log(weight @ y / (weight @ mean))
        expected = {"calibration_slope": slope, "calibration_intercept": intercept}
        assert_figures(model.evaluate(test.pleass.partition(2)), expected)


def test_uncensored_times_are_judged_as_a_yes_or_no_at_the_horizon():
    model, test = model_of("cox"), followed(TEST)
    risk, event = model.risk(test, 6).risk.values[:, 0], 1 * (TEST.wait.values <= 5)
    expected = of_risks(event, risk, np.ones(len(TEST))) | {"n_events_by_horizon": event.sum()}
    assert_figures(model.evaluate(test, horizon=6), expected)


@pytest.mark.parametrize(
    "log_rate", ["-age", "0.8 * age", "0.7 * prediction", "abs(age) - 1", "0 * age"]
)
def test_censoring_changes_no_measure(log_rate):
    model, everyone = model_of("cox"), people(15_000, 2)
    everyone["prediction"] = model.predict(followed(everyone)).prediction.values
    cohorts = followed(everyone, everyone.eval(log_rate)), followed(everyone)
    found, truth = (model.evaluate(test, horizon=6) for test in cohorts)
    assert_figures(found, truth[["auc", "brier"]].to_dict(), 0.01)
    assert_figures(found, truth[["average_precision", "observed_over_expected"]].to_dict(), 0.025)
    assert_figures(found, truth[["calibration_slope", "calibration_intercept"]].to_dict(), 0.07)
    found, truth = (model.thresholds(test, [0.3, 0.6], horizon=6).iloc[:, :7] for test in cohorts)
    np.testing.assert_allclose(found, truth, atol=0.025)


def test_independent_censoring_is_weighted_for_by_one_curve():
    model, test = model_of("cox"), followed(TEST, np.zeros(len(TEST)))
    time, event, risk = test.end.values, test.status.values == 1, model.risk(test, 6).risk.values
    steps = np.where(event, 1, 1 - 1 / (time >= time[:, None]).sum(axis=1))
    staying = np.where(time < np.minimum(time, 6)[:, None], steps, 1).prod(axis=1)
    expected = of_risks(1 * (event & (time <= 6)), risk[:, 0], (event | (time > 6)) / staying)
    expected["observed_over_expected"] = np.sum((event & (time <= 6)) / staying) / risk.sum()
    assert_figures(model.evaluate(test, horizon=6), expected)


def test_a_gain_is_the_paired_difference():
    model, rival, test = model_of("binomial"), model_of("binomial", ()), cohort(TEST, "binomial")
    found, alone = model.evaluate(test.pleass.partition(2), against=rival), rival.evaluate(test)
    assert_figures(found, {"auc_gain": found.auc - alone.auc, "brier_against": alone.brier})
    assert found.brier_gain == pytest.approx(alone.brier - found.brier)
    assert 0 < found.auc_gain_lower < found.auc_gain < found.auc_gain_upper
    assert model.evaluate(test, against=model).auc_gain_upper == 0
    with pytest.raises(pleass.InputError, match="its family is 'poisson'"):
        model.evaluate(test, against=model_of("poisson"))


def test_a_score_is_compared_by_its_ranking_alone():
    model, known = model_of("binomial"), TEST.subject >= 10
    test = cohort(TEST.assign(score=TEST.score.where(known)), "binomial")
    with pytest.warns(pleass.DataWarning, match="10 subjects with no score"):
        found = model.evaluate(test, against="score")
    event, risk = TEST.binomial[known], model.predict(test).prediction.values[known]
    gain = metrics.roc_auc_score(event, risk) - metrics.roc_auc_score(event, TEST.score[known])
    assert_figures(found, {"auc_gain": gain})
    assert "brier_gain" not in found
    with pytest.warns(pleass.DataWarning, match="pass its negative"):
        model.evaluate(cohort(TEST.assign(score=-TEST.score), "binomial"), against="score")
    timed = model_of("cox").evaluate(followed(TEST), horizon=6, against="score")
    assert_figures(timed, {"auc_against": metrics.roc_auc_score(TEST.wait <= 5, TEST.score)})


def test_a_list_gives_the_subgroups_of_each_variable():
    model, test = model_of("gaussian"), cohort(TEST, "gaussian")
    table = model.evaluate(test, by=["site", "age"])
    np.testing.assert_allclose(table.loc["site"], model.evaluate(test, by="site"))
    assert len(table.loc["age"]) == 4


def test_each_reason_for_leaving_out_is_counted():
    spoilt = TEST.assign(
        gaussian=TEST.gaussian.mask(TEST.subject < 3).mask(TEST.subject == 3, 1e9),
        age=TEST.age.mask(TEST.subject.isin([4, 5])),
    )
    with pytest.warns(pleass.DataWarning):
        found = model_of("gaussian").evaluate(cohort(spoilt, "gaussian"), unusable="skip")
    assert found.attrs["left_out"] == {
        "subjects with a missing 'gaussian'": 3,
        "subjects with a gross error in 'gaussian'": 1,
        "subjects with a missing covariate or an unseen level": 2,
    }


def test_windows_are_counted_by_subject_and_by_event():
    subjects, options = monitored(300, 0), {"lookback": 3, "every": 1, "horizon": 3}
    windows = pleass.windows(subjects, **options)
    model = pleass.fit(windows, family="cox", covariates="age", smoother="face")
    with dask.config.set({"pleass.partition-size": 400}):
        parted = windows.pleass.partition(7)
    found = model.evaluate(parted)
    assert found.auc == pytest.approx(model.evaluate(windows, horizon=3).auc)
    assert found.n_windows == windows.sizes["subject"]
    assert found.n_distinct_subjects == len(set(windows.subject.values))
    risk = model.risk(windows, 3).risk.values[:, 0]
    rows = pd.DataFrame({"id": windows.subject.values, "wait": windows.end.values, "risk": risk})
    before = rows[windows.status.values == 1]
    for threshold, row in model.thresholds(parted, [0.2, 0.5]).iterrows():
        warning = before[before.risk >= threshold].groupby("id").wait.max()
        assert row.events_alarmed == pytest.approx(len(warning) / before.id.nunique())
        assert row.median_warning_time == pytest.approx(warning.median(), rel=1e-3)
    with pytest.warns(pleass.DataWarning, match="say nothing of how a model does in use"):
        model.evaluate(subjects, at="last")


def test_thresholds_need_risks():
    for family, thresholds, words in [
        ("gaussian", 0.5, "needs risks"),
        ("cox", 0.5, "Pass horizon="),
        ("binomial", [10, 20], "between 0 and 1"),
    ]:
        with pytest.raises(pleass.InputError, match=words):
            model_of(family).thresholds(cohort(TEST, "gaussian"), thresholds)
