"""Traits, covariates that bend or are missing, faint directions, and the presets."""

import numpy as np
import pandas as pd
import pytest

import pleass_dask as pleass
from benchmarks.designs import results
from pleass_dask.kernels.result_summaries import summarise
from tests.helpers import assert_same_fit
from tests.ordinary import Draw


def test_the_summaries_agree_with_pandas_in_any_order():
    rng, sizes = np.random.default_rng(0), [0, 1, 7, 20]
    table = pd.DataFrame({"subject": np.repeat(range(4), sizes), "marker": rng.integers(0, 3, 28)})
    table = table.assign(time=rng.random(28), value=1e6 + rng.normal(size=28))
    arrays = table.time.values, table.value.values, table.marker.values.astype(np.int16)
    found = summarise(np.append(0, np.cumsum(sizes)), *arrays, 3)
    assert np.isnan(found[0]).all()
    for (subject, marker), own in table.sort_values("time").groupby(["subject", "marker"]):
        value = own.value
        slope = np.polyfit(own.time, value - 1e6, 1)[0] if len(own) > 1 else np.nan
        expected = [value.iloc[-1], value.min(), value.max(), value.std(), value.iloc[0]]
        expected += [value.mean(), slope, own.time.max()]
        np.testing.assert_allclose(found[subject, marker], expected, rtol=1e-8)


def test_a_spike_is_found_shown_and_explained():
    draw = Draw(3_000).without_a(lacking := np.arange(3_000) % 5 == 0)
    highest = draw.table.query("test == 'a'").groupby("subject").value.max()
    y = 2 * (highest - highest.mean()).reindex(range(3_000), fill_value=0).values
    cohort = draw.cohort(y + draw.rng.normal(0, 0.2, 3_000))
    model = pleass.fit(cohort, traits=True)
    expected = [[0, 0, 2, 0], [0, 0, 0, 0]]
    np.testing.assert_allclose(model.trait_effects, expected, atol=0.1)
    assert model.evaluate(cohort)["mse"] < 0.05 < 0.3 < pleass.fit(cohort).evaluate(cohort)["mse"]
    parts = model.explain(cohort)
    assert not parts.sel(term="a: traits")[lacking].any()
    np.testing.assert_allclose(parts.sum("term"), model.predict(cohort).prediction)


def test_a_faint_drift_that_carries_the_signal_is_kept():
    rng, (unit, time) = np.random.default_rng(0), np.indices((400, 40)).reshape(2, -1)
    level, drift = rng.normal(size=(2, 400))
    heat = 20 * level[unit] + drift[unit] * (time / 20 - 1) + rng.normal(0, 0.5, len(unit))
    table = {"subject": unit, "time": time, "heat": heat, "idle": rng.normal(size=len(unit))}
    cohort = pleass.from_dataframe(
        pd.DataFrame(table | {"y": drift[unit]}), value=["heat", "idle"], response="y"
    )
    assert pleass.fit(cohort).evaluate(cohort)["remspe"] < 0.05
    assert pleass.fit(cohort, variance_fraction=0.99).evaluate(cohort)["remspe"] > 0.9


def test_a_covariate_bends_around_its_average_slope():
    draw = Draw(4_000)
    age = draw.rng.uniform(20, 80, 4_000)
    y = draw.level + 0.05 * age + ((age - 50) / 20) ** 2 + draw.rng.normal(0, 0.5, 4_000)
    model = pleass.fit(draw.cohort(y, age=age), covariates="age", effects="additive")
    assert model.covariate_table().effect["age"] == pytest.approx(0.05, abs=0.004)
    young, middle, old = model.effect("age", [25, 50, 75])
    np.testing.assert_allclose([young - middle, old - middle], [0.31, 2.81], atol=0.2)


def test_incomplete_subjects_stay_in_the_fit_and_are_scored():
    draw, blank = Draw(3_000), np.arange(3_000) % 4 == 0
    dose, arm = draw.rng.normal(size=3_000), draw.rng.choice(["x", "y"], 3_000).astype(object)
    y = draw.level + dose + (arm == "y") + 3 * blank + draw.rng.normal(0, 0.3, 3_000)
    columns = {"dose": np.where(blank, np.nan, dose), "size": np.where(blank, np.nan, dose**3)}
    cohort = draw.cohort(y, arm=np.where(np.arange(3_000) < 30, None, arm), **columns)
    model = pleass.fit(cohort, covariates=["dose", "size", "arm"], incomplete="keep")
    assert model.summary()["n_subjects"] == 3_000
    np.testing.assert_allclose(
        model.covariate_effects.sel(covariate=["dose", "arm=y"]), 1, atol=0.1
    )
    predicted = model.predict(cohort).prediction.values
    assert predicted[blank].mean() == pytest.approx(y[blank].mean(), abs=0.01)
    with pytest.warns(pleass.DataWarning, match="level 'z'"):
        unseen = model.predict(cohort.assign(arm=("subject", np.full(3_000, "z", object))))
    assert unseen.prediction.values.mean() == pytest.approx(predicted.mean(), abs=0.01)


