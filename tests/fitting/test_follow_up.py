"""Follow-up as registries record it, and markers as exports name them."""

import dask
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pleass_dask as pleass
from tests.helpers import assert_same_fit
from tests.ordinary import Draw

N, COX = 600, {"family": "cox", "landmark": 1, "smoother": pleass.Likelihood(4), "grid_size": 11}
DRAW = Draw(N)
WAIT, END = 1 + DRAW.rng.exponential(np.exp(-DRAW.level)), DRAW.rng.uniform(1, 3, N)
TIME, DIED = np.minimum(WAIT, END), WAIT < END
COHORT = DRAW.cohort(TIME, status=DIED)


def coded(name, codes):
    codes = np.asarray(codes, object if np.asarray(codes).dtype.kind == "U" else None)
    return COHORT.assign({name: ("subject", codes)}).assign_attrs(pleass_status=name)


LOST = np.where(DIED, "Dead", np.where(np.arange(N) % 2, "Alive", "Lost to follow-up"))


@pytest.mark.parametrize(
    ("name", "codes", "options"),
    [
        ("status", 1 + DIED, {"censoring": 1}),
        ("status", LOST, {"censoring": ["Alive", "Lost to follow-up"]}),
        ("CNSR", ~DIED * (1 + np.arange(N) % 2), {}),
        ("censored", ~DIED, {"censoring": 1}),
        ("alive", np.where(DIED, "no", "yes"), {"event": "no"}),
    ],
)
def test_each_way_of_coding_the_status_gives_one_model(name, codes, options):
    assert_same_fit(pleass.fit(coded(name, codes), **COX, **options), pleass.fit(COHORT, **COX))


@pytest.mark.parametrize(
    ("name", "codes", "options"),
    [
        ("status", 1 + DIED, {}),
        ("censored", 1 * ~DIED, {}),
        ("is_alive", ~DIED, {}),
        ("status", LOST, {"censoring": ["alive", "Lost to follow-up"]}),
        ("status", 1 + DIED, {"censoring": 0}),
    ],
)
def test_a_status_in_doubt_is_asked_about(name, codes, options):
    with pytest.raises(pleass.InputError, match="censoring="):
        pleass.fit(coded(name, codes), **COX, **options)


def test_loss_to_follow_up_is_not_silently_an_event():
    with pytest.warns(pleass.DataWarning, match=r"'Lost to follow-up'.*censoring="):
        pleass.fit(coded("status", LOST), event="Dead", **COX)


def test_a_date_of_death_that_is_blank_for_the_living_is_noticed():
    with pytest.raises(pleass.InputError, match=r"blank for.*last_seen="):
        pleass.fit(COHORT.assign(y=COHORT.y.where(DIED)), **COX)


def test_those_who_join_after_the_landmark_are_not_at_risk():
    late = np.arange(N) % 3 == 0
    with pytest.warns(pleass.DataWarning, match="200 subjects who joined after the landmark"):
        model = pleass.fit(DRAW.cohort(TIME, status=DIED, entry=np.where(late, 1.5, 1)), **COX)
    assert_same_fit(model, pleass.fit(COHORT.pleass.subset(~late), **COX))


def test_follow_up_in_another_unit_is_noticed():
    in_years = COHORT.assign(y=COHORT.y / 3)
    with pytest.warns(pleass.DataWarning, match="another unit"):
        pleass.fit(in_years, **COX | {"landmark": 0.4})
    with pytest.raises(pleass.InputError, match="another unit"):
        pleass.fit(in_years, **COX)
    with pytest.warns(pleass.DataWarning, match="another unit"):
        pleass.windows(in_years, 0.5, at=0.3)
    with pytest.warns(pleass.DataWarning, match="another unit"):
        pleass.fit(COHORT, **COX | {"landmark": 0.4}).evaluate(in_years)


def test_evaluate_refuses_an_end_that_is_blank_for_the_living():
    with pytest.raises(pleass.InputError, match="last_seen="):
        pleass.fit(COHORT, **COX).evaluate(COHORT.assign(y=COHORT.y.where(DIED)))


