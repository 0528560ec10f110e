"""What a model of windows scores: windows of its own lookback, which it cuts on request."""

import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import xarray as xr

from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import DAYS_IN, DAYS_ONLY, ZONED, Clock
from pleass_dask.design import Design
from pleass_dask.errors import InputError
from pleass_dask.io.tables.dialect import Dialect
from pleass_dask.kernels.jit import Array
from pleass_dask.windowing import cutting, durations
from pleass_dask.windowing.few_windows import cut_few
from pleass_dask.windowing.landmark_times import MOMENT, Rule
from pleass_dask.windowing.landmarking import moments_at
from pleass_dask.windowing.moments_table import MomentsTable

MOMENTS_DIALECT = "pleass_moments_dialect"
"""In the encoding of a cohort from `Model.read`, how its file of moments is written."""
_DURATION = re.compile(r"\s*[-+]?[\d.]+\s*[a-zA-Z].*")


def as_scored(
    design: Design,
    cohort: xr.Dataset,
    at: Any,
    more: tuple[str, ...] = (),
    dialect: Dialect | None = None,
) -> xr.Dataset:
    """What a model scores: the cohort itself, or its windows `at` some landmark times.

    A table of moments may hold the covariates, and the variables that `more` names. A file of
    them is read in `dialect`, or else in the one that `Model.read` was given with it. Windows are
    refused if the model is not of windows, or has another lookback or gap.
    """
    schema.check_layout(cohort)
    landmarking = schema.Landmarking.of(cohort)
    found = None if landmarking is None else landmarking.lookback
    if design.lookback is None:
        if at is not None or found is not None:
            what = "at= (--at) applies" if found is None else "These are windows, which apply"
            raise InputError(
                f"{what} to a model of windows, and this one was fitted to whole subjects. Score "
                "the cohort as it is, or fit pleass.windows(...) (--lookback)."
            )
        return cohort
    clock = Clock.of(cohort.variables["time"].attrs)
    if at is not None:
        return _cut(design, cohort, at, more, dialect)
    lookback, gap = lookback_and_gap(design, clock)
    wanted = durations.in_words(design.lookback, design.clock)
    if found is None:
        raise InputError(
            f"This model predicts at a moment, from the {wanted} before it. Say which with at= "
            "(--at): 'now', 'last', 'visits', times, dates, or a table."
        )
    if not np.isclose(found, lookback, rtol=1e-9, atol=0):
        raise InputError(
            f"These windows have a lookback of {durations.in_words(found, clock)}, and the model's "
            f"is {wanted}. Pass the cohort itself, with at=."
        )
    if landmarking and not np.isclose(landmarking.gap, gap, rtol=1e-9, atol=0):
        raise InputError(
            f"These windows have {_gap_in_words(landmarking.gap, clock)}, and the model has "
            f"{_gap_in_words(design.gap, design.clock)}. Pass the cohort itself, with at=."
        )
    return cohort


def lookback_and_gap(design: Design, clock: Clock) -> list[float]:
    """A model's lookback and gap, in the unit of `clock`."""
    lengths = np.array([design.lookback, design.gap])
    return list(design.clock.convert(lengths, Clock(unit=clock.unit)).tolist())


def _gap_in_words(gap: float, clock: Clock) -> str:
    return f"a gap of {durations.in_words(gap, clock)}" if gap else "no gap"


def censoring_horizon(cohort: xr.Dataset) -> float:
    """The time at which a cohort's windows are censored, or infinity if there is none."""
    landmarking = schema.Landmarking.of(cohort)
    return np.inf if landmarking is None or landmarking.horizon is None else landmarking.horizon


def times_ahead(design: Design, name: str, times: Any) -> Array:
    """The argument `name` as times on a model's clock."""
    return on_clock(name, times, design.clock)


def on_clock(name: str, times: Any, clock: Clock) -> Array:
    """The argument `name` as times on a clock: numbers, durations such as "13 years", or dates.

    A duration counts from the clock's zero. The calendar has none that a user could mean.
    """
    items = list(times) if np.ndim(times) == 1 else [times]
    in_words = [isinstance(item, str) and bool(_DURATION.fullmatch(item)) for item in items]
    if clock.on_calendar and any(in_words):
        raise InputError(
            f"{name} is a duration, but the times are on the calendar, so it is not known what it "
            "counts from. Give a date."
        )
    if clock.on_calendar or not any(isinstance(item, str | timedelta) for item in items):
        return clock.user_times(name, times)
    return np.array([_elapsed(name, item, clock) for item in items])


def _elapsed(name: str, item: Any, clock: Clock) -> float:
    """One time on a clock that is not the calendar."""
    if not isinstance(item, str | timedelta):
        return clock.one_time(name, item)
    if isinstance(item, str) and not (durations.is_time(item) and _DURATION.fullmatch(item)):
        return durations.length(name, item, clock)
    durations.check_placeable(name, "m", clock)
    return float(durations.fixed_moments(item, clock)[0])


