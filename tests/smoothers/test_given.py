import numpy as np
import pytest
import xarray as xr
from sklearn.cross_decomposition import PLSRegression

import pleass_dask as pleass
from pleass_dask.core.process import trapezoid_weights
from tests.helpers import relative_error

NAMES = "mean", "covariance", "cross_covariance", "noise_variance"


@pytest.mark.parametrize("method", ["pls", "fpca"])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_regression_matches_the_authors_code(pbc, reference, method, count):
    surfaces = pleass.Surfaces(**{name: reference[f"lls_{name}"] for name in NAMES})
    model = pleass.fit(pbc, method, surfaces, count)
    scored = model.predict(pbc).assign(beta=model.beta)
    np.testing.assert_array_equal(scored.subject, reference["subject"])
    for name in ("beta", "prediction", "stderr"):
        assert relative_error(scored[name], reference[f"{method}_{name}"][count - 1]) < 1e-6


@pytest.mark.parametrize("count", [1, 2, 4])
def test_dense_curves_agree_with_scikit_learn(count):
    rng, time = np.random.default_rng(0), np.linspace(0, 2, 41)
    curves = np.cumsum(rng.normal(size=(200, 41)), axis=1)
    response = curves @ np.sin(3 * time) + rng.normal(size=200)
    moments = np.cov(curves.T, response)
    given = curves.mean(axis=0), moments[:-1, :-1], moments[-1, :-1], 0.0
    cohort = pleass.from_dense(xr.DataArray(curves, {"time": time}, ("subject", "time")), response)
    model = pleass.fit(
        cohort, "pls", pleass.Surfaces(**dict(zip(NAMES, given, strict=True))), count
    )
    root = np.sqrt(trapezoid_weights(41, 2.0))
    expected = PLSRegression(count, scale=False).fit(curves * root, response)
    assert relative_error(model.beta, expected.coef_[0] / root) < 1e-8
    assert relative_error(model.predict(cohort).prediction, expected.predict(curves * root)) < 1e-6


def test_a_models_own_surfaces_give_the_same_predictions(pbc, pbc_model):
    surfaces = pleass.Surfaces(**{name: getattr(pbc_model, name) for name in NAMES})
    model = pleass.fit(pbc, smoother=surfaces, n_components=pbc_model.n_components)
    np.testing.assert_allclose(model.predict(pbc).prediction, pbc_model.predict(pbc).prediction)
    with pytest.raises(pleass.InputError, match="no band"):
        model.beta_band()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"covariance": np.eye(4)}, "shape"),
        ({"covariance": np.tri(5)}, "symmetric"),
        ({"mean": [np.nan] * 5}, "finite"),
        ({"noise_variance": -1}, "negative"),
        ({"time": [0, 2, 1, 3, 4]}, "increase"),
    ],
)
def test_bad_surfaces_are_refused(change, cause):
    with pytest.raises(pleass.InputError, match=cause):
        pleass.Surfaces(
            **{"mean": np.ones(5), "covariance": np.eye(5), "noise_variance": 1} | change
        )
