"""A model in service: reasons, drift and recalibration."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pleass_dask as pleass
from pleass_dask import plots
from pleass_dask.model.comparison import compare
from pleass_dask.model.monitored import Sampled, Statistic

pytestmark = pytest.mark.filterwarnings("ignore::pleass_dask.errors.DataWarning")
START = pd.Timestamp("2020-01-01")


def tables(size, seed):
    """Urea, a temperature and codes over ten days, and then death by urea, age and sepsis."""
    rng = np.random.default_rng(seed)
    level, is_septic = rng.normal(size=size), rng.random(size) < 0.3
    rows = pd.DataFrame({"subject": np.repeat(np.arange(size), 8)})
    rows["time"] = START + pd.to_timedelta(rng.integers(0, 240, len(rows)), "h")
    rows["marker"] = (["urea"] * 4 + ["temp"] * 2 + ["cough", "rash"]) * size
    rows.loc[(rows.marker == "rash") & is_septic[rows.subject], "marker"] = "sepsis"
    noise = rng.normal(size=len(rows))
    urea = np.exp(3 + 0.6 * level[rows.subject] + 0.2 * noise)
    by_marker = [rows.marker == "urea", rows.marker == "temp"]
    rows["value"] = np.select(by_marker, [urea, 37 + noise / 2], np.nan)
    people = pd.DataFrame({"subject": range(size), "age": rng.normal(60, 10, size)})
    people["sex"] = rng.choice(["f", "m"], size)
    eta = level + 2 * is_septic + (people.age - 60) / 20 - 1.5
    people["died"] = eta + rng.logistic(size=size) > 0
    people["end"] = START + pd.to_timedelta(10 + 20 * rng.exponential(np.exp(-eta)), "D")
    return rows.drop_duplicates(["subject", "time", "marker"]), people.assign(ended=True)


def cohort(rows, people, **roles):
    roles = {"response": "died", "covariates": ["age", "sex"]} | roles
    return pleass.from_dataframe(rows, subjects=people, marker="marker", **roles).compute()


def fit(data, **options):
    with warnings.catch_warnings(action="ignore"):
        return pleass.fit(data, covariates=["age", "sex"], **options)


@pytest.fixture(scope="module")
def model():
    return fit(cohort(*tables(600, 0)), family="binomial", preset="readable")


@pytest.fixture(scope="module")
def of_windows():
    whole = cohort(*tables(300, 0), response="end", status="ended")
    moments = [START + pd.Timedelta(days=day) for day in (6, 8, 10)]
    windows = pleass.windows(whole, "5 days", at=moments, horizon="20 days")
    return fit(windows, family="cox", value="urea", scale="log", smoother="face"), whole, moments


def converted(rows, marker, factor, offset=0):
    return rows.assign(value=rows.value.mask(rows.marker == marker, rows.value * factor + offset))


def flagged(table):
    return set(table.index[table["flagged"]])


def test_reasons_add_up_the_terms_and_give_the_latest_results(model):
    rows, people = tables(20, 1)
    rows = rows[(rows.subject != 3) | (rows.marker != "temp")]
    reasons = model.reasons(rows, None, subjects=people)
    terms = model.explain(cohort(rows, people)).to_pandas()
    by_name = reasons.pivot(index="subject", columns="name", values="contribution")
    assert terms.filter(like="urea").shape[1] > 1
    np.testing.assert_allclose(by_name["urea"], terms.filter(like="urea").sum(axis=1))
    np.testing.assert_allclose(by_name["age"], terms["age"])
    of_codes = by_name[["(codes)", "cough", "rash", "sepsis"]].sum(axis=1)
    np.testing.assert_allclose(of_codes, terms["(codes)"])
    assert (by_name["sepsis"].dropna() > 0.3).all()
    latest = rows.sort_values("time").groupby(["subject", "marker"]).last()
    found = reasons.set_index(["subject", "name"])
    np.testing.assert_array_equal(found.loc[latest.index, "latest_time"], latest["time"])
    np.testing.assert_allclose(found.loc[latest.index, "latest_value"], latest["value"])
    assert found.loc[(3, "temp"), ["latest_value", "latest_time"]].isna().all()
    assert found.xs("sex", level=1)["level"].tolist() == people.sex.tolist()
    assert found.xs("age", level=1)["latest_value"].tolist() == people.age.tolist()
    top = model.reasons(cohort(rows, people).pleass.partition(3), 2)
    pd.testing.assert_frame_equal(top, reasons.groupby("subject").head(2).reset_index(drop=True))
    assert reasons.contribution.abs().groupby(reasons.subject).is_monotonic_decreasing.all()


def test_a_windows_reasons_know_nothing_after_its_moment(of_windows):
    model, whole, moments = of_windows
    rows = tables(300, 0)[0].query("marker == 'urea'").sort_values("time")
    known = rows[rows.time.between(moments[0] - pd.Timedelta(days=5), moments[0], "right")]
    latest = known.groupby("subject").last()
    reasons = model.reasons(whole, at=moments[0]).query("name == 'urea'").set_index("subject")
    assert (reasons["moment"] == moments[0]).all()
    np.testing.assert_array_equal(reasons.loc[latest.index, "latest_time"], latest["time"])
    np.testing.assert_allclose(reasons.loc[latest.index, "latest_value"], latest["value"])


def test_the_plots_of_windows_take_moments(of_windows):
    model, whole, moments = of_windows
    risks = model.risk(whole, at=moments)["risk"].values
    title = plots.explanation(model, whole, 0, at=moments).get_title()
    assert "at 2020-01-11" in title
    assert f"{risks[2, 0]:.1%} (training cohort: " in title
    assert float(title.split()[-1][:-2]) == pytest.approx(100 * risks.mean(), abs=0.5)
    for draw in plots.roc, plots.precision_recall, plots.decision_curve, plots.survival:
        one, other = (draw(model, whole, at=at).lines[0].get_ydata() for at in moments[::2])
        assert not np.array_equal(one, other)
    assert plots.calibration(model, whole, None, at=moments).lines
    assert plots.forest(model, whole, by="sex", at=moments).lines
    assert len(plots.reconstructions(model, whole, [0], at=moments).axes) == 3
    plt.close("all")


def test_a_like_cohort_is_not_flagged_whatever_its_size_or_partitions(model):
    for size in 1, 10:
        rows, people = tables(size, 2)
        assert not flagged(model.drift(rows, subjects=people.drop(columns="died")))
    like = cohort(*tables(3000, 3))
    table = model.drift(like)
    assert not flagged(table)
    assert set(table.index) >= {"urea", "sepsis", "sex", "(codes)", "(prediction)"}
    pd.testing.assert_frame_equal(table, model.drift(like.pleass.partition(4)))


@pytest.mark.parametrize(
    ("change", "expected", "said"),
    [
        (lambda r: converted(r, "urea", 0.357), "urea", "lower"),
        (lambda r: converted(r, "temp", 1.8, 32), "temp", "higher"),
        (lambda r: r[r.marker != "temp"], "temp", "share measured 0.0%"),
        (lambda r: r[r.marker != "cough"], "cough", "share seen 0.0%"),
        (lambda r: r.assign(age=r.age + 6), "age", "higher"),
        (lambda r: r.assign(age=np.nan), "age", "share missing 100.0%"),
        (lambda r: r.assign(sex="m"), "sex", "share of 'm' 100.0%"),
    ],
)
def test_a_change_is_flagged_by_its_name(model, change, expected, said):
    table = model.drift(change(pd.merge(*tables(300, 4))))
    assert flagged(table) - {"(prediction)", "(codes)"} == {expected}
    assert said in table.loc[expected, "change"]


def test_those_whom_the_fit_left_out_are_no_drift():
    def spoilt(seed):
        rows, people = tables(500, seed)
        rows = rows[(rows.marker != "urea") | (rows.subject % 4 > 0)]
        return cohort(rows, people.assign(age=people.age.mask(people.subject % 3 == 0)))

    model = fit(spoilt(0), family="binomial", value="urea", smoother="face")
    table = model.drift(spoilt(1))
    assert not flagged(table)
    assert table.loc[["urea", "age"], "share_training"].tolist() == pytest.approx(
        [3 / 4, 2 / 3], 0.01
    )


def test_windows_are_compared_at_moments(of_windows):
    model, whole, moments = of_windows
    assert model.drift(whole, at=moments)["shift"].abs().max() < 1e-6


@pytest.mark.parametrize("aspect", ["level", "share measured"])
def test_the_tests_hold_their_level_in_groups(aspect):
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(60), 8)

    def sampled():
        values = rng.normal(size=(1000, 60))[:, ids] + rng.normal(size=(1000, len(ids)))
        values = values if aspect == "level" else 1.0 * (values > 1)
        numbers = {Statistic("marker", str(k), aspect): row for k, row in enumerate(values)}
        return Sampled.of(numbers, np.ones(len(ids)), ids)

    p_values = compare(sampled(), sampled(), np.array(aspect != "level"))[1]
    assert np.mean(p_values < 0.05) == pytest.approx(0.05, abs=0.02)


def test_a_model_with_no_summary_of_training_says_so(model):
    older = pleass.Model(model.to_dataset().drop_dims("drift_statistic"))
    with pytest.raises(pleass.InputError, match="Fit it again"):
        older.drift(cohort(*tables(10, 0)))


def test_a_recalibrated_model_is_saved_judged_and_reported(model, tmp_path):
    rows, people = tables(600, 5)
    people["died"] &= people.subject % 2 == 0
    model.recalibrate(rows, subjects=people).save(tmp_path / "model.zarr")
    updated = pleass.load_model(tmp_path / "model.zarr")
    figures = updated.evaluate(rows, subjects=people)
    assert figures["observed_over_expected"] == pytest.approx(1, abs=0.01)
    site, slope = cohort(rows, people), updated.summary()["recalibration"]["slope"]
    before, after = (m.reasons(site)["contribution"] for m in (model, updated))
    np.testing.assert_allclose(after, slope * before, atol=1e-12)
    pd.testing.assert_frame_equal(updated.drift(site), model.drift(site))
    updated.report(path := tmp_path / "r.html", rows, subjects=people)
    assert "The model was recalibrated on 600 subjects" in path.read_text("utf-8")
