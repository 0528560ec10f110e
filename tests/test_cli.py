import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import pleass_dask as pleass
from benchmarks.harness import local_client
from pleass_cli.main import app

COLUMNS = "--subject id --time day --value alk_phos --response ast"


def run(command, code=0):
    result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def report(command):
    return json.loads(run(f"{command} --json").stdout)


@pytest.fixture(autouse=True)
def visits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pleass.datasets.pbc().to_csv("visits.csv", index=False)
    return pleass.datasets.pbc()


def test_from_a_file_to_scores(visits, pbc, pbc_model, tmp_path):
    assert report(f"ingest visits.csv {COLUMNS} -o cohort.zarr")["n_subjects"] == 285
    assert report("fit cohort.zarr -o stored.zarr")["cv_mse"] == pytest.approx(
        pbc_model.cv_error[1]
    )
    run(f"fit visits.csv {COLUMNS} -o model.zarr --plot model.png")
    assert (tmp_path / "model.png").read_bytes().startswith(b"\x89PNG")
    visits.drop(columns="ast").to_csv("new.csv")
    visits.rename(columns={"alk_phos": "alp", "id": "who"}).to_csv("renamed.csv")
    for source in ("new.csv", "cohort.zarr", "renamed.csv --value alp --subject who"):
        run(f"predict model.zarr {source} -o scores.csv --overwrite")
        scores = pd.read_csv("scores.csv")
        np.testing.assert_array_equal(scores.subject, pbc.subject)
        np.testing.assert_allclose(scores.prediction, pbc_model.predict(pbc).prediction)
    run("predict model.zarr new.csv -o scores.zarr")
    for store in ("model.zarr", "cohort.zarr", "scores.zarr"):
        assert report(f"info {store}")["n_subjects"] == 285


def test_covariates_and_an_event():
    table = pleass.datasets.pbcseq().assign(fate=lambda t: np.where(t.status == 2, "died", "lived"))
    table.to_csv("trial.csv")
    fitted = report(
        "fit trial.csv --subject id --time day --value bili --response fate --family binomial "
        "--event died --covariate age --covariates sex,trt --categorical trt "
        "--domain 0 1000 -o m.zarr"
    )
    assert list(fitted["covariate_effects"]) == ["age", "sex=m", "trt=1"]
    assert fitted["covariate_effects"]["age"] > 0
    assert "outside the domain" in fitted["warnings"][0]
    run("predict m.zarr trial.csv -o scores.parquet")
    assert pd.read_parquet("scores.parquet").prediction.mean() == pytest.approx(140 / 312, abs=0.03)


