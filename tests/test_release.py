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

FIRST, SECOND, THIRD = RELEASES = sorted(FIXTURES.glob("release-*"))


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
    required = {parameter for parameter, _, default in then if default is None}
    now = [
        [p, kind, None if p in required else default] for p, kind, default in now
    ]  # May gain one.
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


def third(name):
    """What the third release pickled under a name, and the answers that it gave."""
    answers = np.load(THIRD / "answers.npz")
    expected = {key.split("/")[1]: answers[key] for key in answers if key.startswith(f"{name}/")}
    file = THIRD / f"{name}.pickle"
    return pickle.loads(file.read_bytes()) if file.exists() else None, expected


@pytest.mark.filterwarnings("ignore:Some values of")
@pytest.mark.parametrize("name", ["windows", "curve"])
def test_pickled_models_of_windows_and_of_a_curve_answer_as_they_did(name):
    model, expected = third(name)
    found = interface.later_answers(model, pleass.datasets.pbc_study())
    assert found.keys() == expected.keys()
    for key, then in expected.items():
        np.testing.assert_allclose(found[key], then, rtol=1e-8, atol=1e-12, err_msg=key)


def test_a_pickled_regressor_keeps_its_smoother():
    regressor, expected = third("regressor")
    found = regressor.predict(pleass.datasets.pbc_cohort())[:12]
    np.testing.assert_allclose(found, expected["predict"], 1e-8)
    assert clone(regressor).smoother == pleass.Face()


def test_windows_are_cut_as_they_were():
    found = interface.windows_of(pleass.datasets.pbc_study())
    for key, then in third("cut")[1].items():
        np.testing.assert_array_equal(found[key], then, err_msg=key)


@pytest.mark.filterwarnings("ignore:Set aside", "ignore:Some values of")
@pytest.mark.parametrize(("preset", "effects"), [("readable", "additive"), ("best", "boosted")])
def test_the_presets_set_what_they_did(preset, effects, tmp_path):
    study = pleass.datasets.pbc_study()
    arguments = {"event": 2, "landmark": 1096, "value": ["bili", "albumin"]}
    model = pleass.fit(study, family="cox", preset=preset, **arguments)
    then = {"visit_counts": True, "traits": True, "effects": effects, "incomplete": "keep"}
    assert json.loads(model.to_dataset().attrs["options"]).items() >= then.items()
    assert model.design.markers[0].scale.kind
    model.report(tmp_path / "report.html", study, horizon=2000)
    assert "bili" in (tmp_path / "report.html").read_text()


def test_the_released_recipes_for_a_term_a_family_and_a_smoother_run(tmp_path):
    """They hold their own assertions."""
    done = subprocess.run(
        [sys.executable, THIRD / "recipes.txt"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()


def test_the_command_line_says_its_version():
    command = [sys.executable, "-m", "pleass_cli", "--version"]
    assert subprocess.check_output(command, text=True) == f"pleass {pleass.__version__}\n"
