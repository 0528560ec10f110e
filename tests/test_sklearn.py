import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score

import pleass_dask as pleass
from pleass_dask.sklearn import PleassClassifier, PleassRegressor, PleassSurvival, Subjects
from tests.helpers import cohort_of, visits

COHORT = cohort_of(visits(200))
X, Y = Subjects(COHORT), COHORT.response.values


def test_folds_hold_whole_subjects():
    found = cross_val_predict(PleassRegressor(smoother="face"), X, Y, cv=KFold(2))
    model = pleass.fit(COHORT.pleass.subset(slice(100)), smoother="face")
    np.testing.assert_allclose(found[100:], model.predict(COHORT).prediction[100:])


def test_a_grid_search_finds_that_the_curve_helps():
    search = GridSearchCV(PleassRegressor(smoother="face"), {"n_components": [0, 2]}, cv=3)
    assert search.fit(X, Y).best_params_ == {"n_components": 2}
    assert search.best_score_ > 0.7


def test_the_classifier_takes_labels():
    labels, classifier = np.where(Y > 0, "high", "low"), PleassClassifier(smoother="face")
    assert cross_val_score(classifier, X, labels, cv=3, scoring="roc_auc").min() > 0.9
    assert classifier.fit(COHORT, labels).score(X, labels) > 0.8


def test_missing_labels_are_refused():
    for labels in (np.where(Y > 0, 1, np.nan), np.where(Y > 0, "high", None)):
        with pytest.raises(pleass.InputError, match="missing labels"):
            PleassClassifier().fit(X, labels)


def test_several_markers_counts_and_events():
    cohort, rng = pleass.simulate(600, markers=2).compute(), np.random.default_rng(0)
    rate = np.exp(0.06 * cohort.eta.values)
    counted = PleassRegressor(family="poisson", scale="rank").fit(cohort, rng.poisson(rate))
    assert counted.score(cohort, rate) > 0.2
    ends = np.column_stack([1 + rng.exponential(1 / rate), rng.random(600) < 0.8])
    assert cross_val_score(PleassSurvival(landmark=1), Subjects(cohort), ends, cv=2).min() > 0.6


def test_a_classifier_whose_refit_fails_keeps_its_classes(pbc):
    classifier = PleassClassifier(preset="readable").fit(
        pbc, np.where(pbc.ast > 100, "high", "low")
    )
    before = classifier.predict(pbc)
    with pytest.raises(pleass.InputError, match="two values"):
        classifier.fit(pbc, np.arange(pbc.sizes["subject"]) % 3)
    np.testing.assert_array_equal(classifier.predict(pbc), before)


def test_the_survival_estimator_takes_other_codes_for_censoring():
    study = pleass.datasets.pbc_study()
    options, died = {"value": "bili", "scale": "log", "landmark": 730}, study.status.values == 2
    usual = PleassSurvival(**options).fit(study, np.column_stack([study.futime, died]))
    as_in_r = PleassSurvival(censoring=1, **options).fit(
        study, np.column_stack([study.futime, 1 + died])
    )
    np.testing.assert_allclose(as_in_r.predict(study), usual.predict(study))


def test_a_split_that_parts_a_subjects_windows():
    from sklearn.model_selection import GroupKFold, train_test_split

    windows = pleass.windows(pleass.simulate(40).compute(), 1, at=[0.5, 0.75, 1])
    X = Subjects(windows)
    with pytest.warns(pleass.DataWarning, match="groups=X.groups"):
        train_test_split(X, random_state=0)
    for train, test in GroupKFold(3).split(X, groups=X.groups):
        assert not np.isin(X[test].cohort.subject, X[train].cohort.subject).any()
