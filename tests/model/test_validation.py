"""`validate`: each prediction is from a model that did not see the subject or its group."""

import threading
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

import pleass_dask as pleass
from benchmarks.harness import local_client
from pleass_dask import plots
from pleass_dask.fitting import refits
from tests.model.studies import cohort, followed, monitored, people
from tests.report.test_report import text_of

TABLE = people(450, 3)
YES_OR_NO = {"family": "binomial", "smoother": "face", "covariates": ["age", "site"]}


@pytest.fixture(scope="module")
def by_site():
    return pleass.validate(cohort(TABLE, "binomial"), "site", **YES_OR_NO)


def test_each_site_is_predicted_by_a_fit_to_the_others(by_site):
    subjects, found, west = cohort(TABLE, "binomial"), by_site.predictions, TABLE.site == "west"
    assert found.fold.values.tolist() == TABLE.site.tolist()
    others = pleass.fit(subjects.pleass.subset(~west), **YES_OR_NO | {"covariates": "age"})
    np.testing.assert_allclose(
        found.prediction[west.values], others.predict(subjects).prediction[west.values]
    )
    assert by_site.evaluate().auc == pytest.approx(roc_auc_score(TABLE.binomial, found.prediction))
    assert by_site.evaluate(by="fold").n_subjects.to_dict() == TABLE.site.value_counts().to_dict()
    assert by_site.thresholds(0.3).flagged.item() == pytest.approx((found.prediction >= 0.3).mean())
    assert by_site.model.covariate_effects.size == 3


def test_the_report_compares_with_the_covariates_alone(by_site, tmp_path):
    by_site.report(path := tmp_path / "r.html")
    found, text = by_site.evaluate(against=by_site.baseline), text_of(path)
    alone = roc_auc_score(TABLE.binomial, by_site.baseline.predictions.prediction)
    assert 0.02 < found.auc_gain == pytest.approx(found.auc - alone)
    assert f"AUC within folds over the covariates alone {found.auc_within_folds_gain:#.3g}" in text
    assert "leaving out each of the 3 values of 'site'" in text
    assert f"events {TABLE.binomial.sum()}" in text
    assert "coverage" not in text


def test_the_curves_have_the_measures_as_their_areas(by_site):
    found = by_site.evaluate(against="score")
    model, score = (line.get_data() for line in plots.roc(by_site, against="score").lines[:2])
    assert -np.trapezoid(*model[::-1]) == pytest.approx(found.auc)
    assert -np.trapezoid(*score[::-1]) == pytest.approx(found.auc_against)
    recall, precision = plots.precision_recall(by_site).lines[0].get_data()
    assert -np.diff(recall) @ precision[:-1] == pytest.approx(found.average_precision)
    threshold, benefit = plots.decision_curve(by_site).lines[0].get_xydata()[200]
    assert benefit == pytest.approx(by_site.thresholds(threshold).net_benefit.item())
    drawn = plots.forest(by_site).lines[-1].get_xdata()
    np.testing.assert_allclose(drawn, by_site.evaluate(by="fold").auc)
    bars = plots.calibration(by_site, None, None, groups=3).collections[0].get_segments()
    assert all(0.05 < high[1] - low[1] < 0.25 for low, high in bars)
    plots.canvas.plt.close("all")


def test_a_mask_is_tested_even_if_its_level_is_new():
    west = (TABLE.site == "west").to_numpy()
    checked = pleass.validate(cohort(TABLE, "binomial"), west, **YES_OR_NO)
    with pytest.warns(pleass.DataWarning, match="average level stands in"):
        found = checked.evaluate()
    assert (found.n_subjects, found.auc > 0.65) == (west.sum(), True)


def test_a_risk_comes_from_the_model_of_the_subjects_fold():
    subjects, options = followed(TABLE), {"family": "cox", "landmark": 1, "smoother": "face"}
    checked = pleass.validate(subjects, 2, **options)
    risk, first = checked.risk(6).risk.values[:, 0], checked.predictions.fold.values == 0
    other = pleass.fit(subjects.pleass.subset(~first), **options)
    np.testing.assert_allclose(risk[first], other.risk(subjects, 6).risk.values[first, 0])
    assert checked.evaluate(horizon=6).auc == pytest.approx(roc_auc_score(TABLE.wait <= 5, risk))


def test_a_shuffled_outcome_with_repeated_stays_gives_a_half():
    options, aucs = {"family": "binomial", "covariates": ["age", "score"], "preset": "best"}, []
    for seed in range(3):
        patients = people(200, 4 + seed).assign(patient=lambda t: t.subject)
        patients["binomial"] = np.random.default_rng(seed).permutation(patients.binomial)
        stays = pd.concat([patients] * 3, ignore_index=True).assign(subject=np.arange(600))
        checked = pleass.validate(cohort(stays, "binomial", group="patient"), 3, **options)
        aucs.append(checked.evaluate().auc)
        fold = checked.predictions.fold.to_series()
        assert fold.groupby(stays.patient).nunique().max() == 1
        assert np.ptp(stays.binomial.groupby(fold).mean()) < 0.04
    # With 55 events among 200 patients an AUC has an error of 0.046, and the mean of three 0.027.
    assert np.mean(aucs) == pytest.approx(0.5, abs=0.06)


