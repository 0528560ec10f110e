"""Follow-up as seen from a moment, and its censoring at a horizon."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pleass_dask import limits
from pleass_dask.cohort.label_conventions import names_censoring, usually_censored
from pleass_dask.kernels.jit import Array
from pleass_dask.text import as_text
from pleass_dask.windowing.selection import Selection, rounding


def _known(status: Array) -> Array:
    known = ~pd.isna(status)
    return np.asarray(known & (status != "") if status.dtype.kind in "OUT" else known)


def codes_in(status: Array) -> list[Any]:
    """The distinct codes of a status, or enough of them to show that there are too many."""
    return list(pd.Series(status[_known(status)]).unique()[: limits.STATUS_CODES + 1])


def _spelled(code: Any) -> str:
    return str(as_text(pd.Series([code]))[0])


def censored_code(status: xr.DataArray, codes: Collection[Any]) -> Any:
    """The one of a status's codes that plainly means censored, or None."""
    found = [code for code in codes if usually_censored(_spelled(code))]
    if len(found) != 1 or names_censoring(str(status.name)):
        return None
    labels = status.attrs.get("pleass_labels", {})
    labelled = {code for label, code in labels.items() if usually_censored(label)}
    return found[0] if labelled <= {_spelled(found[0])} else None


@dataclass(frozen=True)
class Censoring:
    """Follow-up that goes past `horizon` ends there, with the status `code`."""

    horizon: float = np.inf
    code: Any = None
    slack: float = 0.0

    def attrs(self) -> dict[str, str]:
        """For the status: the code that was written into it, so that a fit can check its own."""
        return {} if self.code is None else {"pleass_censored": _spelled(self.code)}

    def time_left(self, windows: Selection, end: Array) -> Array:
        """The time from each moment to the end of follow-up."""
        return np.asarray(np.minimum(end[windows.owner] - windows.moment, self.horizon))

    def status(self, windows: Selection, status: Array, end: Array) -> Array:
        """Each window's status. An event at the horizon itself stands, and so does a blank."""
        left = end[windows.owner] - windows.moment
        past = left > self.horizon + rounding(windows.moment, self.horizon) + self.slack
        result: Array = status[windows.owner]
        result[past & _known(status)[windows.owner]] = self.code
        return result
