"""Trees beside the additive head."""

import subprocess
import sys

import dask
import numpy as np
import pytest
import xarray as xr
from scipy.special import expit, logit

import pleass_dask as pleass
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
        [chance[t].mean() for t in thirds], [seen[t].mean() for t in thirds], 0.25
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
