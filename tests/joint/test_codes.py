"""The sparse ridge on codes, and the codes in the trees."""

import dask
import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array
from scipy.special import expit
from sklearn.linear_model import Ridge

import pleass_dask as pleass
from pleass_dask.families import FAMILIES
from pleass_dask.joint import code_ridge
from tests.joint.test_membership import outcome
from tests.ordinary import Draw

N_CODES = 300
EFFECTS = np.random.default_rng(7).normal(0, 0.35, N_CODES)


def with_codes(draw, each=8):
    """Add codes to the draw's results. Returns (subject, code) the latest time of each, or NaN."""
    owner = np.repeat(np.arange(draw.n), each)
    code, time = draw.rng.integers(N_CODES, size=len(owner)), draw.rng.random(len(owner))
    rows = pd.DataFrame({"subject": owner, "time": time, "test": [f"c{k}" for k in code]})
    draw.table, latest = pd.concat([draw.table, rows]), np.full((draw.n, N_CODES), np.nan)
    np.fmax.at(latest, (owner, code), time)
    return latest


def study(family, n, seed, markers=True):
    draw = Draw(n, seed)
    draw.table = draw.table if markers else draw.table.iloc[:0]
    eta = (with_codes(draw) >= 0) @ EFFECTS + 0.5 * markers * draw.level
    y, status, options = outcome(draw, family, eta - eta.mean())
    return draw.cohort(y, **status), options | {"outliers": "keep"}, eta


def test_the_solver_gives_scikit_learns_ridge_with_and_without_each_fold():
    rng, n = np.random.default_rng(0), 200
    seen, recent = (csr_array((rng.random((n, 30)) < 0.1) * rng.random((n, 30))) for _ in "ab")
    seen.data[:], y, fold = 1, rng.normal(size=n), np.arange(n) % 4
    family, zeros = FAMILIES["gaussian"](), np.zeros((61, 5))
    subjects = code_ridge._Subjects(family, (seen, recent), 0 * y, y[:, None], 1 + 0 * y, fold)
    precision, at = code_ridge._Ridge(zeros, np.full(2, 0.5)).precision, zeros
    for _ in range(6):
        sums = subjects.sums(at)
        at = at + code_ridge._newton_direction(
            lambda v: subjects.product(zeros, v) + precision * v,
            sums.gradient - precision * at,
            sums.diagonal,
            precision,
            50,
        )
    table = np.hstack([seen.toarray(), recent.toarray()])
    for k in range(5):
        other = Ridge(alpha=2).fit(table[fold != k], y[fold != k])
        np.testing.assert_allclose(at[:, k], [other.intercept_, *other.coef_], atol=1e-5)


