"""Groups, weights, follow-up and markers as registries record them, through both readers."""

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import pleass_dask as pleass
from pleass_dask.cohort.schema import Roles

NAN = np.nan
FOUR = pd.DataFrame({"subject": np.repeat([1, 2, 3, 4], 2), "time": [2, 5] * 4, "value": 1.0})


@pytest.fixture(autouse=True, params=[2, 10**6], ids=["pieces", "whole"])
def partition_size(request):
    with dask.config.set({"pleass.partition-size": request.param}):
        yield


def people(**columns):
    return pd.DataFrame({"subject": [1, 2, 3, 4], **columns})


def results(cohort):
    marker = cohort[Roles.of(cohort).marker]
    return [marker.attrs["pleass_markers"][code] for code in marker.values]


@pytest.mark.parametrize(
    ("given", "stored"),
    [
        ([7, 7, None, 9], [7, 7, NAN, 9]),
        (["7", "007", None, "x"], ["7", "007", "", "x"]),
        ([2**60, 2**60 + 1, 5, 5], [str(2**60), str(2**60 + 1), "5", "5"]),
    ],
)
def test_a_group_is_any_id(make, given, stored, tmp_path):
    found = make(FOUR, people(family=given, w=[1, 2.5, None, 0]), group="family", weight="w")
    found.pleass.to_zarr(tmp_path / "cohort.zarr")
    found = pleass.open_cohort(tmp_path / "cohort.zarr")
    assert_array_equal(found.family, stored)
    assert_array_equal(found.w, [1, 2.5, NAN, 0])
    assert (Roles.of(found).group, Roles.of(found).weight) == ("family", "w")


def test_a_group_may_be_an_id_or_a_covariate(make):
    stays = FOUR.assign(patient=np.repeat([10, 20], 4), site=np.repeat(["a", "b"], 4))
    stays = stays.rename(columns={"subject": "stay"})
    found = make(stays, subject=["patient", "stay"], group="patient")
    assert found.patient.values.tolist() == [10, 10, 20, 20]
    assert make(stays, subject="stay", group="stay").stay.values.tolist() == [1, 2, 3, 4]
    assert Roles.of(make(FOUR, group="subject")).group == "subject"
    found = make(stays, subject="stay", group="site", covariates="site")
    assert found.site.values.tolist() == ["a", "a", "b", "b"]


def test_a_negative_weight_is_refused(make):
    with pytest.raises(pleass.InputError, match=r"'w' is a weight.* -2.* for subject 3"):
        make(FOUR, people(w=[1, 1, -2, 1]), weight="w")


def test_arrays_take_groups_and_weights_and_keep_blank_labels_as_text():
    per_subject = {"group": ["a", "a", None, None], "weight": [1, 2, 3, 4]}
    per_subject |= {"response": ["yes", "no", None, None]}
    for found in (
        pleass.from_lists([[0, 1]] * 4, [[1, 2]] * 4, **per_subject),
        pleass.from_dense(da.ones((4, 2), chunks=2), **per_subject),
    ):
        assert found.group.values.tolist() == ["a", "a", "", ""]
        assert found.response.values.tolist() == ["yes", "no", "", ""]
        assert found[Roles.of(found).weight].values.tolist() == [1, 2, 3, 4]


def test_labels_that_are_blank_for_a_whole_piece_stay_text(make, tmp_path):
    subjects = people(end=9, fate=["dead", "alive", None, None], y=[None, None, "yes", "no"])
    make(FOUR, subjects, response=["end", "y"], status="fate").pleass.to_zarr(tmp_path / "c.zarr")
    found = pleass.open_cohort(tmp_path / "c.zarr")
    assert found.fate.values.tolist() == ["dead", "alive", "", ""]
    assert found.y.values.tolist() == ["", "", "yes", "no"]


def days(numbers):
    return pd.Timestamp("2020-01-01") + pd.to_timedelta(list(numbers), "D")


@pytest.mark.parametrize("form", [list, days])
def test_the_living_are_censored_when_last_seen(make, form):
    subjects = people(
        died=form([30, NAN, NAN, 50]), left=form([NAN, 40, NAN, 20]), joined=form([2, 7, NAN, 0])
    )
    roles = {"response": "died", "last_seen": "left", "entry": "joined"}
    found = make(FOUR.assign(time=form(FOUR.time)), subjects, time_origin="first_visit", **roles)
    assert_array_equal(found.died, [28, 38, NAN, 48])
    assert_array_equal(found[Roles.of(found).status], [1, 0, NAN, 1])
    assert_array_equal(found[Roles.of(found).entry], [0, 5, NAN, -2])


