"""The fences of a response keep a heavy tail, and still catch errors."""

import numpy as np
import pytest

from pleass_dask.core.fences import find_fences

HEAVY = {
    "Pareto": lambda rng, n: 1 + rng.pareto(1.2, n),
    "log-normal": lambda rng, n: np.exp(2 * rng.normal(size=n)),
    "mostly zero": lambda rng, n: rng.pareto(1.5, n) * (rng.random(n) < 0.4),
    "losses": lambda rng, n: -rng.pareto(1.2, n),
}


def set_aside(value, heavy_tail_is_real=True):
    return value[find_fences(value, heavy_tail_is_real=heavy_tail_is_real).excludes(value)]


@pytest.mark.parametrize("n", [300, 5_000])
@pytest.mark.parametrize("tail", HEAVY)
def test_a_heavy_tail_is_kept(tail, n):
    cohorts = [HEAVY[tail](np.random.default_rng(seed), n) for seed in range(200)]
    assert sum(len(set_aside(value)) > 0 for value in cohorts) <= 2
    if tail != "log-normal":  # Only a power law's gaps stay wide in a large cohort.
        assert sum(len(set_aside(value, False)) > 0 for value in cohorts) > 2


@pytest.mark.parametrize("n", [60, 300, 5_000])
@pytest.mark.parametrize("code", [9999, -999])
def test_a_code_in_a_light_tail_is_set_aside(code, n):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        for value in rng.normal(50, 10, n), rng.gamma(3, 5, n):
            assert set_aside(np.append(value, code)).tolist() == [code]


@pytest.mark.parametrize("errors", [[1e15], [99_999.0] * 4])
def test_a_heavy_tail_does_not_hide_a_repeated_code_or_an_absurd_value(errors):
    value = np.exp(1.5 * np.random.default_rng(0).normal(size=2_000))
    assert set_aside(np.append(value, errors)).tolist() == errors
