import json
import re

import numpy as np
import pandas as pd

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


def test_a_summary_leads_with_the_finding_and_fits_a_terminal():
    trial = pleass.datasets.pbcseq().assign(seconds=lambda t: t.age * 31_557_600)
    trial = trial.rename(columns={"bili": "total serum bilirubin, in milligrams per decilitre"})
    roles = {"response": "futime", "status": "status", "covariates": "seconds"}
    markers = [name for name in trial if name.startswith(("total", "ast"))]
    cohort = pleass.from_dataframe(trial, subject="id", time="day", value=markers, **roles)
    model = pleass.fit(
        cohort, family="cox", event=2, landmark=1096, covariates="seconds", outliers="keep"
    )
    text, ratio = repr(model), np.exp(1e8 * model.covariate_effects.item())
    assert max(map(len, text.splitlines())) <= 80
    assert text.index("245 subjects") < text.index("hazard ratio") < text.index("Settings")
    assert re.search(rf"seconds \(per 100,000,000\) .* {ratio:.2f} ", text)
    assert re.search(r"ended by the landmark +67", text)
    assert json.loads(json.dumps(model.summary(), allow_nan=False))["n_subjects"] == 245
    trees = model.to_dataset().assign_attrs(tree_weight=0.5, tree_rounds=80, tree_gain=0.02)
    assert "80 rounds" in " ".join(repr(pleass.Model(trees)).split())


def test_thousands_of_markers_are_counted_and_the_commonest_described():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.random((9_000, 2)), columns=["time", "value"])
    table = table.assign(subject=table.index // 30, test=random.zipf(1.2, 9_000).astype(str))
    summary = cohort_of(table, marker="test", response=None).pleass.partition(3).pleass.summary()
    expected = table.groupby("test").value.agg(["min", "max", "size"])
    assert summary["values"] == {
        name: {"range": [low, high], "results": size}
        for name, low, high, size in expected.itertuples()
    }
    assert (len(summary["distributions"]), next(iter(summary["distributions"]))) == (100, "1")
    assert len(repr(summary).splitlines()) < 60
