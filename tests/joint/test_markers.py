import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.linalg import block_diag
from scipy.special import expit

import pleass_dask as pleass
from benchmarks import markers
from benchmarks.harness import split
from pleass_dask.core.process import interpolate
from tests.helpers import SMOOTHERS, assert_same_fit, no_computing, relative_error, visits

LONG = pd.concat(
    [visits(300).assign(test="a"), visits(300, 1).assign(test="b", response=np.nan)],
    ignore_index=True,
)
LONG["age"] = 50 + 10 * np.sin(LONG.subject)


def long(table, **options):
    return pleass.from_dataframe(
        table, marker="test", **{"response": "response", "covariates": "age"} | options
    )


@pytest.fixture(scope="module")
def model():
    return pleass.fit(long(LONG), covariates="age", visit_counts=True)


@pytest.mark.filterwarnings("ignore:Some values of .* are far outside")  # A few, of 20,000.
def test_each_beta_is_its_markers_own_effect():
    (found,) = markers.simulated(0)
    assert found["error / oracle's"] < 1.05
    assert found["ReISEE"] < 0.08
    assert 0.94 < found["response coverage"] < 0.96
    assert found["band coverage"] > 0.9


def test_curves_and_predictions_equal_the_direct_joint_blup(model):
    cohort = long(LONG[(LONG.subject == 3) | ((LONG.subject == 4) & (LONG.test == "b"))])
    grid = model.mean.time.values
    surface = np.block([[model.covariance_between(a, b).values for b in "ab"] for a in "ab"])
    stored, curves, parts = model.to_dataset(), model.reconstruct(cohort), model.explain(cohort)
    for row in range(2):
        own = cohort.pleass.subset([row])
        mean = model.mean + stored.covariate_curves[:, 0] * (own.age[0] - stored.covariate_means[0])
        masks, nodes = [own.test.values == k for k in range(2)], np.arange(len(grid))
        at = block_diag(
            *(interpolate(np.eye(len(grid)), np.interp(own.time[m], grid, nodes)) for m in masks)
        )
        noise = np.diag(np.repeat(model.noise_variance.values, np.sum(masks, axis=1)))
        gain = surface @ at.T @ np.linalg.inv(at @ surface @ at.T + noise)
        seen = np.concatenate([own.value[mask] for mask in masks])
        expected = mean.values.ravel() + gain @ (seen - at @ mean.values.ravel())
        np.testing.assert_allclose(curves.curve[:, row].values.ravel(), expected)
        np.testing.assert_allclose(
            curves.stderr[:, row].values.ravel() ** 2, np.diag(surface - gain @ at @ surface)
        )
    integrals = ((curves.curve - model.mean) * model.beta).integrate("time")
    np.testing.assert_allclose(parts.sel(term=["a", "b"]), integrals.T, atol=1e-9)
    np.testing.assert_allclose(parts.sum("term"), model.predict(cohort).prediction)
    assert parts.term.values.tolist() == ["(baseline)", "a", "b", "a: visits", "b: visits", "age"]


def test_importance_and_evidence_name_the_marker_that_matters(model):
    assert model.importance.sel(marker="a") > 2 > 0.02 > abs(model.importance.sel(marker="b"))
    evidence = model.summary()["markers"]
    assert evidence["a"]["p_value"] < 1e-9 < 0.01 < evidence["b"]["p_value"]


def test_a_column_per_marker_gives_the_same_model(model):
    table = LONG.assign(**{name: LONG.value.where(LONG.test == name) for name in "ab"})
    wide = pleass.from_dataframe(table, value=["a", "b"], response="response", covariates="age")
    assert_same_fit(pleass.fit(wide, covariates="age", visit_counts=True), model)
    with pytest.warns(pleass.DataWarning, match="no result of 'a'"):
        only_b = [model.predict(own) for own in (long(LONG[LONG.test == "b"]), wide.drop_vars("a"))]
    np.testing.assert_allclose(*(own.prediction for own in only_b))
    with pytest.raises(pleass.InputError, match="no marker 'a', 'b'"):
        model.predict(long(LONG.assign(test="c")))


def test_one_marker_named_alone_takes_the_papers_path():
    alone = pleass.fit(long(LONG), value="a", smoother="face")
    assert_same_fit(
        alone, pleass.fit(pleass.from_dataframe(visits(300), response="response"), smoother="face")
    )
    np.testing.assert_allclose(
        alone.explain(long(LONG)).sum("term"), alone.predict(long(LONG)).prediction
    )
    assert pleass.fit(long(LONG), value=["a"]).beta.dims == ("marker", "time")


def test_a_saved_model_scores_lazily_and_the_same(model, tmp_path):
    model.save(tmp_path / "model")
    long(LONG).pleass.to_zarr(tmp_path / "cohort")
    loaded = pleass.load_model(tmp_path / "model")
    xr.testing.assert_identical(loaded.to_dataset(), model.to_dataset())
    for name in ("predict", "transform", "explain", "reconstruct"):
        with dask.config.set({"pleass.partition-size": 900}), no_computing():
            found = getattr(loaded, name)(pleass.open_cohort(tmp_path / "cohort"))
        expected = getattr(model, name)(long(LONG))
        xr.testing.assert_allclose(
            found.compute().drop_vars("subject"), expected.drop_vars("subject")
        )


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_passes_over_any_partitions_agree_with_a_fit_in_one_piece(smoother):
    cohort = pleass.simulate(2_000, markers=2).compute()
    options = {"family": "binomial", "smoother": smoother, "grid_size": 41}
    cohort["response"] = cohort.response > 0
    with dask.config.set({"pleass.sample-size": 600}):
        one, many = (pleass.fit(cohort.pleass.partition(count), **options) for count in (1, 3))
    assert_same_fit(one, many, 1e-6)
    risks = (model.predict(cohort).prediction for model in (one, pleass.fit(cohort, **options)))
    assert relative_error(*risks) < 0.1