def test_results_in_rows_become_risks(tmp_path):
    trial = pleass.datasets.pbcseq().assign(site=lambda t: t.id % 2, id=lambda t: (t.id + 1) // 2)
    trial.melt(["site", "id", "day"], ["bili", "ast", "chol"], "test").to_csv("labs.csv")
    people = trial.groupby(["site", "id"]).first()[["futime", "status", "age"]]
    people.to_csv("people.csv")
    fitted = report(
        "fit labs.csv --subjects people.csv --subject site --subject id --time day --marker test "
        "--response futime --status status --covariate age --family cox --event 2 --landmark 1096 "
        "--use bili --use ast --scale rank --scale bili=log --valid-for ast=:500 --visit-counts "
        "--effects additive -o m.zarr"
    )
    assert {name: marker["scale"] for name, marker in fitted["markers"].items()} == {
        "bili": "log",
        "ast": "rank",
    }
    assert fitted["set_aside"]["ast"] > 0
    people.assign(age=people.age.mask(np.arange(312) == 1)).to_csv("people.csv")
    command = "predict m.zarr labs.csv --subjects people.csv --horizon 2922 -o scores/"
    assert "subject '0/2'" in run(command, code=1).stderr
    assert "Skipped 1 subject" in " ".join(report(f"{command} --unusable skip")["warnings"])
    scores = pd.read_parquet("scores")
    assert (len(scores), scores.risk.isna().sum(), list(scores)[-1]) == (312, 1, "risk_upper")
    assert scores.risk.corr(scores.prediction) > 0.9


def test_a_registrys_tables_are_read_by_flags(tmp_path):
    files = {
        "labs": "subject,time,test,unit,value\n1,0,urea,mg,4\n1,1,swab,,POS\n2,0,urea,mg,5\n",
        "people": "subject,family,w,joined,left\n1,a,2,0,9\n2,a,1,3,8\n",
        "deaths": "subject,died\n2,7\n",
    }
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    run(
        "ingest labs --subjects people --subjects deaths --marker test --marker unit "
        "--words events --response died --last-seen left --entry joined --group family --weight w "
        "-o c.zarr"
    )
    cohort = pleass.open_cohort("c.zarr")
    assert cohort["test/unit"].attrs["pleass_markers"] == ["swab=POS", "urea (mg)"]
    roles = [cohort.attrs[f"pleass_{role}"] for role in ("status", "entry", "group", "weight")]
    found = [cohort[name].values.tolist() for name in ("died", *roles)]
    assert found == [[9, 7], [0, 1], [0, 3], ["a", "a"], [2, 1]]
    run("ingest c.zarr --group subject -o regrouped.zarr")
    assert pleass.open_cohort("regrouped.zarr").attrs["pleass_group"] == "subject"
    run("ingest labs --marker test --no-value -o codes.zarr")
    assert pleass.open_cohort("codes.zarr").value.isnull().all()


def test_windows_from_two_files_to_scores_and_a_report(tmp_path):
    trial = pleass.datasets.pbcseq().assign(site=lambda t: t.id % 3, w=1, unit="u")
    trial["date"] = pd.Timestamp("2001-01-01") + pd.to_timedelta(trial.day, "D")
    trial["left"] = pd.Timestamp("2001-01-01") + pd.to_timedelta(trial.futime, "D")
    trial.melt(["id", "date", "unit"], ["bili", "albumin"], "test").to_csv("labs.csv")
    people = trial.assign(status=trial.status + 1).groupby("id").first()
    people[["left", "status", "age", "site", "w"]].to_csv("people.csv")
    run(
        "fit labs.csv --subjects people.csv --subject id --time date --marker test --marker unit "
        "--response left --status status --covariates age,moment --weight w --family cox --event 3 "
        "--censoring 1 --censoring 2 --scale log --lookback 3years --every 2years --horizon 1000 "
        "-o m.zarr"
    )
    model = pleass.load_model("m.zarr")
    assert (model.design.lookback, model.design.status.like_first) == (3 * 365.25, ("2",))
    people[["age"]].to_csv("ages.csv")
    pd.DataFrame({"id": [4, 2], "moment": ["2003-01-01"] * 2}).to_csv("asked.csv")
    command = "predict m.zarr labs.csv --subjects ages.csv -o s.csv --overwrite"
    assert "--at" in run(command, code=1).stderr
    run(f"{command} --at 2003-01-01 --horizon 1year --explain")
    scores = pd.read_csv("s.csv", index_col=0, parse_dates=["moment"])
    assert set(scores.moment) == {pd.Timestamp("2003-01-01")}
    np.testing.assert_allclose(scores.filter(like="part: ").sum(axis=1), scores.prediction)
    run(f"{command} --at asked.csv")
    np.testing.assert_allclose(pd.read_csv("s.csv").prediction, scores.prediction[[2, 4]])

    run("predict m.zarr labs.csv --subjects people.csv -o s.csv --overwrite --at 2003-01-01")
    assert pd.read_csv("s.csv").at_risk.sum() == (people.futime > 730).sum()
    at_risk = "predict m.zarr labs.csv --subjects people.csv --at 2003-01-01 --only-at-risk"
    run(f"{at_risk} --reasons 2 -o reasons.csv")
    found = pd.read_csv("reasons.csv", index_col=0)
    assert len(found) == (people.futime > 730).sum()
    with pytest.warns(pleass.DataWarning, match="set aside as extreme"):
        reasons = model.reasons("labs.csv", 2, at="2003-01-01", subjects="ages.csv")
    for k in (1, 2):
        expected = reasons.groupby("subject").nth(k - 1).set_index("subject").loc[found.index]
        assert found[f"reason_{k}"].tolist() == expected["name"].tolist()
        np.testing.assert_allclose(found[f"reason_{k}_contribution"], expected.contribution)
    run(f"{command} --at last")
    assert len(pd.read_csv("s.csv")) == 312

    people[["left", "status", "age", "site"]].to_csv("unweighted.csv")
    found = report(
        "evaluate m.zarr labs.csv --subjects unweighted.csv --at 2003-01-01 --at 2005-01-01 "
        "--horizon 1000 --by site --report r.html"
    )
    assert found["n_subjects"] == (people.futime > 730).sum() + (people.futime > 1461).sum()
    assert found["concordance_within_moments_lower"] < found["concordance_within_moments"] > 0.8
    assert sum(site["n_events"] for site in found["by"]["site"].values()) == found["n_events"]
    assert "The weight in training was 'w'" in found["warnings"][0]
    assert "By site" in (tmp_path / "r.html").read_text()


def test_a_table_of_moments_holds_the_response(visits):
    visits.assign(moment=visits.day, high=visits.alk_phos > 1200).to_csv("labels.csv")
    windows = "--subject id --time day --value alk_phos --lookback 400 --at labels.csv"
    run(f"fit visits.csv {windows} --response high --family binomial --scale log -o m.zarr")
    found = report("evaluate m.zarr visits.csv --at labels.csv")
    assert (found["n_subjects"], found["auc"] > 0.9) == (len(visits), True)


def test_an_address_with_a_query_and_a_batch_with_no_rows(visits, web):
    run(f"fit {web}/visits.csv?download=1 {COLUMNS} -o m.zarr --smoother face")
    visits[:0].to_csv("none.csv", index=False)
    assert (
        report("predict m.zarr none.csv -o s.csv")["n_subjects"] == len(pd.read_csv("s.csv")) == 0
    )


def test_clusters_are_started_and_joined():
    run("simulate 300 -o c.zarr")
    expected = report("fit c.zarr --smoother face -o m.zarr")["cv_mse"]
    assert report("fit c.zarr --smoother face -o m1.zarr --workers 1")["cv_mse"] == pytest.approx(
        expected
    )
    with local_client(1, set_as_default=False) as client:
        run(f"predict m.zarr c.zarr -o s.csv --scheduler {client.scheduler.address}")
        assert client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1] > 0
    assert len(pd.read_csv("s.csv")) == 300


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("fit visits.csv -o m.zarr", "The columns are 'id', 'day'"),
        (f"fit visits.csv {COLUMNS} -o visits.csv --overwrite", "never replaced"),
        (f"fit visits.csv {COLUMNS} -o m.zarr --cv some", "'some'"),
        (f"fit visits.csv {COLUMNS} -o m.zarr --plot m.txt", "'png'"),
        ("predict absent.zarr visits.csv -o s.csv", "does not exist"),
        ("predict absent.zarr visits.csv -o s.txt", "must end in"),
        ("predict absent.zarr visits.csv -o visits.csv --overwrite", "is an input"),
        (f"fit visits.csv {COLUMNS} -o m.zarr --every 9", "need --lookback"),
        (f"fit visits.csv {COLUMNS} -o m.zarr --report visits.csv", "'html'"),
        ("info absent.csv", "no file"),
        ("simulate 9 -o c.zarr --workers 1 --scheduler x", "not both"),
    ],
)
def test_errors_are_a_message_and_leave_nothing_behind(command, words, tmp_path):
    result = run(f"{command} --json", code=1)
    assert words in result.stderr
    assert words in json.loads(result.stdout)["error"]
    assert [path.name for path in tmp_path.iterdir()] == ["visits.csv"]


