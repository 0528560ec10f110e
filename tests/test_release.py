"""What each release offered and pickled still works. The records are never rewritten."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import pleass_dask as pleass
from tests import interface
from tests.helpers import FIXTURES

FIRST, SECOND = RELEASES = sorted(FIXTURES.glob("release-*"))


def recorded(file):
    """Each entry of each release's record."""
    return [
        pytest.param(name, then, id=f"{release.name}-{name}")
        for release in RELEASES
        for name, then in json.loads((release / file).read_text()).items()
    ]


@pytest.mark.parametrize(("name", "then"), recorded("names.json"))
def test_each_name_takes_the_arguments_that_it_took(name, then):
    then, now = then or [], interface.describe(name) or []
    positional = [p for p in then if p[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional
    assert [p for p in then if p not in now] == []
    assert all(default is not None for *_, default in (p for p in now if p not in then))


@pytest.mark.parametrize(("command", "then"), recorded("commands.json"))
def test_each_command_takes_the_flags_that_it_took(command, then):
    now = interface.commands()[command]
    for flag, (count, repeats, required, default) in then.items():
        assert (now[flag][0], now[flag][2:]) == (count, [required, default]), flag
        assert now[flag][1] >= repeats, flag
    assert not any(required for flag, (_, _, required, _) in now.items() if flag not in then)


def test_the_command_line_runs_as_a_module():
    done = subprocess.run([sys.executable, "-m", "pleass_cli", "--help"], capture_output=True)
    assert all(command.encode() in done.stdout for command in interface.commands())


def test_pickled_models_and_estimators_predict_as_they_did():
    cohort = pleass.open_cohort(FIXTURES / "cohort-v1.zarr").compute()
    expected = pd.read_csv(FIRST / "predictions.csv")
    model, regressor, classifier = (
        pickle.loads((FIRST / f"{name}.pickle").read_bytes()) for name in expected
    )
    found = model.predict(cohort).prediction, regressor.predict(cohort)
    np.testing.assert_allclose([*found, classifier.predict_proba(cohort)[:, 1]], expected.T)
    assert "futime" in repr(model)
    assert clone(classifier).get_params()["smoother"] == pleass.Likelihood(5)


def unpickled(name):
    return pickle.loads((SECOND / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", ["cox", "binomial", "poisson", "gaussian", "paper", "cox.zarr"])
def test_models_of_every_family_answer_as_they_did(name):
    model = pleass.load_model(SECOND / name) if name.endswith(".zarr") else unpickled(name)
    expected = np.load(SECOND / "answers.npz")
    for key, found in interface.answers(model, pleass.datasets.pbc_study()).items():
        then = expected[f"{name.removesuffix('.zarr')}/{key}"]
        if key == "risk":  # Rounding gave a wrong risk of 1 where a competing hazard was huge.
            right = then[0] < 1 - 1e-12
            found, then = found[:, right], then[:, right]
        np.testing.assert_allclose(found, then, rtol=1e-8, atol=1e-12, err_msg=key)
    assert "bili" in repr(model)


def test_a_pickled_survival_estimator_predicts_as_it_did():
    found = unpickled("survival").predict(pleass.datasets.pbc_study().pleass.subset(slice(12)))
    np.testing.assert_allclose(found, np.load(SECOND / "answers.npz")["survival/predict"], 1e-8)
