import numpy as np
import pytest

import pleass_dask as pleass
from pleass_dask.core.records import Records
from pleass_dask.joint import correlation
from pleass_dask.joint.joint_process import JointProcess
from tests.ordinary import Draw


def test_the_sums_over_shared_moments_are_the_direct_ones():
    rng, n = np.random.default_rng(0), 30
    rank, factor = np.array([2, 3]), rng.normal(size=(2, 5, 3))
    factor[0, :, 2] = 0
    process = JointProcess(np.zeros((2, 5, 1)), factor, rank, np.ones(2), np.eye(5), np.ones(2))
    position, marker = np.tile([0.0, 0, 1, 2, 2], n), np.tile(np.int16([0, 1, 0, 1, 0]), n)
    value, ones = rng.normal(size=(n, 5)), np.ones(n)
    subjects = ones[:, None], np.zeros(n, int), marker, ones, ones, ones, ones
    records = Records(5 * np.arange(n + 1), position, value.ravel(), *subjects)
    gains, products, information = correlation._same_moment(process, records)

    first, second = factor[0, [0, 1, 2], :2], factor[1, [0, 2]]
    g0, g1 = (f @ np.linalg.inv(np.eye(f.shape[1]) + f.T @ f) for f in (first, second))
    left0, left1 = (np.eye(3) - g0 @ first.T)[[0, 2]], np.eye(2) - g1 @ second.T
    np.testing.assert_allclose(gains[2:, :2], n * g1.T @ g0[[0, 2]])
    errors = value[:, [0, 2, 4]] @ left0.T, value[:, [1, 3]] @ left1.T
    assert products[1, 0] == pytest.approx(np.vdot(*errors))
    assert information[1, 0] == pytest.approx(n * np.vdot(left0[:, [0, 2]], left1))


def test_a_draw_gives_the_information_of_everyone_and_keeps_a_rare_marker(monkeypatch):
    draw = Draw(8_000).without_a(np.arange(8_000) >= 200)
    rare, common = draw.cohort(draw.level), pleass.simulate(8_000, markers=2).compute()
    whole = [pleass.fit(own).to_dataset().correlation for own in (rare, common)]
    monkeypatch.setattr(correlation, "_INFORMING", 1_000)
    drawn = [pleass.fit(own).to_dataset().correlation for own in (rare, common)]
    np.testing.assert_allclose(drawn[0], whole[0], atol=1e-9)
    assert 0 < np.std(drawn[1].values - whole[1].values) < 0.02