def test_users_text_stays_text_in_the_terminal(visits):
    visits.assign(id="[red]x\x1b[2J").to_csv("odd.csv")
    assert r"'[red]x\x1b[2J'" in run(f"fit odd.csv {COLUMNS} -o m.zarr", code=1).stderr
    visits.rename(columns={"ast": "[/red]"}).to_csv("named.csv")
    assert "[/red]" in run(f"info named.csv {COLUMNS.replace('ast', '[/red]')}").stdout


def test_the_demo_credits_its_data():
    output = run("demo").stdout
    assert "Therneau" in output
    assert "Held-out patients" in output
    assert "ranked last values" in output
    assert output.index("Why, at the last visit") < output.index("--report")
    assert len(output.splitlines()) < 60


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "pleass_cli", "fit", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "pandas", "dask", "xarray", "numba"}


def test_a_model_remembers_how_its_times_were_read():
    rows = pleass.datasets.pbcseq()
    rows = rows.assign(died=rows.futime.where(rows.status == 2), stored=rows.day + 30)
    rows[["id", "day", "bili", "died", "futime", "stored"]].to_csv("labs.csv", index=False)
    names = "--subject id --time day --value bili --response died --last-seen futime"
    cut = "--known-at stored --lookback 1500 --at 1000 --horizon 900 --gap 100"
    run(f"fit labs.csv {names} {cut} --family cox --scale log --no-codes -o model.zarr")
    run("predict model.zarr labs.csv --at 1000 -o scores.csv")
    options = {"response": "died", "last_seen": "futime", "known_at": "stored"}
    cohort = pleass.read_table("labs.csv", subject="id", time="day", value="bili", **options)
    model, scores = pleass.load_model("model.zarr"), pd.read_csv("scores.csv")
    assert model.design.gap == 100
    np.testing.assert_allclose(scores.risk, model.risk(cohort, 900, at=1000).risk[:, 0])
    assert scores.at_risk.tolist() == (cohort.died > 1000).values.tolist()
    concordance = report("evaluate model.zarr labs.csv --at 1000")["concordance"]
    assert concordance == pytest.approx(float(model.evaluate(cohort, at=1000)["concordance"]))


def test_an_exposure_is_read_but_is_no_covariate(visits):
    rows = visits.assign(years=1 + visits.id % 3, count=visits.id % 3 + visits.id % 2)
    rows.to_csv("counts.csv", index=False)
    names = "--subject id --time day --value alk_phos --response count"
    run(f"fit counts.csv {names} --family poisson --exposure years -o model.zarr")
    design = pleass.load_model("model.zarr").design
    assert (design.exposure, design.covariates) == ("years", ())
    run("predict model.zarr counts.csv -o scores.csv")
    scores = pd.read_csv("scores.csv")
    assert scores.groupby(scores.subject % 3).prediction.mean().is_monotonic_increasing


def test_the_flags_that_choose_markers():
    run("simulate 150 --markers 3 -o cohort.zarr")
    run("fit cohort.zarr --max-markers 1 -o model.zarr")
    assert len(pleass.load_model("model.zarr").design.markers) == 1
