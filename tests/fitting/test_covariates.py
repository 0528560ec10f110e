import numpy as np
import pytest

import pleass_dask as pleass
from benchmarks import truth
from tests.helpers import SMOOTHERS, cohort_of, visits


def test_a_covariate_correlated_with_the_curve_is_not_confounded():
    model = pleass.fit(truth.with_covariate(20_000, 0), covariates=["age"])
    assert model.covariate_effects.sel(covariate="age") == pytest.approx(truth.AGE_EFFECT, rel=0.1)
    assert truth.reisee(model, 1) < 0.03


@pytest.fixture(scope="module")
def table():
    table = visits(1_500)
    arm = np.array(["placebo", "high", "low"])[table.subject % 3]
    age = 5e4 + 1e3 * np.sin(table.subject)
    response = table.response + 3 * (arm == "low") + 0.002 * age
    return table.assign(arm=arm, age=age, response=response, value=table.value + 4 * (arm == "low"))


@pytest.mark.parametrize("method", ["pls", "fpca"])
@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_effects_are_in_the_users_units_with_the_curve_held_fixed(table, smoother, method):
    cohort = cohort_of(table, covariates=["age", "arm"])
    model = pleass.fit(cohort, method, smoother, covariates=["age", "arm"])
    effects = model.covariate_effects.to_series()
    assert list(effects.index) == ["age", "arm=low", "arm=placebo"]
    # The low arm's curve is 4 higher, and beta integrates to 1.
    assert (np.abs(effects - [0.002, 3 - 4, 0]) < [2e-4, 0.4, 0.2]).all()
    unseen = cohort.pleass.subset([1, 2]).assign(value=lambda c: c.value * np.nan)
    assert model.reconstruct(unseen, [0.5]).curve.diff("subject").item() == pytest.approx(
        4, abs=0.5
    )


def test_bad_covariates_are_named(table):
    table = table[table.subject < 90].assign(one=1, months=lambda t: 12 * t.age + 3)
    cohort = cohort_of(table, covariates=["age", "arm", "one", "months"])
    for names, cause in [
        (["one"], "'one' is constant"),
        (["age", "arm", "months"], "'months' is collinear with 'age'"),
        (["height"], "no variable 'height'"),
        (["value"], "along 'subject'"),
    ]:
        with pytest.raises(pleass.InputError, match=cause):
            pleass.fit(cohort, covariates=names)
    gappy = cohort.assign(age=cohort.age.where(cohort.subject != 7))
    with pytest.warns(pleass.DataWarning, match="1 subject with a missing 'age'"):
        model = pleass.fit(gappy, covariates=["age", "arm"])
    with pytest.raises(pleass.InputError, match=r"'age' is missing for subject 7\."):
        model.predict(gappy)
    with pytest.raises(pleass.InputError, match="'mid', which the fit never saw"):
        model.predict(cohort.assign(arm=cohort.arm.where(cohort.subject != 3, "mid")))
    both = gappy.assign(arm=cohort.arm.where(cohort.subject != 3, "mid"))
    with pytest.warns(pleass.DataWarning, match="Skipped 2 subjects.*'mid'.*subject 3"):
        found = model.predict(both, unusable="skip").prediction
    np.testing.assert_allclose(
        found, model.predict(cohort).prediction.where(~cohort.subject.isin([3, 7]))
    )
