"""Cut the windows of a small cohort in memory, with no Dask graph."""

import warnings
from dataclasses import replace

import numpy as np
import xarray as xr

from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import Clock
from pleass_dask.design.follow_up import FollowUp
from pleass_dask.errors import DataWarning
from pleass_dask.windowing.landmark_times import MOMENT, Rule
from pleass_dask.windowing.selection import Censoring, Selector
from pleass_dask.windowing.time_checks import ResultTimes, coarse_date_warnings

_MOST_ROWS, _MOST_ROWS_OF_WINDOWS = 20_000, 200_000


def cut_few(cohort: xr.Dataset, lookback: float, rule: Rule, gap: float) -> xr.Dataset | None:
    """The windows to score, as `cutting.cut` gives them with `while_followed=False`.

    Returns None, and leaves the work to that function, unless the cohort is in memory, has only
    flat variables, has no births to count ages from, and gives few rows. The cohort must have
    passed `cutting.check_cuttable`.
    """
    variables, sizes = {str(name): v for name, v in cohort.variables.items()}, cohort.sizes
    is_flat = all(v.dims in (("obs",), ("subject",)) for v in variables.values())
    is_few = sizes["subject"] > 0 and sizes["subject"] + sizes["obs"] <= _MOST_ROWS
    if rule.given.clock or schema.Roles.of(cohort).birth or not (is_flat and is_few):
        return None
    is_in_memory = all(isinstance(variable.data, np.ndarray) for variable in variables.values())
    if "subject" not in variables or not is_in_memory:
        return None
    roles, time_attrs = schema.Roles.of(cohort), variables["time"].attrs
    clock = Clock.of(time_attrs)
    end = roles.responses[0] if roles.status and roles.responses else None
    for name in roles.per_visit:
        schema.check_variable(cohort, name, "obs", "biuf")
    if end:
        schema.check_variable(cohort, end, "subject", "iuf")
    block = {name: variable.values for name, variable in variables.items()}
    if schema.ROW_NUMBER in block:
        schema.check_order(block[schema.ROW_NUMBER], np.arange(sizes["subject"]))

    selector = Selector(rule, lookback, gap, roles, None, None, clock)
    history, candidates = selector.candidates(block)
    if candidates.count @ (block["rowsize"] + 1) > _MOST_ROWS_OF_WINDOWS:
        return None
    windows = selector.select(history, candidates, 0, len(history))
    times, follow_up = ResultTimes.of(block, roles), FollowUp(end)
    times.check_moments(rule.given, clock)
    messages = (
        follow_up.unit_warning(follow_up.overrun(block)),
        times.untimed_warning(cohort),
        *coarse_date_warnings(cohort, rule.given, {"gap": gap}, None),
    )
    for message in filter(None, messages):
        warnings.warn(message, DataWarning, stacklevel=3)

    cut = {
        "time": windows.times(block["time"], lookback, gap),
        "rowsize": windows.size,
        schema.ROW_NUMBER: np.arange(len(windows.size)),
    }
    if end:
        cut[end] = Censoring(tolerance=history.tolerance).time_left(windows, block[end])
    found = {}
    for name, variable in variables.items():
        if name not in cut:
            on_obs = variable.dims == ("obs",)
            cut[name] = (
                windows.of_rows(block[name], name) if on_obs else windows.of_subjects(block[name])
            )
        if name != roles.known_at:
            found[name] = xr.Variable(variable.dims, cut[name], variable.attrs)
    kept = {key: value for key, value in time_attrs.items() if not key.startswith("pleass_")}
    found["time"].attrs = kept | Clock(unit=clock.unit).attrs()
    coords = {name: found.pop(name) for name in map(str, cohort.coords) if name in found}
    coords[MOMENT] = xr.Variable("subject", windows.moment, clock.attrs())
    landmarking = schema.Landmarking(lookback, None, gap, rule.kind, roles.known_at)
    roles = replace(roles, group=roles.group or "subject", entry=None, known_at=None)
    attrs = {k: v for k, v in cohort.attrs.items() if k not in ("pleass_entry", "pleass_known_at")}
    attrs |= roles.attrs() | landmarking.attrs()
    return xr.Dataset(found, xr.Coordinates(coords, indexes={}), attrs)
