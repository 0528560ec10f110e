"""Every picture and report of a model with codes, periods, chosen markers or no marker."""

import html
import inspect
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pleass_dask as pleass
from pleass_dask import plots

pytestmark = pytest.mark.filterwarnings("ignore::pleass_dask.errors.DataWarning")
CODE = "<b>$fever^$</b>"
OF_MODEL = (
    "beta codes covariance cross_validation effect eigenfunctions importance marker_path mean "
    "model_overview periods traits"
)


def clinic(size=300):
    rng = np.random.default_rng(0)
    level, has_code = rng.normal(size=size), rng.random(size) < 0.4
    rows = pd.DataFrame({"subject": np.repeat(np.arange(size), 7), "time": rng.random(7 * size)})
    rows["marker"] = ["a", "a", "a", "b", "b", "cough", "rash"] * size
    rows.loc[(rows.marker == "rash") & has_code[rows.subject], "marker"] = CODE
    values = level[rows.subject] * (rows.marker == "a") + rng.normal(size=len(rows))
    rows["value"] = values.where(rows.marker.isin(["a", "b"]))
    wait = rng.exponential(np.exp(-0.5 * level - 2 * has_code))
    people = pd.DataFrame({"end": 1 + wait.clip(max=2), "died": wait < 2})
    people["age"] = rng.normal(60, 9, size)
    return pleass.from_dataframe(
        rows.join(people, on="subject"),
        marker="marker",
        response="end",
        status="died",
        covariates="age",
    ).compute()


@pytest.mark.parametrize(
    ("options", "drawn", "said"),
    [
        (
            {"codes": True, "hazards": "varying", "max_markers": 1},
            {"codes", "periods", "marker_path", "beta"},
            [CODE, "Hazard ratios by period", "1: a"],
        ),
        ({"codes": True, "value": [CODE, "cough", "rash"]}, {"codes", "importance"}, [CODE]),
        ({"value": [], "hazards": "varying"}, set(), ["age"]),
    ],
)
def test_a_picture_is_drawn_or_clearly_refused(options, drawn, said, tmp_path):
    cohort = clinic()
    model = pleass.fit(cohort, family="cox", landmark=1, covariates="age", **options)
    done = set()
    for name in [*OF_MODEL.split(), "explanation", "reconstructions", "survival"]:
        draw = getattr(plots, name)
        arguments = [cohort] if "cohort" in inspect.signature(draw).parameters else []
        try:
            draw(model, *arguments)
            done.add(name)
        except pleass.InputError:
            pass
        plt.close("all")
    assert done >= drawn | {"explanation", "survival"}
    model.report(path := tmp_path / "r.html", cohort)
    page = path.read_text("utf-8")
    assert "<b>" not in page
    assert [text for text in said if text not in html.unescape(page)] == []
    assert said[0] in repr(model)


def test_reports_from_several_threads_are_those_of_one_and_change_no_setting(tmp_path):
    cohort = pleass.simulate(100).compute()
    model = pleass.fit(cohort, smoother="face")

    def report(number):
        model.report(path := tmp_path / f"{number}.html", cohort)
        return path.read_bytes()

    serial, settings, filters = report(9), matplotlib.rcParams.copy(), list(warnings.filters)
    with ThreadPoolExecutor(3) as pool:
        assert set(pool.map(report, range(3))) == {serial}
    assert (matplotlib.rcParams.copy(), warnings.filters) == (settings, filters)
