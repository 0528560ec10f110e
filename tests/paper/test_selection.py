import numpy as np

from pleass_dask.core.statistic import Losses
from pleass_dask.paper.components import choose_components


def choice(means, beta_noise):
    rng = np.random.default_rng(0)
    losses = Losses.of(np.array(means) + 0.01 * rng.normal(size=(100_000, 3)))
    betas = np.ones((50, 3)) * [0, 1, 1]
    return choose_components(losses, betas, betas + rng.normal(size=(10, 50, 3)) * beta_noise)[0]


def test_a_small_gain_is_taken_only_with_a_stable_beta():
    assert choice([1, 0.5, 0.495], [0, 0.01, 0.01]) == 2
    assert choice([1, 0.5, 0.495], [0, 0.01, 0.5]) == 1


def test_a_large_gain_is_taken_even_with_a_noisy_beta():
    assert choice([1, 0.5, 0.4], [0, 0.01, 0.5]) == 2
