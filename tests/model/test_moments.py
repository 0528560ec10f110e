import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pleass_dask as pleass
from pleass_dask import plots

pytestmark = pytest.mark.filterwarnings("ignore:Set aside|Some values of|Some moments")
TRIAL = pleass.datasets.pbcseq()
ROLES = {"subject": "id", "time": "day", "value": ["bili", "albumin"], "covariates": "age"}
FOLLOWED = {"response": "futime", "status": "status"}
COHORT = pleass.from_dataframe(TRIAL, **ROLES, **FOLLOWED, time_unit="days")
YEARS = [365, 730, 1460]


@pytest.fixture(scope="module")
def model():
    windows = pleass.windows(COHORT, 1000, at=YEARS, horizon=1000)
    return pleass.fit(windows, family="cox", event=2, covariates=["age", "moment"], scale="log")


def test_at_cuts_the_windows_that_one_would_cut_by_hand(model):
    by_hand = model.risk(pleass.windows(COHORT, 1000, at=YEARS), 730.5)
    found = model.risk(COHORT.pleass.partition(3), "2 years", at=YEARS).compute()
    assert found.sizes["subject"] == 3 * 312
    np.testing.assert_allclose(found.risk[found.at_risk.values], by_hand.risk)
    np.testing.assert_array_equal(found.moment[found.at_risk.values], by_hand.moment)
    for method in (model.explain, model.transform, model.reconstruct, model.time_left):
        np.testing.assert_array_equal(
            method(COHORT, at="last").moment, TRIAL.groupby("id").day.max()
        )


def test_another_unit_gives_the_same_scores(model):
    weekly = pleass.from_dataframe(TRIAL.assign(day=TRIAL.day / 7), **ROLES, time_unit="weeks")
    found, expected = model.predict(weekly, at=100), model.predict(COHORT, at=700)
    np.testing.assert_allclose(found.prediction, expected.prediction)


def test_within_moments_only_pairs_at_one_moment_count(model):
    windows = pleass.windows(COHORT, 1000, at=YEARS, horizon=1000)
    score, time, moment = (
        own.values for own in (model.predict(windows).prediction, windows.futime, windows.moment)
    )
    died = windows.status.values == 2
    outlived = (time[:, None] < time) | ((time[:, None] == time) & ~died)
    pairs = died[:, None] & outlived & (moment[:, None] == moment)
    found = model.evaluate(COHORT, at=YEARS, horizon=1000)
    assert found["concordance_within_moments"] == pytest.approx(
        (score[:, None] > score)[pairs].mean()
    )
    assert found["auc_within_moments_lower"] < found["auc_within_moments"] > 0.8
    pd.testing.assert_series_equal(found, model.evaluate(windows, horizon=1000))
    table = model.evaluate(windows, by="moment")
    assert table.n_subjects.to_dict() == pd.Series(moment).value_counts().to_dict()
    assert len(model.evaluate(COHORT, at="visits", by="moment")) <= 40


def test_moments_are_written_as_dates(tmp_path):
    dated = TRIAL.assign(day=pd.Timestamp("2001-01-01 07:30") + pd.to_timedelta(TRIAL.day, "D"))
    cohort = pleass.from_dataframe(dated, **ROLES)
    labels = dated.assign(moment=dated.day, high=dated.protime > 11)[["id", "moment", "high"]]
    model = pleass.fit(pleass.windows(cohort, 700, at=labels, response="high"), family="binomial")
    assert model.evaluate(cohort, at=labels)["auc_within_moments"] > 0.7
    scores = model.predict(cohort.pleass.partition(2), at="last")
    for name in ("s.csv", "s.parquet", "s.zarr"):
        scores.pleass.write(tmp_path / name)
    for written in (
        pd.read_csv(tmp_path / "s.csv", parse_dates=["moment"]),
        pd.read_parquet(tmp_path / "s.parquet"),
        xr.open_zarr(tmp_path / "s.zarr", consolidated=False),
    ):
        assert list(pd.DatetimeIndex(written.moment.values).round("ms")) == list(
            dated.groupby("id").day.max()
        )


def test_one_patients_many_windows_are_no_sign_of_other_units(model):
    found = model.predict(COHORT.pleass.subset([0]), at=np.arange(200, 400, 2))
    assert found.prediction.min() > 1  # It is very ill, and a warning would be an error here.


def test_a_far_moment_is_held_back_and_not_averaged(model):
    with pytest.warns(pleass.DataWarning, match="Some moments lie far"):
        parts = model.explain(COHORT.pleass.subset([0]), at=[1460, 1e5, 1e6]).sel(term="moment")
    assert abs(parts[0]) < abs(parts[1]) == abs(parts[2])


def test_the_wrong_kind_of_cohort_is_refused(model, pbc, pbc_model):
    for call, cause in [
        (lambda: model.predict(COHORT), "Say which with at="),
        (lambda: model.evaluate(pleass.windows(COHORT, 500, at=365)), "lookback of 500 days"),
        (lambda: model.predict(COHORT, at=[1, 1]), "repeats"),
        (lambda: model.risk(COHORT, 1001, at=1), "counts from the moment"),
        (lambda: pbc_model.predict(pbc, at="last"), "fitted to whole subjects"),
        (lambda: pbc_model.predict(pleass.windows(pbc, 9, at=9)), "These are windows"),
        (lambda: pbc_model.time_left(pbc), "family='cox'"),
    ]:
        with pytest.raises(pleass.InputError, match=cause):
            call()


def test_the_picture_of_one_subject_shows_its_risks_and_results(model):
    top, first, _ = plots.timeline(model, COHORT, 1).axes
    risks = model.risk(COHORT.pleass.subset([1]), 1000, at="visits")
    np.testing.assert_allclose(top.lines[0].get_data(), [risks.moment, risks.risk[:, 0]])
    assert list(first.lines[0].get_ydata()) == TRIAL.query("id == 2")[first.get_ylabel()].tolist()