def test_a_status_beside_last_seen_gives_the_kind_of_event(make):
    subjects = people(died=[30, NAN, NAN, 50], cause=[2, NAN, 0, NAN])
    found = make(FOUR, subjects, response="died", last_seen="time", status="cause")
    assert_array_equal([found.died, found.cause], [[30, 5, 5, 50], [2, 0, 0, NAN]])


def intervals(make, codes, name="event"):
    table = pd.DataFrame({"subject": np.repeat([1, 2, 3], 3), "start": [1, 4, 8] * 3, "value": 1})
    table = table.assign(stop=[4, 8, 12] * 3, **{name: codes})
    roles = {"time": "start", "entry": "start", "response": "stop", "status": name}
    found = make(table[::-1].reset_index(drop=True), response_from="last", **roles)
    assert found.start.values.tolist() == [1, 1, 1]
    return list(zip(found.stop.values.tolist(), found[name].values.tolist(), strict=True))


def test_the_first_event_of_start_and_stop_rows_counts(make):
    assert intervals(make, [0, 1, 0, 0, 0, 0, 2, 2, 2]) == [(8, 1), (12, 0), (4, 2)]
    words = ["no", "yes", "yes", *["no"] * 6]
    assert intervals(make, words) == [(8, "yes"), (12, "no"), (12, "no")]


def test_a_status_that_never_changes_is_the_subjects_own(make):
    assert intervals(make, [1, 1, 1, 0, 0, 0, 1, 1, 1]) == [(12, 1), (12, 0), (12, 1)]


def test_unusual_codes_are_refused_only_where_rows_go_on_after_them(make):
    assert intervals(make, [1, 1, 2, *[1] * 6]) == [(12, 2), (12, 1), (12, 1)]
    assert intervals(make, [1, 1, 0, *[1] * 6], "CNSR") == [(12, 0), (12, 1), (12, 1)]
    with pytest.raises(pleass.InputError, match="not clear which code means none"):
        intervals(make, [1, 2, *[1] * 7])


LABS = pd.DataFrame(
    {
        "subject": [1, 1, 1, 2, 2],
        "time": [0, 2, 3, 0, 1],
        "test": ["urea", "culture", "N18", "urea", "culture"],
        "unit": ["mg/dL", None, None, "mmol/L", None],
        "value": ["40", "POSITIVE", None, "6.5", "NEGATIVE"],
    }
)


def test_units_and_words_become_part_of_a_markers_name(make):
    found = make(LABS, marker=["test", "unit"], words="events")
    names = ["urea (mg/dL)", "culture=POSITIVE", "N18", "urea (mmol/L)", "culture=NEGATIVE"]
    assert results(found) == names
    assert found["test/unit"].attrs["pleass_markers"] == sorted(names)
    assert_array_equal(found.value, [40, NAN, NAN, 6.5, NAN])
    assert (Roles.of(found).marker_keys, Roles.of(found).words) == (("test", "unit"), "events")


def test_the_refusal_of_words_names_the_option_and_a_limit_is_no_word(make):
    with pytest.raises(pleass.InputError, match="words='events'"):
        make(LABS, marker="test")
    with pytest.raises(pleass.InputError, match="'<5'"):
        make(LABS.replace("40", "<5"), marker="test", words="events")


def test_a_table_of_codes_needs_no_values(make):
    found = make(LABS.drop(columns="value"), marker="test", value=None)
    assert results(found) == LABS.test.tolist()
    assert np.isnan(found.value.values).all()
    assert Roles.of(found).codes_only


def test_two_spellings_of_a_level_or_before_a_unit_are_pointed_out(make):
    with pytest.warns(pleass.DataWarning, match="levels of 'sex', 'Male', 'male' are nearly"):
        make(FOUR, people(sex=["male", "Male", "female", "male"]), covariates="sex")
    with pytest.warns(pleass.DataWarning, match="nearly the same"):
        make(FOUR.assign(test=["urea", "urea."] * 4, unit="mg"), marker=["test", "unit"])


def test_a_study_with_subjects_and_no_visits_is_refused(make):
    with pytest.raises(pleass.InputError, match="no rows of visits"):
        make(FOUR[:0], people(y=1), response="y")
