import os
from pathlib import Path

import dask
import numpy as np
import pytest
from hypothesis import settings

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
