"""A risk holds for the subject's own record: with no results, and with extreme ones."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import pleass_dask as pleass
from pleass_dask.families.binomial import averaged_log_odds
from tests.ordinary import Draw

N = 20_000
BOTH_KINDS = pytest.mark.parametrize("value", [None, "a"], ids=["joint", "paper"])


def test_the_averaged_log_odds_and_their_slopes_agree_with_quadrature():
    nodes, weights = np.polynomial.hermite_e.hermegauss(100)
    centre, variance = np.meshgrid(np.linspace(-9, 9, 19), [0.01, 0.5, 2, 6])
    exact = (
        expit(centre[..., None] + np.sqrt(variance)[..., None] * nodes) @ weights / weights.sum()
    )
    found, by_centre, by_variance = averaged_log_odds(centre, variance)
    np.testing.assert_allclose(found, logit(exact), atol=0.11)
    for slope, nudge in [(by_centre, (1e-6, 0)), (by_variance, (0, 1e-6))]:
        nudged = averaged_log_odds(centre + nudge[0], variance + nudge[1])[0]
        np.testing.assert_allclose(slope, (nudged - found) / 1e-6, atol=1e-5)


@pytest.mark.parametrize("copied", [False, True])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_means_hold_with_and_without_the_marker(family, copied):
    draw = Draw(N).without_a(lacking := np.arange(N) % 2 == 0)
    if copied:
        draw.table = pd.concat([draw.table, draw.table.query("test == 'a'").assign(test="copy")])
    mean = expit(1.5 * draw.level - 3) if family == "binomial" else np.exp(draw.level - 1)
    y = draw.events(mean) if family == "binomial" else draw.rng.poisson(mean)
    model = pleass.fit(cohort := draw.cohort(y), family=family)
    predicted = model.predict(cohort).prediction.values
    for own in (lacking, ~lacking):
        assert predicted[own].mean() == pytest.approx(y[own].mean(), rel=0.05)
    link = logit if family == "binomial" else np.log
    np.testing.assert_allclose(model.explain(cohort).sum("term"), link(predicted), atol=1e-9)


def test_risks_hold_early_and_late_with_and_without_the_marker():
    draw = Draw(N).without_a(lacking := np.arange(N) % 2 == 0)
    hazard, times = 0.05 * np.exp(1.5 * draw.level), np.array([1.5, 3, 9])
    wait = 1 + draw.rng.exponential(1 / hazard)
    cohort = draw.cohort(np.minimum(wait, 9), status=wait < 9)
    risk = pleass.fit(cohort, family="cox", landmark=1).risk(cohort, times).risk.values
    truth = -np.expm1(-hazard[:, None] * (times - 1))
    for own in (lacking, ~lacking):
        np.testing.assert_allclose(risk[own].mean(axis=0), truth[own].mean(axis=0), rtol=0.1)


@BOTH_KINDS
@pytest.mark.parametrize("intercept", [0, -4])
def test_undoing_the_attenuation_gives_the_true_effect(intercept, value):
    draw, dose = Draw(2 * N), np.random.default_rng(0).normal(size=2 * N)
    draw.table = draw.table.assign(value=draw.table.value + draw.rng.normal(size=len(draw.table)))
    cohort = draw.cohort(draw.events(expit(intercept + 1.5 * draw.level + dose)), dose=dose)
    model = pleass.fit(cohort, family="binomial", covariates="dose", value=value)
    assert model.covariate_effects[0] == pytest.approx(1, abs=0.06)
    assert model.beta.integrate("time").sum() == pytest.approx(1.5, abs=0.12)


@BOTH_KINDS
@pytest.mark.parametrize("is_real", [True, False])
def test_the_outcomes_decide_whether_extreme_values_are_real(is_real, value):
    draw, odd = Draw(6_000), np.arange(6_000) % 100 == 0
    boosted = odd[draw.table.subject] & (draw.table.test == "a")
    draw.table = draw.table.assign(value=np.exp(0.3 * draw.table.value + 4 * boosted))
    event = draw.events(expit(0.3 * draw.level - 3 + 4 * (odd & is_real)))
    with pytest.warns(pleass.DataWarning, match="Set aside|no usable"):
        model = pleass.fit(
            cohort := draw.cohort(event), family="binomial", scale="log", value=value
        )
    with pytest.warns(pleass.DataWarning, match="values of 'a' are set aside"):
        predicted, parts = model.predict(cohort).prediction.values, model.explain(cohort)
    assert predicted[odd].mean() == pytest.approx(event[odd].mean(), abs=0.06)
    np.testing.assert_allclose(expit(parts.sum("term")), predicted)


def test_a_value_that_the_user_rules_out_is_never_real():
    draw, odd = Draw(3_000), np.arange(3_000) % 50 == 0
    draw.table.loc[odd[draw.table.subject] & (draw.table.test == "a"), "value"] = 99
    cohort = draw.cohort(draw.level + 10 * odd)
    with pytest.warns(pleass.DataWarning):
        predicted = pleass.fit(cohort, valid=(None, 20)).predict(cohort).prediction
    assert predicted[odd].mean() < 1


def test_an_explanation_adds_up_where_risks_level_off():
    draw = Draw(N)
    cohort = draw.cohort(draw.events(0.5 * expit(4 * draw.level)))
    model = pleass.fit(cohort, family="binomial")
    parts = model.explain(cohort)
    assert parts.sel(term="(link)").std() > 0.2
    np.testing.assert_allclose(expit(parts.sum("term")), model.predict(cohort).prediction)
