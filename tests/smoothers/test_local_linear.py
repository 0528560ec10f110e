import numpy as np
import pytest

import pleass_dask as pleass
from pleass_dask.core.process import Process
from tests.helpers import by_subject, cohort_of, relative_error, visits


def as_in_reference(reference):
    keys = "mean", "cross_covariance", "covariance", "variance"
    return pleass.LocalLinear({k: float(reference[f"bandwidth_{k}"]) for k in keys}, "diagonal")


def test_surfaces_match_fdapace(pbc, reference):
    model = pleass.fit(pbc, smoother=as_in_reference(reference))
    clipped = Process.from_covariance(reference["lls_covariance"]).covariance
    assert relative_error(model.covariance, clipped) < 1e-3
    assert relative_error(model.eigenvalues[:5], reference["lls_eigenvalues"]) < 1e-3
    for name in ("mean", "cross_covariance", "noise_variance"):
        assert relative_error(getattr(model, name), reference[f"lls_{name}"]) < 1e-3


@pytest.mark.parametrize("method", ["pls", "fpca"])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_predictions_match_the_authors_code(pbc, reference, method, count):
    model = pleass.fit(pbc, method, as_in_reference(reference), count)
    scored = model.predict(pbc).assign(beta=model.beta)
    for name in ("beta", "prediction", "stderr"):
        assert relative_error(scored[name], reference[f"{method}_{name}"][count - 1]) < 5e-3


def local_fit(points, values, weights, at, width, power):
    gaps = (points - at) / width
    kernel = np.prod(np.where(np.abs(gaps) < 1 - 1e-9, np.abs(1 - gaps**2) ** power, 0), axis=1)
    root = np.sqrt(weights * kernel)[:, None]
    design = np.column_stack([np.ones(len(gaps)), gaps])
    return np.linalg.lstsq(design * root, values * root[:, 0])[0][0]


@pytest.mark.parametrize(
    ("kernel", "power", "weight"),
    [("uniform", 0, "observation"), ("biweight", 2, "subject"), (1.5, 1.5, "subject")],
)
def test_kernels_and_weights_equal_weighted_least_squares(kernel, power, weight):
    # Visits on the nodes make the binning exact.
    cohort = cohort_of(visits(sizes=(2, 9), times=lambda t, *_: np.round(t * 20) / 20))
    smoother = pleass.LocalLinear(0.33, kernel=kernel, weight=weight)
    model, grid = pleass.fit(cohort, smoother=smoother, grid_size=21), np.linspace(0, 1, 21)
    time, sizes = cohort.time.values, cohort.rowsize.values
    weights = np.repeat(1 / sizes if weight == "subject" else sizes**0, sizes)

    def curve(values):
        return [local_fit(time[:, None], values, weights, at, 0.33, power) for at in grid]

    np.testing.assert_allclose(model.mean, curve(cohort.value.values))
    cohort["residual"] = cohort.value - np.interp(time, grid, model.mean)
    response = np.repeat((cohort.response - cohort.response.mean()).values, sizes)
    np.testing.assert_allclose(model.cross_covariance, curve(cohort.residual.values * response))
    pairs = np.array(
        [
            (t[j], t[k], r[j] * r[k], 1 / (len(t) * (len(t) - 1)) if weight == "subject" else 1)
            for t, r in zip(by_subject(cohort, "time"), by_subject(cohort, "residual"), strict=True)
            for j, k in np.argwhere(1 - np.eye(len(t)))
        ]
    )
    surface = [
        [local_fit(pairs[:, :2], *pairs.T[2:], (s, t), 0.33, power) for t in grid] for s in grid
    ]
    assert (
        relative_error(model.covariance, Process.from_covariance(np.array(surface)).covariance)
        < 1e-8
    )


def test_a_window_with_no_data_widens(pbc):
    model = pleass.fit(pbc, smoother=pleass.LocalLinear(1e-3))
    assert np.isfinite(model.predict(pbc).to_array()).all()
    assert 500 < model.mean.min() < model.mean.max() < 4000


@pytest.mark.parametrize("rule", ["cv", "gcv"])
def test_tuning_narrows_the_window_for_a_wiggly_mean(rule):
    table, smoother = visits(400), pleass.LocalLinear(rule)
    wiggly = table.assign(value=table.value + 5 * np.sin(25 * table.time))
    plain, model = (pleass.fit(cohort_of(t), smoother=smoother) for t in (table, wiggly))
    assert model.settings["bandwidth"]["mean"] < plain.settings["bandwidth"]["mean"] / 2
    time = model.mean.time
    assert np.abs(model.mean - 10 - time - 5 * np.sin(25 * time)).mean() < 0.5


def test_the_likelihood_finds_the_noise_variance():
    model = pleass.fit(pleass.simulate(30_000, snr=3), smoother="lls")
    assert model.noise_variance == pytest.approx(299.7 / 9, rel=0.1)


@pytest.mark.parametrize(
    "options",
    [{"bandwidth": -1}, {"bandwidth": {"men": 1}}, {"noise": "x"}, {"kernel": "x"}, {"weight": 1}],
)
def test_bad_options_are_named(options):
    with pytest.raises(pleass.InputError, match=next(iter(options))):
        pleass.LocalLinear(**options)
