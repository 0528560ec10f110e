import pickle
from pathlib import Path

import pytest
import xarray as xr

import pleass_dask as pleass

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize(
    "name", ["model-v1", "binomial-v1", "binomial-v2", "cox-v2", "binomial-v3"]
)
def test_a_model_keeps_its_format_when_it_is_saved_or_pickled_again(name, tmp_path):
    model, expected = pleass.load_model(FIXTURES / f"{name}.zarr"), int(name[-1])
    dataset = model.to_dataset()
    assert dataset.attrs["format"] == expected
    if model.family == "binomial":
        assert dataset.attrs["probit_average"] == (expected < 3)
    model.save(tmp_path / "again.zarr")
    for again in (pleass.load_model(tmp_path / "again.zarr"), pickle.loads(pickle.dumps(model))):
        xr.testing.assert_identical(again.to_dataset(), dataset)
        assert repr(again) == repr(model)
