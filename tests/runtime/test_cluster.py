"""On a real cluster of two worker processes."""

import contextlib
import os

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from distributed import WorkerPlugin

import pleass_dask as pleass
from benchmarks.harness import local_client
from pleass_dask.runtime import graphs
from pleass_dask.runtime.settings import share_out
from tests.helpers import SMOOTHERS, assert_same_cohort, assert_same_fit, cohort_of, visits

pytestmark = pytest.mark.usefixtures("small_sample")
TABLE = visits(800)


@pytest.fixture(scope="module")
def client():
    # Some time after a worker's death, the cluster gives its place up if it is absent. Here it may
    # just have been killed again.
    patient = {"distributed.deploy.lost-worker-timeout": "1h"}
    with dask.config.set(patient), local_client(2) as client:
        yield client


def locally(function, *arguments, **options):
    with dask.config.set(scheduler="sync"):
        return function(*arguments, **options)


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_store_fit_and_score(client, smoother, tmp_path, capsys):
    cohort_of(TABLE).pleass.partition(3).pleass.to_zarr(tmp_path / "cohort.zarr")
    cohort = pleass.open_cohort(tmp_path / "cohort.zarr")
    model = pleass.fit(cohort, smoother=smoother, progress=True)
    assert "cross-validate" in capsys.readouterr().err
    assert_same_fit(model, locally(pleass.fit, cohort_of(TABLE), smoother=smoother))
    expected = locally(model.predict, cohort_of(TABLE)).prediction
    np.testing.assert_allclose(model.predict(cohort).prediction, expected)


@pytest.mark.parametrize("shared_disk", [True, False])
def test_tables_are_sorted_on_the_cluster(client, shared_disk, tmp_path, monkeypatch):
    if not shared_disk:
        monkeypatch.setattr(client, "run", lambda *_, **__: {"elsewhere": False})
    shuffled = TABLE.sample(frac=1, random_state=0)
    shuffled.to_parquet(tmp_path / "visits.parquet")
    assert_same_cohort(cohort_of(dd.from_pandas(shuffled, 5, sort=False)), cohort_of(TABLE))
    found = pleass.read_table(tmp_path / "visits.parquet", response="response")
    assert_same_cohort(found, cohort_of(TABLE))


@pytest.mark.filterwarnings("ignore:Some values of")
def test_a_workers_warning_reaches_the_client(client, pbc, pbc_model):
    scored = pbc_model.predict(pbc.assign(alk_phos=pbc.alk_phos * 1e3).pleass.partition(2))
    with pytest.warns(pleass.DataWarning, match="other units"):  # noqa: PT031
        scored.compute()
        client.run(lambda: None)  # A round trip lets the relayed warning arrive.


def die_once(block, marker, reads, block_id=None):
    if block_id == (2,) and not marker.exists():
        with open(marker.with_suffix(".reads"), "a") as log:
            log.write(".")
        if marker.with_suffix(".reads").stat().st_size >= reads:
            marker.touch()
            os._exit(1)
    return block


def test_a_killed_worker_changes_no_result(client, tmp_path):
    cohort = cohort_of(TABLE).pleass.partition(6)

    def deadly(name, reads):
        data = cohort.value.data.map_blocks(die_once, tmp_path / name, reads, meta=np.empty(0))
        return cohort.assign(value=("obs", data))

    model = pleass.fit(deadly("fit", 3))
    scored = model.predict(deadly("score", 1)).prediction.values
    assert {"fit", "score"} <= set(os.listdir(tmp_path))
    assert_same_fit(model, locally(pleass.fit, cohort))
    np.testing.assert_allclose(scored, locally(model.predict, cohort_of(TABLE)).prediction)


def test_several_markers_and_a_hazard(client):
    cohort = pleass.simulate(500, markers=3).compute()
    ends = 1 + np.exp(-0.05 * cohort.response), ("subject", np.arange(500) % 3)
    cohort = cohort.assign(response=ends[0], status=ends[1]).assign_attrs(pleass_status="status")
    options, lazy = {"family": "cox", "event": 1, "landmark": 1}, cohort.pleass.partition(3)
    model = pleass.fit(lazy, **options)
    assert_same_fit(model, locally(pleass.fit, cohort, **options), 1e-6)
    np.testing.assert_allclose(
        model.evaluate(lazy, horizon=2), locally(model.evaluate, cohort, horizon=2)
    )


class Deadly(WorkerPlugin):
    """Kills one worker, once, as it starts a task of some kind."""

    def __init__(self, kind, marker):
        self.kind, self.marker = kind, marker

    def transition(self, key, start, finish, **_):
        if finish == "executing" and self.kind in str(key):
            with contextlib.suppress(FileExistsError):
                self.marker.touch(exist_ok=False)
                os._exit(1)


@pytest.mark.parametrize("shared_disk", [True, False])
def test_a_worker_that_dies_during_ingestion_loses_nothing(
    client, s3, shared_disk, tmp_path, monkeypatch
):
    monkeypatch.setattr(graphs, "workers_see", lambda _: shared_disk)
    TABLE.sample(frac=1, random_state=0).to_csv("s3://study/visits.csv", **s3)
    client.wait_for_workers(2, timeout=120)
    client.register_plugin(Deadly("pleass-sort", tmp_path / "died"), "deadly")
    found = pleass.read_table("s3://study/visits.csv", response="response", **s3)
    found.pleass.to_zarr(tmp_path / "cohort.zarr")
    assert (tmp_path / "died").exists()
    client.unregister_worker_plugin("deadly")
    assert_same_cohort(pleass.open_cohort(tmp_path / "cohort.zarr"), locally(cohort_of, TABLE))


def test_partitions_grow_with_the_threads_as_far_as_memory_allows():
    with dask.config.set({"pleass.partition-size": 1_000_000}):
        counts = [share_out(10**9, *cluster) for cluster in [(2, 4e7), (100, 4e7), (100, 2e6)]]
        assert counts == [1_000, 200, 500]
        assert share_out(3_000_000, 16, 4e7) == 16
        assert share_out(10**9, 2, 5e5) == 2_000


def test_wide_rows_and_long_ids_are_sorted_in_smaller_pieces(client, monkeypatch):
    """Dask's shuffle copies a piece many times, and a worker that it fills never resumes."""
    info = {"workers": {"small": {"nthreads": 1, "memory_limit": 1.301e9}}}
    monkeypatch.setattr(client, "scheduler_info", lambda **_: info)
    wide = {f"z{k}": TABLE.response for k in range(8)}

    def pieces(table, **options):
        with dask.config.set({"pleass.partition-size": 1_300}):
            cohort = cohort_of(dd.from_pandas(table, 2, sort=False), **options)
        assert cohort.sizes["obs"] == len(TABLE)
        return len(cohort.chunks["obs"])

    plain = pieces(TABLE)
    assert pieces(TABLE.assign(**wide), covariates=list(wide)) >= 2 * plain
    assert pieces(TABLE.assign(subject=TABLE.subject.astype(str).str.zfill(70))) >= 2 * plain
