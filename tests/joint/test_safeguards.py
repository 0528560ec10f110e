"""Each rule that departs from the plain method has a test that fails without it."""

import numpy as np
import pytest

import pleass_dask as pleass
from benchmarks import designs
from benchmarks.markers import WEIGHTS, eigenfunctions, three_markers
from pleass_dask.families import FAMILIES
from pleass_dask.joint.regression_calibration import Deattenuation
from pleass_dask.joint.sandwich import Rows
from tests.ordinary import Draw

pytestmark = pytest.mark.filterwarnings("ignore::pleass_dask.errors.DataWarning")


def z_score(seed, name):
    """A covariate's error over its standard error, in one of the random designs."""
    return next(row["z"] for row in designs.judge(seed) if row.get("name") == name)


def test_faint_eigenfunctions_do_not_blow_beta_up():
    """`penalty._LEAST_GAIN`."""
    errors = []
    for seed in range(2):
        model = pleass.fit(three_markers(4_000, seed))
        beta = WEIGHTS @ eigenfunctions(model.beta.time)[:, :6].T
        errors.append(float(((model.beta - beta) ** 2).sum() / np.sum(beta**2)))
    assert np.mean(errors) < 0.06


def test_a_covariate_gets_no_effect_from_the_curve_that_it_follows():
    """`inference._RELAXATION`."""
    assert abs(z_score(18, "follower")) < 1.6


def test_a_marker_that_shows_no_effect_still_widens_a_covariates_interval():
    """`Penalty.with_variance_floor`."""
    assert abs(z_score(38, "follower")) < 2.4


def test_a_small_site_with_few_events_keeps_its_error():
    """`Sandwich.shrunk_ratio`."""
    assert abs(z_score(52, "site=e")) < 3


def test_undoing_the_attenuation_does_not_run_away():
    """`regression_calibration._MOST_SLOPE`."""
    eta, everyone = np.random.default_rng(0).normal(0, 2, 500), np.arange(500)
    rows = Rows(eta[:, None], 1.0 * (eta > 0)[:, None], np.ones(500), everyone)
    found = Deattenuation.of(FAMILIES["binomial"](), rows, eta, everyone, np.full(500, 30.0))
    assert 1 < found.slope < 5


def test_the_best_preset_gives_the_trees_weight_and_its_mean_interval_covers():
    """The disagreement in `Blend.variance`."""

    def interacting(n, seed):
        draw = Draw(n, seed)
        eta = draw.level * (arm := draw.rng.choice([-1.0, 1.0], n))
        return draw.cohort(eta + draw.rng.normal(size=n), arm=arm), eta

    (training, _), (test, eta) = interacting(2_000, 0), interacting(3_000, 1)
    model = pleass.fit(training, covariates="arm", preset="best")
    found = model.predict(test)
    assert model.summary()["trees"]["weight"] > 0.8
    assert np.mean((found.prediction.values - eta) ** 2) < 0.4 * eta.var()
    assert np.mean((found.mean_lower <= eta) & (eta <= found.mean_upper)) > 0.9


def test_intervals_cover_and_idle_effects_are_seldom_significant():
    """Over the small ones among the random designs, with all families."""
    seeds = [seed for seed in range(100) if designs.Design.draw(seed).size < 4_000]
    rows = [row for seed in seeds for row in designs.judge(seed)]
    assert not any(row.get("failed") for row in rows)
    covered = [row["covered"] for row in rows if "covered" in row]
    idle = [row["marker p"] < 0.05 for row in rows if "marker p" in row]
    assert len(covered) > 250
    assert 0.92 < np.mean(covered) < 0.99
    assert np.mean(idle) < 0.12
