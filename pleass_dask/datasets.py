"""The data shipped with the package.

It comes from the Mayo Clinic trial in primary biliary cholangitis (Therneau and Grambsch 2000),
by way of R's `survival` package, under the LGPL, version 2 or later.
"""

from importlib.resources import files
from typing import Any

import pandas as pd
import xarray as xr

from pleass_dask.io.ingest.constructors import from_dataframe

CREDIT = (
    "The Mayo Clinic trial in primary biliary cholangitis (Therneau and Grambsch 2000), "
    "from R's survival package (LGPL 2 or later)."
)


def _read(name: str) -> pd.DataFrame:
    with files("pleass_dask").joinpath("data", name).open("rb") as file:
        return pd.read_csv(file)


def pbc() -> pd.DataFrame:
    """The paper's task: 285 patients' `alk_phos` (U/L) by `id` and `day`, and their last `ast`."""
    names = {"subject": "id", "time": "day", "value": "alk_phos", "response": "ast"}
    return _read("pbc.csv").rename(columns=names)


def pbc_cohort() -> xr.Dataset:
    """The paper's task as a cohort."""
    return from_dataframe(pbc(), subject="id", time="day", value="alk_phos", response="ast")


def pbcseq() -> pd.DataFrame:
    """The whole trial: 312 patients, a row per visit.

    `status` is 0 for censored, 1 for transplanted and 2 for dead, on the day `futime`.
    """
    return _read("pbcseq.csv")


PBC_MARKERS = ["bili", "chol", "albumin", "alk.phos", "ast", "platelet", "protime"]
PBC_COVARIATES = ["age", "sex", "trt"]


def pbc_study() -> xr.Dataset:
    """The whole trial as a cohort, with `PBC_MARKERS`, `PBC_COVARIATES`, and the time to death."""
    roles: dict[str, Any] = {"value": PBC_MARKERS, "covariates": PBC_COVARIATES}
    return from_dataframe(
        pbcseq(), subject="id", time="day", response="futime", status="status", **roles
    )
