import numpy as np
import pytest

from pleass_dask.kernels.visits import assign_folds, sampling_keys_of


@pytest.mark.parametrize("n_folds", [2, 7, 10])
def test_folds_are_balanced_and_follow_no_period(n_folds):
    fold = assign_folds(np.arange(70_003), n_folds)
    assert np.ptp(np.bincount(fold)) <= 1
    for period in (2, 5, n_folds, 3 * n_folds):
        shares = np.bincount(fold[::period]) / len(fold[::period])
        np.testing.assert_allclose(shares, 1 / n_folds, rtol=0.25)
    np.testing.assert_array_equal(assign_folds(np.arange(123, 456), n_folds), fold[123:456])


def test_the_sample_spreads_over_the_whole_cohort():
    drawn = sampling_keys_of(np.arange(100_000)) < 0.1
    np.testing.assert_allclose(drawn.reshape(10, -1).mean(axis=1), 0.1, atol=0.015)
