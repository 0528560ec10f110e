"""Real workers, one of which has a disk of its own where the others share a folder."""

import contextlib
import gc
import os
import pickle
import signal
import subprocess
import sys

import dask
import pandas as pd
import pytest

import pleass_dask as pleass
from benchmarks.harness import local_client
from pleass_dask.cohort.storage.places import Place
from tests.helpers import assert_same_cohort, cohort_of, visits

pytestmark = pytest.mark.usefixtures("small_sample")
TABLE = visits(800)


@pytest.fixture(scope="module")
def client():
    with local_client(1) as client:
        yield client


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    return tmp_path_factory.mktemp("shared")


@pytest.fixture
def path(shared):
    TABLE.sample(frac=1, random_state=0).to_parquet(shared / "visits.parquet")
    with dask.config.set({"temporary-directory": str(shared / "scratch")}):
        yield shared / "visits.parquet"


@contextlib.contextmanager
def stranger(client, folder):
    """A worker that joins, and sees an empty disk in the place of `folder`."""
    mount = f'mount -t tmpfs none "{folder}" && exec "$@"'
    hidden = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, "sh"]
    if sys.platform != "linux" or subprocess.run([*hidden, "true"]).returncode:
        pytest.skip("This needs Linux's mount namespaces.")
    command = [sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address]
    options = "--name stranger --nthreads 1 --no-nanny --no-dashboard --host 127.0.0.1"
    options += " --dashboard-address 127.0.0.1:0"
    with subprocess.Popen([*hidden, *command, *options.split()]) as worker:
        try:
            client.wait_for_workers(2, timeout=120)
            yield
        finally:
            client.retire_workers(names=["stranger"], close_workers=True)
            worker.kill()


def test_a_worker_with_its_own_disk_reads_the_cohort_and_loses_no_output(client, shared, path):
    cohort, expected = pleass.read_table(path, response="response"), cohort_of(TABLE)
    scores, outputs = cohort[["response"]], [shared / "cohort.zarr", f"{shared}/scores/"]
    writers = [cohort.pleass.to_zarr, scores.pleass.write]
    for write, output in zip(writers, outputs, strict=True):
        write(output)
    with stranger(client, shared):
        for write, output in zip(writers, outputs, strict=True):
            with pytest.raises(pleass.StoreError, match="1 of the 2 workers cannot see"):
                write(output, overwrite=True)
        found = client.compute(cohort.value.data, workers=["stranger"], optimize_graph=False)
        assert (found.result() == expected.value.values).all()
    assert_same_cohort(pleass.open_cohort(outputs[0]), expected)
    assert len(pd.read_parquet(outputs[1])) == 800
    assert not list(shared.glob("*partial*"))


@pytest.mark.parametrize("name", ["scores.zarr", "scores/"])
def test_parts_that_a_late_worker_kept_are_missed(client, name, monkeypatch):
    """Each process has its own `memory://`. The first check is made to find no worker yet."""
    scores, output = cohort_of(TABLE)[["response"]], f"memory://late/{name}"
    scores.pleass.write(output, overwrite=True)
    before = dict(files := Place.of(output).fs.store)
    monkeypatch.setattr(client, "run", lambda *_, **__: {})
    with pytest.raises(pleass.StoreError, match="parts never arrived"):
        scores.chunk(subject=200).pleass.write(output, overwrite=True)
    assert files == before


def test_a_persisted_cohort_outlives_the_one_that_was_read(client, path):
    persisted = pleass.read_table(path, response="response").value.data.persist()
    gc.collect()
    pleass.read_table(path)
    assert (persisted.compute() == cohort_of(TABLE).value.values).all()


def test_scratch_folders_do_not_pile_up(client, path):
    for _ in range(3):
        pleass.read_table(path).compute()
        gc.collect()
        client.run(gc.collect)
    assert len(os.listdir(path.parent / "scratch")) <= 2


def test_small_workers_get_a_message_before_a_shuffle(client, path, monkeypatch):
    for limit, words in [(2e8, "to read a table"), (3.501e8, "to regroup this table")]:
        info = {"workers": {"small": {"nthreads": 1, "memory_limit": limit}}}
        monkeypatch.setattr(client, "scheduler_info", lambda info=info, **_: info)
        with pytest.raises(pleass.InputError, match=words):
            pleass.read_table(path)


def test_a_pickle_outlives_its_process_whose_scratch_sigterm_clears(tmp_path):
    TABLE.to_csv(tmp_path / "visits.csv")
    script = """
import dask, os, pickle, signal, pleass_dask as pleass
dask.config.set({"pleass.partition-size": 1000, "temporary-directory": "scratch"})
cohort = pleass.read_table("visits.csv", response="response")
with open("cohort.pickle", "wb") as file:
    pickle.dump(cohort, file)
assert os.listdir("scratch")
signal.raise_signal(signal.SIGTERM)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path)
    assert (done.returncode, os.listdir(tmp_path / "scratch")) == (-signal.SIGTERM, [])
    copy = pickle.loads((tmp_path / "cohort.pickle").read_bytes())
    assert_same_cohort(copy, cohort_of(TABLE))
