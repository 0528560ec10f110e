"""A fit warns of windows from before follow-up began, and not of a hazard that merely rises."""

import numpy as np
import pandas as pd
import pytest

import pleass_dask as pleass


def windows(first_result, shape=1.0, dates=False, **options):
    """Follow-up begins at 0, with a Weibull time to death. Results begin at `first_result`."""
    rng, n = np.random.default_rng(0), 400
    death = 2_000 * rng.weibull(shape, n)
    people = pd.DataFrame({"subject": range(n), "left": np.minimum(death, 2_500), "start": 0.0})
    people["status"] = 1 * (death < 2_500)
    labs = people.merge(pd.DataFrame({"time": np.arange(first_result, 2_500.0, 200)}), "cross")
    labs = labs.query("time < left")[["subject", "time"]]
    labs["value"] = rng.normal(size=len(labs))
    for table, name in [(labs, "time"), (people, "left"), (people, "start")] if dates else []:
        table[name] = pd.Timestamp("2010-01-01") + pd.to_timedelta(table[name], "D")
    roles = {"subjects": people, "response": "left", "status": "status"}
    return pleass.windows(
        pleass.from_dataframe(labs, **roles, **options), 1_000, every=365, horizon=700
    )


@pytest.mark.parametrize(("dates", "when"), [(False, r"the time \d"), (True, "2010-01-")])
def test_windows_before_an_index_date_get_a_warning(dates, when):
    with pytest.warns(pleass.DataWarning, match=f"No event occurs before {when}.*entry="):
        pleass.fit(windows(-2_000, dates=dates).pleass.partition(2), family="cox")


@pytest.mark.parametrize(
    "arguments",
    [{"first_result": -2_000, "entry": "start"}, {"first_result": 0, "shape": 4.0}],
    ids=["with an entry", "wearing out"],
)
def test_other_windows_get_none_and_the_right_risk(arguments):
    cut = windows(**arguments)
    model = pleass.fit(cut, family="cox", covariates="moment")  # A warning would be an error.
    assert model.evaluate(cut)["observed_over_expected"] == pytest.approx(1, abs=0.1)
