"""Two tables, shaped like a health-record export, to try the commands on."""

import pandas as pd

from pleass_dask.datasets import pbcseq

_TESTS = ["bili", "albumin", "ast", "platelet", "protime"]


def sample_tables() -> dict[str, pd.DataFrame]:
    """By file name, the results and the patients of the PBC trial. The dates are invented."""
    trial = pbcseq()
    joined = pd.to_timedelta(10 * trial["id"], "D") + pd.Timestamp("1974-01-01")
    trial["date"] = joined + pd.to_timedelta(trial["day"], "D")
    trial["left"] = joined + pd.to_timedelta(trial["futime"], "D")
    trial["fate"] = trial["status"].map({0: "alive", 1: "transplant", 2: "died"})
    labs = trial.melt(["id", "date"], _TESTS, "test").dropna()
    people = trial.groupby("id")[["left", "fate", "age", "sex"]].first().round({"age": 1})
    return {
        "labs.csv": labs.sort_values(["id", "date", "test"]),
        "people.csv": people.reset_index(),
    }
