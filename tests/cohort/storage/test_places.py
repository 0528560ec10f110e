import string
import subprocess
import sys
import traceback

import fsspec
import numpy as np
import pandas as pd
import pytest

import pleass_dask as pleass
from pleass_dask.cohort.storage.places import Place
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


TINY = pleass.from_lists([[0.0]], [[1.0]])


def contents(fs, root):
    fs.invalidate_cache()
    return {name: fs.cat_file(name) for name in fs.find(root)}


@pytest.mark.parametrize("where", ["disk", "s3"])
def test_a_write_changes_nothing_outside_its_own_path(where, tmp_path, request):
    options = request.getfixturevalue("s3") if where == "s3" else {}
    root = "s3://study" if where == "s3" else str(tmp_path)
    fs, base = fsspec.core.url_to_fs(root, **options.get("storage_options", {}))
    signs, rng = list(string.punctuation.replace("/", "") + " "), np.random.default_rng(0)
    drawn = ["".join(rng.permutation(signs)[:8]) for _ in range(3 if options else 30)]
    for name in ("run1.zarr/zarr.json", "run1.zarr/time/c/0", "run1.csv", "run", "run1"):
        Place(fs, f"{base}/{name}").write(b"mine")
    before = contents(fs, base)
    for middle in ["[1]", "*", "?", "::1", *drawn]:
        store, file = (Place(fs, f"{base}/run{middle}.{suffix}") for suffix in ("zarr", "csv"))
        for _ in range(2):
            TINY.pleass.to_zarr(f"{root}/{store.name}", overwrite=True, **options)
            TINY[["rowsize"]].pleass.write(f"{root}/{file.name}", overwrite=True, **options)
        assert_same_cohort(pleass.open_cohort(f"{root}/{store.name}", **options), TINY)
        store.remove()
        file.remove()
        assert contents(fs, base) == before, middle


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_first_write_whose_copy_failed_can_be_tried_again(s3, overwrite, monkeypatch):
    copy = Place.copy

    def failing(source, target):
        if target.path.endswith("time/c/0"):
            raise OSError("The connection was lost.")
        copy(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Place, "copy", failing)
        with pytest.raises(OSError, match="connection"):
            TINY.pleass.to_zarr("s3://study/c.zarr", **s3)
    notes = Place.of("s3://study/c.zarr/notes.txt", **s3)
    notes.write(b"mine")
    with pytest.raises(pleass.StoreError, match="never replaced"):
        TINY.pleass.to_zarr("s3://study/c.zarr", overwrite, **s3)
    notes.remove()
    TINY.pleass.to_zarr("s3://study/c.zarr", overwrite, **s3)
    assert_same_cohort(pleass.open_cohort("s3://study/c.zarr", **s3), TINY)


@pytest.mark.parametrize("query", ["", "?signature=x/y"])
def test_a_store_with_any_names_opens_over_http(web, tmp_path, query):
    cohort = TINY.rename(value="ALT U/L #1")
    cohort.pleass.to_zarr(tmp_path / "c.zarr")
    assert_same_cohort(pleass.open_cohort(f"{web}/c.zarr{query}"), cohort)


@pytest.mark.parametrize("name", ["absent", "bad.csv"])
@pytest.mark.parametrize("use", [pleass.open_cohort, pleass.read_table, TINY.pleass.write])
def test_no_message_holds_a_password_or_a_signature(web, tmp_path, use, name):
    (tmp_path / "bad.csv").write_text("a,b\n1,2\n")
    url = f"{web}/{name}?Signature=SECRET".replace("//", "//me:SECRET@")
    with pytest.raises((pleass.InputError, pleass.StoreError)) as caught:
        use(url)
    assert name in str(caught.value)
    assert "SECRET" not in "".join(traceback.format_exception(caught.value))
