import dask
import numpy as np
import pytest
from scipy.interpolate import BSpline

import pleass_dask as pleass
from benchmarks import curves
from benchmarks.harness import split
from benchmarks.truth import reisee
from pleass_dask.core.batch import Batch
from pleass_dask.smoothers.fisher_scoring import Step
from pleass_dask.smoothers.mixed_model import MixedModel, _times_pairs
from pleass_dask.smoothers.splines import b_splines, orthonormal_splines
from tests.helpers import cohort_of, relative_error, visits


def test_the_gradient_is_the_derivative_of_the_deviance():
    rng = np.random.default_rng(0)
    starts = np.r_[0, np.cumsum(rng.integers(1, 12, 50))]
    scalars = np.column_stack([np.ones(50), rng.normal(size=50)])
    points = rng.random(starts[-1]) * 20, rng.normal(size=starts[-1])
    batch = Batch(starts, *points, scalars, np.zeros(50, int))
    root = np.tril(rng.normal(size=(4, 4))) + 3 * np.eye(4)
    model = MixedModel(np.zeros(21), orthonormal_splines(21, 4), rng.normal(size=(4, 2)), root, 0.7)
    step = Step(rng.normal(size=(2, 4)), rng.normal(size=11), 0.0, len)
    ahead, behind = (step.apply(model, h).score_by_fold(1, batch).deviance for h in (1e-6, -1e-6))
    score = model.score_and_information(batch)[0]
    slope = np.vdot(score.coefficient_gradient, step.coefficients)
    slope += score.variance_gradient @ step.variances
    assert (behind - ahead) / 4e-6 == pytest.approx(slope, rel=1e-5)


def test_the_default_recovers_the_true_model():
    model = pleass.fit(pleass.simulate(20_000, scenario=3, snr=10), domain=(0, 1))
    assert (model.smoother, model.converged) == ("likelihood", True)
    assert reisee(model, 3) < 0.1
    assert model.noise_variance == pytest.approx(2.997, rel=0.05)
    np.testing.assert_allclose(model.eigenvalues[:6], [100, 90, 80, 10, 9, 8], rtol=0.07)


def test_every_subject_counts_when_a_sample_starts_the_fit():
    cohort, smoother = cohort_of(visits(4_000)), pleass.Likelihood(6)
    whole = pleass.fit(cohort, smoother=smoother, n_components=2)
    with dask.config.set({"pleass.sample-size": 400}):
        started = pleass.fit(cohort, smoother=smoother, n_components=2)
    # A fit to the 400 alone would be about 10% off.
    assert relative_error(started.covariance, whole.covariance) < 0.01
    assert relative_error(started.beta, whole.beta) < 0.01


@pytest.mark.parametrize("kind", ["periodic", "peaked"])
def test_it_beats_the_moment_smoothers_on_curves_that_are_no_polynomials(kind):
    training, test = split(curves.draw(kind, 1_500, 0), 500)
    names = "auto", "lls", "face"
    errors = [pleass.fit(training, smoother=name).evaluate(test)["mse"] for name in names]
    assert errors[0] < min(errors[1:])


def test_stopping_early_warns(pbc):
    with pytest.warns(pleass.ConvergenceWarning):
        model = pleass.fit(pbc, smoother=pleass.Likelihood(10, max_iterations=1))
    assert not model.converged


def test_the_sums_for_many_levels_are_the_plain_ones():
    rng = np.random.default_rng(0)
    levels = np.eye(20)[rng.integers(20, size=300)].T[1:]
    scalars = np.vstack([np.ones(300), (levels - 0.05) / 0.2, rng.normal(size=(2, 300))])
    packed, (row, column) = rng.normal(size=(6, 300)), np.tril_indices(len(scalars))
    expected = (scalars[row] * scalars[column]) @ packed.T
    np.testing.assert_allclose(_times_pairs(scalars, packed), expected, atol=1e-9)


@pytest.mark.parametrize(("size", "margin"), [(4, 0), (11, 0), (10, 0.001)])
def test_the_splines_are_those_of_scipy(size, margin):
    knots = np.arange(-3, size + 1) / (size - 3) * (1 + 2 * margin) - margin
    expected = BSpline.design_matrix(np.linspace(0, 1, 51), knots, 3, extrapolate=True).toarray()
    np.testing.assert_allclose(b_splines(51, size, margin), expected, atol=1e-13)
