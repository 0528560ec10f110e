"""What release 0.1.0 offered and pickled still works. The records are never rewritten."""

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

RELEASE = FIXTURES / "release-0.1.0"
NAMES = json.loads((RELEASE / "names.json").read_text())
COMMANDS = json.loads((RELEASE / "commands.json").read_text())


@pytest.mark.parametrize("name", NAMES)
def test_each_name_takes_the_arguments_that_it_took(name):
    then, now = NAMES[name] or [], interface.describe(name) or []
    positional = [p for p in then if p[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional
    assert [p for p in then if p not in now] == []
    assert all(default is not None for *_, default in (p for p in now if p not in then))


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_takes_the_flags_that_it_took(command):
    then, now = COMMANDS[command], interface.commands()[command]
    for flag, (count, repeats, required, default) in then.items():
        assert (now[flag][0], now[flag][2:]) == (count, [required, default]), flag
        assert now[flag][1] >= repeats, flag
    assert not any(required for flag, (_, _, required, _) in now.items() if flag not in then)


def test_the_command_line_runs_as_a_module():
    done = subprocess.run([sys.executable, "-m", "pleass_cli", "--help"], capture_output=True)
    assert all(command.encode() in done.stdout for command in COMMANDS)


def test_pickled_models_and_estimators_predict_as_they_did():
    cohort = pleass.open_cohort(FIXTURES / "cohort-v1.zarr").compute()
    expected = pd.read_csv(RELEASE / "predictions.csv")
    model, regressor, classifier = (
        pickle.loads((RELEASE / f"{name}.pickle").read_bytes()) for name in expected
    )
    found = model.predict(cohort).prediction, regressor.predict(cohort)
    np.testing.assert_allclose([*found, classifier.predict_proba(cohort)[:, 1]], expected.T)
    assert "futime" in repr(model)
    assert clone(classifier).get_params()["smoother"] == pleass.Likelihood(5)
