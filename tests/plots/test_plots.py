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
