"""The interval for a numeric response follows the predicted level, the skew and any bound."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pleass_dask as pleass
from pleass_dask.families import Linear
from pleass_dask.families.gaussian import Gaussian, HeldOutResponses
from pleass_dask.families.residual_quantiles import ResidualQuantiles

RESPONSES = {
    "normal": lambda rng, x: x + rng.normal(size=len(x)),
    "log-normal": lambda rng, x: np.exp(0.67 * x + rng.normal(size=len(x))),
    "gamma": lambda rng, x: rng.gamma(2, np.exp(0.5 * x)),
    "Pareto": lambda rng, x: np.exp(0.5 * x) * (1 + rng.pareto(2, len(x))),
    "left skew": lambda rng, x: 100 - rng.gamma(2, np.exp(0.5 * x)),
    "shrinking": lambda rng, x: x + np.exp(-0.5 * x) * rng.normal(size=len(x)),
    "skew alone": lambda rng, x: x + rng.exponential(size=len(x)),
    "often zero": lambda rng, x: np.maximum(x + rng.normal(size=len(x)), 0) ** 2,
    "ceiling": lambda rng, x: np.minimum(90 + 8 * x + 6 * rng.normal(size=len(x)), 100),
}


def calibrated(response, prediction):
    """The family from these held-out predictions, which pass through standard units."""
    centre, unit = response.mean(), response.std()
    held_out = HeldOutResponses(
        (response - centre) / unit, (prediction - centre) / unit, np.full(len(response), 0.01)
    )
    spread = ResidualQuantiles.of(held_out.response - held_out.prediction, held_out.variance)
    entries = spread.save(unit) | held_out.departures(spread, centre, unit)
    return Gaussian.load({k: v[1] if isinstance(v, tuple) else v for k, v in entries.items()})


def study(kind, n, seed=0):
    """The family from a straight line's errors, and new subjects in order of their predictor."""
    rng = np.random.default_rng(seed)
    x, new = rng.normal(size=n), np.sort(rng.normal(size=40_000))
    response = RESPONSES[kind](rng, x)
    line = np.polynomial.Polynomial.fit(x, response, 1)
    variance = np.full(len(new), 0.01 * response.var())
    linear = Linear(line(new), line(new), variance, variance / 10)
    return calibrated(response, line(x)), linear, RESPONSES[kind](rng, new)


def misses(found, response):
    """(side, tenth): the shares below and above the interval."""
    outside = [response < found["response_lower"], response > found["response_upper"]]
    return np.reshape(outside, (2, 10, -1)).mean(axis=2)


@pytest.mark.parametrize("level", [0.8, 0.95])
@pytest.mark.parametrize("kind", list(RESPONSES)[:-2])
def test_each_tenth_is_covered_with_equal_misses(kind, level):
    family, linear, response = study(kind, 5_000)
    missed, tail = misses(family.predict(linear, level, False), response), (1 - level) / 2
    np.testing.assert_allclose(missed.mean(axis=1), tail, rtol=0.3)
    assert missed.max() < 2 * tail
    assert missed.sum(axis=0).min() > 0.8 * tail


@pytest.mark.parametrize("kind", RESPONSES)
def test_a_small_cohort_is_covered(kind):
    studies = (study(kind, 150, seed) for seed in range(20))
    missed = np.mean([misses(f.predict(new, 0.95, False), y) for f, new, y in studies], axis=0)
    assert missed.sum(axis=0).mean() < 0.065
    assert missed.sum(axis=0).max() < 0.15


@pytest.mark.parametrize(
    ("kind", "end", "bound"), [("often zero", "lower", 0), ("ceiling", "upper", 100)]
)
def test_an_interval_reaches_a_common_bound_and_stops_there(kind, end, bound):
    family, linear, response = study(kind, 3_000)
    found = family.predict(linear, 0.95, False)
    ends = found[f"response_{end}"]
    assert (ends.min() if end == "lower" else ends.max()) == bound
    assert misses(found, response).max() < 0.06


@pytest.mark.parametrize("n", [40, 2_000])
def test_normal_errors_mostly_show_no_departure(n):
    families = [study("normal", n, seed)[0] for seed in range(100)]
    assert sum(bool(family.shape or family.response_range) for family in families) <= 5


def test_predictions_that_mirror_the_left_out_response_do_not_narrow_the_interval():
    response = np.random.default_rng(0).normal(size=200)
    assert calibrated(response, (response.sum() - response) / 199).shape is None


@pytest.mark.parametrize("kind", RESPONSES)
def test_intervals_nest_even_far_from_training(kind):
    family, linear, _ = study(kind, 500)
    eta = np.append(linear.eta.mean() + linear.eta.std() * np.linspace(-20, 20, 401), np.nan)
    linear = replace(linear[: len(eta)], eta=eta)
    least, most = family.response_range.bounds if family.response_range else (-np.inf, np.inf)
    possible, narrower = (least <= eta) & (eta <= most), None
    for level in (0.1, 0.5, 0.95, 0.99999):
        found = family.predict(linear, level, False)
        names = "response_lower", "mean_lower", "prediction", "mean_upper", "response_upper"
        ends = np.array([found[name] for name in names])
        assert np.isnan(ends[:, -1]).all()
        assert (np.diff(ends[:, possible], axis=0) >= 0).all()
        lower, upper = ends[[0, -1], :-1]
        assert ((least <= lower) & (lower < upper) & (upper <= most)).all()
        if narrower:
            assert ((lower <= narrower[0]) & (narrower[1] <= upper)).all()
        narrower = lower, upper


def test_the_wald_interval_ignores_the_departures():
    family, linear, _ = study("gamma", 500)
    assert family.shape
    assert family.response_range
    expected = Gaussian(family.spread).predict(linear, 0.95, True)
    np.testing.assert_equal(family.predict(linear, 0.95, True), expected)


def costs(n, seed, markers):
    rng = np.random.default_rng(seed)
    level, who = rng.normal(size=n), np.repeat(np.arange(n), 4)
    values = {name: level[who] + 0.4 * rng.normal(size=4 * n) for name in markers}
    cost = RESPONSES["gamma"](rng, level)[who]
    table = pd.DataFrame({"id": who, "t": rng.random(4 * n), "cost": cost, **values})
    return pleass.from_dataframe(table, subject="id", time="t", value=markers, response="cost")


@pytest.mark.parametrize("markers", [["x"], ["x", "z"]])
def test_a_stored_model_of_costs_covers_the_top_tenth(markers, tmp_path):
    pleass.fit(costs(2_000, 0, markers)).save(tmp_path / "model")
    new = costs(8_000, 1, markers)
    found = pleass.load_model(tmp_path / "model").predict(new).compute()
    order = np.argsort(found.prediction.values)
    ends = {name: found[name].values[order] for name in ("response_lower", "response_upper")}
    assert ends["response_lower"].min() >= 0
    assert misses(ends, new.cost.values[order]).max() < 0.06
