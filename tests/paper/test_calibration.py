import numpy as np
import pytest
from scipy.special import ndtri

import pleass_dask as pleass
from benchmarks import truth
from benchmarks.harness import share_within, split


@pytest.mark.parametrize("scenario", [1, 2, 3])
def test_intervals_cover_without_being_wide(scenario):
    rows = []
    for seed in range(6):
        training, test = split(pleass.simulate(1_240, scenario, 3, seed).compute(), 240)
        model = pleass.fit(training, domain=(0, 1))
        scored, band, found = model.predict(test), model.beta_band(), model.evaluate(test)
        oracle = 2 * ndtri(0.975) * np.sqrt(truth.oracle(test, scenario, 3)[1]).mean()
        mean = share_within(test.eta, scored.mean_lower, scored.mean_upper)
        beta = share_within(pleass.true_beta(band.time, scenario), band.lower, band.upper)
        rows.append([mean, found["coverage"], found["mean_width"] / oracle, beta])
    mean, response, width, beta = np.mean(rows, axis=0)
    assert mean > 0.9
    assert 0.93 < response < 0.97
    assert width < 1.2
    assert beta > 0.85 or scenario == 3


def test_the_mean_interval_leaves_out_the_responses_own_noise():
    cohort = pleass.simulate(15_000, seed=1).compute()
    cohort["response"] += 16 * np.random.default_rng(0).normal(size=15_000)
    training, test = split(cohort, 5_000)
    model = pleass.fit(training)
    for level in (0.5, 0.95):
        scored = model.predict(test, level)
        assert model.evaluate(test, level)["coverage"] == pytest.approx(level, abs=0.02)
        assert share_within(test.eta, scored.mean_lower, scored.mean_upper) == pytest.approx(
            level, abs=(1 - level) / 5 + 0.02
        )
    width = scored.response_upper - scored.response_lower
    assert width[scored.n_used == 6].mean() < 0.98 * width[scored.n_used == 3].mean()


def test_the_wald_interval_is_the_papers(pbc, pbc_model):
    scored = pbc_model.predict(pbc, 0.9, "wald")
    np.testing.assert_allclose(scored.mean_upper - scored.prediction, ndtri(0.95) * scored.stderr)
    np.testing.assert_array_equal(scored.stderr, pbc_model.predict(pbc).stderr)
