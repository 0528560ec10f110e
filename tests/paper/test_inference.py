import numpy as np
import pytest

import pleass_dask as pleass
from benchmarks import inference
from benchmarks.harness import share_within
from tests.helpers import cohort_of, visits


@pytest.mark.parametrize("fit", ["gaussian", "binomial", "poisson", "cox"])
def test_effects_lie_about_one_standard_error_from_the_truth(fit):
    options, distances = (
        inference.FITS[fit] | {"smoother": pleass.Likelihood(6), "grid_size": 41},
        [],
    )
    for seed in range(10):
        model = pleass.fit(
            inference.confounded(500, fit, seed), covariates=["age", "idle"], **options
        )
        table = model.covariate_table(0.9)
        distances += list((table.effect - [inference.EFFECT, 0]) / table.stderr)
        assert ((table.p_value < 0.1) == (table.lower * table.upper > 0)).all()
    assert 0.6 < np.sqrt(np.mean(np.square(distances))) < 1.5
    assert "stderr" in repr(model)


def test_the_band_is_narrow_and_smooth_where_the_data_speaks():
    model = inference.bilirubin()
    width = model.beta_band().upper - model.beta
    assert inference.relative_width(model) < 3
    assert width.min() > width.max() / 5


def test_the_band_is_wide_where_it_does_not():
    band = pleass.fit(pleass.simulate(240, scenario=3), domain=(0, 1)).beta_band()
    assert share_within(pleass.true_beta(band.time, 3), band.lower, band.upper) > 0.8


@pytest.mark.parametrize("options", [{}, {"scale": "log"}, {"value": ["value"]}])
def test_the_derivative_is_the_slope_of_the_curve_and_its_band_covers(options):
    cohort = cohort_of(visits(600, sizes=(5, 8)))
    model, times = pleass.fit(cohort, **options), [0.28, 0.3, 0.32]
    slope = model.reconstruct(cohort, [0.3], derivative=1).squeeze()
    curve = model.reconstruct(cohort, times).curve.squeeze()
    np.testing.assert_allclose(slope.curve, curve.differentiate("time")[:, 1], atol=0.3)
    true = cohort_of(visits(600, sizes=(5, 8), times=lambda t, *_: 0.3 + 1e-6 * t), value="curve")
    first = np.cumsum(true.rowsize.values) - 2
    truth = np.diff(true.curve)[first] / np.diff(true.time)[first]
    assert 0.9 < share_within(truth, slope.lower.values, slope.upper.values) <= 1
