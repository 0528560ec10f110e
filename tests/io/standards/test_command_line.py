"""From folders of MEDS and OMOP to scores, by the flag --format."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import pleass_dask as pleass
from pleass_cli.main import app
from tests.io.standards import test_omop


def run(command, code=0):
    result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_model_of_labels_follows_the_age_at_each_moment(tmp_path):
    rng, n = np.random.default_rng(0), 300
    born = pd.Timestamp("1940-01-01") + pd.to_timedelta(rng.integers(0, 15_000, n), "D")
    moment = pd.Timestamp("2015-01-01")
    births = pd.DataFrame({"subject_id": range(n), "time": born, "code": "MEDS_BIRTH"})
    visits = births.assign(time=moment, code=rng.choice(["A", "B", "C"], n))
    for split, ids in {"train": slice(200), "held_out": slice(200, n)}.items():
        (folder := tmp_path / "meds/data" / split).mkdir(parents=True)
        pd.concat([births[ids], visits[ids]]).to_parquet(folder / "0.parquet")
    labels = pd.DataFrame({"subject_id": range(n), "prediction_time": moment})
    labels["float_value"] = (moment - born).days / 365.25 + rng.normal(0, 0.1, n)
    labels[:200].to_parquet("train.parquet")
    labels[200:].to_parquet("test.parquet")

    run(
        "fit meds --format meds --split train --lookback 365 --at train.parquet "
        "--response float_value --covariate age --codes -o model.zarr"
    )
    held_out = "model.zarr meds --format meds --split held_out"
    figures = json.loads(run(f"evaluate {held_out} --at test.parquet --json").stdout)
    assert figures["rmse"] < 0.2
    run(f"predict {held_out} --at 2015-01-01 --at 2015-12-31 -o scores.csv")
    scores = pd.read_csv("scores.csv").prediction.to_numpy().reshape(-1, 2)
    np.testing.assert_allclose(scores[:, 1] - scores[:, 0], 1, atol=0.3)
    run(f"predict {held_out} --at now -o now.csv")
    moments = pd.to_datetime(pd.read_csv("now.csv").moment)
    assert (moments.size, moments.nunique()) == (100, 1)
    assert moments[0] == pd.Timestamp.now().normalize()  # These records have dates alone.


def test_omop_is_stored_and_flags_of_other_tables_are_refused(tmp_path):
    (tmp_path / "cdm").mkdir()
    test_omop.write(tmp_path / "cdm")
    run("ingest cdm --format omop -o cohort.zarr")
    assert pleass.open_cohort("cohort.zarr").death_status.values.tolist() == [1, 0, 1, 0, 0]
    assert "--split does not apply" in run("info cdm --format omop --split train", 1).output
    assert "needs --format meds" in run("info cdm --split train", 1).output
