import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pleass_dask as pleass

IDS = ["007", "=1+1", 'say "a,b"', "[red]", "@x"]


@pytest.fixture
def scored(pbc_model):
    cohort = pleass.from_lists([[0, 400]] * 5, [[500 * k, 1500] for k in range(1, 6)], ids=IDS)
    return pbc_model.predict(cohort.pleass.partition(3))


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "tsv", "parquet", "zarr"])
def test_each_format_holds_the_ids_and_the_numbers(scored, suffix, tmp_path):
    path, ids = tmp_path / f"scores.{suffix}", IDS
    scored.pleass.write(path)
    if suffix == "zarr":
        found = xr.open_zarr(path, consolidated=False)
    elif suffix == "parquet":
        found = pd.read_parquet(path)
    else:
        found = pd.read_csv(path, sep="\t" if suffix == "tsv" else ",")
        ids = ["007", "'=1+1", 'say "a,b"', "[red]", "'@x"]
    assert found["subject"].values.tolist() == ids
    np.testing.assert_allclose(found["prediction"], scored.prediction, rtol=1e-14)


@pytest.mark.parametrize("name", ["scores.csv", "scores.parquet"])
def test_a_failed_overwrite_leaves_the_old_file(scored, pbc, pbc_model, name, tmp_path):
    scored.pleass.write(tmp_path / name)
    before = (tmp_path / name).read_bytes()
    with pytest.raises(FileExistsError, match="overwrite"):
        scored.pleass.write(tmp_path / name)
    broken = pbc.assign(alk_phos=pbc.alk_phos.where(pbc.obs < 1_700, np.inf)).pleass.partition(9)
    with pytest.raises(pleass.InputError, match="infinite"):
        pbc_model.predict(broken).pleass.write(tmp_path / name, overwrite=True)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_a_folder_of_parts_replaces_only_its_like(scored, tmp_path):
    folder = f"{tmp_path}/scores/"
    for overwrite in (False, True):
        scored.pleass.write(folder, overwrite)
    assert len(list((tmp_path / "scores").glob("part-*"))) == 3
    assert pd.read_parquet(folder).subject.tolist() == IDS
    (tmp_path / "scores" / "part-mine.parquet").touch()
    with pytest.raises(FileExistsError, match="never replaced"):
        scored.pleass.write(folder, overwrite=True)
