import dask
import numpy as np
import pytest
import xarray as xr

import pleass_dask as pleass
from benchmarks import survival
from benchmarks.harness import split
from pleass_dask.datasets import PBC_COVARIATES
from pleass_dask.families import FAMILIES
from pleass_dask.families.censored_measures import Cells, at_horizon, concordance
from tests.helpers import no_computing, relative_error

PATIENTS = pleass.datasets.pbcseq().groupby("id").first()
# From R's survival 3.5.3, by the unit that follow-up is rounded up to: for
# coxph(Surv(t, status == 2) ~ age + sex + trt), the coefficients and their errors; and from
# survfit, the first patient's cumulative hazard at `TIMES`.
TIMES = [730, 1825, 3650]
IN_R = {
    1: (
        [0.0428431514, 0.4709049046, -0.1460131901],
        [0.008504944, 0.221785083, 0.172143275],
        [0.127646518, 0.400349658, 0.881849780],
    ),
    365: (
        [0.0431246288, 0.4934236926, -0.1517583230],
        [0.008470210, 0.222288073, 0.172251581],
        [0.126366187, 0.394653761, 0.832522150],
    ),
}
# From scikit-survival 0.28, for the risk bili / (bili + 3): the concordance, and by day 1,825 the
# AUC and the Brier score.
IN_SKSURV = {1: [0.77897078, 0.87094605, 0.13791648], 365: [0.78387584, 0.87083781, 0.13894607]}


def with_useless_marker(unit, status):
    rng = np.random.default_rng(0)
    own = {name: PATIENTS[name].to_numpy() for name in PBC_COVARIATES}
    visits = list(-rng.random((312, 4))), list(rng.normal(size=(312, 4)))
    return pleass.from_lists(
        *visits, np.ceil(PATIENTS.futime.values / unit) * unit, status=status.values, covariates=own
    )


@pytest.mark.parametrize("unit", IN_R)
def test_coefficients_and_hazard_agree_with_r(unit):
    cohort, (effects, errors, hazard) = with_useless_marker(unit, PATIENTS.status == 2), IN_R[unit]
    model = pleass.fit(cohort, family="cox", covariates=PBC_COVARIATES)
    table = model.covariate_table()
    np.testing.assert_allclose(table.effect, effects, rtol=2e-4)
    np.testing.assert_allclose(table.stderr, errors, rtol=0.1)
    np.testing.assert_allclose(table.hazard_ratio, np.exp(effects), rtol=2e-4)
    np.testing.assert_allclose(-np.log1p(-model.risk(cohort, TIMES).risk[0]), hazard, rtol=2e-4)


def test_the_incidence_with_a_competing_event_agrees_with_r():
    # The Aalen-Johansen sum of the hazards that R's survfit gives for a coxph of each cause.
    expected = [0.1198175, 0.3286354, 0.5781725]
    labels = PATIENTS.status.map({0: "censored", 1: "transplant", 2: "dead"})
    cohort = with_useless_marker(1, labels)
    model = pleass.fit(cohort, family="cox", event="dead", covariates=PBC_COVARIATES)
    np.testing.assert_allclose(model.risk(cohort, TIMES).risk[0], expected, atol=1e-4)


@pytest.mark.parametrize("unit", IN_SKSURV)
def test_the_measures_agree_with_scikit_survival(unit):
    risk = (PATIENTS.bili / (PATIENTS.bili + 3)).to_numpy()
    keys = np.array([np.ceil(PATIENTS.futime / unit) * unit, PATIENTS.status == 2, risk])
    sums = np.array([risk**0, risk, risk**2])
    cells = Cells.of(keys[:, :99], sums[:, :99]) + Cells.of(keys[:, 99:], sums[:, 99:])
    in_one_stratum = Cells(np.insert(cells.keys, 2, 0, axis=0), cells.sums)
    found = at_horizon(in_one_stratum, 1825).figures()
    np.testing.assert_allclose(
        [concordance(cells), found["auc"], found["brier"]], IN_SKSURV[unit], atol=2e-3
    )


def test_a_known_hazard_is_recovered():
    (found,) = survival.simulated(0)
    assert found["ReISEE"] < 0.05
    assert found["worst decile"] < 0.02
    assert found["coverage"] > 0.9