def test_awkward_markers_do_not_stop_a_fit():
    own = LONG[LONG.test == "a"]
    odd = {
        "constant": own.assign(value=1.0),
        "rare": own[own.subject < 3],
        "once": own.drop_duplicates("subject").assign(time=0.0),
        "yes/no": own.assign(value=1.0 * (own.value > 12)),
        "copy": own,
    }
    cohort = long(pd.concat([LONG, *(rows.assign(test=name) for name, rows in odd.items())]))
    with pytest.warns(pleass.DataWarning, match="'constant' is constant; 'rare' is too rare"):
        model = pleass.fit(cohort, scale="auto")
    assert model.beta.marker.values.tolist() == ["a", "b", "copy", "once", "yes/no"]
    assert model.evaluate(cohort)["remspe"] < 0.2
    assert relative_error(model.beta.sel(marker="copy"), model.beta.sel(marker="a")) < 0.05


def test_noise_that_results_share_is_no_covariance_of_their_curves():
    rng, table = np.random.default_rng(0), visits(3_000, noise=0)
    shared, level = 1.5 * rng.normal(size=len(table)), 2 * rng.normal(size=3_000)[table.subject]
    table = table.assign(
        a=table.curve + shared, b=level + shared + 0.5 * rng.normal(size=len(table))
    )
    model = pleass.fit(pleass.from_dataframe(table, value=["a", "b"]), "fpca")
    # Taken for the curves' own, the noise would add about 2.25 / 4.5 visits.
    assert abs(model.covariance_between("a", "b").mean()) < 0.15


def test_additive_effects_find_a_marker_that_is_bad_both_high_and_low():
    table = visits(3_000, sizes=(6, 9))
    level = table.groupby("subject").curve.transform("mean") - 10.5
    training, test = split(
        pleass.from_dataframe(table.assign(y=level**2 / 4 + table.subject % 2), response="y"), 2_000
    )
    bent = pleass.fit(training, effects="additive")
    assert (
        bent.evaluate(test)["remspe"] < 0.4 < 0.95 < pleass.fit(training).evaluate(test)["remspe"]
    )
    low, middle, high = bent.effect(value=[6.5, 10.5, 14.5]).integrate("time")
    assert low - middle > 2 < high - middle


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_effects_are_those_of_the_true_curves_on_the_links_scale(family):
    cohort, rng = pleass.simulate(16_000, markers=3).compute(), np.random.default_rng(0)
    slope = 0.1 if family == "binomial" else 0.04
    eta = slope * cohort.eta.values
    drawn = rng.random(len(eta)) < expit(eta) if family == "binomial" else rng.poisson(np.exp(eta))
    training, test = split(cohort.assign(response=("subject", drawn)), 10_000)
    model = pleass.fit(training, family=family)
    assert (
        relative_error(model.beta, slope * pleass.true_beta(model.beta.time, markers=3)) ** 2 < 0.05
    )
    found, predicted = model.evaluate(test), model.predict(test).prediction
    assert abs(found["bias"]) < 0.03
    assert found["coverage"] > 0.95
    mean = expit if family == "binomial" else np.exp
    np.testing.assert_allclose(mean(model.explain(test).sum("term")), predicted, atol=0.03)


def test_risks_that_level_off_stay_calibrated():
    cohort, rng = pleass.simulate(8_000, snr=10).compute(), np.random.default_rng(0)
    event = rng.random(8_000) < 0.6 * expit(0.3 * cohort.eta.values)
    model = pleass.fit(
        cohort.assign(response=("subject", event)), family="binomial", value=["value"]
    )
    risk = model.predict(cohort).prediction.values
    assert np.abs((risk - event)[np.argsort(risk)].reshape(10, -1).mean(axis=1)).max() < 0.06


def test_too_many_markers_and_negative_counts_are_refused():
    with pytest.raises(pleass.InputError, match="limit of 250"):
        pleass.fit(long(LONG.assign(test=LONG.subject)), value=list(map(str, range(251))))
    with pytest.raises(pleass.InputError, match="needs counts"):
        pleass.fit(long(LONG), family="poisson")


def test_a_pass_that_fails_ends_every_markers_fit():
    cohort, reads = pleass.simulate(600, markers=3).compute().pleass.partition(1), []

    def failing(block):
        reads.append(len(block))
        if reads[1:]:
            raise OSError("The disk is gone.")
        return block

    cohort["value"] = "obs", cohort.value.data.map_blocks(failing, meta=np.empty(0))
    with dask.config.set({"pleass.sample-size": 200}), pytest.raises(OSError, match="disk"):
        pleass.fit(cohort)