@pytest.mark.parametrize("markers", [True, False], ids=["with markers", "codes alone"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox"])
def test_every_code_predicts_and_the_model_stays_calibrated(family, markers, tmp_path):
    (training, options, _), (test, _, eta) = (study(family, 4_000, s, markers) for s in (0, 1))
    pleass.fit(training, codes=True, **options).save(tmp_path / "model")
    model = pleass.load_model(tmp_path / "model")
    parts, table = model.explain(test), model.code_table()
    found = parts.sum("term").values
    assert np.corrcoef(found, eta)[0, 1] > 0.72
    assert np.polyfit(found, eta, 1)[0] == pytest.approx(1, abs=0.2)
    assert np.corrcoef(table.effect[[f"c{k}" for k in range(N_CODES)]], EFFECTS)[0, 1] > 0.68
    assert table.n_subjects.sum() == pytest.approx(8 * 4_000, rel=0.02)
    assert model.importance.to_series().idxmax() == "(codes)"
    assert parts.sel(term="(codes)").std() > 0.5
    assert table.index[0] in repr(model)


def test_a_rare_codes_effect_comes_from_everyone():
    cohort, options, _ = study("gaussian", 6_000, 0)
    whole = pleass.fit(cohort, codes=True, **options).code_table().effect
    with dask.config.set({"pleass.sample-size": 300}):
        by_passes = (
            pleass.fit(cohort.pleass.partition(3), codes=True, **options).code_table().effect
        )
    np.testing.assert_allclose(by_passes[whole.index], whole, atol=0.06)


def test_how_lately_a_code_was_seen_predicts():
    def recent(seed):
        draw = Draw(4_000, seed)
        eta = np.nansum(3 * EFFECTS * (np.exp(3 * (with_codes(draw) - 1)) - 0.32), axis=1)
        return draw.cohort(eta + 0.5 * draw.rng.normal(size=draw.n)), eta

    (training, _), (test, eta) = recent(0), recent(1)
    model = pleass.fit(training, codes=True)
    assert np.corrcoef(model.predict(test).prediction, eta)[0, 1] > 0.9


def test_codes_of_noise_do_no_harm_though_subjects_are_repeated():
    def noisy(seed):
        draw = Draw(1_000, seed)
        with_codes(draw)
        return draw.cohort(draw.events(expit(draw.level)), group=np.arange(1_000))

    def loss(seed, **options):
        training = noisy(seed).pleass.subset(np.arange(1_000).repeat(4))
        return pleass.fit(training, family="binomial", **options).evaluate(noisy(9))["log_loss"]

    added = [loss(seed, codes=True) - loss(seed, value=["a", "b"]) for seed in range(4)]
    assert np.mean(added) < 0.004


def test_the_trees_find_that_two_codes_interact():
    def interacting(seed):
        draw = Draw(3_000, seed)
        first, second = has = draw.rng.random((2, draw.n)) < 0.5
        code, owner = np.nonzero(has)
        rows = pd.DataFrame({"subject": owner, "time": 0.5, "test": np.array(["x", "z"])[code]})
        draw.table = pd.concat([draw.table, rows])
        with_codes(draw)
        return draw.cohort(2.0 * (first ^ second) + 0.5 * draw.rng.normal(size=draw.n))

    model, test = pleass.fit(interacting(0), preset="best"), interacting(1)
    assert model.evaluate(test)["mse"] < 0.45
    assert model.importance.sel(marker="(codes)") == pytest.approx(1, abs=0.25)
    few = test.pleass.subset(slice(30))
    np.testing.assert_allclose(
        model.explain(few).sum("term"), model.predict(few).prediction, atol=1e-7
    )


@pytest.mark.parametrize("preset", [None, "best"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox"])
def test_the_covariates_alone_make_a_model(family, preset):
    draw = Draw(2_000)
    age = draw.rng.normal(size=draw.n)
    y, status, options = outcome(draw, family, 0.5 * age)
    cohort, options = draw.cohort(y, age=age, **status), options | {"outliers": "keep"}
    model = pleass.fit(cohort, value=[], covariates="age", preset=preset, **options)
    assert model.covariate_table().effect["age"] == pytest.approx(0.5, abs=0.12)
    assert np.corrcoef(model.predict(cohort).prediction, age)[0, 1] > 0.85
    assert model.marker_table().empty
    assert "no marker" in repr(model)


def test_a_case_followed_by_its_three_controls_is_fitted_as_in_any_order():
    cohort, options, _ = study("binomial", 4_000, 0)
    cases, controls = (np.flatnonzero(cohort.y.values == y) for y in (1, 0))
    matched = np.column_stack([cases[:400], controls[:1_200].reshape(-1, 3)]).ravel()
    in_pattern, in_order = (
        pleass.fit(cohort.pleass.subset(rows), codes=True, **options).importance[-1].item()
        for rows in (matched, np.sort(matched))
    )
    assert in_pattern == pytest.approx(in_order, rel=0.4)


def test_the_intervals_hold_the_error_of_the_codes_effects():
    (training, options, eta), (test, _, truth) = (
        study("gaussian", 1_500, seed, markers=False) for seed in (0, 1)
    )
    model = pleass.fit(training, codes=True, **options)
    found, truth = model.predict(test), truth - eta.mean()
    assert 0.88 < ((found.mean_lower < truth) & (truth < found.mean_upper)).mean() < 0.995
    assert 0.92 < model.evaluate(test).coverage < 0.975


def test_codes_before_the_first_visit_are_warned_of():
    draw = Draw(300, 0)
    with_codes(draw)
    rows = draw.table.assign(y=lambda table: table.subject % 7)
    cohort = pleass.from_dataframe(rows, marker="test", response="y", time_origin="first_visit")
    with pytest.warns(pleass.DataWarning, match="some codes come before"):
        pleass.fit(cohort, landmark=0.9, codes=True)
