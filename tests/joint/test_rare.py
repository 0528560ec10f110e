"""Rare levels, events and markers, in cohorts several times the size of their sample."""

import threading

import dask
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pleass_dask as pleass
from benchmarks import designs
from tests.helpers import assert_same_fit
from tests.ordinary import Draw

BOTH_KINDS = pytest.mark.parametrize("value", [None, "a"], ids=["joint", "paper"])


@pytest.fixture(autouse=True)
def small():
    with dask.config.set({"pleass.sample-size": 1_500}):
        yield


@pytest.mark.parametrize("smoother", ["likelihood", "lls"])
@pytest.mark.parametrize(("n", "sites"), [(4_000, 2), (500, 12)])
def test_a_covariate_is_adjusted_though_a_site_lacks_the_marker(n, sites, smoother):
    draw = Draw(n).without_a(lacking := np.arange(n) < 2)
    site = np.where(lacking, "annex", np.char.add("s", (np.arange(n) % (sites - 1)).astype(str)))
    follower = 0.7 * draw.level + draw.rng.normal(0, 0.7, n)
    cohort = draw.cohort(draw.level + draw.rng.normal(size=n), follower=follower, site=site)
    table = pleass.fit(cohort, smoother=smoother, covariates=["follower", "site"]).covariate_table()
    assert abs(table.effect["follower"]) < 2.5 * table.stderr["follower"] < 10 / np.sqrt(n)


def test_the_errors_say_that_a_site_without_the_marker_cannot_be_adjusted():
    site = np.arange(6_000) % 3
    draw = Draw(6_000, shift=1.0 * (site > 0)).without_a(site == 2)
    cohort = draw.cohort(draw.level + draw.rng.normal(size=6_000), site=np.array([*"abc"])[site])
    measured, blind = pleass.fit(cohort, covariates="site").covariate_table().itertuples()
    assert measured.lower < 0 < measured.upper < 0.2
    assert blind.lower < 0 < 0.9 < blind.effect


@BOTH_KINDS
def test_small_sites_with_no_event_get_modest_effects(value):
    draw = Draw(20_000)
    site = draw.rng.choice([*"abcde"], 20_000, p=[0.33, 0.33, 0.33, 0.005, 0.005])
    event = draw.events(expit(0.5 * draw.level - 4.2)) & (site != "e")
    model = pleass.fit(
        draw.cohort(event, site=site), family="binomial", covariates="site", value=value
    )
    table = model.covariate_table()
    assert table.effect.abs().max() < 2
    assert table.lower["site=e"] < -2.5 < 0 < table.upper["site=e"] < 1.5


@BOTH_KINDS
def test_a_rare_outcome_is_predicted_as_often_as_it_occurs(value):
    draw = Draw(40_000)
    event = draw.events(expit(0.8 * draw.level - 6.8))
    model = pleass.fit(cohort := draw.cohort(event), family="binomial", value=value)
    assert model.predict(cohort).prediction.sum() / event.sum() == pytest.approx(1, abs=0.04)
    assert 0.4 < model.beta.integrate("time").sum() < 1.2


@pytest.mark.parametrize("rate", [0.002, 0.3])
def test_early_risks_follow_the_events_of_everyone(rate):
    draw = Draw(40_000)
    wait = 1 + draw.rng.exponential(4 / rate * np.exp(-0.8 * draw.level))
    cohort = draw.cohort(np.minimum(wait, 5), status=wait < 5)
    times = np.sort(wait)[[12, 25, 50, 80]] + 1e-9
    risk = pleass.fit(cohort, family="cox", landmark=1).risk(cohort, times).risk.mean("subject")
    np.testing.assert_allclose(risk, [np.mean(wait <= time) for time in times], rtol=0.15)


