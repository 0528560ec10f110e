import warnings

import numpy as np
import pytest

import pleass_dask as pleass
from tests.helpers import SMOOTHERS, cohort_of, visits


def mostly_single(n, seed):
    table = visits(n, seed)
    return table[(table.subject % 5 == 0) | ~table.subject.duplicated()]


def with_nan(n, seed):
    table = visits(n, seed)
    return table.assign(
        value=table.value.mask(table.index % 5 == 0), time=table.time.mask(table.index % 17 == 0)
    )


def timed(times):
    return lambda n, seed: visits(n, seed, times=times)


DESIGNS = {
    "repeated times": timed(lambda t, owner, rng: t[2 * owner + (t > 0.5)]),
    "gap": timed(lambda t, *_: np.where(t < 0.5, 0.7 * t, 0.3 + 0.7 * t)),
    "five times": timed(lambda t, *_: np.round(4 * t) / 4),
    "dropout": timed(lambda t, owner, rng: t * rng.random(len(t))[owner] ** 0.7),
    "mostly one visit": mostly_single,
    "scattered NaN": with_nan,
    "no noise": lambda n, seed: visits(n, seed, noise=0),
    "thousands of visits": lambda n, seed: visits(n // 6, seed, sizes=(2_000, 3_000)),
}


@pytest.mark.parametrize("smoother", SMOOTHERS)
@pytest.mark.parametrize("design", DESIGNS)
def test_predictions_stay_useful(design, smoother):
    training, test = (cohort_of(DESIGNS[design](400, seed)) for seed in (0, 1))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Left out")
        found = pleass.fit(training, smoother=smoother).evaluate(test)
    assert found["remspe"] < (0.55 if design == "mostly one visit" else 0.33)
    assert found["coverage"] > 0.88
