"""What a model in service says of tables that differ from those of training."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pleass_dask as pleass
from tests.model.studies import monitored


def tables(n, seed):
    """Three results of a marker, a code for the sicker, and a weight that undoes their excess."""
    rng = np.random.default_rng(seed)
    level = rng.normal(size=n)
    people = pd.DataFrame({"subject": np.arange(n), "age": rng.uniform(30, 88, n)})
    people["died"] = 1 * (rng.random(n) < expit(2 * level))
    people["share"] = np.where(people.died, 1.0, 9.0)
    rows = pd.DataFrame({"subject": np.repeat(np.arange(n), 3), "time": rng.random(3 * n)})
    rows = rows.assign(test="urea", value=level[rows.subject] + 0.3 * rng.normal(size=3 * n))
    coded = pd.DataFrame({"subject": np.flatnonzero(level > 0.5), "time": 0.5, "test": "sepsis"})
    return pd.concat([rows, coded], ignore_index=True), people


RESULTS, PEOPLE = tables(800, 0)


@pytest.fixture(scope="module")
def model():
    roles = {"marker": "test", "response": "died", "covariates": "age", "weight": "share"}
    cohort = pleass.from_dataframe(RESULTS, subjects=PEOPLE, **roles)
    return pleass.fit(cohort, family="binomial", covariates="age", codes=True)


def test_the_weighted_tables_of_training_have_not_drifted(model):
    found = model.drift(RESULTS, subjects=PEOPLE)
    assert not found.flagged.any()
    assert found["shift"].abs().max() < 0.01


def test_a_code_in_another_case_is_warned_of(model):
    with pytest.warns(pleass.DataWarning, match="'SEPSIS' differ .* only in case"):
        model.predict(RESULTS.replace({"test": {"sepsis": "SEPSIS"}}), subjects=PEOPLE)


def test_one_subject_with_every_result_outside_the_domain_is_warned_of(model):
    with pytest.warns(pleass.DataWarning, match="times lie outside"):
        model.predict(RESULTS[:3].assign(time=[30, 31, 32]), subjects=PEOPLE[:1])


def test_a_covariate_far_outside_training_is_unusual(model):
    with pytest.warns(pleass.DataWarning, match="'age' are far outside"):
        found = model.predict(RESULTS[:6], subjects=PEOPLE[:2].assign(age=[150, 60]))
    assert found.n_unusual.values.tolist() == [1, 0]


def test_a_recalibration_on_short_follow_up_gives_no_risk_for_the_horizon():
    cohort = monitored(400, 0)
    model = pleass.fit(
        pleass.windows(cohort, at=[1, 2], lookback=2, horizon=4), family="cox", covariates="age"
    )
    short = pleass.windows(cohort, at=1, lookback=2, horizon=2)
    with pytest.warns(pleass.DataWarning, match="no risk at its horizon, 4"):
        updated = model.recalibrate(short)
    with pytest.raises(pleass.InputError, match="last follow-up in recalibration, 2"):
        updated.risk(cohort, at=1)
