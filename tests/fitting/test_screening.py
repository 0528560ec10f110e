import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pleass_dask as pleass
from benchmarks import markers, messy
from pleass_dask.core.fences import find_fences
from pleass_dask.core.scales import Scale
from tests.helpers import SMOOTHERS, assert_same_fit, cohort_of, relative_error, visits

TABLE = visits(400).assign(age=lambda t: 50 + 10 * np.sin(t.subject))
OPTIONS = {"covariates": "age", "cv": 3, "grid_size": 41}


def fit(table, **options):
    return pleass.fit(cohort_of(table, covariates="age"), **OPTIONS | options)


@pytest.mark.parametrize("smoother", SMOOTHERS)
@pytest.mark.parametrize("name", ["value", "time", "response", "age"])
def test_a_gross_error_is_named_and_does_no_harm(name, smoother):
    rows = TABLE.index == 100 if name in ("value", "time") else TABLE.subject == 22
    with pytest.warns(
        pleass.DataWarning, match=rf"1 of '{name}' \(9999 for subject {TABLE.subject[rows].max()}\)"
    ):
        model = fit(TABLE.assign(**{name: TABLE[name].mask(rows, 9999)}), smoother=smoother)
    assert relative_error(model.covariance, fit(TABLE[~rows], smoother=smoother).covariance) < 0.1
    assert model.summary()["set_aside"] == {name: 1}


@pytest.mark.usefixtures("small_sample")
def test_errors_outside_the_sample_are_counted_whatever_the_partitions():
    table = visits(1_500)
    cohort = cohort_of(
        table.assign(value=table.value.mask(table.index % 600 == 5, -999 - table.subject))
    )
    models, messages = [], set()
    for count in (1, 7):
        with pytest.warns(pleass.DataWarning, match="12 of 'value'") as caught:
            models.append(pleass.fit(cohort.pleass.partition(count), smoother="face"))
        messages.add(str(caught[0].message))
    assert len(messages) == 1
    assert_same_fit(*models)


def test_a_stated_range_overrules_the_screen():
    table = TABLE.assign(value=TABLE.value.mask(TABLE.index == 0, 60))
    assert fit(table, valid=(None, 100)).summary()["n_visits"] == len(TABLE)
    assert fit(table, outliers="keep").summary()["n_visits"] == len(TABLE)
    with pytest.warns(pleass.DataWarning, match=f"{(table.value > 16).sum()} of 'value'"):
        fit(table, outliers="keep", valid={"value": (0, 16)})
    for bad in ({"valid": (2, 1)}, {"valid": {"weight": (0, 1)}}, {"scale": "root"}):
        with pytest.raises(pleass.InputError, match=next(iter(bad))):
            fit(table, **bad)


TAILS = {
    "normal": lambda rng: rng.normal(size=5_000),
    "log-normal": lambda rng: np.exp(1.5 * rng.normal(size=5_000)),
    "mostly zero": lambda rng: rng.exponential(size=5_000) * (rng.random(5_000) < 0.1),
    "rare ones": lambda rng: 1.0 * (rng.random(5_000) < 0.004),
    "counts": lambda rng: 1.0 * rng.poisson(0.7, 5_000),
}


@pytest.mark.parametrize("tail", TAILS)
@given(st.integers(0, 99), st.sampled_from([(0, 1), (1e6, -0.5), (-3, 1e-4)]))
def test_a_real_tail_is_kept_and_an_error_is_not_in_any_units(tail, seed, units):
    rng = np.random.default_rng(seed)
    value, time = units[0] + units[1] * np.append(TAILS[tail](rng), 999_999), rng.random(5_001)
    assert np.flatnonzero(find_fences(value, time).excludes(value, time)).tolist() == [5_000]


def test_a_common_code_for_missing_is_caught():
    value = np.append(np.random.default_rng(0).normal(50, 10, 930), [-999] * 70)
    assert find_fences(value).excludes(value).sum() == 70


def test_scoring_applies_the_same_fences():
    model, batch = fit(TABLE), TABLE[TABLE.subject < 5]
    expected = model.predict(cohort_of(batch.drop(index=1), covariates="age"))
    spoilt = batch.assign(value=batch.value.mask(batch.index == 1, 9999))
    with pytest.warns(pleass.DataWarning, match="set aside as extreme"):
        found = model.predict(cohort_of(spoilt, covariates="age"))
    assert found.n_set_aside.values.tolist() == [1, 0, 0, 0, 0]
    np.testing.assert_allclose(
        *(s.drop_vars(["n_set_aside", "n_unusual"]).to_array() for s in (found, expected))
    )
    with pytest.warns(pleass.DataWarning, match="9999 for subject 2"):
        found = model.predict(
            cohort_of(batch.assign(age=batch.age.mask(batch.subject == 2, 9999)), covariates="age")
        )
    assert found.n_set_aside[2] == 1
    assert abs(found.prediction[2] - expected.prediction[2]) < 0.5


