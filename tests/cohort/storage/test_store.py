import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pleass_dask as pleass
from pleass_dask.cohort.storage.zarr_store import FORMAT_VERSIONS
from tests.helpers import FIXTURES, assert_same_cohort, cohort_of, no_computing, visits


@pytest.mark.usefixtures("small_sample")
@pytest.mark.parametrize("lazy", [False, True])
def test_a_cohort_comes_back_lazily_and_opens_in_plain_xarray(lazy, tmp_path):
    table = visits(400).assign(subject=lambda t: "é" + t.subject.astype(str), arm="a")
    cohort = cohort_of(table, covariates="arm")
    (cohort.pleass.partition(7) if lazy else cohort).pleass.to_zarr(tmp_path / "c.zarr")
    with no_computing():
        opened = pleass.open_cohort(tmp_path / "c.zarr")
    assert all(variable.chunks for variable in opened.variables.values())
    assert_same_cohort(opened, cohort)
    assert opened.attrs == cohort.attrs
    assert_same_cohort(xr.open_zarr(tmp_path / "c.zarr", consolidated=False), cohort)


def test_a_rewritten_store_is_never_stale(pbc, tmp_path):
    path = tmp_path / "c.zarr"
    pbc.pleass.to_zarr(path)
    old = pleass.open_cohort(path)
    old.assign(ast=old.ast + 1).pleass.to_zarr(path, overwrite=True)
    np.testing.assert_array_equal(pleass.open_cohort(path).ast, pbc.ast + 1)
    with pytest.raises(pleass.StoreError, match="replaced"):
        old.ast.compute()


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


OPENERS = {"cohort": lambda path: pleass.open_cohort(path).compute(), "model": pleass.load_model}
DAMAGE = {
    "deleted": Path.unlink,
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-7]),
    "flipped": flip,
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("kind", OPENERS)
def test_damage_to_any_file_raises(kind, damage, tmp_path):
    store = shutil.copytree(FIXTURES / f"{kind}-v1.zarr", tmp_path / "store")
    files = [
        path
        for path in store.rglob("*")
        if path.is_file() and path != store / "pleass_index/zarr.json"
    ]
    assert len(files) > 10
    for path in files:
        intact = path.read_bytes()
        DAMAGE[damage](path)
        with pytest.raises(pleass.StoreError):
            OPENERS[kind](store)
        path.write_bytes(intact)


@pytest.mark.parametrize("kind", OPENERS)
def test_a_newer_format_another_kind_and_no_store_are_named(kind, tmp_path):
    store = shutil.copytree(FIXTURES / f"{kind}-v1.zarr", tmp_path / "store")
    with pytest.raises(pleass.StoreError, match=f"is a '{kind}' store"):
        OPENERS["model" if kind == "cohort" else "cohort"](store)
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["pleass_format_version"] = 99
    (store / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(pleass.StoreError, match="newer"):
        OPENERS[kind](store)
    with pytest.raises(pleass.StoreError, match="does not exist"):
        OPENERS[kind](tmp_path / "nothing")


@pytest.mark.parametrize("cohort_version", range(1, FORMAT_VERSIONS["cohort"] + 1))
@pytest.mark.parametrize("version", range(1, FORMAT_VERSIONS["model"] + 1))
@pytest.mark.parametrize("name", ["model", "binomial"])
def test_stores_of_every_format_version_predict_as_they_did(name, version, cohort_version):
    model = pleass.load_model(FIXTURES / f"{name}-v{version}.zarr")
    cohort = pleass.open_cohort(FIXTURES / f"cohort-v{cohort_version}.zarr")
    expected = pd.read_csv(FIXTURES / f"{name}-v{version}.csv", index_col="subject")
    found = model.predict(cohort).pleass.to_dataframe()[expected.columns]
    pd.testing.assert_frame_equal(
        found, expected, check_dtype=False, check_index_type=False, rtol=1e-9
    )


@pytest.mark.parametrize(
    ("name", "answer"),
    [
        ("boosted", lambda model, cohort: model.risk(cohort, 730, at=730).risk),
        ("curve", lambda model, cohort: model.forecast(cohort, 1825).response_upper),
    ],
)
def test_stored_trees_windows_and_curves_answer_as_they_did(name, answer):
    model = pleass.load_model(FIXTURES / f"{name}-v3.zarr")
    found = answer(model, pleass.open_cohort(FIXTURES / "cohort-v3.zarr"))
    expected = pd.read_csv(FIXTURES / f"{name}-v3.csv", index_col="subject")
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_a_stored_model_of_several_markers_gives_the_risks_that_it_gave():
    model, cohort = (
        pleass.load_model(FIXTURES / "cox-v2.zarr"),
        pleass.open_cohort(FIXTURES / "cohort-v2.zarr"),
    )
    found = model.predict(cohort).assign(risk=model.risk(cohort, 1825).risk.variable[:, 0])
    expected = pd.read_csv(FIXTURES / "cox-v2.csv", index_col=0)
    np.testing.assert_allclose(found.pleass.to_dataframe()[expected.columns], expected)


@pytest.mark.parametrize(
    ("name", "answer"),
    [
        ("coded", lambda model, cohort: model.risk(cohort, 730, at=730).risk[:, 0]),
        ("exposure", lambda model, cohort: model.predict(cohort).prediction),
    ],
)
def test_stored_codes_periods_and_exposures_answer_as_they_did(name, answer):
    model = pleass.load_model(FIXTURES / f"{name}-v4.zarr")
    found = answer(model, pleass.open_cohort(FIXTURES / "record-v4.zarr"))
    expected = pd.read_csv(FIXTURES / f"{name}-v4.csv", index_col="subject").iloc[:, 0]
    np.testing.assert_allclose(found, expected, rtol=1e-7)
