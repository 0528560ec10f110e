"""Cohorts with more codes than 16 bits can number."""

import pickle

import dask
import numpy as np
import pandas as pd
import pytest
from distributed import Client

import pleass_dask as pleass
from pleass_dask import limits

ROLES = {"marker": "code", "value": None}
ON_LOOPBACK = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def rows():
    rng, size = np.random.default_rng(0), 60_000
    codes = np.char.add("c", (rng.permutation(size) % 40_000).astype(str))
    return pd.DataFrame(
        {"subject": rng.integers(500, size=size), "time": rng.random(size), "code": codes}
    )


def codes_of(cohort):
    return np.array(cohort.code.attrs["pleass_markers"])[cohort.code.values].tolist()


def in_order(rows):
    return rows.sort_values(["subject", "time"]).code.tolist()


@pytest.mark.parametrize("size", [12_000, 10**6])
@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_each_row_keeps_its_code(rows, kind, size, tmp_path):
    getattr(rows, f"to_{kind}")(path := tmp_path / f"rows.{kind}", index=False)
    with dask.config.set({"pleass.partition-size": size}):
        cohort = pleass.read_table(path, **ROLES)
    assert cohort.code.dtype == np.int32
    assert codes_of(cohort) == in_order(rows)


def test_workers_merge_the_codes_of_many_files(rows, tmp_path):
    for k in range(5):
        rows[k::5].to_parquet(tmp_path / f"{k}.parquet")
    with (
        dask.config.set({"pleass.partition-size": 12_000}),
        Client(processes=False, n_workers=2, **ON_LOOPBACK),
    ):
        assert codes_of(pleass.read_table(tmp_path, **ROLES)) == in_order(rows)


def test_stores_subsets_and_windows_share_one_list_of_names(rows, tmp_path):
    pleass.from_dataframe(rows, **ROLES).pleass.to_zarr(tmp_path / "cohort.zarr")
    cohort = pleass.open_cohort(tmp_path / "cohort.zarr")
    windows = pleass.windows(cohort.pleass.subset(slice(100)), 0.5, at=1.0).compute()
    assert codes_of(windows) == in_order(rows.query("subject < 100 and time >= 0.5"))
    names = cohort.code.attrs["pleass_markers"]
    assert windows.copy(deep=True).code.attrs["pleass_markers"] is names
    assert pickle.loads(pickle.dumps(names)) == names


def test_the_summary_counts_the_rows_of_each_code(rows):
    summary = pleass.from_dataframe(rows, **ROLES).pleass.summary()
    counts = {name: facts["results"] for name, facts in summary["values"].items()}
    assert counts == rows.code.value_counts().to_dict()
    assert "And 39,960 more." in repr(summary)


@pytest.mark.parametrize("n_files", [1, 4])
def test_too_many_codes_are_refused_with_the_way_out(rows, n_files, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "STORED_MARKERS", 39_999)
    for k in range(n_files):
        rows[k::n_files].to_parquet(tmp_path / f"{k}.parquet")
    with pytest.raises(pleass.InputError, match=r"limit of 39,999 names.*shorten the codes"):
        pleass.read_table(tmp_path, **ROLES)
