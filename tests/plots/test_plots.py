import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pleass_dask as pleass
from pleass_dask import plots
from tests.helpers import cohort_of, visits


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_lines_are_the_models_numbers(pbc, pbc_model):
    np.testing.assert_array_equal(plots.beta(pbc_model).lines[-1].get_ydata(), pbc_model.beta)
    np.testing.assert_array_equal(plots.mean(pbc_model).lines[0].get_ydata(), pbc_model.mean)
    predicted, observed = plots.predicted_against_observed(pbc_model, pbc).lines[0].get_data()
    np.testing.assert_allclose([predicted, observed], [pbc_model.predict(pbc).prediction, pbc.ast])
    panel = plots.reconstructions(pbc_model, pbc, [1]).axes[0]
    assert panel.get_title() == "id 2"
    np.testing.assert_array_equal(panel.lines[1].get_ydata(), pbc.pleass.subset([1]).alk_phos)
    pairs = plots.design(pbc).collections[0].get_array().sum()
    assert pairs == (pbc.rowsize * (pbc.rowsize - 1)).sum()


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_axes_carry_the_users_names_units_and_dates(family):
    name, table = r"$\cost$", visits()
    table["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(900 * table.time, "D")
    table["response"] = table.response > 0
    cohort = cohort_of(table.rename(columns={"value": name}), value=name)
    cohort[name].attrs["units"] = "EUR"
    model = pleass.fit(cohort, smoother="face", family=family)
    plots.predicted_against_observed(model, cohort).figure.savefig(io.BytesIO())
    for figure in (model.plot(), cohort.pleass.plot(), plots.reconstructions(model, cohort)):
        figure.savefig(io.BytesIO())
        assert figure.axes[0].get_ylabel() == r"\$\cost\$ (EUR)"
        assert "2021" in [label.get_text() for label in figure.axes[0].get_xticklabels()]


def test_a_large_cohort_is_drawn_from_a_sample():
    left, right = pleass.simulate(100_000).pleass.plot().axes[:2]
    assert len(left.lines) == 40
    assert "of 100,000 subjects" in right.get_title()


@pytest.mark.filterwarnings("ignore:Set aside")
@pytest.mark.parametrize("effects", ["linear", "additive"])
def test_the_pictures_of_several_markers_and_of_events(effects):
    cohort = pleass.datasets.pbc_study()
    model = pleass.fit(cohort, family="cox", event=2, landmark=1096, scale="log", effects=effects)
    figure, ranked = model.plot(), model.importance.to_series().sort_values(ascending=False)
    figure.savefig(io.BytesIO())
    np.testing.assert_allclose([bar.get_width() for bar in figure.axes[0].patches], ranked)
    assert f"log {ranked.index[0]}" in plots.beta(model).get_ylabel()
    bars = plots.explanation(model, cohort, 1, count=4).patches
    terms = model.explain(cohort)[1].drop_sel(term=["(baseline)", "(link)"])
    assert sum(bar.get_width() for bar in bars) == pytest.approx(float(terms.sum()))
    predicted, observed = plots.calibration(model, cohort, 2922, groups=3).lines[0].get_data()
    np.testing.assert_allclose(predicted, observed, atol=0.15)
    ends = [line.get_ydata()[-1] for line in plots.survival(model, cohort).lines]
    assert ends[0] > ends[2]
    shown = plots.reconstructions(model, cohort, [1], marker="ast").axes[0].lines[1].get_ydata()
    assert shown.tolist() == pleass.datasets.pbcseq().query("id == 2 and day <= 1096").ast.tolist()


def test_a_marker_is_drawn_from_a_row_per_result():
    cohort = pleass.simulate(3, markers=2).compute()
    lines = plots.trajectories(cohort, "m2").lines
    np.testing.assert_array_equal(
        np.concatenate([line.get_ydata() for line in lines]), cohort.value[cohort.marker == 1]
    )
