import numpy as np
import pytest

from pleass_dask.core.process import interpolate
from pleass_dask.kernels import joint_blup
from pleass_dask.kernels.joint_blup import solve_jointly


@pytest.mark.usefixtures("both_kernels")
@pytest.mark.parametrize("little", [0, np.inf], ids=["kernel", "few"])
@pytest.mark.parametrize("seed", range(12))
def test_the_joint_solve_is_the_direct_formula(seed, little, monkeypatch):
    """Markers have no results, fewer than their scores or more, and some all at one time."""
    monkeypatch.setattr(joint_blup, "_LITTLE_WORK", little)
    rng = np.random.default_rng(seed)
    rank = rng.integers(0, 13, rng.integers(1, 9))
    rank[0] = max(rank[0], 1)
    bounds, size = np.append(0, np.cumsum(rank)), rank.sum()
    factor = rng.normal(size=(len(rank), 21, rank.max())) * 10 ** rng.uniform(-1, 1.5)
    root = rng.normal(size=(size, 2 * size))
    correlation = root @ root.T / (2 * size)
    rowsize = rng.choice([0, 1, 5, 30, 300], 20)
    starts = np.append(0, np.cumsum(rowsize))
    position, residual = 20 * rng.random(starts[-1]), rng.normal(size=starts[-1])
    position[np.repeat(rng.random(20) < 0.3, rowsize)] = 3.25
    marker = rng.integers(len(rank), size=starts[-1]).astype(np.int16)
    loadings, pairs = rng.normal(size=(3, size)), np.array([[0, 0], [2, 1], [2, 2]])

    visits = starts, position, residual, marker
    scores, covariances = solve_jointly(visits, factor, bounds, correlation, loadings, pairs)

    design = np.zeros((starts[-1], size))
    for k, marker_factor in enumerate(factor):
        design[marker == k, bounds[k] : bounds[k + 1]] = interpolate(
            marker_factor[:, : rank[k]], position[marker == k]
        )
    for i, rows in enumerate(map(slice, starts[:-1], starts[1:])):
        error = np.linalg.inv(np.linalg.inv(correlation) + design[rows].T @ design[rows])
        np.testing.assert_allclose(scores[i], error @ design[rows].T @ residual[rows], atol=1e-8)
        expected = (loadings @ error @ loadings.T)[pairs[:, 0], pairs[:, 1]]
        np.testing.assert_allclose(covariances[i], expected, rtol=1e-6)
