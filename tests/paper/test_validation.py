import numpy as np
import pytest

import pleass_dask as pleass
from tests.helpers import SMOOTHERS, cohort_of, visits


@pytest.mark.parametrize(
    "smoother",
    [pleass.LocalLinear(0.4, "diagonal"), pleass.LocalLinear(0.4)],
    ids=["diagonal", "likelihood"],
)
def test_leave_one_out_equals_refitting(smoother):
    cohort = cohort_of(visits(25, sizes=(5, 8), noise=1.5))
    options = {"smoother": smoother, "domain": (0, 1), "n_components": 2, "grid_size": 31}
    errors = []
    for row in range(25):
        left_out = cohort.pleass.subset([row])
        refit = pleass.fit(cohort.pleass.subset(np.arange(25) != row), cv=2, **options)
        errors.append((refit.predict(left_out).prediction - left_out.response).item())
    found = pleass.fit(cohort, cv="loo", **options).cv_error.sel(n_components=2)
    assert found == pytest.approx(np.mean(np.square(errors)), rel=1e-6)


@pytest.mark.parametrize("n", [60, 1_600])
@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_pure_noise_gains_nothing_out_of_fold(smoother, n):
    # With dense visits, a refit that saw its own fold's responses would seem to predict them.
    gains = []
    for seed in range(4):
        cohort = pleass.from_dense(
            *(lambda r: (r.normal(size=(n, 8)), r.normal(size=n)))(np.random.default_rng(seed))
        )
        error = pleass.fit(cohort, smoother=smoother, n_components=2, grid_size=29).cv_error.values
        gains.append(n * (1 - error[2] / error[0]))
    assert np.mean(gains) < 0


def test_leave_one_out_on_a_large_cohort_points_to_k_fold():
    with pytest.raises(pleass.InputError, match="K-fold"):
        pleass.fit(pleass.simulate(3_000), cv="loo")


def test_the_cap_on_components_follows_the_fraction_of_variance():
    cohort = pleass.simulate(5_000).compute()
    for fraction in (0.5, 0.99):
        model = pleass.fit(cohort, smoother="face", variance_fraction=fraction)
        explained = (model.eigenvalues.cumsum() / model.eigenvalues.sum()).values
        assert len(model.cv_error) - 1 == np.argmax(explained >= fraction) + 1
