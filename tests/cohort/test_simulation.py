import dask
import numpy as np
import pytest

import pleass_dask as pleass
from tests.helpers import assert_same_cohort, no_computing


def test_a_seed_gives_the_same_subjects_however_they_are_partitioned():
    with dask.config.set({"pleass.partition-size": 10_000}), no_computing():
        many = pleass.simulate(15_000, seed=3)
    assert many.value.data.npartitions > 2
    assert_same_cohort(many.pleass.subset(slice(9_000)), pleass.simulate(9_000, seed=3))
    assert pleass.simulate(9, seed=4).eta[0] != many.eta[0]


@pytest.mark.parametrize(("scenario", "snr", "variance"), [(1, 3, 270), (2, 10, 27), (3, 3, 2.7)])
def test_the_moments_are_the_papers(scenario, snr, variance):
    cohort = pleass.simulate(50_000, scenario, snr).compute()
    found = cohort.eta.var(), (cohort.response - cohort.eta).var(), cohort.value.var()
    np.testing.assert_allclose(
        found, [variance, variance / snr**2, 299.7 * (1 + snr**-2)], rtol=0.03
    )
    np.testing.assert_allclose(
        np.bincount(cohort.rowsize) / 50_000, [0, 0, 0] + [0.25] * 4, atol=0.01
    )


def test_several_markers_correlate_and_make_the_response_by_their_true_betas():
    cohort = pleass.simulate(30_000, markers=3, correlation=0.6).compute()
    assert cohort.marker.attrs["pleass_markers"] == ["m1", "m2", "m3"]
    owner, time = np.repeat(np.arange(30_000), cohort.rowsize), cohort.time.values
    for k, share in enumerate([1 - 0.3, 0.6 - 0.3, 0.6 - 0.5]):
        of_marker = cohort.marker.values == k
        found = np.mean(
            (cohort.value.values * cohort.eta.values[owner] * pleass.true_beta(time))[of_marker]
        )
        assert found == pytest.approx(270 * share, abs=15)
    np.testing.assert_allclose(
        pleass.true_beta(0.2, markers=3), np.outer([1, 0, -0.5], pleass.true_beta(0.2))
    )
