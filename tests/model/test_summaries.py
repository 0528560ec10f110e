import numpy as np

import pleass_dask as pleass
from tests.helpers import cohort_of, visits

NAME = "<script>x</script>\x1b[2J"


def test_names_stay_text_in_pages_and_terminals():
    cohort = cohort_of(visits().rename(columns={"value": NAME}), value=NAME)
    for shown in (pleass.fit(cohort, smoother="face"), cohort.pleass.summary()):
        assert "&lt;script&gt;" in shown._repr_html_()
        assert "<script>" not in shown._repr_html_()
        assert "\x1b" not in repr(shown)


def test_a_cohorts_summary_adds_up_over_partitions():
    table = visits().assign(arm=lambda t: np.where(t.subject < 140, "a", "b"))
    table.loc[:2, "value"] = np.nan
    summary = cohort_of(table, covariates="arm").pleass.partition(5).pleass.summary()
    assert (summary["n_subjects"], summary["n_visits"]) == (150, len(table))
    assert summary["values"]["value"] == {
        "range": [table.value.min(), table.value.max()],
        "missing": 3,
    }
    assert summary["covariates"]["arm"] == {"levels": ["a", "b"]}
