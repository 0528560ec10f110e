"""Copied, corrected and undated rows, and times as people give them."""

import warnings
from dataclasses import replace

import dask
import numpy as np
import pandas as pd
import pytest

import pleass_dask as pleass
from pleass_dask.design.repeats import copied_rows, corrected_rows
from pleass_dask.kernels.result_summaries import FIRST, LATEST, summarise

# In these cohorts nobody dies before day 10, so earlier windows rightly draw a warning.
late_first_event = pytest.mark.filterwarnings("ignore:No event occurs before")


def frames(n=200, seed=0):
    rng = np.random.default_rng(seed)
    level, ids = rng.normal(size=n), np.repeat(np.arange(n), 5)
    visits = pd.DataFrame({"id": ids, "t": rng.uniform(0, 10, 5 * n), "test": "a"})
    visits["x"] = level[ids] + 0.5 * rng.normal(size=5 * n)
    people = pd.DataFrame({"id": np.arange(n), "y": level + 0.3 * rng.normal(size=n)})
    return visits, people


def read(visits, people, **more):
    names = {"subject": "id", "time": "t", "value": "x", "response": "y", "marker": "test"}
    return pleass.from_dataframe(visits, subjects=people, **(names | more))


@pytest.mark.parametrize("seed", range(4))
def test_copies_and_corrections_are_those_that_pandas_finds(seed):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.integers(4, size=(300, 4)) * 1.0, columns=["t", "m", "x", "known"])
    rows["id"] = np.sort(rng.integers(12, size=300))
    rows.loc[rows.t == 3, "t"] = np.nan
    rows = rows.sort_values(["id", "t"], ignore_index=True) if seed % 2 else rows
    keys = np.bincount(rows.id, minlength=14), rows.t.to_numpy(), rows.m.to_numpy(np.int16), 4
    copies = rows.duplicated(["id", "t", "m", "x"]) & rows.t.notna()
    assert sorted(copied_rows(*keys, rows.x.to_numpy())) == rows.index[copies].tolist()
    latest = rows.groupby(["id", "t", "m"], dropna=False).known.transform("max")
    corrected = corrected_rows(*keys, rows.known.to_numpy())
    assert sorted(corrected) == rows.index[rows.known < latest].tolist()


@pytest.mark.parametrize("sample_size", [100, 1_000])
def test_a_copied_row_counts_once(sample_size):
    visits, people = frames()
    clean, copied = read(visits, people), read(pd.concat([visits, visits[::3]]), people)
    with dask.config.set({"pleass.sample-size": sample_size}):
        right, model = pleass.fit(clean), pleass.fit(copied)
    assert model.summary()["n_visits"] == len(visits)
    found, expected = model.predict(copied), right.predict(clean)
    np.testing.assert_allclose(found.prediction, expected.prediction, atol=1e-9)
    np.testing.assert_array_equal(found.n_used, 5)


def test_a_model_of_an_old_format_counts_every_row():
    visits, people = frames()
    model = pleass.fit(read(visits, people))
    design = replace(model._design, has_old_rules=True).to_json()
    old = pleass.Model(model._dataset.assign_attrs(design=design))
    scores = old.predict(read(pd.concat([visits, visits]), people))
    assert (scores.n_used == 10).all()
    assert "n_unknown" not in scores


def test_results_at_the_latest_time_are_averaged():
    results = np.array([0, 5]), np.array([0.0, 0, 2, 2, 2]), np.array([1.0, 2, 3, 4, 8])
    arguments = *results, np.zeros(5, np.int16), 1
    assert summarise(*arguments, True)[0, 0, [FIRST, LATEST]].tolist() == [1.5, 5]
    assert summarise(*arguments, False)[0, 0, [FIRST, LATEST]].tolist() == [1, 8]


@pytest.mark.parametrize("landmark", [None, 8])
def test_only_what_was_known_is_used(landmark):
    visits, people = frames()
    visits["known"] = visits.t + np.where(visits.index % 2, 1.0, np.nan)
    corrections = visits[::4].assign(x=visits.x[::4] + 1, known=visits.t[::4] + 3)
    rows = pd.concat([visits, corrections], ignore_index=True)
    known = rows[~(rows.known > (landmark or np.inf))]
    standing = read(known.drop_duplicates(["id", "t"], keep="last"), people)
    cohort = read(rows, people)
    by_value = rows.set_index("x").known
    cohort["known"] = "obs", by_value[cohort.x.to_numpy()].to_numpy()
    cohort.attrs["pleass_known_at"] = "known"
    options = {"landmark": landmark, "value": ["a"]}
    model, right = pleass.fit(cohort, **options), pleass.fit(standing, **options)
    np.testing.assert_allclose(model.predict(cohort).prediction, right.predict(standing).prediction)
    assert model.evaluate(cohort)["mse"] == pytest.approx(right.evaluate(standing)["mse"])
    assert model._design.known_at == "known"


