import pytest

import pleass_dask as pleass
from benchmarks.truth import reisee
from tests.helpers import relative_error


def test_surfaces_match_the_face_package(pbc, reference):
    penalties = float(reference["face_penalty"]), float(reference["face_mean_penalty"])
    model = pleass.fit(pbc, smoother=pleass.Face(10, *penalties))
    for name in ("mean", "covariance", "noise_variance"):
        assert relative_error(getattr(model, name), reference[f"face_{name}"]) < 0.01


@pytest.mark.parametrize("smoother", ["face", "lls"])
def test_betas_error_falls_as_the_cohort_grows(smoother):
    fits = (pleass.fit(pleass.simulate(n), smoother=smoother) for n in (1_000, 100_000))
    small, large = (reisee(model, 1) for model in fits)
    assert large < min(small / 5, 0.005)
