"""Scoring tables directly, and guarding one subject as a batch is guarded."""

import threading
import warnings

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

import pleass_dask as pleass
from pleass_dask.cohort.clock import Clock
from pleass_dask.cohort.schema import Roles
from pleass_dask.io.ingest.column_roles import Layout
from pleass_dask.io.ingest.plain_frames import from_plain_frames
from pleass_dask.windowing.cutting import cut
from pleass_dask.windowing.few_windows import cut_few
from pleass_dask.windowing.landmarking import moments_at

COLUMNS = {"subject": "id", "time": "day", "value": "result", "marker": "test"}
COVARIATES = ["age", "ward"]
START = pd.Timestamp("2020-03-01 08:30")


def tables(n=300, seed=0):
    rng = np.random.default_rng(seed)
    level, owner = rng.normal(size=(n, 2)), np.repeat(np.arange(n), 12)
    kind = np.tile(np.arange(12) % 4, n)
    noisy = level[owner, kind % 2] + 0.3 * rng.normal(size=len(owner))
    codes = rng.choice([f"code {letter}" for letter in "abcdef"], len(owner))
    labs = pd.DataFrame(
        {
            "id": owner,
            "day": rng.uniform(0, 10, len(owner)).round(2),
            "test": np.where(kind == 3, codes, np.array(["creatinine", "GCS", "spare", ""])[kind]),
            "result": np.select([kind == 0, kind < 3], [np.exp(noisy / 2), 10 + noisy], np.nan),
        }
    )
    people = pd.DataFrame(
        {"id": range(n), "age": rng.uniform(30, 90, n), "ward": rng.choice(["east", "west"], n)}
    )
    people["y"] = level.sum(axis=1) + people.age / 30 + 0.3 * rng.normal(size=n)
    people["end"] = 10 + rng.exponential(10 * np.exp(-level[:, 0]))
    return labs, people.assign(dead=1 * (rng.random(n) < 0.8))


def cohort_of(labs, people, **more):
    return pleass.from_dataframe(labs, subjects=people, covariates=COVARIATES, **COLUMNS | more)


@pytest.fixture(scope="module")
def model():
    cohort = cohort_of(*tables(), response="y")
    return pleass.fit(cohort, preset="readable", value=["creatinine", "GCS"], codes=True)


@pytest.fixture
def patient():
    labs, people = tables(5, seed=1)
    return labs[labs.id == 3], people[people.id == 3]


def test_every_form_of_table_gives_the_scores_of_the_batch(model, patient, tmp_path):
    labs, people = patient
    batch = cohort_of(*tables(5, seed=1)).pleass.partition(2)
    labs.to_csv(tmp_path / "labs.csv", index=False)
    people.to_csv(tmp_path / "people.csv", index=False)
    forms = [
        (labs, people),
        (labs.merge(people), None),
        (labs.to_dict("list"), people.iloc[0].to_dict()),
        (pa.table(labs), pa.table(people)),
        (tmp_path / "labs.csv", tmp_path / "people.csv"),
    ]
    for verb in model.predict, model.explain, model.transform, model.reconstruct:
        expected = verb(batch).compute().isel(subject=[3])
        for new, subjects in forms:
            xr.testing.assert_allclose(verb(new, subjects=subjects), expected, rtol=1e-9)


