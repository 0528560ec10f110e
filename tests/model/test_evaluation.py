import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

import pleass_dask as pleass
from pleass_dask import plots

pytestmark = pytest.mark.filterwarnings("ignore:Set aside|Some values of")
TRIAL = pleass.datasets.pbcseq().assign(
    w=lambda t: (1 + t.id % 3) / 10, died=lambda t: 1 * (t.status == 2), joined=lambda t: 4 * t.id
)
ROLES = {"subject": "id", "time": "day", "value": ["bili", "albumin"], "covariates": ["age", "sex"]}
FOLLOWED = {"response": ["futime", "died"], "status": "status"}


def cohort(table=TRIAL, **roles):
    return pleass.from_dataframe(table, **ROLES | FOLLOWED | roles)


def copies(counts):
    rows = TRIAL.loc[TRIAL.index.repeat(counts)]
    return rows.assign(family=rows.id, id=rows.id * 10 + rows.groupby(level=0).cumcount())


@pytest.fixture(scope="module")
def cox():
    return pleass.fit(cohort(), family="cox", event=2, landmark=1096, scale="log")


@pytest.fixture(scope="module")
def binomial():
    with pytest.warns(pleass.DataWarning):
        return pleass.fit(cohort(), family="binomial", response="died", landmark=1096, scale="log")


@pytest.mark.filterwarnings("ignore:Left out")
def test_a_weight_counts_as_that_many_copies(cox, binomial, monkeypatch):
    # Strata of censoring need so many rows each, so copies allow more of them. One curve is exact.
    monkeypatch.setattr("pleass_dask.families.censoring_strata._FALSE_ALARMS", 0)
    weighted, copied = cohort(weight="w"), cohort(copies(1 + TRIAL.id % 3), group="family")
    for model, options in [(cox, {"horizon": 2922}), (binomial, {})]:
        found = model.evaluate(weighted.pleass.partition(3), **options)
        measures = found.index[~found.index.str.contains("^n_|_lower|_upper")]
        np.testing.assert_allclose(found[measures], model.evaluate(copied, **options)[measures])
    drawn = [plots.calibration(cox, own, 2922).lines[0].get_data() for own in (weighted, copied)]
    np.testing.assert_allclose(*drawn)


def test_copies_in_a_group_do_not_narrow_an_interval(cox):
    def width(subjects):
        return np.ptp(cox.evaluate(subjects)[["concordance_lower", "concordance_upper"]].values)

    one = width(cohort(copies(1), group="family"))
    assert width(cohort(copies(4), group="family")) == pytest.approx(one)


def test_intervals_cover_the_measures_of_the_population():
    everyone = pleass.simulate(24_000, seed=1).compute()
    everyone["batch"] = "subject", (np.arange(24_000) // 600).astype(str)
    model = pleass.fit(pleass.simulate(300), smoother="face")
    truth, batches = model.evaluate(everyone), model.evaluate(everyone, by="batch")
    for name in ("mse", "mae", "bias", "remspe"):
        lower, upper = batches[f"{name}_lower"], batches[f"{name}_upper"]
        assert ((lower < truth[name]) & (truth[name] < upper)).mean() >= 0.85
        assert 0.7 < (upper - lower).mean() / (4.2 * batches[name].std()) < 1.4


def test_subgroups_are_evaluated_as_cohorts_of_their_own(cox):
    table = cox.evaluate(cohort().pleass.partition(3), by="sex")
    alone = cox.evaluate(cohort(TRIAL[TRIAL.sex == "m"]))
    np.testing.assert_allclose(table.loc["m"][:3], alone[:3])
    assert cox.evaluate(cohort(), by="age").n_subjects.agg(["size", "sum"]).tolist() == [4, 245]


def test_those_not_at_risk_are_flagged_and_left_out(cox, binomial):
    people, late = TRIAL.groupby("id").first(), cohort(entry="joined")
    at_risk = (people.futime > 1096) & (people.joined <= 1096)
    assert cox.risk(late, 2000).at_risk.values.tolist() == at_risk.tolist()
    with pytest.warns(pleass.DataWarning, match="not followed at the landmark"):
        scored = binomial.predict(late).pleass.to_dataframe()
    with pytest.warns(pleass.DataWarning, match="67 subjects whose follow-up ended.*joined after"):
        found = binomial.evaluate(late)
    assert found["n_subjects"] == scored.at_risk.sum() == at_risk.sum()
    auc = roc_auc_score(people.died[at_risk], scored.prediction[at_risk])
    assert found["auc"] == pytest.approx(auc, abs=1e-3)
    assert "at_risk" not in cox.predict(cohort(response=None, status=None))


def test_a_common_marker_that_a_batch_lacks_is_missed(cox):
    renamed = cohort(TRIAL.rename(columns={"bili": "bilirubin"}), value=["bilirubin", "albumin"])
    with pytest.warns(pleass.DataWarning, match="Is 'bilirubin' another name for 'bili'"):
        cox.predict(renamed)
    with pytest.warns(pleass.DataWarning, match="no result of 'bili', 'albumin'"):
        cox.predict(cohort(TRIAL.assign(bili=np.nan, albumin=np.nan)))
    with pytest.warns(pleass.DataWarning, match="never saw 'bilirubin'"):  # Two may lack 'bili'.
        assert cox.predict(renamed.pleass.subset([0, 1])).n_used.all()


@pytest.mark.parametrize("knots", [256, 64])
def test_the_time_left_follows_from_the_risks(cox, knots, monkeypatch):
    monkeypatch.setattr("pleass_dask.families.hazards._KNOTS", knots)
    left, times = cox.time_left(cohort()), cox.to_dataset().event_time.values
    risk, end = cox.risk(cohort(), times).risk.values, left.attrs["restricted_to"]
    mean = end - 1096 - risk @ np.diff(np.append(times, end))
    median = np.where(risk[:, -1] >= 0.5, times[np.argmax(risk >= 0.5, axis=1)] - 1096, np.inf)
    np.testing.assert_allclose(left.restricted_mean, mean, atol=1e-3 if knots > 99 else 20)
    assert np.mean(left["median"].values == median) > (0.999 if knots > 99 else 0.9)
    assert 0 < left.median_beyond.sum() == np.isinf(median).sum() < len(median)


def test_the_marker_table_is_the_effect_of_a_curve_one_deviation_higher(pbc_model):
    stored = pbc_model.to_dataset().drop_vars(["marker_effect", "marker_stderr"], errors="ignore")
    deviation = np.sqrt(np.diag(pbc_model.covariance))
    effect = (pbc_model.beta * deviation).integrate("time").item()
    older = pleass.Model(stored.assign_attrs(format=2)).marker_table().loc["alk_phos"]
    assert older.effect == pytest.approx(effect)
    assert pd.isna(older.stderr)
    errors = {"marker_effect": ("whole_marker", [3.0]), "marker_stderr": ("whole_marker", [0.5])}
    row = pleass.Model(stored.assign(errors)).marker_table(0.9).iloc[0]
    np.testing.assert_allclose([row.lower, row.upper], [3 - 0.8224, 3 + 0.8224], atol=0.1)
