"""The way of codes from a cohort to the records of a fit, and to those that are scored."""

import inspect

import dask
import numpy as np
import pandas as pd
import pytest

import pleass_dask as pleass
from pleass_dask.core.codes import CodeHistory
from pleass_dask.core.statistic import Keyed
from pleass_dask.fitting.arguments import Request
from pleass_dask.fitting.data_checks import profile_cohort
from pleass_dask.fitting.make_design import make_design
from pleass_dask.fitting.training_data import TrainingData, code_names


def table(n=300, n_codes=20, seed=0):
    """Two labs, a lab that three subjects have, and codes."""
    rng = np.random.default_rng(seed)
    names = ["a", "a", "a", "b", "b"]
    rows = [(i, name, rng.normal()) for i in range(n) for name in names]
    rows += [(i, f"c{k}", np.nan) for i in range(n - 5) for k in rng.integers(n_codes, size=6)]
    rows += [(i, "rare", 1.0 + i) for i in range(3)]
    frame = pd.DataFrame(rows, columns=["id", "test", "x"])
    y, age = rng.normal(size=(2, n))
    return frame.assign(t=rng.integers(11, size=len(frame)) * 1.0, y=y[frame.id], age=age[frame.id])


def cohort_of(frame, value="x"):
    return pleass.from_dataframe(
        frame, subject="id", time="t", value=value, response="y", covariates=["age"], marker="test"
    )


def training(cohort, **options):
    parameters = inspect.signature(pleass.fit).parameters
    defaults = {name: p.default for name, p in parameters.items() if name != "cohort"}
    request, profile = profile_cohort(Request.check(cohort, **(defaults | options)))
    data = TrainingData.of(request, make_design(request, profile)[0], profile)
    return data, code_names(request, profile)


def as_frame(history, names):
    owner = np.repeat(np.arange(len(history)), np.diff(history.starts))
    index = pd.MultiIndex.from_arrays([owner, np.array(names)[history.code]])
    return pd.DataFrame({"count": history.count, "age": history.age}, index).sort_index()


@pytest.mark.parametrize("n_codes", [20, 400])
def test_the_sample_has_what_pandas_counts(n_codes):
    frame = table(n_codes=n_codes)
    data, names = training(cohort_of(frame), codes=True, landmark=8)
    rows = frame[~frame.test.isin(["a", "b"]) & (frame.t <= 8)]
    rows = rows.drop_duplicates(["id", "test", "t"])
    assert data.design.names == ("a", "b")
    assert sorted(names) == sorted(set(rows.test))
    found, by_pair = as_frame(data.sample.codes, names), rows.groupby(["id", "test"]).t
    assert found.index.tolist() == by_pair.size().index.tolist()
    np.testing.assert_array_equal(found["count"], by_pair.size())
    np.testing.assert_allclose(found["age"], 1 - by_pair.max() / 8)
    by = rows.groupby("id")
    totals = [by.size(), by.test.nunique(), by.t.nunique(), 1 - by.t.min() / 8, 1 - by.t.max() / 8]
    np.testing.assert_allclose(data.sample.codes.totals[by.size().index], np.column_stack(totals))
    assert data.sample.codes.totals[-1].tolist() == [0, 0, 0, 1, 1]
    holders = data.profile.code_subjects
    np.testing.assert_array_equal(holders[holders > 0], rows.groupby("test").id.nunique()[names])


def test_a_pass_sees_the_codes_of_everyone():
    cohort = cohort_of(table(1_000))

    def counts(records):
        return Keyed(rows=np.bincount(records.codes.code, records.codes.count, 21))

    whole, _ = training(cohort, codes=True)
    with dask.config.set({"pleass.sample-size": 100}):
        sampled, _ = training(cohort.pleass.partition(3), codes=True)
    assert len(sampled.sample) < 1_000
    np.testing.assert_array_equal(
        sampled.sum("codes", counts)["rows"], counts(whole.sample)["rows"]
    )