def test_a_preset_sets_only_what_was_left_at_its_default():
    draw = Draw(400)
    cohort = draw.cohort(draw.level)
    spelt_out = {"visit_counts": True, "traits": True, "incomplete": "keep", "scale": "auto"}
    expected = pleass.fit(cohort, effects="additive", **spelt_out)
    assert_same_fit(pleass.fit(cohort, preset="readable"), expected)
    assert_same_fit(pleass.fit(cohort, preset="best", effects="additive"), expected)
    with pytest.raises(pleass.InputError, match="'readable', 'best'"):
        pleass.fit(cohort, preset="fast")


@pytest.mark.parametrize(("value", "traits"), [(None, False), (None, True), ("a", False)])
def test_a_whole_curves_effect_is_beta_times_its_standard_deviation(value, traits):
    draw = Draw(5_000)
    cohort = draw.cohort(2 * draw.level + draw.rng.normal(size=5_000))
    row = pleass.fit(cohort, value=value, traits=traits).marker_table().loc["a"]
    deviation = np.sqrt(1 + 0.75 * np.linspace(-1, 1, 101) ** 2).mean()
    assert row.effect == pytest.approx(2 * deviation, abs=3 * row.stderr)
    assert row.stderr < 0.1


def test_a_covariate_that_a_site_never_records_is_kept_without_a_flag():
    draw = Draw(1_000)
    site, dose = draw.rng.choice(["x", "y"], 1_000), draw.rng.normal(size=1_000)
    cohort = draw.cohort(draw.level + dose, site=site, dose=np.where(site == "y", np.nan, dose))
    model = pleass.fit(cohort, covariates=["site", "dose"], incomplete="keep")
    assert model.design.covariate_labels == ["site=y", "dose"]
    with pytest.raises(pleass.InputError, match="'dose' is missing for every"):
        pleass.fit(cohort.assign(dose=cohort.dose * np.nan), covariates="dose", incomplete="keep")


@pytest.mark.parametrize("value", ["a", ["a", "b"]])
def test_a_markers_standard_deviation_is_its_own_whatever_the_covariates(value):
    sex = np.arange(4_000) % 2
    draw = Draw(4_000, shift=2.0 * sex)
    cohort = draw.cohort(draw.level + draw.rng.normal(size=4_000), sex=sex)
    row = pleass.fit(cohort, value=value, covariates="sex").marker_table().loc["a"]
    assert row.effect == pytest.approx(1.5, abs=0.12)  # The curve's variance is 1 + 1 + 0.25.


def test_the_effects_p_value_agrees_with_its_interval():
    draw = Draw(300)
    model = pleass.fit(draw.cohort(0.3 * draw.level + draw.rng.normal(size=300)))
    for name, p in model.marker_table().effect_p_value.items():
        ends = model.marker_table(1 - p).loc[name, ["lower", "upper"]]
        assert ends.abs().min() == pytest.approx(0, abs=1e-8)


def test_a_follower_has_an_effect_alone_and_none_beside_the_marker_that_it_follows():
    draw, noise = Draw(4_000), np.random.default_rng(5).normal(size=4_000)
    scores = np.column_stack([0.8 * draw.level + 0.6 * noise, 0 * noise])
    draw.table = pd.concat([draw.table, results(draw.rng, "follower", scores, 1)])
    model = pleass.fit(draw.cohort(draw.level + draw.rng.normal(size=4_000)))
    table = model.marker_table()
    np.testing.assert_allclose(
        table.loc["follower", ["effect", "effect_alone"]].astype(float), [0, 0.8], atol=0.15
    )
    assert table.correlated_with.to_dict() == {"a": "follower", "b": "", "follower": "a"}
    assert "a matters most" in " ".join(repr(model).split())


def test_of_two_markers_that_matter_alike_neither_is_said_to_matter_most():
    draw, other = Draw(500), Draw(500, seed=1)
    draw.table = pd.concat([draw.table, other.table.replace({"a": "c", "b": "d"})])
    cohort = draw.cohort(draw.level + other.level + draw.rng.normal(size=500))
    assert "matters" not in repr(pleass.fit(cohort))
