"""Groups, weights and overdispersion."""

import dask
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pleass_dask as pleass
from tests.ordinary import Draw


def outcome(draw, family, eta):
    """The response, any status, and the arguments of the fit."""
    wait = 1 + draw.rng.exponential(np.exp(-eta))
    if family == "cox":
        return np.minimum(wait, 2), {"status": wait < 2}, {"family": family, "landmark": 1}
    responses = {
        "gaussian": eta + draw.rng.normal(size=draw.n),
        "binomial": draw.events(expit(eta)),
        "poisson": draw.rng.poisson(np.exp(eta)),
    }
    return responses[family], {}, {"family": family}


@pytest.mark.parametrize("sample", [500, 20_000])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox"])
def test_four_grouped_copies_give_the_errors_of_one(family, sample):
    draw = Draw(600)
    dose = 0.5 * draw.level + draw.rng.normal(size=600)
    y, status, options = outcome(draw, family, 0.6 * draw.level + 0.3 * dose)
    once = draw.cohort(y, dose=dose, **status)
    copies = once.assign(patient=once.subject.astype(str)).assign_attrs(pleass_group="patient")
    copies = copies.pleass.subset(np.tile(np.arange(600), 4))
    single = pleass.fit(once, covariates="dose", **options)
    with dask.config.set({"pleass.sample-size": sample}):
        fourfold = pleass.fit(copies, covariates="dose", **options)
    ratio = fourfold.covariate_table().stderr / single.covariate_table().stderr
    assert ratio["dose"] == pytest.approx(1, abs=0.2)
    assert 3 < fourfold.to_dataset().attrs["design_effect"] < 5.5


def test_folds_keep_a_group_together():
    draw = Draw(40)
    once = draw.cohort(draw.rng.normal(size=40), group=np.arange(40))
    copies = once.pleass.subset(np.tile(np.arange(40), 30))
    grouped, leaky = pleass.fit(copies), pleass.fit(copies.drop_vars("group"))
    assert leaky.cv_error[-1] < 0.9 * once.y.var() < once.y.var() < grouped.cv_error[-1]


@pytest.mark.parametrize("sample", [800, 20_000])
@pytest.mark.parametrize("family", ["binomial", "cox"])
def test_a_weighted_case_control_sample_gives_the_cohorts_risk(family, sample):
    draw = Draw(30_000)
    y, status, options = outcome(draw, family, draw.level - 4)
    case = status.get("status", y)
    cohort = draw.cohort(y, weight=np.where(case, 1, 20), **status)
    with dask.config.set({"pleass.sample-size": sample}):
        model = pleass.fit(cohort.pleass.subset(case | draw.events(1 / 20)), **options)
    risk = model.risk(cohort, 2).risk if status else model.predict(cohort).prediction
    assert risk.mean() == pytest.approx(case.mean(), rel=0.08)
    assert abs(model.mean.sel(marker="a").mean()) < 0.1  # The cases' own mean is 1.


def test_weights_give_the_weighted_regression_and_its_sandwich_at_any_scale():
    draw = Draw(1_000)
    dose, weight = draw.rng.normal(size=1_000), draw.rng.gamma(2, size=1_000)
    y = dose + (1 + np.abs(dose)) * draw.rng.normal(size=1_000)
    small, large = (
        pleass.fit(draw.cohort(y, dose=dose, weight=own), covariates="dose", n_components=0)
        for own in (weight, 1_024 * weight)
    )
    pd.testing.assert_frame_equal(small.covariate_table(), large.covariate_table())
    columns = np.column_stack([np.ones(1_000), dose])
    bread = np.linalg.inv((columns.T * weight) @ columns)
    effects = bread @ (columns.T * weight) @ y
    scores = columns * (weight * (y - columns @ effects))[:, None]
    row = small.covariate_table().loc["dose"]
    assert row.effect == pytest.approx(effects[1], rel=1e-6)
    assert row.stderr == pytest.approx(np.sqrt((bread @ scores.T @ scores @ bread)[1, 1]), rel=0.03)


def test_whole_weights_give_the_hazard_of_repeated_subjects():
    draw = Draw(2_000)
    dose, weight = draw.rng.normal(size=2_000), draw.rng.integers(1, 4, 2_000)
    y, status, options = outcome(draw, "cox", 0.5 * dose)
    options |= {"covariates": "dose", "n_components": 0}
    plain = draw.cohort(y, dose=dose, **status)
    weighted = pleass.fit(draw.cohort(y, dose=dose, weight=weight, **status), **options)
    repeated = pleass.fit(plain.pleass.subset(np.repeat(np.arange(2_000), weight)), **options)
    found, expected = (model.risk(plain, [1.2, 2]).risk for model in (weighted, repeated))
    np.testing.assert_allclose(found, expected, rtol=0.005)


def test_an_interval_covers_under_overdispersion():
    scores = []
    for seed in range(25):
        draw = Draw(800, seed)
        dose = draw.rng.normal(size=800)
        mean = np.exp(1 + 0.5 * draw.level + 0.8 * dose) * draw.rng.exponential(size=800)
        cohort = draw.cohort(draw.rng.poisson(mean), dose=dose)
        options = {"family": "poisson", "smoother": pleass.Likelihood(4), "grid_size": 11}
        row = pleass.fit(cohort, covariates="dose", outliers="keep", **options).covariate_table()
        scores.append((row.effect["dose"] - 0.8) / row.stderr["dose"])
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.5  # The root's own error is 0.15.


def test_negative_weights_and_few_groups_are_refused():
    draw = Draw(100)
    cohort = draw.cohort(draw.level, weight=1.0, group=np.arange(100) % 3)
    with pytest.raises(pleass.InputError, match="Too few groups: 'group' has 3"):
        pleass.fit(cohort)
    with pytest.raises(pleass.InputError, match="negative value -1"):
        pleass.fit(cohort.assign(weight=-cohort.weight))
    some = cohort.drop_vars("group").assign(weight=cohort.weight.where(cohort.subject > 3, 0))
    with pytest.warns(pleass.DataWarning, match="4 subjects with a missing or zero 'weight'"):
        assert pleass.fit(some).summary()["n_subjects"] == 96


def test_a_site_that_is_also_the_group_keeps_its_errors():
    draw, site = Draw(2_000), np.char.add("s", (np.arange(2_000) % 20).astype(str)).astype(object)
    y = draw.level + draw.rng.normal(size=2_000)
    plain, grouped = (
        pleass.fit(draw.cohort(y, site=site, **more), covariates="site").covariate_table().stderr
        for more in ({}, {"group": site})
    )
    assert (grouped > 0.85 * plain).all()


def test_a_level_of_two_subjects_has_a_wide_error_in_the_papers_model():
    draw = Draw(600)
    site = np.array([f"pair {k // 2}" if k < 20 else "large" for k in range(600)], object)
    cohort = draw.cohort(draw.level + draw.rng.normal(size=600), site=site)
    table = pleass.fit(cohort, value="a", covariates="site").covariate_table()
    assert (table.stderr > 0.9 / np.sqrt(2)).all()
