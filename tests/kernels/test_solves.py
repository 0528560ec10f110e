import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pleass_dask.core.process import interpolate
from pleass_dask.kernels.solves import solve_subjects


@pytest.mark.usefixtures("both_kernels")
@given(st.integers(0, 999), st.integers(1, 12), st.sampled_from([4, 10, 60]), st.booleans())
def test_products_and_deviance_equal_the_dense_formulas(seed, rank, most, by_size):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(0, most, 300)
    starts = np.r_[0, np.cumsum(np.sort(sizes) if by_size else sizes)]
    position, residual = rng.random(starts[-1]) * 20, rng.normal(size=starts[-1])
    factor, loadings, noise = rng.normal(size=(21, rank)), rng.normal(size=(rank, 2)), 0.3
    pairs = np.array([[0, 2], [1, 2], [0, 0], [1, 0]])
    process = factor @ factor.T, factor, noise, loadings, factor @ loadings
    products, deviance, distance = solve_subjects(starts, position, residual, *process, pairs)

    distances = determinants = 0
    for i in range(300):
        visits = slice(starts[i], starts[i + 1])
        seen = interpolate(factor, position[visits])
        covariance = seen @ seen.T + noise * np.eye(len(seen))
        columns = np.column_stack([seen @ loadings, residual[visits]])
        expected = columns.T @ np.linalg.solve(covariance, columns)
        np.testing.assert_allclose(products[:, i], expected[*pairs.T], atol=1e-9)
        distances += expected[2, 2]
        determinants += np.linalg.slogdet(covariance)[1]
    np.testing.assert_allclose([distance, deviance], [distances, distances + determinants])
