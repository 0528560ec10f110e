"""A cohort as the table that it could be read from."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import ZONED, Clock


def times_of(roles: schema.Roles) -> tuple[str, ...]:
    """The variables that are on the cohort's clock."""
    follow_up = roles.responses[:1] if roles.status else ()
    return ("time", *filter(None, (roles.known_at, *follow_up, roles.entry, roles.birth)))


def to_long(cohort: xr.Dataset) -> pd.DataFrame:
    """A row for each entry along `obs`, with its subject's id and variables."""
    schema.check_layout(cohort)
    cohort = cohort.compute()
    roles, clock = schema.Roles.of(cohort), Clock.of(cohort["time"].attrs)
    rowsize = cohort["rowsize"].to_numpy().astype(np.int64)
    schema.check_row_sizes(rowsize, cohort.sizes["obs"])
    if schema.ROW_NUMBER in cohort.variables:
        schema.check_order(cohort[schema.ROW_NUMBER].to_numpy(), np.arange(len(rowsize)))

    def column(name: str) -> Any:
        values = cohort[name].to_numpy()
        if cohort[name].dims == ("subject",):
            values = np.repeat(values, rowsize)
        if name == roles.marker:
            return pd.Categorical.from_codes(values, pd.Index(schema.markers(cohort)))
        if name in times_of(roles) and clock.on_calendar:
            dates = pd.DatetimeIndex(clock.shown(values))
            return dates.tz_localize("UTC") if clock.written == ZONED else dates
        if values.dtype == object and name != "subject":
            return np.where(values == "", np.array(None), values)
        return values

    table = {roles.subject: column("subject"), roles.time: column("time")}
    left_out = {*schema.RESERVED, *table, *(roles.values if roles.codes_only else ())}
    for dim in ("obs", "subject"):
        names = [str(name) for name, found in cohort.variables.items() if found.dims == (dim,)]
        table |= {name: column(name) for name in names if name not in left_out}
    return pd.DataFrame(table)