def test_a_marker_that_few_have_is_used():
    draw = Draw(40_000).without_a(lacking := np.arange(40_000) >= 150)
    cohort = draw.cohort(2 * draw.level + draw.rng.normal(size=40_000))
    predicted = pleass.fit(cohort).predict(cohort).prediction.values
    assert np.polyfit(predicted[~lacking], 2 * draw.level[~lacking], 1)[0] == pytest.approx(1, 0.25)


def test_a_nearly_perfect_signal_is_kept_and_has_a_finite_loss():
    def fleet(seed):
        rng, (unit, time) = np.random.default_rng(seed), np.indices((120, 40)).reshape(2, -1)
        life = rng.uniform(50, 120, 120)
        wear = rng.normal(0, 2, 120)[unit] + 300 * time / life[unit] ** 1.5
        table = {"subject": unit, "time": time, "value": wear + rng.normal(0, 0.2, len(unit))}
        table = pd.DataFrame(table | {"life": life[unit], "failed": 1})
        return pleass.from_dataframe(table, response="life", status="failed")

    model = pleass.fit(fleet(0), family="cox", landmark=40)
    assert model.evaluate(fleet(1))["concordance"] > 0.97
    assert 0 < model.cv_error[-1] < 0.6 * model.cv_error[0]


def test_the_order_of_subjects_does_not_matter():
    def cohort(seed, site):
        draw = Draw(len(site), seed, shift=3 * site)
        return draw.cohort(np.abs(draw.level - 5) + draw.rng.normal(0, 0.3, len(site)))

    site = np.random.default_rng(0).integers(0, 3, 9_000)
    with dask.config.set({"pleass.sample-size": 20_000}):
        models = [pleass.fit(cohort(1, own), effects="additive") for own in (np.sort(site), site)]
    in_order, shuffled = (model.evaluate(cohort(2, site))["mse"] for model in models)
    assert in_order == pytest.approx(shuffled, rel=0.04)


@BOTH_KINDS
@pytest.mark.parametrize("n", [1_400, 12_000])
def test_a_p_value_survives_separation(n, value):
    draw, gene = Draw(n), np.arange(n) < 12
    cohort = draw.cohort(gene | draw.events(expit(0.8 * draw.level - 2)), gene=1.0 * gene)
    model = pleass.fit(cohort, family="binomial", covariates="gene", value=value)
    row = model.covariate_table().loc["gene"]
    assert 1e-16 < row.p_value < 1e-7  # Twelve events at a chance of 0.15 each give 1e-10.
    assert 2 < row.lower < row.effect < 7
    assert model.covariate_table(1 - row.p_value).lower["gene"] == pytest.approx(0, abs=0.01)


def test_a_fit_that_cannot_converge_names_the_marker():
    draw = Draw(500)
    with pytest.warns(pleass.ConvergenceWarning, match="the curve of 'a'"):
        pleass.fit(draw.cohort(draw.level), smoother=pleass.Likelihood(max_iterations=1))


@pytest.mark.parametrize("threads", [0, 1])
def test_a_fit_needs_no_thread_for_each_marker(threads, monkeypatch):
    cohort, start, started = pleass.simulate(2_000, markers=3).compute(), threading.Thread.start, []
    expected = pleass.fit(cohort, smoother=pleass.Likelihood(5))

    def scarce(thread):
        if thread.name == "pleass-lockstep" and len(started) == threads:
            raise RuntimeError("can't start new thread")
        started.extend([thread] * (thread.name == "pleass-lockstep"))
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", scarce)
    assert_same_fit(pleass.fit(cohort, smoother=pleass.Likelihood(5)), expected)


@pytest.mark.filterwarnings("ignore::pleass_dask.DataWarning")
def test_the_benchmark_of_random_designs_runs():
    seed = next(seed for seed in range(3, 400, 4) if designs.Design.draw(seed).size < 1_500)
    about, *effects = designs.judge(seed)
    assert not about["failed"]
    assert about["events"] == pytest.approx(1, abs=0.05)
    assert np.mean([row["covered"] for row in effects if "covered" in row]) > 0.7
