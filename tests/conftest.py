import os
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread

import dask
import fsspec
import numpy as np
import pytest
import requests
from hypothesis import settings
from moto.server import ThreadedMotoServer

import pleass_dask as pleass
from tests.helpers import PBC_ROLES

os.environ["MPLBACKEND"] = "agg"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def pbc():
    return pleass.from_dataframe(pleass.datasets.pbc(), **PBC_ROLES)


@pytest.fixture(scope="session")
def pbc_model(pbc):
    return pleass.fit(pbc)


@pytest.fixture(scope="session")
def reference():
    """Outside figures for the PBC data; `fixtures/README.md` gives their sources."""
    return dict(np.load(Path(__file__).parent / "fixtures" / "pbc_reference.npz"))


@pytest.fixture
def small_sample():
    """Make a small cohort take the passes of a large one."""
    with dask.config.set({"pleass.sample-size": 200, "pleass.partition-size": 1_000}):
        yield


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
    fs = fsspec.filesystem("s3", **options)
    fs.mkdir("study")
    yield {"storage_options": options}
    requests.post(f"{endpoint}/moto-api/reset")  # The mock's buckets outlive its server.
    server.stop()


@pytest.fixture
def web(tmp_path, monkeypatch):
    """The address at which a web server shows `tmp_path`."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()
