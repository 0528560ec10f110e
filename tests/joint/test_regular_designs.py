"""Subjects who share a pattern of times share a solve, and get what the formula gives."""

import numpy as np
import pytest

from pleass_dask.core.process import interpolate
from pleass_dask.joint.regular_designs import solve_by_pattern
from pleass_dask.kernels.joint_blup import solve_jointly

PLANNED = [(0.0, 0), (0.0, 1), (4.5, 0), (9.0, 1)]
# The same results in another order have the same checksum.
REORDERED = [PLANNED[1], PLANNED[0], *PLANNED[2:]]


def patterns(kind, rng):
    if kind == "one":
        return [PLANNED] * 400
    odd = [[(9 * rng.random(), rng.integers(2))] for _ in range(400)]
    if kind == "none":
        return odd
    found = [PLANNED] * 400 + [PLANNED[:3]] * 200 + [REORDERED] * 30 + [[]] * 150 + odd[:40]
    return [found[k] for k in rng.permutation(len(found))] + [[]]


@pytest.mark.parametrize(("kind", "n_solved"), [("one", 4), ("mixed", 228), ("none", 400)])
def test_a_shared_solve_gives_each_subjects_own_blup(kind, n_solved):
    rng = np.random.default_rng(0)
    factor, loading = rng.normal(size=(2, 11, 2)), rng.normal(size=4)
    correlation = np.kron([[1, 0.6], [0.6, 1]], np.eye(2))
    subjects = patterns(kind, rng)
    position, marker = np.concatenate([np.reshape(s, (-1, 2)) for s in subjects]).T
    starts = np.cumsum([0, *map(len, subjects)])
    residual, solved = rng.normal(size=starts[-1]), []

    def solve(visits):
        solved.append(len(visits[0]) - 1)
        model = factor, np.array([0, 2, 4]), correlation, loading[None], np.zeros((1, 2), int)
        return solve_jointly(visits, *model)

    visits = starts, position, residual, marker.astype(np.int32)
    scores, variances = solve_by_pattern(solve, visits)
    assert sum(solved) == n_solved
    for i, results in enumerate(subjects):
        h = np.zeros((len(results), 4))
        for row, (at, k) in zip(h, results, strict=True):
            row[2 * k : 2 * k + 2] = interpolate(factor[k], np.array([at]))[0]
        gain = correlation @ h.T @ np.linalg.inv(h @ correlation @ h.T + np.eye(len(h)))
        error = correlation - gain @ h @ correlation
        np.testing.assert_allclose(scores[i], gain @ residual[starts[i] : starts[i + 1]], atol=1e-9)
        assert variances[i, 0] == pytest.approx(loading @ error @ loading)
