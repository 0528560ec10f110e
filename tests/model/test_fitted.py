import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pleass_dask as pleass
from pleass_dask.core.process import interpolate, trapezoid_weights
from tests.helpers import by_subject, cohort_of, no_computing, visits


def test_predictions_scores_and_curves_equal_the_direct_blup(pbc, pbc_model):
    model, part = pbc_model, pbc.pleass.subset(slice(30))
    grid, covariance = model.mean.time.values, model.covariance.values
    weights = trapezoid_weights(len(grid), np.ptp(grid))
    scored, scores, curves = model.predict(part), model.transform(part), model.reconstruct(part)
    for row, time in enumerate(by_subject(part, "time")):
        at = interpolate(np.eye(len(grid)), time / grid[1])
        seen = at @ covariance @ at.T + model.noise_variance * np.eye(len(time))
        gain = covariance @ at.T @ np.linalg.inv(seen)
        curve = gain @ (by_subject(part, "alk_phos")[row] - at @ model.mean.values)
        left, beta = covariance - gain @ at @ covariance, weights * model.beta.values
        assert scored.prediction[row] == pytest.approx(pbc.ast.values.mean() + beta @ curve)
        assert scored.stderr[row] ** 2 == pytest.approx(beta @ left @ beta)
        np.testing.assert_allclose(scores[row], model.basis.values @ (weights * curve))
        np.testing.assert_allclose(curves.curve[row], model.mean + curve)
        np.testing.assert_allclose(curves.stderr[row] ** 2, np.diag(left))


def test_the_band_covers_the_true_curves():
    table = visits(600).sort_values(["subject", "time"])
    first = table.index[::7]
    table.loc[first, "time"] = np.nan  # These visits are hidden from the model.
    hidden = visits(600).loc[first]
    with pytest.warns(pleass.DataWarning):
        model = pleass.fit(cohort_of(table), domain=(0, 1))
    band = model.reconstruct(cohort_of(table), hidden.time.values)
    own = band.isel(
        subject=xr.DataArray(hidden.subject.values), time=xr.DataArray(range(len(first)))
    )
    assert (
        0.92
        < ((own.lower <= hidden.curve.values) & (hidden.curve.values <= own.upper)).mean()
        < 0.99
    )


def test_every_subject_gets_a_row_in_order(pbc, pbc_model):
    times, values = [[100], [], [9e3, 50, np.nan], [9e3]], [[1500], [], [1, 1500, 1], [1]]
    scored = pbc_model.predict(pleass.from_lists(times, values, ids=["z", "y", "x", "w"]))
    table = scored.pleass.to_dataframe()
    assert list(table.index) == ["z", "y", "x", "w"]
    assert table[["n_used", "n_outside"]].values.tolist() == [[1, 0], [0, 0], [1, 1], [0, 1]]
    np.testing.assert_allclose(table.prediction[["y", "w"]], pbc.ast.mean())
    assert table.stderr["y"] > table.stderr["z"] > 0


def test_a_lazy_cohort_computes_nothing_until_asked(pbc, pbc_model, tmp_path):
    pbc.pleass.to_zarr(tmp_path / "cohort.zarr")
    partitioned = pbc.pleass.partition(4)
    for method in (pbc_model.predict, pbc_model.transform, pbc_model.reconstruct):
        with no_computing():
            results = method(pleass.open_cohort(tmp_path / "cohort.zarr")), method(partitioned)
        for result in results:
            assert result.subject.chunks
            xr.testing.assert_allclose(
                result.compute().drop_vars("subject"), method(pbc).drop_vars("subject")
            )
            np.testing.assert_array_equal(result.subject, pbc.subject)


def test_evaluate_equals_the_figures_from_the_predictions(pbc, pbc_model):
    found, scored = pbc_model.evaluate(pbc.pleass.partition(3)), pbc_model.predict(pbc)
    squared = ((scored.prediction - pbc.ast) ** 2).mean().item()
    inside = (scored.response_lower <= pbc.ast) & (pbc.ast <= scored.response_upper)
    expected = 285, squared, squared / pbc.ast.var().item(), inside.mean().item()
    np.testing.assert_allclose(found[["n_subjects", "mse", "remspe", "coverage"]], expected)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"time": 24}, "outside the model's domain"),
        ({"time": 1 / 365}, "sliver"),
        ({"alk_phos": 1_000}, "far from"),
        ({"alk_phos": 0.0167}, "vary far less"),
    ],
)
def test_other_units_warn_when_the_scores_are_computed(pbc, pbc_model, change, words):
    moved = pbc.assign({name: pbc[name] * factor for name, factor in change.items()})
    scored = pbc_model.predict(moved.pleass.partition(2))
    with pytest.warns(pleass.DataWarning) as caught:
        scored.compute()
    assert any(words in str(warning.message) for warning in caught)


def test_bad_requests_are_refused(pbc, pbc_model):
    for call, cause in [
        (lambda: pbc_model.predict(pbc, level=95), "between 0 and 1"),
        (lambda: pbc_model.predict(pbc, interval="exact"), "calibrated"),
        (lambda: pbc_model.predict(np.ones((3, 2))), "Expected a cohort"),
        (lambda: pbc_model.predict(pbc.rename(alk_phos="bili")), "no variable 'alk_phos'"),
        (lambda: pbc_model.predict(pbc.assign(alk_phos=pbc.alk_phos * np.inf)), "infinite"),
        (lambda: pbc_model.reconstruct(pbc, [-500]), "within the model's domain"),
    ]:
        with pytest.raises(pleass.InputError, match=cause):
            call()


@pytest.mark.parametrize(
    "options", [{}, {"n_components": 0}, {"method": "fpca", "smoother": "face"}]
)
def test_a_saved_model_is_the_same_model(options, tmp_path):
    table = visits().assign(**{"arm/é": lambda t: np.where(t.subject % 2, "a", "<b>")})
    cohort = cohort_of(table, covariates="arm/é")
    model = pleass.fit(cohort, covariates="arm/é", **options)
    model.save(tmp_path / "model.zarr")
    loaded = pleass.load_model(tmp_path / "model.zarr")
    xr.testing.assert_identical(loaded.to_dataset(), model.to_dataset())
    xr.testing.assert_identical(loaded.predict(cohort), model.predict(cohort))
    np.testing.assert_array_equal(
        xr.open_zarr(tmp_path / "model.zarr", consolidated=False).beta, model.beta
    )


def test_other_units_of_a_rare_marker_are_noticed_among_dense_ones():
    rng, n, dense = np.random.default_rng(0), 2_000, 500
    level = rng.normal(size=n)

    def cohort(visits_each, factor):
        owner = np.append(np.repeat(np.arange(n), visits_each), np.repeat(range(1, n, 100), 3))
        is_rare = np.arange(len(owner)) >= n * visits_each
        value = level[owner] + rng.normal(0, 0.3, len(owner))
        table = pd.DataFrame({"subject": owner, "time": rng.random(len(owner))}).assign(
            test=np.where(is_rare, "lab", "pulse"),
            value=np.where(is_rare, factor * value, value),
            y=level[owner],
        )
        return pleass.from_dataframe(table, marker="test", response="y")

    model = pleass.fit(cohort(4, 1))
    model.predict(cohort(dense, 1)).compute()
    with pytest.warns(pleass.DataWarning, match="'lab' vary far less"):
        model.predict(cohort(dense, 0.05)).compute()