def _cut(
    design: Design, cohort: xr.Dataset, at: Any, more: tuple[str, ...], dialect: Dialect | None
) -> xr.Dataset:
    cutting.check_cuttable(cohort)
    clock = Clock.of(cohort.variables["time"].attrs)
    lookback, gap = lookback_and_gap(design, clock)
    moments = moments_at(_present(clock) if is_now(at) else at, clock)
    if isinstance(moments, MomentsTable):
        more = (*schema.as_names(design.exposure), *more)
        names = tuple(dict.fromkeys((*(covariate.name for covariate in design.covariates), *more)))
        labels = tuple(covariate.name for covariate in design.covariates if covariate.levels)
        dialect = dialect or cohort.encoding.get(MOMENTS_DIALECT, moments.dialect)
        moments = replace(moments, names=names, categorical=labels, dialect=dialect)
    entry = schema.Roles.of(cohort).entry
    if entry is None:
        return _windows(cohort, lookback, moments, gap)
    # Windows drop the entry, but these may come before it, and are then not at risk.
    joined = f"{entry} from the moment"
    cohort = cohort.assign({joined: cohort[entry].variable})
    windows = _windows(cohort, lookback, moments, gap)
    wait = windows[joined].variable - windows[MOMENT].variable
    return windows.assign({joined: wait}).assign_attrs(pleass_entry=joined)


def is_now(at: Any) -> bool:
    """Whether the argument `at` asks for the present time."""
    return isinstance(at, str) and at == "now"


def _present(clock: Clock) -> str:
    """The present time, written as a cohort's dates are. With no offset, they are local time."""
    if not clock.on_calendar:
        raise InputError(
            f"at='now' needs times on the calendar, and these are "
            f"{clock.describe() or 'plain numbers'}. Pass at='last', or the time itself. If time "
            "counts from each subject's own start, pass a table with the ids and a column "
            "'moment': today less that start."
        )
    now = datetime.now(UTC if clock.written == ZONED else None)
    return (
        now.date().isoformat() if clock.written == DAYS_ONLY else now.isoformat(timespec="seconds")
    )


def _windows(
    cohort: xr.Dataset, lookback: float, moments: Rule | MomentsTable, gap: float
) -> xr.Dataset:
    if isinstance(moments, Rule) and (few := cut_few(cohort, lookback, moments, gap)) is not None:
        return few
    return cutting.cut(cohort, lookback, moments, while_followed=False, gap=gap)


def moment_clocks(design: Design, windows: xr.Dataset) -> tuple[Clock, Clock] | None:
    """Where the moment is a covariate: the windows' clock for it, and the model's."""
    if design.moment_clock is None or all(
        covariate.name != MOMENT for covariate in design.covariates
    ):
        return None
    schema.check_variable(windows, MOMENT, "subject", "iuf")
    clock = Clock.of(windows[MOMENT].attrs)
    if clock.origin and clock.restarts(design.moment_clock):
        raise InputError(
            f"The model's moments count from the first visit, and these are {clock.describe()}. "
            "Read the cohort with time_origin='first_visit'."
        )
    if windows.sizes["obs"]:
        clock.check_convertible(design.moment_clock)
    return clock, design.moment_clock


def as_dates(moments: Array, clock: Clock) -> Array:
    """Times on a calendar clock as dates, to the microsecond. NaN becomes NaT."""
    return np.asarray(clock.shown(moments))


def for_table(results: xr.Dataset) -> xr.Dataset:
    """Results for a table: any `moment` comes first, as dates if it is on the calendar."""
    if MOMENT not in results.coords or results[MOMENT].dims != ("subject",):
        return results
    moment, clock = results[MOMENT].variable, Clock.of(results[MOMENT].attrs)
    if clock.on_calendar:
        data = moment.data
        if moment.chunks:
            dates = data.map_blocks(as_dates, clock, meta=np.empty(0, "M8[us]"))
        else:
            dates = as_dates(data, clock)
        moment = xr.Variable("subject", dates)
    return results.drop_vars(MOMENT).assign({MOMENT: moment})[[MOMENT, *results.data_vars]]


def for_store(results: xr.Dataset) -> xr.Dataset:
    """Results for a store: a calendar `moment` gets CF units, so xarray opens it as dates."""
    if MOMENT not in results.coords or not (clock := Clock.of(results[MOMENT].attrs)).on_calendar:
        return results
    days = results[MOMENT].variable * DAYS_IN[clock.unit]
    days.attrs = Clock(clock.origin, "days").attrs() | {"units": f"days since {clock.origin}"}
    return results.assign_coords({MOMENT: days})
