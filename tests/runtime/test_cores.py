import subprocess
import sys
import threading

import dask
import dask.array as da
import numpy as np
import pytest
from threadpoolctl import threadpool_info

import pleass_dask as pleass
from pleass_dask.core import batch
from pleass_dask.joint import sandwich
from pleass_dask.runtime import graphs, threads


def blas_threads():
    return {
        library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"
    }


def test_blas_has_one_thread_in_tasks_and_gets_its_own_back():
    before = blas_threads()
    if before == {1}:
        pytest.skip("BLAS has one thread here anyway.")
    blocks = graphs.apply("look", lambda _: [blas_threads()], {"x": da.ones(8, chunks=1)})
    assert dask.compute(*blocks.to_delayed()) == ([{1}],) * 8
    assert blas_threads() == before
    with threads.single_threaded():
        assert blas_threads() == {1}
    assert blas_threads() == before


@pytest.mark.parametrize(
    ("markers", "options"),
    [(1, {}), (1, {"smoother": "face"}), (3, {}), (3, {"family": "cox", "landmark": 1})],
)
def test_a_sample_in_shares_gives_the_fit_of_the_whole(monkeypatch, markers, options):
    cohort = pleass.simulate(1_600, markers=markers).compute()
    if options.get("family"):
        time = 1 + np.exp(-0.03 * cohort.response)
        status = 1 * (cohort.subject % 3 > 0).variable
        cohort = cohort.assign(response=time, status=status).assign_attrs(pleass_status="status")
    whole = pleass.fit(cohort, **options).predict(cohort)
    monkeypatch.setattr(batch, "_VISITS_PER_SHARE", 100)
    monkeypatch.setattr(sandwich, "_PRODUCTS_PER_SHARE", 100)
    monkeypatch.setattr(threads, "_FEWEST_PRODUCTS", 0)
    shared = pleass.fit(cohort, **options).predict(cohort)
    for name in ("prediction", "mean_upper"):
        np.testing.assert_allclose(shared[name], whole[name], rtol=1e-6, atol=1e-6)


def test_a_job_in_the_background_runs_meanwhile_and_is_told_to_stop_after_an_error():
    started, stopped = threading.Event(), []

    def job(unwanted):
        started.set()
        stopped.append(unwanted.wait(60))

    def fail():
        with threads.in_background(job):
            assert started.wait(60)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail()
    assert stopped == [True]


def test_the_error_of_a_job_in_the_background_reaches_the_caller():
    with threads.in_background(lambda _: 1 / 0) as result, pytest.raises(ZeroDivisionError):
        result()


def test_a_job_without_a_cluster_imports_no_slow_module_that_it_does_not_need():
    code = (
        "import sys, pleass_dask as p; c = p.datasets.pbc_study();"
        "p.fit(c, family='cox', event=2, landmark=730).predict(c);"
        "print({'distributed', 'scipy.stats', 'scipy.optimize'} & set(sys.modules))"
    )
    found = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert found.stdout.strip() == "set()"