def test_a_marker_with_no_time_predicts():
    visits, people = frames()
    height = np.random.default_rng(1).normal(size=len(people))
    people["y"] += 2 * height
    static = pd.DataFrame({"id": people.id, "t": np.nan, "test": "height", "x": height})
    cohort = read(pd.concat([visits, static]), people)
    model = pleass.fit(cohort)
    assert model.evaluate(cohort)["rmse"] < 0.45  # The noise alone gives 0.37, and no height 2.
    assert (model.predict(cohort).n_used == 6).all()


@pytest.mark.parametrize("marker", ["test", None])
def test_results_of_unknown_markers_are_counted_and_do_no_harm(marker):
    visits, people = frames()
    cohort = read(visits, people, marker=marker)
    model = pleass.fit(cohort)
    if marker:
        more = read(pd.concat([visits, visits[:7].assign(test="new")]), people)
    else:
        more = read(visits.assign(new=visits.x[:7]), people, value=["x", "new"], marker=None)
    with pytest.warns(pleass.DataWarning, match="never saw 'new'"):
        scores = model.predict(more)
    assert scores.n_unknown.values[:3].tolist() == [5, 2, 0]
    np.testing.assert_array_equal(scores.prediction, model.predict(cohort).prediction)


def followed(n=300):
    visits, people = frames(n)
    time = 10 + np.random.default_rng(2).exponential(5 * np.exp(-people.y))
    people = people.assign(y=np.minimum(time, 20), dead=1 * (time < 20), age=people.id % 7 * 1.0)
    return visits, people


def read_followed(visits, people):
    return read(visits, people, status="dead", covariates="age", time_unit="days")


def test_landmarks_and_times_of_risks_may_be_durations():
    cohort = read_followed(*followed())
    model = pleass.fit(cohort, family="cox", landmark="1 week")
    assert model._design.landmark == 7
    assert model.risk(cohort, ["2 weeks", 15, "384h"]).time.values.tolist() == [14, 15, 16]
    with pytest.raises(pleass.InputError, match="landmark must be"):
        pleass.fit(cohort, family="cox", landmark="soon")


def test_a_subject_censored_at_the_moment_is_at_risk():
    visits, people = followed()
    model = pleass.fit(pleass.windows(read_followed(visits, people), 10, at=10), family="cox")
    ends = people[:4].assign(y=[10, 10, 9.9, 11], dead=[0, 1, 0, 1])
    scores = model.predict(read_followed(visits[visits.id < 4], ends), at=10)
    assert scores.at_risk.values.tolist() == [True, False, False, True]


@late_first_event
def test_a_fit_at_the_last_visits_warns():
    windows = pleass.windows(read_followed(*followed()), 10, at="last")
    with pytest.warns(pleass.DataWarning, match="last visit.*every="):
        pleass.fit(windows, family="cox")


@late_first_event
def test_windows_unlike_those_of_training_draw_a_warning():
    cohort = read_followed(*followed())
    at_visits, fixed = (
        pleass.fit(pleass.windows(cohort, 3, at=at), family="cox", visit_counts=True, value=["a"])
        for at in ("visits", [4, 8])
    )
    with pytest.warns(pleass.DataWarning, match="Some windows are empty"):
        at_visits.predict(cohort, at=8)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        at_visits.predict(cohort, at="last")
        fixed.predict(cohort, at=8)


@late_first_event
def test_messages_count_windows_and_subjects_apart():
    visits, people = followed()
    people.loc[:2, "age"] = np.nan
    windows = pleass.windows(read_followed(visits, people), 10, at=[9, 9.5]).pleass.partition(7)
    with pytest.warns(pleass.DataWarning, match=r"6 windows \(of 3 subjects\) with a missing 'age"):
        model = pleass.fit(windows, family="cox", covariates="age")
    attrs = model._dataset.attrs
    assert (attrs["n_subjects"], attrs["n_distinct_subjects"]) == (594, 297)
    with pytest.warns(pleass.DataWarning, match=r"Skipped 6 windows \(of 3 subjects\)"):
        model.predict(windows, unusable="skip").compute()


def test_the_model_remembers_the_gap():
    cohort = read_followed(*followed())
    windows = pleass.windows(cohort, 10, at=10, gap=2)
    model = pleass.fit(windows, family="cox")
    assert model.predict(cohort, at=10).identical(model.predict(windows))
    with pytest.raises(pleass.InputError, match="have no gap, and the model has a gap of 2 days"):
        model.predict(pleass.windows(cohort, 10, at=10))
