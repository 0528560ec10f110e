import os
import subprocess
import sys

import fsspec
import numpy as np
import pandas as pd
import pytest
from moto.server import ThreadedMotoServer

import pleass_dask as pleass
from tests.helpers import PBC_ROLES, assert_same_cohort, assert_same_fit


def test_nothing_but_our_own_store_is_ever_replaced(pbc, pbc_model, tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder" / "thesis.tex").write_text("years of work")
    (tmp_path / "file").write_text("notes")
    pbc_model.save(tmp_path / "model")
    pbc.pleass.to_zarr(tmp_path / "cohort")
    with pytest.raises(FileExistsError, match="overwrite"):
        pbc.pleass.to_zarr(tmp_path / "cohort")
    (tmp_path / "cohort" / "notes.txt").write_text("mine")
    before = sorted(tmp_path.rglob("*"))
    for name in ("folder", "file", "model", "cohort"):
        with pytest.raises(pleass.StoreError):
            pbc.pleass.to_zarr(tmp_path / name, overwrite=True)
    assert sorted(tmp_path.rglob("*")) == before


def test_a_failed_overwrite_leaves_the_old_store(pbc, tmp_path):
    pbc.pleass.to_zarr(tmp_path / "c.zarr")
    lazy = pbc.pleass.partition(3)
    lazy["ast"] = "subject", lazy.ast.data.map_blocks(lambda _: 1 / 0, meta=np.empty(0))
    with pytest.raises(ZeroDivisionError):
        lazy.pleass.to_zarr(tmp_path / "c.zarr", overwrite=True)
    assert_same_cohort(pleass.open_cohort(tmp_path / "c.zarr"), pbc)


WRITER = """
import os, sys, numpy as np, pleass_dask as pleass
cohort = pleass.simulate(50)
if sys.argv[2] == "writing":
    cohort["eta"] = "subject", cohort.eta.data.map_blocks(lambda _: os._exit(9), meta=np.empty(0))
else:
    rename = os.rename
    os.rename = lambda a, b: os._exit(9) if b.endswith("c.zarr") else rename(a, b)
cohort.pleass.to_zarr(sys.argv[1], overwrite=True)
"""


@pytest.mark.parametrize("moment", ["writing", "swapping"])
def test_a_killed_writer_leaves_the_old_store(pbc, moment, tmp_path):
    path = tmp_path / "c.zarr"
    pbc.pleass.to_zarr(path)
    assert subprocess.run([sys.executable, "-c", WRITER, path, moment]).returncode == 9
    assert_same_cohort(pleass.open_cohort(path), pbc)
    pleass.simulate(50).pleass.to_zarr(path, overwrite=True)
    assert pleass.open_cohort(path).sizes["subject"] == 50


@pytest.fixture
def s3(monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    options = {"key": "dummy", "secret": "dummy", "endpoint_url": endpoint}
    fsspec.filesystem("s3", **options).mkdir("study")
    yield {"storage_options": options}
    server.stop()


def test_store_fit_and_score_on_s3(s3, pbc, pbc_model):
    pleass.datasets.pbc().to_csv("s3://study/visits-1.csv.gz", **s3)
    table = pleass.read_table("s3://study/visits-*.csv.gz", **PBC_ROLES, **s3)
    pleass.simulate(20).pleass.to_zarr("s3://study/c.zarr", **s3)
    table.pleass.to_zarr("s3://study/c.zarr", overwrite=True, **s3)
    cohort = pleass.open_cohort("s3://study/c.zarr", **s3)
    pleass.fit(cohort).save("s3://study/m.zarr", **s3)
    model = pleass.load_model("s3://study/m.zarr", **s3)
    assert_same_fit(model, pbc_model)
    model.predict(cohort).pleass.write("s3://study/scores.parquet", **s3)
    scores = pd.read_parquet("s3://study/scores.parquet", **s3)
    np.testing.assert_allclose(scores.prediction, pbc_model.predict(pbc).prediction)
    fs = fsspec.filesystem("s3", **s3["storage_options"])
    assert len(fs.ls("study", refresh=True)) == 4
    fs.rm_file("study/c.zarr/alk_phos/c/0")
    with pytest.raises(pleass.StoreError, match="missing"):
        pleass.fit(cohort)
