"""A model that is moved to a site with other risks."""

import numpy as np
import pytest
from scipy.special import logit
from sklearn.linear_model import LogisticRegression

import pleass_dask as pleass
from pleass_dask.model.recalibration import recalibrated
from tests.joint.test_membership import outcome
from tests.joint.test_periods import FIT, followed, top_tenth
from tests.ordinary import Draw

pytestmark = pytest.mark.filterwarnings("ignore::pleass_dask.errors.DataWarning")


def recalibrate(model, cohort, **options):
    return pleass.Model(recalibrated(model, cohort, **options))


def site(family, seed, shift=0.0, slope=0.8, n=4_000):
    draw = Draw(n, seed)
    y, status, options = outcome(draw, family, shift + slope * draw.level)
    return draw.cohort(y, **status), options


@pytest.mark.parametrize(
    ("family", "value"),
    [(family, None) for family in ("gaussian", "binomial", "poisson", "cox")] + [("binomial", "a")],
)
def test_held_out_subjects_of_the_new_site_are_calibrated(family, value, tmp_path):
    training, options = site(family, 0)
    (new, _), (test, _) = (site(family, seed, -0.7, 0.45, 15_000) for seed in (1, 2))
    model, by = (
        pleass.fit(training, value=value, **options),
        {"horizon": 1.5} if family == "cox" else {},
    )
    recalibrate(model, new).save(tmp_path / "model")
    updated = pleass.load_model(tmp_path / "model")
    before, after = model.evaluate(test, **by), updated.evaluate(test, **by)
    assert before["calibration_slope"] < 0.75
    assert after["calibration_slope"] == pytest.approx(1, abs=0.25)
    if family == "gaussian":
        assert abs(after["bias"]) < 0.06
        assert after["coverage"] == pytest.approx(0.95, abs=0.015)
    else:
        assert before["observed_over_expected"] < 0.7
        assert after["observed_over_expected"] == pytest.approx(1, abs=0.1)
    few, link = (
        test.pleass.subset(slice(9)),
        {"binomial": logit, "poisson": np.log}.get(family, np.array),
    )
    predicted = updated.predict(few).prediction
    np.testing.assert_allclose(updated.explain(few).sum("term"), link(predicted), atol=1e-9)
    np.testing.assert_allclose(
        recalibrate(updated, new).predict(few).prediction, predicted, atol=2e-3
    )
    assert "recalibrated on 15,000 subjects" in " ".join(repr(updated).split())
    assert "recalibrated" not in repr(model)


def test_it_is_the_logistic_regression_on_the_log_odds_or_just_its_intercept():
    (training, options), (new, _) = site("binomial", 0), site("binomial", 1, -1, 0.5)
    model = pleass.fit(training, **options)
    odds = logit(model.predict(new).prediction.values)[:, None]
    expected = LogisticRegression(C=1e9, tol=1e-9).fit(odds, new.y).predict_proba(odds)[:, 1]
    found = recalibrate(model, new.pleass.partition(3)).predict(new).prediction
    np.testing.assert_allclose(found, expected, atol=1e-3)
    level = recalibrate(model, new, slope=False).predict(new).prediction.values
    assert np.ptp(logit(level) - odds[:, 0]) < 1e-9
    assert level.mean() == pytest.approx(new.y.values.mean(), rel=1e-5)


def test_periods_and_competing_events_get_new_baselines():
    model = pleass.fit(followed(4_000, 0, competing=0.02), hazards="varying", **FIT)
    new, test = (followed(8_000, seed, competing=0.6) for seed in (1, 2))
    updated = recalibrate(model, new)
    for ahead in (0.25, 3.0):
        assert updated.risk(test, 1 + ahead).risk.mean().item() == pytest.approx(
            np.mean((test.y.values <= 1 + ahead) & (test.status.values == 1)), rel=0.1
        )
        predicted, observed = top_tenth(updated, test, ahead)
        assert predicted == pytest.approx(observed, rel=0.15)


def test_an_exposure_keeps_its_coefficient_of_one():
    def counted(seed, slope):
        draw = Draw(3_000, seed)
        years = draw.rng.uniform(0.1, 5, draw.n)
        return draw.cohort(draw.rng.poisson(years * np.exp(slope * draw.level)), years=years)

    model, new = pleass.fit(counted(0, 0.8), family="poisson", exposure="years"), counted(1, 0.4)
    updated = recalibrate(model, new)
    once, twice = (updated.predict(new.assign(years=k * new.years)).prediction for k in (1, 2))
    np.testing.assert_allclose(twice, 2 * once)
    assert once.sum().item() == pytest.approx(new.y.sum().item(), rel=1e-4)


def test_a_cohort_that_cannot_recalibrate_is_refused():
    training, options = site("binomial", 0, n=500)
    model = pleass.fit(training, **options)
    with pytest.raises(pleass.InputError, match="slope=False"):
        recalibrate(model, training.assign(y=~training.y.astype(bool)))
    with pytest.raises(pleass.InputError, match="Too few events"):
        recalibrate(model, training.pleass.subset(training.y == 0))
