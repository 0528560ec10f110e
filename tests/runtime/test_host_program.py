"""What a host program sees: forks, its signal handlers and its BLAS threads."""

import gc
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import pytest
from threadpoolctl import threadpool_limits

import pleass_dask as pleass
from pleass_dask.io.ingest.scratch import Folder
from pleass_dask.joint.lockstep import in_lockstep
from pleass_dask.runtime import graphs, leftovers, threads
from tests.runtime.test_cores import blas_threads

FORKED = """
import os, signal, sys, time
import numpy as np
import pleass_dask as pleass

cohort = pleass.simulate(300, markers=2).compute()

def scores():
    model = pleass.fit(cohort, effects="boosted")
    lazily = model.predict(cohort.pleass.partition(2)).compute()
    return lazily.prediction, model.predict(cohort).compute().prediction

expected = scores()
time.sleep(0.2)  # The pools' threads are now idle.
if not (child := os.fork()):
    signal.alarm(40)
    os._exit(int(not np.allclose(scores(), expected)))
sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="This system does not fork.")
def test_a_forked_child_predicts_and_fits():
    environment = os.environ | {"OMP_NUM_THREADS": "2"}
    assert subprocess.run([sys.executable, "-c", FORKED], env=environment).returncode == 0


def test_sigterm_is_handled_only_while_there_are_files(tmp_path, monkeypatch):
    gc.collect()
    monkeypatch.setattr(leftovers, "_PATHS", {})
    before = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        pleass.simulate(20).pleass.to_zarr(tmp_path / "a.zarr")
        assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
        folder = Folder()
        pleass.simulate(20).pleass.to_zarr(tmp_path / "b.zarr")
        assert callable(signal.getsignal(signal.SIGTERM))
        del folder
        assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
        folder = Folder()
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        del folder
        assert signal.getsignal(signal.SIGTERM) == signal.SIG_IGN
    finally:
        signal.signal(signal.SIGTERM, before)


@pytest.fixture
def three_threads():
    def set_to(count):
        for library in threads.find_libraries():
            library.set_num_threads(count)

    before = max(blas_threads())
    threads._in_new_thread(lambda: set_to(3))
    if blas_threads() != {3}:
        pytest.skip("BLAS has no limit for the whole process here.")
    yield
    threads._in_new_thread(lambda: set_to(before))


def test_the_limit_ends_with_an_error(three_threads):
    with pytest.raises(KeyboardInterrupt), threads.single_threaded():
        raise KeyboardInterrupt
    assert blas_threads() == {3}


@pytest.mark.parametrize("count", [1, 2])
def test_a_hosts_limit_may_overlap_ours(three_threads, count):
    ours, hosts = threads.single_threaded(), threadpool_limits(count, "blas")
    hosts.__enter__()
    ours.__enter__()
    hosts.__exit__(None, None, None)
    ours.__exit__(None, None, None)
    assert blas_threads() == {3}

    ours = threads.single_threaded()
    ours.__enter__()
    with threadpool_limits(count, "blas"):
        ours.__exit__(None, None, None)
        with threads.single_threaded():
            pass
    with threads.single_threaded():
        assert blas_threads() == {1}
    assert blas_threads() == {3}


class OpenMPBlas:
    """A library whose limit belongs to the thread that sets it."""

    internal_api, threading_layer = "openblas", "openmp"

    def __init__(self):
        self.local = threading.local()

    @property
    def num_threads(self):
        return getattr(self.local, "count", 8)

    def set_num_threads(self, count):
        self.local.count = count


def test_a_limit_per_thread_holds_on_every_thread_that_works(monkeypatch):
    library = OpenMPBlas()
    monkeypatch.setattr(threads, "find_libraries", threads.cache(lambda: [library]))

    def look(*_):
        return (library.num_threads,)

    with ThreadPoolExecutor(1) as pool, threads.single_threaded():
        assert look() == (1,)
        assert graphs.reduce_partitions("look", look, {"x": da.ones(4, chunks=1)}) == (1,) * 4
        assert threads.on_all_cores([look, look]) == in_lockstep([look, look], None) == [(1,)] * 2
        assert pool.submit(look).result() == (8,)
    assert look() == (8,)