def test_the_log_scale_is_a_fit_to_logarithms_that_answers_in_the_users_units():
    skewed = cohort_of(TABLE.assign(value=np.exp(TABLE.value / 2)), covariates="age")
    logs = skewed.assign(value=np.log(skewed.value))
    model, expected = pleass.fit(skewed, scale="auto", **OPTIONS), pleass.fit(logs, **OPTIONS)
    assert_same_fit(model, expected)
    found, wanted = model.reconstruct(skewed, [0.5]), expected.reconstruct(logs, [0.5])
    np.testing.assert_allclose(
        found[["curve", "lower"]].to_array(), np.exp(wanted[["curve", "lower"]].to_array())
    )
    assert "scale='log'" in pleass.fit(skewed, outliers="keep", **OPTIONS).summary()["advice"]
    assert "advice" not in expected.summary()
    assert pleass.fit(logs, scale="auto", **OPTIONS).design.markers[0].scale == Scale()
    with pytest.raises(pleass.InputError, match="no logarithm"):
        fit(TABLE.assign(value=TABLE.value - 10), scale="log")


@pytest.mark.parametrize("tail", TAILS)
def test_ranks_rise_everywhere_and_can_be_undone(tail):
    value = TAILS[tail](np.random.default_rng(0))
    scale, points = Scale.of("rank", value), np.linspace(value.min() - 50, value.max() + 50, 999)
    assert (np.diff(scale(points)) > 0).all()
    np.testing.assert_allclose(scale.inverse(scale(points)), points, atol=1e-8)


@pytest.mark.parametrize(
    ("data", "options", "slack"),
    [
        ("1% are in another unit", "default", 0.02),
        ("Values are exp(value / 17)", "scale rank", 0.02),
        ("90% of visits in 2% of the time", "default", 0.02),
        ("Visits depend on the response", "visit counts", 0),
        ("Visits up to 3 days off a plan", "default", 0.01),
        ("60 spectra with sharp peaks", "face", 0.1),
    ],
)
def test_messy_records_predict_about_as_well_as_clean_ones(data, options, slack):
    with warnings.catch_warnings(action="ignore", category=pleass.DataWarning):
        (found,) = messy.errors(data, options, 0)
    assert found["ReMSPE"] < found["clean"] + slack


@pytest.mark.parametrize("method", ["pls", "fpca"])
def test_results_on_crowded_times_are_per_unit_of_the_users_time(method):
    cohort = cohort_of(TABLE.assign(time=TABLE.time**6))
    model = pleass.fit(cohort, method)
    curves, functions = model.reconstruct(cohort).curve - model.mean, model.eigenfunctions[:2]
    assert np.median(model.beta.time) < 0.1
    term = model.predict(cohort).prediction - cohort.response.mean()
    np.testing.assert_allclose((curves * model.beta).integrate("time"), term, atol=1e-8)
    np.testing.assert_allclose((functions**2).integrate("time"), 1)


def test_only_a_domain_that_was_read_off_the_data_is_soft():
    late = pleass.from_lists([[0.5, 1.02, 1.2]], [[10, 11, 12]], covariates={"age": [50]})
    soft, hard = fit(TABLE), fit(TABLE, domain=(0, 1))
    assert [int(model.predict(late).n_used[0]) for model in (soft, hard)] == [2, 1]
    assert np.isfinite(soft.reconstruct(late, [1.02]).curve).all()
    with pytest.raises(pleass.InputError, match="within the model's domain"):
        hard.reconstruct(late, [1.02])


def test_subjects_with_no_visit_stay_when_counts_predict():
    unseen = TABLE.subject % 4 == 0
    table = TABLE.assign(value=TABLE.value.mask(unseen), response=TABLE.response + 5 * unseen)
    with pytest.warns(pleass.DataWarning, match="rows with a missing"):
        model = fit(table, visit_counts=True)
    assert model.summary()["n_subjects"] == 400
    assert list(model.covariate_table().index) == ["age"]
    predicted = model.predict(cohort_of(table, covariates="age")).prediction
    assert predicted[::4].mean() == pytest.approx(table.response[unseen].mean(), abs=0.3)


def test_a_summary_shows_quantiles_skew_and_suspected_errors():
    value = np.exp(TABLE.value / 4)
    summary = (
        cohort_of(TABLE.assign(value=value.mask(TABLE.index == 0, -999)))
        .pleass.partition(3)
        .pleass.summary()
    )
    shape = summary["distributions"]["value"]
    np.testing.assert_allclose(
        [shape["50%"], shape["skew"]], [value.median(), value.skew()], rtol=0.01
    )
    assert summary["suspected_errors"] == {"value": {"count": 1, "worst": "-999 for subject 0"}}


DATA = Path(__file__).parents[3] / "shared" / "data"


@pytest.mark.skipif(not DATA.exists(), reason="The intensive-care records are not shipped.")
def test_real_errors_are_found_and_long_real_tails_are_not():
    suspected = markers.read_stays(DATA).pleass.summary()["suspected_errors"]
    results = pd.read_parquet(DATA / "icu_results.parquet").query("variable == 'pH'")
    assert suspected["pH"]["count"] >= (results.value > 14).sum()
    assert suspected["Temp"]["worst"].startswith("-17.8")
    assert suspected["WBC"]["worst"].startswith("12500")
    assert not {"ALT", "AST", "Bilirubin", "Lactate"} & set(suspected)