def test_one_subject_needs_no_graph_and_no_thread(model, patient, monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("A graph or a thread was started.")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    with dask.config.set(scheduler=refuse):
        assert model.predict(patient[0], subjects=patient[1]).n_used.item() == 9


def dated(labs, zone=None):
    stamps = START + pd.to_timedelta((labs.day * 1440).round(), unit="min")
    return labs.assign(day=stamps.dt.tz_localize(zone))


def unchanged(table):
    return table


@pytest.mark.parametrize(
    ("is_plain", "of_labs", "of_people", "options"),
    [
        (True, unchanged, unchanged, {}),
        (True, lambda t: pd.concat([t, t[:9].assign(result=2)])[::-1], lambda t: t[::-1], {}),
        (True, lambda t: t.astype({"id": "int32", "result": "float32"}), unchanged, {}),
        (True, lambda t: t.astype({"id": str}), lambda t: t.astype({"id": str}), {}),
        (True, lambda t: t.astype({"test": object}), lambda t: t.assign(age=np.nan), {}),
        (True, lambda t: t.astype({"test": "category"})[t.test != "GCS"], unchanged, {}),
        (True, unchanged, unchanged, {"time_origin": "first_visit", "time_unit": "days"}),
        (True, unchanged, lambda t: t.assign(came=t.id / 3), {"time_origin": "came"}),
        (True, unchanged, unchanged, {"value": None}),
        (True, dated, unchanged, {"time_unit": "hours"}),
        (True, lambda t: dated(t, "Asia/Tokyo"), unchanged, {"time_origin": "first_visit"}),
        (True, dated, lambda t: t.assign(came=START.normalize()), {"time_origin": "came"}),
        (True, lambda t: t.assign(day=dated(t).day.dt.normalize()), unchanged, {}),
        (False, lambda t: t.assign(day=t.day.mask(t.day > 9)), unchanged, {}),
        (False, lambda t: t.assign(result=t.result.astype(str)), unchanged, {}),
        (False, lambda t: t.assign(result=np.inf), unchanged, {}),
        (False, lambda t: t.replace("spare", "gcs"), unchanged, {}),
        (False, lambda t: t.replace("spare", "12.0"), unchanged, {}),
        (False, lambda t: t.replace("spare", None), unchanged, {}),
        (False, lambda t: t.set_index("id"), unchanged, {}),
        (False, lambda t: t[t.id > 0], unchanged, {}),
        (False, unchanged, lambda t: pd.concat([t, t[:1]]), {}),
        (False, unchanged, lambda t: t.astype({"id": str}), {}),
        (False, unchanged, lambda t: t.assign(ward="TRUE"), {}),
        (False, lambda t: t.assign(age=t.day), lambda t: t.drop(columns="age"), {}),
        (False, lambda t: dated(t).replace(dated(t).day[0], pd.Timestamp(0)), unchanged, {}),
    ],
)
def test_the_quick_reader_agrees_with_the_general_one_or_declines(
    is_plain, of_labs, of_people, options
):
    labs, people = tables(12)
    labs, people = of_labs(labs), of_people(people)
    value = options.get("value", "result")
    roles = Roles.named("id", "day", value, None, COVARIATES, "test")
    layout = Layout(roles, "constant", options.get("time_origin"), options.get("time_unit"))
    quick = from_plain_frames(labs, people, layout)
    assert (quick is not None) == is_plain
    if is_plain:
        general = cohort_of(labs, people, **options)
        xr.testing.assert_identical(quick, general)
        assert quick.dtypes == general.dtypes


@pytest.mark.parametrize("at", ["last", "visits", [3, 8.5]])
@pytest.mark.parametrize("known_at", [None, "stored"])
def test_few_windows_are_those_of_the_graph(at, known_at):
    labs, people = tables(4)
    labs["stored"] = labs.day + labs.index % 3
    cohort = cohort_of(labs, people, response="end", status="dead", known_at=known_at)
    rule = moments_at(at, Clock())
    expected = cut(cohort, 4.0, rule, while_followed=False, gap=0.5)
    xr.testing.assert_identical(cut_few(cohort, 4.0, rule, 0.5).set_xindex("subject"), expected)


def test_risk_now_is_the_risk_at_the_present_time():
    labs, people = tables()
    people["end"] = START + pd.to_timedelta(people.end.round(1), unit="D")
    cohort = cohort_of(dated(labs), people, response="end", status="dead")
    windows = pleass.windows(cohort, "10 days", at="2020-03-11 08:00", horizon="5 days")
    model = pleass.fit(windows, family="cox", value=["creatinine", "GCS"])
    recent, person = dated(labs[labs.id == 0]), people.loc[:0, ["id", *COVARIATES]]
    before = pd.Timestamp.now().floor("s")
    recent["day"] += before - recent.day.max()
    now = model.risk(recent, subjects=person, at="now")
    moment = Clock.of(now.moment.attrs).shown(now.moment.values)[0]
    assert before <= moment <= pd.Timestamp.now()
    xr.testing.assert_allclose(now, model.risk(recent, subjects=person, at=moment))


def with_creatinine(labs, value):
    return labs.assign(result=labs.result.mask(labs.test == "creatinine", value))


def test_other_units_warn_for_one_subject(model, patient):
    labs, people = patient
    with pytest.warns(pleass.DataWarning, match="'creatinine'.*other units"):
        scores = model.predict(with_creatinine(labs, labs.result * 88.4), subjects=people)
    assert scores.n_unusual.item() == 3


def test_a_preset_does_not_extrapolate(patient):
    training = tables()
    model = pleass.fit(cohort_of(*training, response="y"), preset="readable", outliers="keep")
    highest = training[0].query("test == 'creatinine'").result.max()
    labs, people = patient
    oldest = people.assign(age=training[1].age.max())
    with warnings.catch_warnings(record=True, action="always") as caught:
        at_edge = model.predict(with_creatinine(labs, highest), subjects=oldest)
        beyond = model.predict(with_creatinine(labs, 20 * highest), subjects=people.assign(age=99))
    assert sum("n_unusual" in str(warning.message) for warning in caught) == 1
    assert (at_edge.n_unusual.item(), beyond.n_unusual.item()) == (0, 3)
    assert beyond.prediction.item() == pytest.approx(at_edge.prediction.item())


def test_a_stray_error_such_as_training_had_is_only_counted(patient):
    labs, people = tables()
    labs.loc[labs.index[labs.test == "GCS"][::150], "result"] = 999.0
    with pytest.warns(pleass.DataWarning, match="999"):
        model = pleass.fit(cohort_of(labs, people, response="y"), preset="readable")
    labs, people = patient[0].copy(), patient[1]
    rows = labs.index[labs.test == "GCS"]
    labs.loc[rows[0], "result"] = 999.0
    scores = model.predict(labs, subjects=people)
    assert (scores.n_set_aside.item(), scores.n_unusual.item()) == (1, 0)
    labs.loc[rows, "result"] = 999.0
    with pytest.warns(pleass.DataWarning, match="'GCS' are set aside"):
        assert model.predict(labs, subjects=people).n_unusual.item() == 3


def test_ordinary_subjects_are_seldom_unusual(model):
    labs, people = tables(2_000, seed=2)
    with warnings.catch_warnings(action="ignore"):
        scores = model.predict(labs, subjects=people)
    assert (scores.n_unusual > 0).mean() < 0.002
    assert not scores.n_unknown.any()  # Training had "spare", though the model does not use it.


def test_a_renamed_marker_warns_and_a_new_code_does_not(model, patient):
    labs, people = patient
    with pytest.warns(pleass.DataWarning, match="never saw 'Glasgow'"):
        assert model.predict(labs.replace("GCS", "Glasgow"), subjects=people).n_unknown.item() == 3
    new = labs.assign(test="code z", result=np.nan)
    assert model.predict(pd.concat([labs, new[:2]]), subjects=people).n_unknown.item() == 2
    with pytest.warns(pleass.DataWarning, match="Most rows"):
        model.predict(pd.concat([labs, new]), subjects=people)
