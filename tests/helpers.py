from pathlib import Path

import dask
import numpy as np
import pandas as pd

import pleass_dask as pleass

FIXTURES = Path(__file__).parent / "fixtures"
PBC_ROLES = {"subject": "id", "time": "day", "value": "alk_phos", "response": "ast"}
SMOOTHERS = ["likelihood", "lls", "face"]


def relative_error(found, expected):
    return np.linalg.norm(np.asarray(found) - np.asarray(expected)) / np.linalg.norm(expected)


def no_computing():
    def refuse(*_, **__):
        raise AssertionError("Something was computed.")

    return dask.config.set(scheduler=refuse)


def visits(n=150, seed=0, sizes=(3, 6), noise=0.5, times=None):
    """A table of smooth curves on [0, 1] with three scores, two of which make the response."""
    rng = np.random.default_rng(seed)
    owner = np.repeat(np.arange(n), rng.integers(sizes[0], sizes[1] + 1, n))
    time = rng.random(len(owner))
    time = time if times is None else times(time, owner, rng)
    scores = rng.normal(size=(n, 3)) * [2, 1, 0.5]
    modes = np.cos(np.pi * time[:, None] * np.arange(3)) * [1, 2**0.5, 2**0.5]
    curve = 10 + time + np.sum(scores[owner] * modes, axis=1)
    response = scores[:, 0] + scores[:, 1] + 0.5 * rng.normal(size=n)
    value = curve + noise * rng.normal(size=len(owner))
    columns = {"subject": owner, "time": time, "value": value, "response": response[owner]}
    return pd.DataFrame(columns | {"curve": curve})


def cohort_of(table, **options):
    return pleass.from_dataframe(table, **{"response": "response"} | options)


def by_subject(cohort, name):
    return np.split(cohort[name].values, np.cumsum(cohort.rowsize.values)[:-1])


def assert_same_cohort(found, expected):
    assert set(found.variables) == set(expected.variables)
    for name in expected.variables:
        np.testing.assert_array_equal(found[name].values, expected[name].values, err_msg=name)


def assert_same_fit(found, expected, tolerance=1e-8):
    assert found.n_components == expected.n_components
    for name in ("mean", "covariance", "beta", "cv_error"):
        assert relative_error(getattr(found, name), getattr(expected, name)) < tolerance, name
