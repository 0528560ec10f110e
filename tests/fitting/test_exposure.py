"""Counts whose mean is a rate times an exposure."""

import numpy as np
import pandas as pd
import pytest

import pleass_dask as pleass
from tests.ordinary import Draw


def frames(n, seed):
    rng = np.random.default_rng(seed)
    level, ids = rng.normal(size=n), np.repeat(np.arange(n), 4)
    visits = pd.DataFrame({"id": ids, "t": rng.uniform(0, 10, 4 * n)})
    visits["x"] = level[ids] + 0.2 * rng.normal(size=4 * n)
    people = pd.DataFrame({"id": np.arange(n), "years": rng.lognormal(0, 1.2, n)})
    people["z"], people["w"] = rng.integers(2, size=n), rng.uniform(0.5, 2, n)
    people["mean"] = people.years * np.exp(0.5 + 0.5 * level + 0.4 * people.z)
    return visits, people.assign(y=rng.poisson(people["mean"]))


def read(visits, people, **more):
    names = {"subject": "id", "time": "t", "value": "x", "response": "y"}
    return pleass.from_dataframe(
        visits, subjects=people, covariates=["years", "z"], **names, **more
    )


def fit(cohort, **options):
    return pleass.fit(cohort, family="poisson", exposure="years", covariates="z", **options)


@pytest.mark.parametrize(("options", "weight"), [({}, None), ({"preset": "best"}, "w")])
def test_the_mean_is_the_rate_times_the_exposure(options, weight):
    model = fit(read(*frames(1_500, 0), weight=weight), **options)
    visits, people = frames(1_500, 1)
    cohort = read(visits, people)
    scores = model.predict(cohort)
    assert np.sqrt(np.mean(np.log(scores.prediction.values / people["mean"]) ** 2)) < 0.1
    log_rate = model.explain(cohort).sum("term").values
    np.testing.assert_allclose(np.exp(log_rate) * people.years, scores.prediction, rtol=1e-6)
    long = (people.years > 5).to_numpy()
    covered = (scores.response_lower.values <= people.y) & (
        people.y <= scores.response_upper.values
    )
    assert 0.9 < covered[long].mean() < 1
    mse = np.mean((people.y - scores.prediction.values) ** 2)
    assert model.evaluate(cohort)["mse"] == pytest.approx(mse)


def test_the_unit_of_the_exposure_changes_no_prediction():
    visits, people = frames(400, 0)
    cohorts = read(visits, people), read(visits, people.assign(years=people.years * 365))
    years, days = (fit(cohort).predict(cohort).prediction for cohort in cohorts)
    np.testing.assert_allclose(years, days, rtol=1e-3)


def test_an_unusable_exposure_is_left_out_or_refused_with_its_cause():
    visits, people = frames(300, 0)
    people.loc[:2, "years"] = [0, -1, np.nan]
    cohort = read(visits, people)
    causes = "1 subject with a missing 'years'; 2 subjects with a zero or negative 'years'"
    with pytest.warns(pleass.DataWarning, match=causes):
        model = fit(cohort)
    with pytest.raises(pleass.InputError, match="exposure 'years' is zero or negative for subject"):
        model.predict(cohort)
    with pytest.warns(
        pleass.DataWarning, match="Skipped 3 subjects.* of 2, .*zero.* of 1, .*missing"
    ):
        scores = model.predict(cohort, unusable="skip")
    assert np.flatnonzero(np.isnan(scores.prediction)).tolist() == [0, 1, 2]
    with pytest.warns(pleass.DataWarning, match="zero or negative 'years'"):
        assert model.evaluate(cohort)["n_subjects"] == 297
    with pytest.raises(pleass.InputError, match="no variable 'years'"):
        model.predict(cohort.drop_vars("years"))
    with pytest.raises(pleass.InputError, match="only to family='poisson'"):
        pleass.fit(cohort, exposure="years")


def test_a_table_of_moments_may_hold_the_exposure():
    visits, people = frames(300, 0)
    cohort = read(visits, people)
    model = fit(pleass.windows(cohort, 10, at=10))
    table = pd.DataFrame({"id": people.id, "moment": 10.0, "years": 2 * people.years})
    twice = model.predict(cohort.drop_vars("years"), at=table).prediction
    np.testing.assert_allclose(twice, 2 * model.predict(cohort, at=10).prediction)


def test_gross_errors_in_the_count_or_the_exposure_are_not_silent():
    draw = Draw(2_000)
    years = draw.rng.lognormal(0, 1, draw.n)
    counts = draw.rng.poisson(years * np.exp(0.5 * draw.level))
    is_error = np.isin(np.arange(draw.n), np.argsort(years)[1_000:1_003])
    options = {"family": "poisson", "exposure": "years"}
    with pytest.warns(pleass.DataWarning, match="3 of 'y'"):
        model = pleass.fit(draw.cohort(np.where(is_error, 999, counts), years=years), **options)
    assert model.marker_table().effect["a"] == pytest.approx(0.55, abs=0.08)
    with pytest.warns(pleass.DataWarning, match="'years' reaches 9999"):
        pleass.fit(draw.cohort(counts, years=np.where(is_error, 9999, years)), **options)
