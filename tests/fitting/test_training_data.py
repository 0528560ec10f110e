import warnings

import numpy as np
import pytest

import pleass_dask as pleass
from pleass_dask.core.statistic import Keyed
from pleass_dask.fitting import steps
from tests.helpers import cohort_of, visits

TABLE = visits(700)
TABLE.loc[[5, 900, 1500], "value"] = 1e6


def totals(data):
    return Keyed(subjects=len(data), visits=len(data.value), squares=np.sum(data.value**2))


def training_data(monkeypatch, **options):
    """What `fit` hands to the model, before any pass has used it."""

    def stop(data):
        raise StopIteration(data)

    monkeypatch.setattr(steps, "_fit_paper_model", stop)
    monkeypatch.setattr(steps, "_fit_joint_model", stop)
    with pytest.raises(StopIteration) as stopped:
        pleass.fit(cohort_of(TABLE).pleass.partition(3), **options)
    return stopped.value.value


@pytest.mark.usefixtures("small_sample")
@pytest.mark.parametrize("options", [{}, {"traits": True}], ids=["paper", "joint"])
def test_the_first_full_pass_takes_the_census_and_changes_no_later_sum(monkeypatch, options):
    data = training_data(monkeypatch, **options)
    half = data.sum("half", totals, 0.5)
    assert not data.record.is_taken
    with pytest.warns(pleass.DataWarning, match="3 of 'value'"):
        first = data.sum("first", totals)
    census = data.record.census
    assert (census.subjects, census.visits) == (700, len(TABLE) - 3)
    assert (first["subjects"], first["visits"]) == (700, len(TABLE) - 3)
    with warnings.catch_warnings(action="error"):
        assert data.sum("second", totals) == first
        assert data.sum("half", totals, 0.5) == half
