"""The commands that validate a model and keep it in service."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import pleass_dask as pleass
from pleass_cli.main import app
from pleass_cli.sample_files import sample_tables

COLUMNS = "--subject id --time day --value alk_phos --response ast"
EXPORT = "--subject id --time date --marker test --response left --status fate --covariates age,sex"


def run(command, code=0):
    result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def report(command, code=0):
    return json.loads(run(f"{command} --json", code).stdout)


@pytest.fixture(autouse=True)
def visits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pleass.datasets.pbc().assign(site=lambda t: t.id % 3, guess=lambda t: t.ast + t.id % 50)
    table.to_csv("visits.csv", index=False)
    return table


@pytest.fixture(scope="module")
def liver(tmp_path_factory):
    """A folder with the sample files, and a model of windows."""
    folder = tmp_path_factory.mktemp("liver")
    run(f"sample {folder}")
    run(
        f"fit {folder}/labs.csv --subjects {folder}/people.csv {EXPORT} --family cox --event died "
        "--use bili --scale log --lookback 3years --every 2years --horizon 2years "
        f"-o {folder}/m.zarr"
    )
    return f"{folder}/m.zarr {folder}/labs.csv --subjects {folder}/people.csv"


def test_a_validation_by_site_has_the_figures_of_the_library(visits):
    command = f"fit visits.csv {COLUMNS} --validate site --against guess -o m.zarr --report r.html"
    found = report(command)["validation"]
    roles = {"subject": "id", "time": "day", "value": "alk_phos", "response": "ast"}
    cohort = pleass.from_dataframe(visits, **roles, covariates=["site", "guess"])
    expected = pleass.validate(cohort, "site", covariates=[]).evaluate(against="guess")
    assert (found["rmse"], found["rmse_gain"]) == pytest.approx(
        tuple(expected[["rmse", "rmse_gain"]])
    )
    assert len(found["by"]["site"]) == 3
    assert not pleass.load_model("m.zarr").design.covariates
    assert "Every step of the fit was repeated" in Path("r.html").read_text("utf-8")
    assert report("evaluate m.zarr visits.csv --against m.zarr")["rmse_gain"] == 0
    assert "guess" in run("evaluate m.zarr visits.csv --against guess").stdout


def test_a_validation_compares_with_the_covariates_alone():
    command = f"fit visits.csv {COLUMNS} --covariate site -o m.zarr"
    assert "needs --validate" in run(f"{command} --against guess", 1).stderr
    assert "'ward'" in run(f"{command} --validate ward", 1).stderr
    assert not Path("m.zarr").exists()
    assert report(f"{command} --validate 2")["validation"]["against"] == "the covariates alone"


def test_drift_has_an_exit_code_of_its_own(visits):
    run(f"fit visits.csv {COLUMNS} -o m.zarr")
    assert "Nothing is flagged" in run("drift m.zarr visits.csv").stdout
    visits.assign(alk_phos=visits.alk_phos / 3).drop(columns="ast").to_csv("thirds.csv")
    assert "alk_phos" in report("drift m.zarr thirds.csv", 3)["flagged"]
    run("drift m.zarr absent.csv", 1)


def test_recalibration_removes_a_shift(visits):
    run(f"fit visits.csv {COLUMNS} -o m.zarr")
    visits.assign(ast=visits.ast + 50).to_csv("site.csv")
    assert report("recalibrate m.zarr site.csv --no-slope -o site.zarr")["slope"] == 1
    assert abs(report("evaluate m.zarr site.csv")["bias"]) > 45
    assert abs(report("evaluate site.zarr site.csv")["bias"]) < 0.1


def test_appending_gives_the_store_of_all_the_tables():
    labs, people = sample_tables().values()
    run("sample")
    assert "--overwrite" in run("sample", 1).stderr
    early = labs[labs.date < "1980"]
    early.to_csv("early.csv")
    people[people.id.isin(early.id)].assign(fate="alive").to_csv("then.csv")
    labs[labs.date >= "1979"].to_csv("late.csv")
    run(f"ingest early.csv --subjects then.csv {EXPORT} -o grown.zarr")
    run(f"ingest labs.csv --subjects people.csv {EXPORT} -o whole.zarr")
    found = report("append grown.zarr late.csv --subjects people.csv")
    assert found["new_visits"] == len(labs) - len(early)
    assert found["new_subjects"] == len(people) - early.id.nunique()
    # With no table of subjects, or a part of one, what the store knows of them stands.
    assert report("append grown.zarr late.csv")["new_visits"] == 0
    people[["id", "age", "left"]].to_csv("ages.csv")
    assert "'fate'" in report("append grown.zarr late.csv --subjects ages.csv")["warnings"][0]
    grown, whole = (pleass.open_cohort(f"{n}.zarr").pleass.to_long() for n in ("grown", "whole"))
    pd.testing.assert_frame_equal(grown, whole)


def test_appending_needs_the_new_end_of_follow_up():
    _, people = sample_tables().values()
    run("sample")
    people.assign(left=people.left.where(people.fate == "died")).to_csv("dead.csv")
    roles = EXPORT.replace("--status fate", "--last-seen 1999-01-01")
    run(f"ingest labs.csv --subjects dead.csv {roles} -o c.zarr")
    assert "--last-seen" in run("append c.zarr labs.csv --subjects dead.csv", 1).stderr
    run("append c.zarr labs.csv --subjects dead.csv --last-seen 2000-01-01")
    assert pleass.open_cohort("c.zarr").pleass.to_long().left.max() == pd.Timestamp("2000-01-01")


def test_only_those_at_risk_are_scored(liver):
    people = sample_tables()["people.csv"]
    run(f"predict {liver} --at 1984-01-01 --only-at-risk -o s.csv")
    assert pd.read_csv("s.csv").subject.tolist() == people.id[people.left > "1984-01-01"].tolist()
    found = report(f"predict {liver} --at now --only-at-risk -o none.csv")
    assert (found["n_subjects"], len(pd.read_csv("none.csv"))) == (0, 0)
    assert "Nobody is at risk" in found["warnings"][0]
    people[["id", "age", "sex"]].to_csv("ages.csv")
    command = f"predict {liver.rpartition(' ')[0]} ages.csv --at now -o now.csv"
    assert "follow-up" in run(f"{command} --only-at-risk", 1).stderr
    run(command)
    assert pd.to_datetime(pd.read_csv("now.csv").moment).min().year >= 2025


def test_a_file_of_moments_is_read_by_the_flags(liver):
    ids = np.tile(np.arange(200, 0, -1), 2)
    dates = pd.Series(pd.to_datetime(np.repeat(["1982-01-02", "1983-03-04"], 200)))
    pd.DataFrame({"id": ids, "moment": dates}).to_csv("iso.csv")
    pd.DataFrame({"id": ids, "moment": dates.dt.strftime("%d/%m/%Y")}).to_csv("dmy.csv")
    found = report(f"predict {liver} --at dmy.csv --date-order dmy -o dmy_scores.csv")
    assert (found["n_subjects"], found["n_windows"]) == (200, 400)
    run(f"predict {liver} --at iso.csv -o iso_scores.csv")
    pd.testing.assert_frame_equal(pd.read_csv("dmy_scores.csv"), pd.read_csv("iso_scores.csv"))
    model, tables = liver.split(maxsplit=1)
    run(f"ingest {tables} {EXPORT} -o c.zarr")
    stored = report(f"evaluate {model} c.zarr --at dmy.csv --date-order dmy")
    assert stored["auc"] == pytest.approx(report(f"evaluate {liver} --at iso.csv")["auc"])


def test_python_reads_a_file_of_moments_by_the_options_of_read(liver):
    path, labs, _, people = liver.split()
    model = pleass.load_model(path)
    pd.DataFrame({"id": [1, 2], "moment": ["02/01/1982", "04/03/1983"]}).to_csv("unclear.csv")
    for order, dates in {
        "dmy": ["1982-01-02", "1983-03-04"],
        "mdy": ["1982-02-01", "1983-04-03"],
    }.items():
        cohort = model.read(labs, people, at="unclear.csv", date_order=order)
        expected = model.predict(cohort, at=pd.DataFrame({"id": [1, 2], "moment": dates}))
        assert model.predict(cohort, at="unclear.csv").compute().equals(expected.compute())


def test_help_leads_with_the_common_options():
    text = run("fit --help").stdout
    flags = "--time", "--family", "--lookback", "--report-ids", "--smoother", "--workers"
    places = [text.index(flag) for flag in flags]
    assert places == sorted(places)
