"""A curve as the response."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import pleass_dask as pleass
from benchmarks.forecasts import LEADING, modes, two_curves
from pleass_cli.main import app
from pleass_dask import plots

TIMES = [1095, 1825]


@pytest.fixture(scope="module")
def trial():
    return pleass.datasets.pbc_study().drop_vars("status")


@pytest.fixture(scope="module")
def model(trial):
    options = {"value": ["bili", "albumin"], "covariates": ["age", "sex"], "outliers": "keep"}
    return pleass.fit(trial, family="curve", response="bili", landmark=730, scale="log", **options)


def test_a_known_surface_is_found_and_forecasts_are_near_the_oracles():
    model = pleass.fit(two_curves(4_000, 0)[0], family="curve", response="y")
    beta = modes(model.beta.time, 3) @ LEADING @ modes(model.beta.response_time, 2).T
    assert ((model.beta - beta) ** 2).sum() < 0.05 * np.sum(beta**2)
    (test, scores, oracle), times = two_curves(3_000, 1), np.linspace(0.05, 0.95, 10)
    truth, found = scores @ modes(times, 2).T, model.forecast(test, times)
    least = np.mean((oracle @ modes(times, 2).T - truth) ** 2)
    assert ((found.curve - truth) ** 2).mean() < 1.05 * least
    assert 0.93 < ((found.lower < truth) & (truth < found.upper)).mean() < 0.97
    assert 0.93 < model.evaluate(test)["coverage"] < 0.97


def test_no_visit_after_the_landmark_reaches_a_forecast(model, trial):
    changed = trial.assign(bili=trial.bili.where(trial.time <= 730, 3 * trial.bili))
    xr.testing.assert_equal(model.forecast(changed, TIMES), model.forecast(trial, TIMES))


def test_evaluate_agrees_with_the_forecasts_at_the_visits(model, trial):
    owner, time = np.repeat(np.arange(312), trial.rowsize), trial.time.values
    seen = (time > 730) & (time <= float(model.beta.response_time[-1]))
    distinct, place = np.unique(time[seen], return_inverse=True)
    error = model.forecast(trial, distinct).curve.values[owner[seen], place] - trial.bili[seen]
    found = model.evaluate(trial)
    assert (found.n_results, found.n_subjects) == (seen.sum(), len(set(owner[seen])))
    assert found.mse == pytest.approx(float((error**2).mean()))
    assert model.evaluate(trial, by="sex").n_results.sum() == seen.sum()


def test_a_saved_model_forecasts_a_stored_cohort_lazily(model, trial, tmp_path):
    model.save(tmp_path / "model")
    trial.pleass.to_zarr(tmp_path / "cohort")
    found = pleass.load_model(tmp_path / "model").forecast(
        pleass.open_cohort(tmp_path / "cohort"), TIMES
    )
    assert found.curve.chunks
    np.testing.assert_allclose(found.curve, model.forecast(trial, TIMES).curve)


def test_what_does_not_apply_is_refused(model, trial):
    calls = model.predict, model.explain, lambda _: model.marker_table(), lambda _: model.effect()
    for call in calls:
        with pytest.raises(pleass.InputError, match="response is a curve"):
            call(trial)
    with pytest.raises(pleass.InputError, match="times that the model forecasts"):
        model.forecast(trial, 100)
    with pytest.raises(pleass.InputError, match="curve"):
        pleass.fit(trial, family="curve", response="bili", effects="boosted")


def test_the_summary_the_pictures_and_the_report_name_the_response(model, trial, tmp_path):
    assert "Forecasts the curve of bili" in repr(model)
    assert plots.forecast(model, trial, subject=3).get_ylabel().startswith("bili")
    assert model.plot().axes[1].get_title() == "Beta of bili"
    model.report(tmp_path / "report.html", trial)
    assert "the curve of bili" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("long", [False, True])
def test_the_command_line_fits_forecasts_and_evaluates(tmp_path, long):
    rng, rows = np.random.default_rng(0), np.repeat(np.arange(200), 6)
    level = rng.normal(size=200)[rows]
    table = pd.DataFrame({"subject": rows, "time": rng.random(1_200)})
    table = table.assign(x=level + rng.normal(0, 0.1, 1_200), y=level + rng.normal(0, 0.1, 1_200))
    data, saved, out = (str(tmp_path / name) for name in ("labs.csv", "model.zarr", "out.csv"))
    (table.melt(["subject", "time"], var_name="test") if long else table).to_csv(data, index=False)
    layout = ["--marker", "test"] if long else ["--value", "x"]
    commands = (
        ["fit", data, *layout, "--family", "curve", "--response", "y", "-o", saved],
        ["predict", saved, data, "--horizon", "0.3", "--horizon", "0.6", "-o", out],
        ["evaluate", saved, data],
    )
    results = [CliRunner().invoke(app, command) for command in commands]
    assert [own.exit_code for own in results] == [0] * 3, [own.output for own in results]
    np.testing.assert_allclose(pd.read_csv(out)["forecast_0.6"], level[::6], atol=0.25)
    assert "1,200" in results[-1].output
