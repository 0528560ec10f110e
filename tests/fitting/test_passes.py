import functools

import dask
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pleass_dask as pleass
from tests.helpers import SMOOTHERS, assert_same_fit, cohort_of, relative_error, visits

TABLE = visits(120)


@functools.cache
def plain_fit(smoother):
    return pleass.fit(cohort_of(TABLE), smoother=smoother, cv=3, grid_size=31)


@pytest.mark.parametrize("smoother", SMOOTHERS)
@settings(max_examples=6)
@given(
    time=st.sampled_from([(2_459_000.5, 400.0), (-5.0, 1e-3), (1.7e9, 3e7)]),
    value=st.sampled_from([(0.0, 1e-6), (1e7, 1.0), (3.0, -1e9)]),
    response=st.sampled_from([(1e9, 100.0), (0.0, -1e-8), (0.0, 1e12)]),
    seed=st.integers(0, 99),
)
def test_units_and_row_order_change_only_the_rounding(smoother, time, value, response, seed):
    changes = {"time": time, "value": value, "response": response}
    moved = TABLE.assign(**{n: shift + scale * TABLE[n] for n, (shift, scale) in changes.items()})
    cohort, expected = cohort_of(moved.sample(frac=1, random_state=seed)), plain_fit(smoother)
    model = pleass.fit(cohort, smoother=smoother, cv=3, grid_size=31)
    assert relative_error(model.beta * time[1] * value[1] / response[1], expected.beta) < 1e-6
    found, scored = model.predict(cohort), expected.predict(cohort_of(TABLE))
    assert relative_error((found.prediction - response[0]) / response[1], scored.prediction) < 1e-6
    widths = [s.mean_upper - s.mean_lower for s in (found, scored)]
    assert relative_error(widths[0] / abs(response[1]), widths[1]) < 1e-6


@pytest.mark.usefixtures("small_sample")
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_partitions_and_schedulers_change_only_the_rounding(smoother, family):
    table = visits(700).assign(group=lambda t: np.where(t.subject < 650, "a", "b"))
    table["response"] = table.response > 0 if family == "binomial" else table.response
    cohort = cohort_of(table, covariates="group")
    options = {"smoother": smoother, "family": family, "covariates": "group", "grid_size": 41}
    expected = pleass.fit(cohort.pleass.partition(1), **options)
    for count, scheduler in [(3, "sync"), (19, "threads")]:
        with dask.config.set(scheduler=scheduler):
            assert_same_fit(pleass.fit(cohort.pleass.partition(count), **options), expected)


@pytest.mark.parametrize("smoother", ["lls", "face"])
def test_the_passes_over_partitions_equal_a_fit_in_one_piece(smoother):
    smoother = pleass.Face() if smoother == "face" else pleass.LocalLinear(noise="diagonal")
    cohort = cohort_of(visits(600, noise=1.5))
    with dask.config.set({"pleass.sample-size": 200}):
        passes = pleass.fit(cohort.pleass.partition(4), smoother=smoother)
    assert_same_fit(passes, pleass.fit(cohort, smoother=smoother))


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (TABLE[TABLE.subject < 3], "Too few subjects: 3"),
        (TABLE.drop_duplicates("subject"), "No subject has two visits"),
        (TABLE.assign(response=1.0), "response 'response' is constant"),
        (TABLE.assign(value=1.0), "'value' is constant"),
        (TABLE.assign(time=2.0), "single distinct time"),
        (TABLE.assign(response=np.nan), "120 subjects with a missing 'response'"),
        (TABLE.assign(response=np.where(TABLE.subject % 2, "a", "b")), "family='binomial'"),
    ],
)
def test_unusable_data_is_refused_with_its_cause(table, cause):
    with pytest.raises(pleass.InputError, match=cause):
        pleass.fit(cohort_of(table))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "pca"}, "method must be one of"),
        ({"smoother": "spline"}, "smoother must be one of"),
        ({"cv": 1}, "cv"),
        ({"cv": 10_000}, "limit of 100"),
        ({"grid_size": 10**6}, "limit of 1,001"),
        ({"cv": 100, "grid_size": 1_001}, "fewer folds"),
        ({"n_components": 2.5}, "whole number"),
        ({"n_components": 9, "smoother": pleass.Likelihood(4)}, "too many"),
        ({"domain": (1, 0)}, "earlier first"),
        ({"event": 1}, "binomial"),
    ],
)
def test_bad_arguments_are_refused(options, cause):
    with pytest.raises(pleass.InputError, match=cause):
        pleass.fit(cohort_of(TABLE), **options)


def test_what_is_left_out_is_counted_and_has_no_effect():
    table = TABLE.assign(value=TABLE.value.mask(TABLE.index.isin([0, 10])))
    table["response"] = table.response.mask(table.subject == 119)
    known = table.dropna()
    outside = int((known.time > 0.9).sum())
    with pytest.warns(pleass.DataWarning) as caught:
        model = pleass.fit(cohort_of(table), domain=(0, 0.9))
    for words in (
        "1 subject with a missing",
        "2 rows with a missing",
        f"{outside} rows with a time",
    ):
        assert words in str(caught[0].message)
    assert_same_fit(model, pleass.fit(cohort_of(known[known.time <= 0.9]), domain=(0, 0.9)))


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_components_and_curves_need_no_response(smoother):
    cohort = cohort_of(visits(1_000), response=None)
    model = pleass.fit(cohort, "fpca", smoother, domain=(0, 1))
    np.testing.assert_allclose(model.eigenvalues[:2], [4, 1], rtol=0.2)
    np.testing.assert_allclose(model.transform(cohort).var("subject")[0], 4, rtol=0.2)
    with pytest.raises(pleass.InputError, match="without a response"):
        model.predict(cohort)
    with pytest.raises(pleass.InputError, match="no response"):
        pleass.fit(cohort)


def test_one_of_several_values_and_responses_is_picked():
    table = TABLE.assign(other=-TABLE.response)
    cohort = cohort_of(table, value=["curve", "value"], response=["other", "response"])
    with pytest.raises(pleass.InputError, match="several responses"):
        pleass.fit(cohort)
    model = cohort.pleass.fit(value="value", response="response", cv=3, grid_size=31)
    assert_same_fit(model, plain_fit("likelihood"))


@pytest.mark.usefixtures("small_sample")
def test_progress_names_each_pass_on_stderr(capsys):
    pleass.fit(cohort_of(visits(500)), smoother="face", progress=True)
    captured = capsys.readouterr()
    assert all(
        word in captured.err for word in ("survey", "bin-products", "cross-validate", "100%")
    )
    assert not captured.out
