"""Hazard ratios that vary over follow-up."""

import dask
import numpy as np
import pytest

import pleass_dask as pleass
from tests.ordinary import Draw

FIT = {"family": "cox", "landmark": 1, "event": 1}
ENDS, SLOPES = np.array([0.0, 0.25, 1.0, 4.0]), np.array([1.6, 0.7, 0.0])


def waits(draw, level, slopes, rate):
    """Times to an event whose log hazard has one of the slopes in each period."""
    hazards = rate * np.exp(np.outer(level, slopes))
    total = np.cumsum(np.pad(hazards * np.diff(ENDS), [(0, 0), (1, 0)]), axis=1)
    needed = draw.rng.exponential(size=draw.n)
    return np.array([np.interp(x, row, ENDS) for x, row in zip(needed, total, strict=True)])


def followed(n, seed, slopes=SLOPES, competing=0.0, interacting=False):
    draw = Draw(n, seed)
    arm = draw.rng.choice([-1.0, 1.0], n)
    first = waits(draw, draw.level * (arm > 0 if interacting else 1), slopes, 0.15)
    second = waits(draw, draw.level, -slopes, competing + 1e-9)
    end = np.minimum(first, second)
    return draw.cohort(1 + end, status=np.select([end == 4, first < second], [0, 1], 2), arm=arm)


def top_tenth(model, test, ahead):
    """Those subjects' mean risk, and the share of them with the event."""
    risk = model.risk(test, 1 + ahead).risk.values[:, 0]
    top = risk > np.quantile(risk, 0.9)
    return risk[top].mean(), np.mean(((test.y <= 1 + ahead) & (test.status == 1)).values[top])


@pytest.mark.parametrize(
    ("design", "options", "sample"),
    [
        ({}, {"hazards": "varying"}, 20_000),
        ({"competing": 0.2}, {"preset": "readable"}, 1_000),
        ({"interacting": True}, {"preset": "best", "covariates": "arm"}, 20_000),
    ],
    ids=["plain", "competing, by passes", "trees"],
)
def test_the_sickest_get_the_right_risk_at_every_horizon(design, options, sample, tmp_path):
    training, test = followed(6_000, 0, **design), followed(15_000, 1, **design)
    with dask.config.set({"pleass.sample-size": sample}):
        pleass.fit(training, outliers="keep", **FIT, **options).save(tmp_path / "model")
    model = pleass.load_model(tmp_path / "model")
    assert model.summary().get("trees", {"weight": 1})["weight"] > 0.2
    for ahead in (0.25, 1.0, 3.9):
        predicted, observed = top_tenth(model, test, ahead)
        assert predicted == pytest.approx(observed, rel=0.17), ahead


def test_the_table_gives_each_periods_effect_and_predict_keeps_the_average():
    cohort = followed(8_000, 0)
    varying, plain = (pleass.fit(cohort, hazards=h, **FIT) for h in ("varying", "proportional"))
    table = varying.period_table()
    np.testing.assert_allclose(table.loc["a", "effect"], SLOPES, atol=0.25)
    np.testing.assert_allclose(table.loc["b", "effect"], 0, atol=0.15)
    np.testing.assert_allclose(table.loc["a", "end"], 1 + ENDS[1:], atol=0.02)
    assert table.loc["a", "n_events"].sum() == (cohort.status == 1).sum()
    few = cohort.pleass.subset(slice(20))
    np.testing.assert_allclose(varying.predict(few).prediction, plain.predict(few).prediction)
    assert top_tenth(plain, cohort, 0.25)[0] < 0.6 * top_tenth(plain, cohort, 0.25)[1]
    with pytest.raises(pleass.InputError, match="hazards='varying'"):
        plain.period_table()
    times = np.linspace(1, 5, 801)
    free = np.trapezoid(1 - varying.risk(few, times).risk.values, times)
    np.testing.assert_allclose(varying.time_left(few).restricted_mean, free, atol=0.01)


def test_a_small_cohort_with_proportional_hazards_loses_nothing():
    slopes, losses = np.full(3, 0.7), []
    test = followed(5_000, 99, slopes)
    events = (test.y.values[:, None] <= [1.5, 4]) & (test.status.values[:, None] == 1)
    for seed in range(5):
        training = followed(200, seed, slopes)
        models = [
            pleass.fit(training, outliers="keep", hazards=h, **FIT) for h in (None, "varying")
        ]
        losses.append([np.mean((m.risk(test, [1.5, 4]).risk.values - events) ** 2) for m in models])
    plain, varying = np.mean(losses, axis=0)
    assert varying < 1.005 * plain


@pytest.mark.filterwarnings("ignore:This batch has no result")
def test_a_subject_without_the_marker_gets_the_populations_risk_early_and_late():
    slopes = np.full(3, 1.3)
    model = pleass.fit(followed(6_000, 0, slopes), preset="readable", outliers="keep", **FIT)
    draw = Draw(50).without_a(np.ones(50, bool))
    risks = model.risk(draw.cohort(draw.level), [1.1, 2, 4.9]).risk.values.mean(axis=0)
    level = np.random.default_rng(0).normal(size=(100_000, 1))
    true = -np.expm1(-0.15 * np.exp(1.3 * level) * [0.1, 1, 3.9]).mean(axis=0)
    np.testing.assert_allclose(risks, true, rtol=0.2)


def test_one_very_late_event_does_not_move_the_periods():
    cohort = followed(2_000, 0)
    late = cohort.y.where(cohort.subject != cohort.subject[cohort.status == 1][0], 120)
    table = pleass.fit(cohort.assign(y=late), hazards="varying", **FIT).period_table()
    np.testing.assert_allclose(table.loc["a", "end"][:2], [1.25, 2], atol=0.4)
