import lightgbm
import numpy as np
import pytest
from scipy import sparse

from pleass_dask.joint.tree_features import Features
from pleass_dask.joint.tree_tables import tree_tables


def features(rng, n, blank):
    dense = rng.normal(size=(n, 4)).round(1).astype(np.float32)
    dense[:, blank] = np.where(rng.random((n, len(blank))) < 0.2, np.nan, dense[:, blank])
    return Features(dense, sparse.csr_array(rng.poisson(0.3, (n, 6)).astype(np.float32)))


@pytest.mark.parametrize("codes", [[], [4, 0, 3]])
def test_the_walk_gives_lightgbms_own_predictions(codes):
    rng, codes = np.random.default_rng(0), np.array(codes, int)
    # New subjects also have NaN where training had none.
    training, new = features(rng, 800, [0, 1]), features(rng, 333, [0, 1, 2, 3])
    y = np.nan_to_num(training.dense, nan=2) @ [1, -1, 1, 1] + training.codes.sum(axis=1)
    settings = {"verbose": -1, "num_threads": 1, "min_data_in_leaf": 5}
    boosters = [
        lightgbm.train(settings | more, lightgbm.Dataset(training.matrix(codes), y), 30)
        for more in ({}, {"extra_trees": True}, {"min_gain_to_split": 1e9})
    ]
    tables = tree_tables(tuple(booster.model_to_string() for booster in boosters))
    expected = [booster.predict(new.matrix(codes), num_threads=1) for booster in boosters]
    np.testing.assert_allclose(tables.predict(new, codes), expected, atol=1e-12)
    assert tables.predict(new[np.arange(0)], codes).shape == (3, 0)
