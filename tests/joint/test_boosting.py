"""Trees beside the additive head."""

import subprocess
import sys

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.sparse import csr_array
from scipy.special import expit, logit

import pleass_dask as pleass
from benchmarks.designs import results
from pleass_dask.families import FAMILIES
from pleass_dask.joint.tree_features import Features
from pleass_dask.joint.trees import grow
from tests.helpers import no_computing
from tests.joint.test_membership import outcome
from tests.ordinary import Draw


def interacting(family, n, seed):
    """Marker a raises the outcome in one arm and lowers it in the other."""
    draw = Draw(n, seed)
    arm = draw.rng.choice([-1.0, 1.0], n)
    y, status, options = outcome(draw, family, arm * draw.level)
    y = 100 + 10 * y if family == "gaussian" else y
    return draw.cohort(y, arm=arm, **status), options | {"covariates": "arm", "outliers": "keep"}


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox"])
def test_trees_find_an_interaction_and_stay_calibrated(family, capfd, tmp_path):
    (training, options), (test, _) = interacting(family, 3_000, 0), interacting(family, 4_000, 1)
    pleass.fit(training, effects="boosted", **options).save(tmp_path / "model")
    assert capfd.readouterr().out == ""
    model = pleass.load_model(tmp_path / "model")
    found, predicted = model.evaluate(test), model.predict(test).prediction.values
    if family == "cox":
        assert found["concordance"] > 0.68
        chance, seen = model.risk(test, 1.5).risk.values[:, 0], test.y.values <= 1.5
    else:
        assert found["remspe"] < 0.92  # An additive model can do no better than 1.
        assert found["coverage"] > 0.93
        chance, seen = predicted, test.y.values
    thirds = np.array_split(np.argsort(chance), 3)
    np.testing.assert_allclose(
        [chance[t].mean() for t in thirds], [seen[t].mean() for t in thirds], 0.3
    )
    few, link = (
        test.pleass.subset(slice(50)),
        {"binomial": logit, "poisson": np.log}.get(family, np.array),
    )
    np.testing.assert_allclose(model.explain(few).sum("term"), link(predicted[:50]), atol=1e-8)
    assert model.importance.sel(marker="a") > 0 > model.importance.sel(marker="b") - 1e-3


def test_a_large_cohort_gives_the_same_trees_on_any_partitions_and_scores_lazily():
    cohort, options = interacting("binomial", 6_000, 0)
    with dask.config.set({"pleass.sample-size": 1_000, "pleass.tree-memory": "1MB"}):
        one, many = (
            pleass.fit(cohort.pleass.partition(count), effects="boosted", **options)
            for count in (1, 3)
        )
    lazy = cohort.pleass.partition(2)
    with no_computing():
        found = many.predict(lazy)
    xr.testing.assert_allclose(
        found.prediction.variable.compute(), one.predict(cohort).prediction.variable, atol=1e-4
    )
    assert found.prediction.values.mean() == pytest.approx(cohort.y.values.mean(), abs=0.02)


def test_trees_get_no_weight_from_copies_of_noise_or_in_a_tiny_cohort():
    draw = Draw(80)
    once = draw.cohort(draw.events(expit(0 * draw.level)), group=np.arange(80))
    for cohort in (once, once.pleass.subset(np.tile(np.arange(80), 15))):
        model = pleass.fit(cohort, family="binomial", effects="boosted")
        assert model.to_dataset().attrs["tree_weight"] < 0.3


def test_lightgbm_is_imported_only_for_trees():
    code = "import sys, pleass_dask as p; p.fit(p.simulate(60)); print('lightgbm' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


@pytest.mark.filterwarnings("ignore::pleass_dask.errors.DataWarning")
@pytest.mark.parametrize("n_lacking", [0, 3])
def test_a_marker_or_covariate_that_training_always_had_is_not_read_as_zero(n_lacking):
    def drawn(seed, lacking=0, blank=()):
        draw = Draw(2_000, seed, shift=30.0).without_a(np.arange(2_000) < lacking)
        dose, is_third = draw.rng.normal(size=draw.n), draw.rng.random(draw.n) < 0.3
        y = (draw.level - 30) * (1 + 1.5 * dose) + 3 * is_third + 0.3 * draw.rng.normal(size=draw.n)
        columns = {"dose": dose, "arm": np.where(is_third, "z", "x")}
        blanks = {"dose": np.nan * dose, "arm": [""] * draw.n}
        return draw.cohort(y, **columns | {name: blanks[name] for name in blank})

    model = pleass.fit(drawn(0, n_lacking), covariates=["dose", "arm"], preset="best")
    assert model.summary()["trees"]["weight"] > 0.5
    for test in (drawn(1, 1_999), drawn(1, blank=["dose"]), drawn(1, blank=["arm"])):
        found, few = model.evaluate(test), test.pleass.subset(slice(-20, None))
        assert abs(found["bias"]) < 0.25
        assert found["coverage"] > 0.9
        alone = model.predict(few).prediction
        np.testing.assert_allclose(alone, model.predict(test).prediction[-20:])
        np.testing.assert_allclose(model.explain(few).sum("term"), alone)


def test_the_stored_boosters_are_those_that_were_validated():
    """Most features are constant, so many rounds find no split."""
    rng, fold = np.random.default_rng(0), np.arange(600) % 4
    table = np.pad(rng.normal(size=(600, 1)), [(0, 0), (0, 60)]).astype(np.float32)
    features, y = Features(table, csr_array((600, 0))), table[:, :1] + rng.normal(size=(600, 1))
    forest, held_out = grow(FAMILIES["gaussian"](), features, y, np.ones(600), fold)
    np.testing.assert_allclose(forest.predict(features)[fold, np.arange(600)], held_out)


def test_importance_under_trees_is_what_a_refit_loses():
    def drawn(seed):
        rng, n = np.random.default_rng(seed), 4_000
        x, z, u = scores = rng.normal(size=(3, n, 2)) * [1, 0]
        tables = [results(rng, name, each, 1) for name, each in zip("xzu", scores, strict=True)]
        tables.append(
            tables[0].assign(
                test="copy", value=tables[0].value + rng.normal(0, 0.05, len(tables[0]))
            )
        )
        y = (x + 0.5 * z + u * z)[:, 0] + rng.normal(size=n)
        people = pd.DataFrame({"subject": range(n), "y": y})
        return pleass.from_dataframe(
            pd.concat(tables), subjects=people, marker="test", response="y"
        )

    training, test, options = drawn(0), drawn(1), {"preset": "best", "outliers": "keep"}
    model = pleass.fit(training, **options)
    for name in ("x", "u"):
        refit = pleass.fit(training, value=[m for m in model.design.names if m != name], **options)
        added = refit.evaluate(test)["mse"] - model.evaluate(test)["mse"]
        assert model.importance.sel(marker=name) == pytest.approx(added, abs=0.1), name
