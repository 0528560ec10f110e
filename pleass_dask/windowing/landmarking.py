"""`windows`, the entry point to landmarking: check its arguments, and cut the cohort."""

from dataclasses import replace
from typing import Any

import xarray as xr

from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import Clock
from pleass_dask.cohort.schema import Names, as_names
from pleass_dask.cohort.storage.places import Options
from pleass_dask.errors import InputError, listing
from pleass_dask.io.tables.dialect import Dialect
from pleass_dask.windowing import cutting
from pleass_dask.windowing.durations import fixed_rule, gap_length, length, rule_for_now
from pleass_dask.windowing.landmark_times import MOMENT, NAMED_RULES, NOW, Regular, Rule
from pleass_dask.windowing.moments_table import MomentsTable, is_table


def windows(
    cohort: xr.Dataset,
    lookback: Any,
    *,
    every: Any = None,
    at: Any = None,
    horizon: Any = None,
    response: Names = None,
    covariates: Names = (),
    weight: str | None = None,
    categorical: Names = (),
    missing: Names = (),
    decimal: str | None = None,
    date_order: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    storage_options: Options = None,
    gap: Any = None,
) -> xr.Dataset:
    """Each subject as it was seen at some moments, as a cohort with one subject for each.

    This is landmarking (van Houwelingen 2007), and a moment is a landmark time.

    A window holds the results with `moment - lookback <= time <= moment - gap`, and those with no
    time. With the cohort's `known_at`, it holds them as they were known at the moment. Its times
    and its follow-up count from the moment, which is the coordinate `moment`. With a status, there
    is no window before entry, or from the end of follow-up on. A lazy cohort gives lazy windows,
    and so does one in memory whose windows would be far larger.

    Args:
        cohort: Any cohort.
        lookback: How far back a window reaches: a number on the cohort's clock, or a duration
            such as "2 days".
        every: The moments are the multiples of this length, from a subject's first result until
            the end of its follow-up, or without a status until its last result.
        at: Instead of `every`: a time or a date, or several; "last", for each subject's last
            result; "visits", for each time with a result; "now", for the current time, which gives
            everyone a window; or a table of moments. That is a pandas, Dask, Polars or Arrow frame,
            or files, with the cohort's id columns and `moment` or `prediction_time`.
        horizon: With a status, follow-up is censored this long after the moment.
        response: The column of the table to predict, or several, in place of the cohort's.
        covariates: Columns of the table, which join the cohort's covariates.
        weight: The column of the table that says how many windows each one stands for, in place
            of the cohort's weight.
        categorical: Those of the table's columns whose numbers are labels.
        missing: Further cells that mean missing, if the table is in files.
        decimal: The files' decimal mark, "." or ",".
        date_order: The order of the files' dates: "dmy", "mdy" or "ymd".
        delimiter: The character between the files' cells.
        encoding: The encoding of the files' text.
        sheet: The sheet of a workbook that holds the table.
        storage_options: Passed to fsspec.
        gap: The results of this last stretch before the moment are left out: a number or a
            duration, shorter than the lookback. A model remembers it.

    Returns:
        A cohort whose subjects are the windows, in the order of subject and then of moment.
        Unless the cohort has a group, the windows of one subject form one.

    Raises:
        InputError: A moment is repeated or is for an unknown subject, or `every` would give
            absurdly many windows.

    Examples:
        >>> from pleass_dask import from_lists
        >>> cut = windows(from_lists([[1, 4, 9]], [[10, 40, 90]]), 5, at=[5, 9])
        >>> cut.rowsize.values.tolist(), cut.time.values.tolist()
        ([2, 2], [-4.0, -1.0, -5.0, 0.0])
    """
    cutting.check_cuttable(cohort)
    clock = Clock.of(cohort["time"].attrs)
    lookback = length("lookback", lookback, clock)
    horizon = None if horizon is None else length("horizon", horizon, clock)
    gap = gap_length(gap, lookback, clock)
    if (every is None) == (at is None):
        raise InputError("Choose the moments with one of every= and at=.")
    responses, covariates = as_names(response), as_names(covariates)
    if twice := set(responses) & set(covariates):
        raise InputError(f"{listing(twice)} is named both as a response and as a covariate.")
    names = tuple(dict.fromkeys((*responses, *covariates, *as_names(weight))))
    if unknown := set(as_names(categorical)) - set(names):
        raise InputError(
            f"categorical names {listing(unknown)}, which is no covariate or response."
        )

    codes = tuple(map(str, as_names(missing)))
    dialect = Dialect(encoding, delimiter, decimal, date_order, codes, sheet=sheet)
    moments = Regular(length("every", every, clock)) if at is None else moments_at(at, clock)
    if isinstance(moments, MomentsTable):
        moments = MomentsTable(at, names, as_names(categorical), dialect, storage_options)
    elif absent := [name for name in names if name != MOMENT and name not in cohort.variables]:
        raise InputError(
            f"The cohort has no variable {listing(absent)}. For windows to have their own, pass a "
            "table of moments as at=."
        )
    # Follow-up that ends at the last row says nothing of when another outcome can be known.
    roles = schema.Roles.of(cohort)
    has_labels = roles.last_seen == roles.time and responses[:1] not in ((), roles.responses[:1])
    is_now = isinstance(at, str) and at == NOW
    keeps_all = is_now or (has_labels and isinstance(moments, MomentsTable))
    result = cutting.cut(
        cohort, lookback, moments, horizon=horizon, while_followed=not keeps_all, gap=gap
    )
    for name in names:
        schema.check_variable(result, name, "subject", "biuf" if name == weight else "biufOUT")
    return _with_roles(result, responses, covariates, weight)


def moments_at(at: Any, clock: Clock) -> Rule | MomentsTable:
    """What an argument `at` means for a cohort on this clock, in the form that `cut` takes."""
    if isinstance(at, str) and at in NAMED_RULES:
        return NAMED_RULES[at]
    if isinstance(at, str) and at == NOW:
        return rule_for_now(clock)
    return MomentsTable(at) if is_table(at) else fixed_rule(at, clock)


def _with_roles(
    result: xr.Dataset, responses: tuple[str, ...], covariates: tuple[str, ...], weight: str | None
) -> xr.Dataset:
    """Record the responses, covariates and weight that the caller chose for the windows."""
    roles = schema.Roles.of(result)
    covariates = tuple(
        n for n in dict.fromkeys(roles.covariates + covariates) if n not in responses
    )
    roles = replace(roles, covariates=covariates, weight=weight or roles.weight)
    if responses:
        # The status says how the first response ended, so it goes with that.
        status = roles.status if responses[:1] == roles.responses[:1] else None
        roles = replace(roles, responses=responses, status=status)
    result.attrs.pop("pleass_status", None)
    result.attrs |= roles.attrs()
    return result
