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
PBC_MARKERS = ["bili", "chol", "albumin", "alk.phos", "ast", "platelet", "protime"]
PBC_COVARIATES = ["age", "sex", "trt"]


def _read(name: str) -> pd.DataFrame:
    with files("pleass_dask").joinpath("data", name).open("rb") as file:
        return pd.read_csv(file)


def pbc() -> pd.DataFrame:
    """The paper's task, as a table.

    Returns:
        A row per visit of 285 patients: `id`, `day`, `alk_phos` (U/L), and the last `ast`.

    Examples:
        >>> import pleass_dask as pleass
        >>> pleass.datasets.pbc()["id"].nunique()
        285
    """
    names = {"subject": "id", "time": "day", "value": "alk_phos", "response": "ast"}
    return _read("pbc.csv").rename(columns=names)


def pbc_cohort() -> xr.Dataset:
    """The paper's task, as a cohort.

    Returns:
        The table of `pbc`, with `alk_phos` as the value and `ast` as the response.

    Examples:
        >>> import pleass_dask as pleass
        >>> pleass.datasets.pbc_cohort().sizes["subject"]
        285
    """
    return from_dataframe(pbc(), subject="id", time="day", value="alk_phos", response="ast")


def pbcseq() -> pd.DataFrame:
    """The whole trial, as a table.

    Returns:
        A row per visit of 312 patients. `status` is 0 for censored, 1 for transplanted and 2 for
        dead, on the day `futime`.

    Examples:
        >>> import pleass_dask as pleass
        >>> pleass.datasets.pbcseq()["id"].nunique()
        312
    """
    return _read("pbcseq.csv")


def pbc_study() -> xr.Dataset:
    """The whole trial, as a cohort.

    Returns:
        The table of `pbcseq`, with `PBC_MARKERS` as the values, `PBC_COVARIATES` as the
        covariates, and `futime` and `status` as the follow-up.

    Examples:
        >>> import pleass_dask as pleass
        >>> pleass.datasets.pbc_study().sizes["subject"]
        312
    """
    roles: dict[str, Any] = {"value": PBC_MARKERS, "covariates": PBC_COVARIATES}
    return from_dataframe(
        pbcseq(), subject="id", time="day", response="futime", status="status", **roles
    )