def test_a_result_in_words_can_be_the_last():
    table = pd.DataFrame({"subject": 1, "time": [0, 20], "test": ["na", "culture"]})
    cohort = pleass.from_dataframe(
        table.assign(value=["140", "POSITIVE"]), marker="test", words="events"
    )
    assert pleass.windows(cohort, 100, at="last").moment.values.tolist() == [20]


@pytest.mark.parametrize("value", [None, "a"])
def test_any_outcome_leaves_out_those_whose_follow_up_ended(value):
    gone = np.arange(N) % 4 == 0
    cohort = COHORT.assign(y=COHORT.y.where(~gone, 0.99), cost=("subject", DRAW.level + 9 * gone))
    options = {"response": "cost", "landmark": 1, "value": value}
    with pytest.warns(pleass.DataWarning, match="150 subjects whose follow-up ended"):
        model = pleass.fit(cohort, **options)
    assert_same_fit(model, pleass.fit(cohort.pleass.subset(~gone), **options))


def test_a_code_with_no_value_is_an_event_that_counts_can_use():
    draw, has = Draw(3_000), np.arange(3_000) % 5 == 0
    codes = pd.DataFrame({"subject": np.flatnonzero(has), "time": 0.5, "test": "diabetes"})
    draw.table = pd.concat([draw.table, codes])
    event = draw.events(expit(draw.level - 1 + 2 * has))
    model = pleass.fit(cohort := draw.cohort(event), family="binomial", visit_counts=True)
    assert model.predict(cohort).prediction[has].mean() == pytest.approx(event[has].mean(), 0.03)
    with pytest.warns(pleass.DataWarning, match="'diabetes' is without values.*visit_counts"):
        pleass.fit(cohort, family="binomial")


def test_of_too_many_markers_the_most_widely_measured_are_used(monkeypatch):
    monkeypatch.setattr("pleass_dask.limits.MARKERS", 2)
    draw = Draw(300)
    often = pd.DataFrame({"subject": 0, "time": np.linspace(0, 1, 5_000), "test": "c", "value": 1})
    draw.table = pd.concat([draw.table, often])
    with pytest.warns(pleass.DataWarning, match="most widely measured of these 3.*'c'"):
        assert pleass.fit(draw.cohort(draw.level)).design.names == ("a", "b")


def test_a_name_in_another_case_or_spacing_is_the_same_marker_at_scoring():
    model, respelt = pleass.fit(COHORT, **COX), Draw(N)
    respelt.table["test"] = respelt.table.test.mask(respelt.table.test == "a", " A")
    found = model.predict(respelt.cohort(TIME)).prediction
    np.testing.assert_allclose(found, model.predict(COHORT).prediction)


@pytest.mark.parametrize("share", [0.05, 0.5])
def test_a_marker_in_two_units_is_noticed(share):
    draw = Draw(2_000)
    other = draw.events(share)[draw.table.subject] & (draw.table.test == "a")
    draw.table["value"] = np.exp(0.3 * draw.table.value) * np.where(other, 88.4, 1)
    with pytest.warns(pleass.DataWarning, match="'a'.*unit"):
        pleass.fit(draw.cohort(draw.level), scale="auto")


@pytest.mark.parametrize("sample", [100, 20_000])
def test_a_long_stays_late_times_are_no_gross_errors(sample):
    draw = Draw(N)
    late = pd.DataFrame({"subject": 1, "time": [15, 31, 44, 60], "test": "a", "value": 0.1})
    typo = pd.DataFrame({"subject": [2], "time": [9_999], "test": "a", "value": 0.1})
    draw.table = pd.concat([draw.table, late, typo])
    with (
        dask.config.set({"pleass.sample-size": sample}),
        pytest.warns(pleass.DataWarning, match=r"1 of 'time' \(9999 "),
    ):
        assert pleass.fit(draw.cohort(draw.level)).design.domain[1] == 60
