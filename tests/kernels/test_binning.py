import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pleass_dask.core.batch import Batch
from pleass_dask.core.process import interpolate
from pleass_dask.smoothers.bins import PairBins, VisitBins


@given(st.integers(0, 999), st.sampled_from([5, 40]), st.booleans())
def test_bins_equal_direct_sums_of_centred_products(seed, most, per_subject):
    rng = np.random.default_rng(seed)
    starts = np.r_[0, np.cumsum(rng.integers(1, most, 12))]
    scalars, mean = np.column_stack([np.ones(12), rng.normal(size=12)]), rng.normal(size=9)
    position, value = rng.random(starts[-1]) * 8, rng.normal(size=starts[-1])
    batch = Batch(starts, position, value, scalars, np.arange(12) // 4)
    single = VisitBins.collect(batch, 3, 9, per_subject).total()
    pairs = PairBins.collect(batch, 3, 9, per_subject).total()

    squares, cross, products = np.zeros(9), np.zeros(9), np.zeros((9, 9))
    for i in range(12):
        visits, size = slice(starts[i], starts[i + 1]), starts[i + 1] - starts[i]
        share, x = interpolate(np.eye(9), position[visits]), value[visits]
        weight = 1 / size if per_subject else 1
        squares += weight * (x - share @ mean) ** 2 @ share
        centred = share * (x[:, None] - mean)
        cross += weight * centred.sum(axis=0) * (scalars[i, 1] - 2)
        others = centred.T @ (1 - np.eye(size)) @ centred
        products += others / (max(size * (size - 1), 1) if per_subject else 1)
    np.testing.assert_allclose(single.squares(mean).total, squares, atol=1e-9)
    np.testing.assert_allclose(
        single.cross_products(mean, np.array([-2, 1])).total, cross, atol=1e-9
    )
    np.testing.assert_allclose(pairs.products(mean).total, products, atol=1e-9)
