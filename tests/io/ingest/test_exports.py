"""Times, ids and follow-up as databases and other programs export them."""

import dask
import numpy as np
import pandas as pd
import pytest

import pleass_dask as pleass
from pleass_dask.design.repeats import copied_rows
from pleass_dask.design.variables import Scalar

VISITS = pd.DataFrame(
    {
        "subject": [1, 2, 3, 4],
        "time": ["2020-01-01 06:00", "2020-01-03 12:00", "2020-01-01 06:00", "2020-01-01 06:00"],
        "value": 1.0,
    }
)
HOURS = {"time_origin": "2020-01-01", "time_unit": "hours"}


@pytest.fixture(params=["frames", "files", "lazy files"])
def read(request, tmp_path):
    def read(visits, subjects=None, **options):
        if request.param == "frames":
            return pleass.from_dataframe(visits, subjects=subjects, **options)
        visits.to_csv(tmp_path / "v.csv", index=False)
        if subjects is not None:
            subjects.to_csv(subjects_path := tmp_path / "s.csv", index=False)
            options["subjects"] = subjects_path
        size = max(len(visits) // 2, 2) if request.param == "lazy files" else 10**6
        with dask.config.set({"pleass.partition-size": size}):
            return pleass.read_table(tmp_path / "v.csv", **options).compute()

    return read


def people(**columns):
    return pd.DataFrame({"subject": [1, 2, 3, 4], **columns})


@pytest.mark.parametrize("never", ["9999-12-31", "1900-01-01", "2099-12-31", "1970-01-01"])
def test_a_placeholder_is_no_event(read, never):
    table = people(died=[never, "2020-01-05", never, None], seen="2020-01-06")
    with pytest.warns(pleass.DataWarning, match=f"'died' holds '{never}' in 2 rows"):
        cohort = read(VISITS, table, response="died", last_seen="seen", **HOURS)
    assert cohort.died.values.tolist() == [120, 96, 120, 120]
    assert cohort.died_status.values.tolist() == [0, 1, 0, 0]


def test_a_result_at_a_placeholder_is_left_out_and_a_real_such_date_is_not(read):
    with pytest.warns(pleass.DataWarning, match="Those results are left out"):
        cohort = read(VISITS.assign(time=["2020-01-01"] * 3 + ["9999-12-31"]))
    assert cohort.rowsize.values.tolist() == [1, 1, 1, 0]
    assert read(VISITS.assign(time=["2100-01-01"] + ["2101-05-01"] * 3)).sizes["obs"] == 4


def test_an_end_with_a_date_alone_follows_what_happened_that_day(read):
    seen = ["2020-01-03 15:00", "2020-01-02 08:00", "2020-01-09 08:00", "2020-01-09 08:00"]
    table = people(died=["2020-01-03", "2020-01-03", "2020-01-03", None], seen=seen)
    cohort = read(VISITS, table, response="died", last_seen="seen", **HOURS)
    assert cohort.died.values.tolist() == [63, 66, 48, 200]


def test_one_date_ends_everyones_follow_up(read):
    table = people(died=["2020-01-02", "2020-01-05 12:00", "2020-01-07", None])
    cohort = read(VISITS, table, response="died", last_seen="2020-01-05", **HOURS)
    assert cohort.died.values.tolist() == [24, 108, 120, 120]
    assert cohort.died_status.values.tolist() == [1, 1, 0, 0]
    with pytest.raises(pleass.InputError, match="last_seen="):
        read(VISITS, table, response="died")


def test_many_events_after_the_last_contact(read):
    rows = pd.DataFrame({"subject": range(20), "time": 0, "value": 1, "seen": 10})
    with pytest.warns(pleass.DataWarning, match="8 of the 12 events in 'died' come well after"):
        read(rows.assign(died=[30] * 8 + [10] * 4 + [None] * 8), response="died", last_seen="seen")


def test_a_date_alone_is_known_at_its_end(read):
    with pytest.warns(pleass.DataWarning, match="known at the end of that day"):
        cohort = read(VISITS.assign(stored="2020-01-03"), known_at="stored", **HOURS)
    assert cohort.stored.values.tolist() == [72] * 4


def test_a_table_whose_ids_match_nothing(read):
    with pytest.warns(pleass.DataWarning, match="4 of the 4 ids .* 'y', such as 11, match no id"):
        read(VISITS, people(y=1.0).assign(subject=[11, 12, 13, 14]), response="y")
    assert read(VISITS[:1], people(y=1.0), response="y").sizes["subject"] == 4


@pytest.mark.parametrize(
    "cells",
    [["1e+05", "100001"], ["1.0E5", "1.00001E5"], ["100000.0", "100001.0"], ["100,000", "100,001"]],
)
def test_an_id_however_it_was_written(cells, tmp_path):
    VISITS[:2].assign(subject=cells).to_csv(tmp_path / "v.csv", index=False)
    assert pleass.read_table(tmp_path / "v.csv").subject.values.tolist() == [100_000, 100_001]


def test_long_negative_ids_come_back_unchanged(read, tmp_path):
    ids = [-(2**63) + 1, -5, 7, 2**63 - 1]
    cohort = read(VISITS.assign(subject=ids, y=1.0), response="y")
    cohort[["y"]].pleass.write(tmp_path / "out.csv")
    assert sorted(pd.read_csv(tmp_path / "out.csv").subject) == ids


@pytest.mark.parametrize("levels", [("False", "True"), ("FALSE", "TRUE"), ("0", "1")])
@pytest.mark.parametrize("cells", [[True, False], ["true", "false"], ["TRUE", "FALSE"]])
def test_truth_values_match_in_any_spelling(read, levels, cells):
    cohort = read(VISITS[:2].assign(smokes=cells), covariates="smokes")
    assert Scalar("smokes", levels).places({"smokes": cohort.smokes.values}).tolist() == [1, 0]


def test_truth_values_in_two_spellings_are_one_level(read):
    cohort = read(VISITS.assign(smokes=["TRUE", "True", "false", "FALSE"]), covariates="smokes")
    np.testing.assert_array_equal(cohort.smokes, ["True", "True", "False", "False"])


def test_the_last_day_is_whole_for_everyone(read):
    table = people(died=["2020-01-05 12:00", "2020-01-06", None, None])
    cohort = read(VISITS, table, response="died", last_seen="2020-01-05")
    windows = pleass.windows(cohort, "9 days", at="2020-01-05 06:00", horizon="1 day")
    assert windows.died.values.tolist() == [0.25, 0.75, 0.75, 0.75]
    assert windows.died_status.values.tolist() == [1, 0, 0, 0]
    days, table = VISITS.assign(time="2020-01-01"), people(died=["2020-01-05", None, None, None])
    cohort = read(days, table, response="died", last_seen="2020-01-05", **HOURS)
    assert cohort.died.values.tolist() == [96] * 4


def test_plain_dates_beside_times_with_an_offset(read):
    zoned = VISITS.assign(time=VISITS.time + "-08:00")
    with pytest.warns(pleass.DataWarning, match=r"'died'.*'last_seen=' have no offset.*day in UTC"):
        read(zoned, people(died="2020-01-04"), response="died", last_seen="2020-01-05")


@pytest.mark.parametrize("unit", ["days", "hours"])
def test_serial_dates_are_no_lengths_of_follow_up(read, unit):
    options = {"response": "end", "status": "dead", "time_origin": "first_visit", "time_unit": unit}
    with pytest.raises(pleass.InputError, match=r"'end' holds numbers that fit .* serial dates"):
        read(VISITS, people(end=[43840, 43900, 44000, 43835], dead=1), **options)
    lengths = [9, 69, 169, 4000]
    assert read(VISITS, people(end=lengths, dead=1), **options).end.values.tolist() == lengths


@pytest.mark.parametrize("never", ["1970-01-01", "1900-01-01", "1969-12-31 19:00", "2099-09-09"])
def test_dates_of_birth_hide_no_placeholder(read, never):
    born = ["1903-05-05", "1950-02-02", "1970-01-01", "1980-03-03"]
    table = people(died=[never, "2020-01-05", never, None], seen="2020-01-06", born=born)
    with pytest.warns(pleass.DataWarning, match=f"'died' holds '{never[:10]}' in 2 rows"):
        cohort = read(VISITS, table, response="died", last_seen="seen", time_origin="born")
    assert cohort.died_status.values.tolist() == [0, 1, 0, 0]


def test_an_end_far_beyond_all_other_dates(read):
    table = people(end=["2077-07-07", "2020-01-05", "2077-07-07", "2021-01-01"], dead=0)
    with pytest.warns(pleass.DataWarning, match="2077-07-07, and no other date is after 2021-01"):
        read(VISITS, table, response="end", status="dead")


def test_padded_and_binary_cells_are_spelt_as_in_files(read):
    rows = VISITS.assign(subject=["a1  ", "a1", "b2  ", "c3  "], sex=["F  ", "F", "M  ", "M"])
    binary = rows.assign(subject=rows.subject.map(str.encode), sex=rows.sex.map(str.encode))
    for cohort in read(rows, covariates="sex"), pleass.from_dataframe(binary, covariates="sex"):
        assert cohort.subject.values.tolist() == ["a1", "b2", "c3"]
        assert cohort.sex.values.tolist() == ["F", "M", "M"]


def test_a_copy_in_single_precision():
    value = np.array([0.1, np.float32(0.1), 0.7, np.float32(0.7), 0.3, 0.3 + 1e-12], float)
    copies = copied_rows(np.array([6]), np.ones(6), np.empty(0, np.int16), 1, value)
    assert sorted(copies // 2) == [0, 1]


@pytest.mark.parametrize("origin", [None, "came"])
def test_follow_up_grows_with_no_new_results(read, origin, tmp_path):
    options = {"response": "died", "last_seen": "seen", "time_origin": origin}
    old = people(came="2019-12-30", died=["2020-01-05", None, None, None], seen="2020-01-06")
    new = old.assign(died=["2020-01-05", "2020-02-01", None, None], seen="2020-03-01")
    read(VISITS, old, **options).pleass.to_zarr(tmp_path / "c.zarr")
    pleass.append(tmp_path / "c.zarr", read(VISITS[:0], new, **options))
    grown, whole = pleass.open_cohort(tmp_path / "c.zarr"), read(VISITS, new, **options)
    for name in "time", "died", "died_status":
        np.testing.assert_array_equal(grown[name], whole[name])