def test_passes_and_rounded_cells_agree_with_one_piece(monkeypatch):
    training, test = split(survival.with_hazard(9_000, 1), 6_000)
    options = {"family": "cox", "event": 1, "landmark": 1, "smoother": pleass.Likelihood(6)}
    model = pleass.fit(training, **options)
    with dask.config.set({"pleass.sample-size": 1_500}):
        passes = pleass.fit(training.pleass.partition(3), **options)
    lazy = test.pleass.partition(4)
    with no_computing():
        risks = passes.risk(lazy, [2, 5])
    assert relative_error(risks.risk, model.risk(test, [2, 5]).risk) < 0.02
    exact = model.evaluate(test, horizon=4)
    monkeypatch.setattr("pleass_dask.families.censored_measures.EXACT_UP_TO", 0)
    rounded = model.evaluate(lazy, horizon=4)
    np.testing.assert_allclose(rounded, exact, atol=3e-3)
    ranked = exact.index.str.startswith(("concordance", "auc", "brier"))
    np.testing.assert_allclose(rounded[ranked], exact[ranked], atol=1e-3)


ROLES = {"subject": "id", "time": "day", "value": ["bili", "ast"], "response": "futime"}


@pytest.mark.parametrize("family", ["cox", "gaussian"])
@pytest.mark.parametrize("sample", [100, 20_000])
def test_no_visit_after_the_landmark_changes_anything(family, sample):
    trial = pleass.datasets.pbcseq()
    late = trial[trial.day > 1096]
    changed = trial.drop(late.index[::3]).assign(bili=lambda t: t.bili.mask(t.day > 1096, 1e9))
    changed = changed.iloc[np.repeat(np.arange(len(changed)), np.where(changed.day > 1096, 30, 1))]
    options = {"event": 2} if family == "cox" else {"value": "bili"}
    found = []
    for table in (trial, changed):
        cohort = pleass.from_dataframe(table, **ROLES, status="status" if family == "cox" else None)
        with dask.config.set({"pleass.sample-size": sample}):
            model = pleass.fit(cohort, family=family, landmark=1096, scale="rank", **options)
        found.append((model.to_dataset(), model.predict(cohort)))
    for first, second in zip(*found, strict=True):
        xr.testing.assert_identical(first, second)


def test_what_cannot_be_meant_is_refused():
    cohort = pleass.from_dataframe(pleass.datasets.pbcseq(), **ROLES, status="status")
    words = np.array(["home", "moved", "dead"], object)[cohort.status.astype(int)]
    for study, options, cause in [
        (cohort, {"event": 2}, "leaks the outcome.*landmark="),
        (cohort, {"landmark": 365}, "events '1', '2'"),
        (cohort, {"landmark": 9_999, "event": 2}, "ends by the landmark"),
        (
            cohort.assign(status=("subject", words)),
            {"landmark": 365, "event": "dead"},
            "means censored",
        ),
        (cohort.drop_vars("status"), {}, "status="),
    ]:
        with pytest.raises(pleass.InputError, match=cause):
            pleass.fit(study, family="cox", **options)
    with pytest.warns(pleass.DataWarning, match="censored time"):
        pleass.fit(cohort, value="bili", smoother="face")
    odd = cohort.assign(
        futime=cohort.futime.where(cohort.subject > 2, np.r_[-5, np.nan, [0] * 310])
    )
    with pytest.warns(
        pleass.DataWarning, match="1 subject with a missing 'futime'.*1 subject with a negative"
    ):
        model = pleass.fit(odd, family="cox", event=2, landmark=365, value="bili")
    for time in (100, 9_999):
        with pytest.raises(pleass.InputError, match="from the landmark"):
            model.risk(cohort, time)


def test_the_subjects_losses_add_up_to_efrons_under_heavy_ties():
    rng = np.random.default_rng(0)
    time, event, eta = rng.integers(1, 5, 80), rng.random(80) < 0.7, rng.normal(size=80)
    outcome, direct = np.column_stack([time, event]).astype(float), -eta[event].sum()
    for tie in np.unique(time[event]):
        tied, at_risk = np.exp(eta[event & (time == tie)]), np.exp(eta[time >= tie]).sum()
        direct += np.log(at_risk - np.arange(len(tied)) / len(tied) * tied.sum()).sum()
    (family,) = FAMILIES["cox"].for_causes(outcome, 1, True)
    assert family.best_losses(eta, outcome, np.ones(80)).sum() == pytest.approx(direct)
