import tempfile

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import pleass_dask as pleass
from pleass_dask.cohort.storage import zarr_store

SIZES = st.lists(st.sampled_from([0, 1, 2, 5, 12, 13, 40]), min_size=1, max_size=20).filter(sum)


@given(SIZES, st.integers(1, 30))
@settings(max_examples=40, deadline=None)
def test_any_partitions_fill_any_chunks(sizes, other):
    numbers = np.arange(sum(sizes))
    table, text = numbers[:, None] + [0.1, 0.2, 0.3], numbers.astype(str).astype(object)
    data = {
        "numbers": ("row", da.from_array(numbers, (tuple(sizes),))),
        "table": (("row", "column"), da.from_array(table, (tuple(sizes), (1, 2)))),
        "text": ("row", da.from_array(text, other)),
    }
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setattr(zarr_store, "_OTHER_CHUNK_CELLS", 12)
        zarr_store.write_store(xr.Dataset(data), "scores", f"{folder}/s.zarr", False, None)
        found = xr.open_zarr(f"{folder}/s.zarr", consolidated=False, chunks=None).load()
    assert found.numbers.encoding["chunks"][0] <= 12
    for name, expected in {"numbers": numbers, "table": table, "text": text}.items():
        assert found[name].values.tolist() == expected.tolist()


def test_an_array_that_misstates_its_chunks_is_refused(tmp_path):
    short = da.arange(10, chunks=5).map_blocks(lambda block: block[1:], dtype=int)
    with pytest.raises(pleass.InputError, match="has 4 rows, where its Dask array says 5"):
        zarr_store.write_store(
            xr.Dataset({"a": ("row", short)}), "scores", tmp_path / "s", False, None
        )
    assert not list(tmp_path.iterdir())