def test_a_subjects_windows_stay_together():
    windows = pleass.windows(monitored(250, 1), 3, every=1, horizon=3)
    ids, options = windows.subject.values, {"family": "cox", "smoother": "face"}
    late = (ids >= 150) | (windows.moment.values > 5)
    with pytest.warns(pleass.DataWarning, match="The split parts"):
        checked = pleass.validate(windows, late, **options)
    assert checked.predictions.subject.values.tolist() == ids[ids >= 150].tolist()
    assert checked.evaluate().auc > 0.6


@pytest.mark.parametrize("family", ["poisson", "curve"])
def test_the_other_families_are_validated(family, tmp_path):
    subjects, options = cohort(TABLE, "poisson"), {"smoother": "face"}
    if family == "curve":
        subjects, options = pleass.simulate(200, markers=2), {"response": "m1", "landmark": 0.5}
    checked = pleass.validate(subjects, 2, family=family, **options)
    assert checked.evaluate().remspe < 1
    assert np.isfinite(checked.predictions.prediction).all()
    checked.report(tmp_path / "r.html")
    assert "2-fold cross-validation" in text_of(tmp_path / "r.html")


def test_a_cluster_gives_the_same(by_site):
    with local_client(2):
        lazy = cohort(TABLE, "binomial").pleass.partition(3)
        checked = pleass.validate(lazy, "site", **YES_OR_NO)
        assert checked.predictions.prediction.chunks
        np.testing.assert_allclose(checked.predictions.prediction, by_site.predictions.prediction)
        np.testing.assert_allclose(checked.evaluate(), by_site.evaluate(), atol=1e-6)


def test_a_refit_hides_its_own_warnings_and_no_other_threads(monkeypatch):
    def fit(_):
        warnings.warn("of the refit", pleass.DataWarning, stacklevel=1)
        other = threading.Thread(target=warnings.warn, args=("of a thread", pleass.DataWarning))
        other.start()
        other.join()

    monkeypatch.setattr(refits, "fit", fit)
    with pytest.warns(pleass.DataWarning) as caught:
        refits.refit(None, {})
    assert [str(warning.message) for warning in caught] == ["of a thread"]


@pytest.mark.parametrize(
    ("split", "words"),
    [
        (1, "number of folds"),
        ("ward", "no variable 'ward'"),
        ("age", "from 2 to 250 values"),
        ([True, False], "each of 450"),
        (np.ones(450, bool), "no subjects to learn from"),
        (np.zeros(450, bool), "no subjects to test"),
        (np.arange(450) > 2, "Without the fold 'test'"),
    ],
)
def test_a_split_that_cannot_be_used_is_refused(split, words):
    with pytest.raises(pleass.InputError, match=words):
        pleass.validate(cohort(TABLE, "gaussian"), split, smoother="face")


def test_pairs_within_folds_are_those_of_each_sites_own_auc(by_site):
    found = by_site.predictions.prediction.values
    aucs, pairs = [], []
    for rows in TABLE.reset_index(drop=True).groupby("site").indices.values():
        outcome = TABLE.binomial.values[rows]
        aucs.append(roc_auc_score(outcome, found[rows]))
        pairs.append(outcome.sum() * (1 - outcome).sum())
    assert by_site.evaluate().auc_within_folds == pytest.approx(np.average(aucs, weights=pairs))


def test_a_mask_with_ids_is_matched_by_them():
    subjects = cohort(TABLE, "binomial")
    west = pd.Series(subjects.site.values == "west", subjects.subject.values)
    options = {"family": "binomial", "value": [], "covariates": iter(["age"])}
    checked = pleass.validate(subjects, west[::-1], **options)
    assert checked.predictions.subject.values.tolist() == west.index[west].tolist()
    assert checked.predictions.prediction.std() > 0
    with pytest.raises(pleass.InputError, match="name each subject once"):
        pleass.validate(subjects, west[1:], **options)


def test_the_model_of_everyone_is_no_rival(by_site):
    with pytest.raises(pleass.InputError, match="fitted to the tested subjects"):
        by_site.evaluate(against=by_site.model)


def test_a_flag_only_ranks_and_a_share_of_one_has_an_open_interval(by_site):
    subjects = cohort(TABLE, "binomial")
    subjects["old"] = (subjects.age > subjects.age.median()).astype(int)
    found = by_site.model.evaluate(subjects, against="old")
    assert "auc_gain" in found
    assert "log_loss_gain" not in found
    at_zero = by_site.thresholds(0).iloc[0]
    assert at_zero.sensitivity == at_zero.sensitivity_upper == 1
    assert np.isnan(at_zero.sensitivity_lower)


def test_a_score_on_another_scale_than_the_response_is_warned_of():
    subjects = cohort(TABLE, "gaussian")
    model = pleass.fit(subjects, value=[], covariates="age")
    with pytest.warns(pleass.DataWarning, match="score on another scale"):
        model.evaluate(subjects.assign(score=subjects.age + 500), against="score")