@pytest.mark.parametrize(
    ("options", "markers", "n_codes"),
    [
        ({"preset": "readable"}, ("a", "b"), 21),
        ({"preset": "readable", "value": ["b", "c1"]}, ("b",), 1),
        ({"preset": "readable", "value": "a"}, ("a",), 0),
        ({"preset": "readable", "value": [], "covariates": "age"}, (), 0),
        ({"codes": True, "value": "a"}, ("a",), 20),
        ({"codes": True, "value": []}, (), 20),
    ],
)
def test_naming_markers_keeps_others_out(options, markers, n_codes):
    data, _ = training(cohort_of(table()), **options)
    assert (data.design.names, data.sample.codes.n_codes) == (markers, n_codes)
    assert data.request.is_joint


def test_markers_past_the_limit_are_codes_in_either_layout(monkeypatch):
    monkeypatch.setattr("pleass_dask.limits.MARKERS", 1)
    frame = table().dropna().drop_duplicates(["id", "t", "test"]).query("test != 'b' or id > 9")
    wide = frame.pivot(index=["id", "t", "y"], columns="test", values="x").reset_index()
    cohorts = (
        cohort_of(frame),
        pleass.from_dataframe(wide, subject="id", time="t", value=["a", "b", "rare"], response="y"),
    )
    (long, names), (wide, wide_names) = (training(cohort, codes=True) for cohort in cohorts)
    assert long.design.names == wide.design.names == ("a",)
    pd.testing.assert_frame_equal(
        as_frame(long.sample.codes, names), as_frame(wide.sample.codes, wide_names)
    )


def test_a_cohort_may_be_nothing_but_codes():
    data, names = training(cohort_of(table().drop(columns="x"), None), preset="best")
    assert (data.design.markers, len(names), data.design.domain) == ((), 23, (0, 10))


def test_a_curve_refuses_codes():
    with pytest.raises(pleass.InputError, match="codes does not apply"):
        pleass.fit(cohort_of(table()), family="curve", response="a", codes=True)


def test_rows_may_be_unordered_undated_or_outside():
    time = np.array([8, np.nan, 2, 8, np.nan, 12, 4.0])
    code = np.array([1, 0, 1, 1, 0, 2, 2], np.int32)
    history, outside = CodeHistory.of(np.array([6, 0, 1]), code, time, 3, (0, 10), (0, 10))
    assert outside.tolist() == [1, 0, 0]
    np.testing.assert_allclose(as_frame(history, list("abc")), [[1, 0.5], [2, 0.2], [1, 0.6]])
    np.testing.assert_allclose(history.totals[0], [3, 2, 2, 0.8, 0.2])
    parts = [history[2:], history[np.array([False, True, False])], history[np.array([0])]]
    for joined, turned in zip(
        vars(CodeHistory.concatenate(parts)).values(), vars(history[::-1]).values(), strict=True
    ):
        np.testing.assert_array_equal(joined, turned)


def test_a_batch_may_hold_only_codes_only_markers_or_new_codes():
    frame = table()
    model = pleass.fit(cohort_of(frame), codes=True)
    assert model._dataset.code_subjects.sel(code="rare") == 3
    batch = frame[frame.id == 5].drop_duplicates(["test", "t"])
    is_code, whole = batch.test.str.startswith("c"), model.predict(cohort_of(batch))
    assert model.predict(cohort_of(batch[is_code])).n_used.item() == is_code.sum()
    assert model.predict(cohort_of(batch[~is_code])).n_used.item() == (~is_code).sum()
    new_codes = batch[is_code][:2].assign(test="new")
    with_new = model.predict(cohort_of(pd.concat([batch, new_codes])))
    assert (with_new.n_unknown.item(), whole.n_unknown.item()) == (2, 0)
    assert with_new.prediction.item() == whole.prediction.item()


def test_a_code_that_nobody_has_by_the_landmark_is_not_kept():
    frame = table()
    late = frame[:30].assign(test="late", x=np.nan, t=9.0)
    data, names = training(cohort_of(pd.concat([frame, late])), codes=True, landmark=8)
    assert "late" not in (*names, *data.design.names)
