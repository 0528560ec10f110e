"""Make a cohort from a table, from lists, or from a subject-by-time array."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import Clock
from pleass_dask.cohort.schema import Names, Roles, as_names
from pleass_dask.errors import InputError, listing
from pleass_dask.io.ingest import columns
from pleass_dask.io.ingest.column_roles import IS_VISIT, Layout
from pleass_dask.io.ingest.frames import from_frames
from pleass_dask.io.ingest.ragged import to_ragged
from pleass_dask.io.ingest.shuffling import from_pieces
from pleass_dask.kernels.jit import Array
from pleass_dask.limits import STATUS_CODES
from pleass_dask.runtime.graphs import Block


def from_dataframe(
    frame: Any,
    *,
    subject: Names = "subject",
    time: str = "time",
    value: Names = "value",
    response: Names = None,
    covariates: Names = (),
    response_from: str = "constant",
    time_origin: Any = None,
    time_unit: str | None = None,
    subjects: Any = None,
    marker: Names = None,
    status: str | None = None,
    last_seen: Any = None,
    entry: str | None = None,
    group: str | None = None,
    weight: str | None = None,
    words: str | None = None,
    known_at: str | None = None,
) -> xr.Dataset:
    """A cohort from a table with one row per visit, in any order.

    A Dask table is sorted once, out of core, into a lazy cohort. Any other gives one in memory.

    Args:
        frame: A pandas, Dask, Polars or Arrow table. The levels of an index count as columns.
        subject: The column of ids, or several, which are joined as in "leeds/17".
        time: The column of times: numbers, dates, periods or durations.
        value: The column of measurements, or several. With `marker`, None reads a table of codes.
        response: The column to predict, or several, or none. It may be blank on all but one of a
            subject's rows.
        covariates: Columns with one value per subject. Text and categoricals are categorical.
        response_from: "constant" refuses a response that differs within a subject. "last" takes
            the latest. The last value of a measurement is named `<value>_last`, and leaves the
            curve that predicts it. With a status on each row, the first event counts.
        time_origin: What times count from: "first_visit", which is the first row with a
            measurement; a column with one value per subject; or for dates "calendar" (the default,
            1970-01-01) or a date.
        time_unit: From "seconds" to "years". Dates default to "days"; for numbers it is a label.
        subjects: A second table, with the ids and any of the columns with one value per subject.
        marker: For a table with one row per result, the column that names what was measured.
            Several, such as a test and its unit, give names like "urea (mg/dL)".
        status: The column that says how follow-up ended, as a code or a label; 0 is censored. The
            response is then the time of that end, on the same clock as the visits.
        last_seen: The column with the time of the last contact, or one date at which everyone's
            follow-up ends. The response is then the time of the event, blank for none. It becomes
            the end of follow-up, and without `status` the variable `<response>_status` is 1 for an
            event and 0 for none.
        entry: The column with the time at which follow-up began, on the same clock as the visits.
        group: The column whose equal values mark subjects that belong together, such as one
            patient's stays. It may also be among the ids, or a covariate.
        weight: The column that says how many subjects each one stands for.
        words: "events" turns a result such as POSITIVE into a row of the marker
            "culture=POSITIVE", with no value. By default such a result is refused.
        known_at: The column that says when each result became known; blank is at its own time. A
            result is in a window, or before a landmark, only from then on. Of results with one
            subject, marker and time, the latest known stands.

    Returns:
        The cohort: a Dataset with the subjects in order of id, and their visits end to end in order
        of time. `rowsize` counts each subject's visits.

    Raises:
        InputError: A column is absent, has two roles, or holds a value that its role forbids.

    Examples:
        >>> import pleass_dask as pleass
        >>> import pandas as pd
        >>> visits = pd.DataFrame({"id": ["b", "a", "b"], "day": [9, 4, 2], "ml": [1.0, 2.0, 3.0]})
        >>> cohort = pleass.from_dataframe(visits, subject="id", time="day", value="ml")
        >>> cohort.rowsize.values.tolist(), cohort.ml.values.tolist()
        ([1, 2], [2.0, 3.0, 1.0])
    """
    roles = Roles.named(
        subject,
        time,
        value,
        response,
        covariates,
        marker,
        status=status,
        entry=entry,
        group=group,
        weight=weight,
        words=words,
        known_at=known_at,
    )
    layout = Layout(roles, response_from, time_origin, time_unit, last_seen)
    return from_frames(frame, subjects, layout)


def from_lists(
    times: Sequence[Any],
    values: Sequence[Any],
    response: Any = None,
    *,
    covariates: Mapping[str, Any] | None = None,
    ids: Any = None,
    time_origin: Any = None,
    time_unit: str | None = None,
    status: Any = None,
    group: Any = None,
    weight: Any = None,
) -> xr.Dataset:
    """A cohort from one array of times and one of values for each subject, in the order given.

    Args:
        times: Each subject's times: numbers, dates or durations.
        values: Each subject's measurements, one for each of its times.
        response: One number or label per subject.
        covariates: By name, one value per subject.
        ids: The subjects' ids. By default 0, 1, 2, ...
        time_origin: What times count from: "first_visit", which is each subject's first
            measurement; or for dates "calendar" (the default, 1970-01-01) or a date.
        time_unit: From "seconds" to "years". Dates default to "days"; for numbers it is a label.
        status: How each subject's follow-up ended, as a code or a label; 0 is censored. The
            response is then the time of that end, on the same clock as the visits.
        group: One id per subject. Equal ids mark subjects that belong together, such as one
            patient's stays.
        weight: How many subjects each one stands for.

    Returns:
        The cohort, in memory, with the variables `time`, `value` and `rowsize`. The response,
        status, group and weight are named after their arguments.

    Raises:
        InputError: The lengths do not match, or an id is given twice.

    Examples:
        >>> import pleass_dask as pleass
        >>> cohort = pleass.from_lists([[3, 0], [1]], [[5.5, 5.0], [7.0]], response=[0, 1])
        >>> cohort.rowsize.values.tolist(), cohort.value.values.tolist()
        ([2, 1], [5.0, 5.5, 7.0])
    """
    times, values = [np.atleast_1d(t) for t in times], [np.atleast_1d(v) for v in values]
    if len(times) != len(values) or not times:
        raise InputError(f"There are times for {len(times)} subjects and values for {len(values)}.")
    for row, (when, what) in enumerate(zip(times, values, strict=True)):
        if when.shape != what.shape or when.ndim != 1:
            raise InputError(
                f"Subject {row} has times of the shape {when.shape} and values of the shape "
                f"{what.shape}. They must be flat and of the same length."
            )
    time, value = (np.concatenate([a for a in part if a.size] or [[]]) for part in (times, values))
    single = {"response": response, "status": status, "group": group, "weight": weight}
    layout, per_subject = _subjects(len(times), single, covariates, ids, time_origin, time_unit)
    clock = layout.clock(layout.kinds(pd.DataFrame({"time": time})) | layout.kinds(per_subject))
    piece = _piece(np.array([len(t) for t in times]), time, value, per_subject, layout, clock)
    return schema.assemble(piece, layout.roles, clock)


def from_dense(
    curves: Any,
    response: Any = None,
    *,
    covariates: Mapping[str, Any] | None = None,
    time_origin: Any = None,
    time_unit: str | None = None,
    status: Any = None,
    group: Any = None,
    weight: Any = None,
) -> xr.Dataset:
    """A cohort from a subject-by-time array in which NaN means not observed.

    Args:
        curves: A `DataArray` (subject, time), in memory or lazy, or anything that makes one. Its
            coordinates give the ids and the times, which otherwise count from 0.
        response: One value per subject. A labelled one is matched to labelled curves by id.
        covariates: By name, one value per subject. Labelled ones are matched by id too.
        time_origin: What times count from: "first_visit", which is each subject's first
            measurement; or for dates "calendar" (the default, 1970-01-01) or a date.
        time_unit: From "seconds" to "years". Dates default to "days"; for numbers it is a label.
        status: How each subject's follow-up ended, as a code or a label; 0 is censored. The
            response is then the time of that end, on the same clock as the visits.
        group: One id per subject. Equal ids mark subjects that belong together, such as one
            patient's stays.
        weight: How many subjects each one stands for.

    Returns:
        The cohort of the observed values, which is lazy if `curves` is. The response, status, group
        and weight are named after their arguments.

    Raises:
        InputError: `curves` is no numeric matrix, or another argument does not match its subjects.

    Examples:
        >>> import pleass_dask as pleass
        >>> import numpy as np
        >>> curves = np.array([[5.0, np.nan, 6.0], [np.nan, 7.0, np.nan]])
        >>> cohort = pleass.from_dense(curves, response=[0, 1])
        >>> cohort.rowsize.values.tolist(), cohort.time.values.tolist()
        ([2, 1], [0.0, 2.0, 1.0])
    """
    curves = curves if isinstance(curves, xr.DataArray) else xr.DataArray(curves)
    if curves.ndim != 2 or curves.dtype.kind not in "biuf" or not curves.size:
        raise InputError(
            "curves must be a numeric array (subject, time), not one of the shape "
            f"{curves.shape} and the type {curves.dtype}."
        )
    if curves.dims[0] == "time" or curves.dims[1] == "subject":
        curves = curves.T
    ids, time = (curves[dim].to_numpy() for dim in curves.dims)
    single = {"response": response, "status": status, "group": group, "weight": weight}
    if curves.dims[0] in curves.coords:
        single = {name: _by_id(name, given, ids) for name, given in single.items()}
        covariates = {name: _by_id(name, given, ids) for name, given in (covariates or {}).items()}
    layout, per_subject = _subjects(len(ids), single, covariates, ids, time_origin, time_unit)
    clock = layout.clock(layout.kinds(pd.DataFrame({"time": time})) | layout.kinds(per_subject))
    if not curves.chunks:
        piece = _dense_piece(curves.to_numpy(), time, per_subject, layout, clock)
        return schema.assemble(piece, layout.roles, clock)
    blocks = curves.data.rechunk({1: -1}).to_delayed().ravel()
    stops = np.cumsum(curves.chunks[0])
    inputs = [
        [block, time, per_subject.iloc[stop - size : stop]]
        for block, size, stop in zip(blocks, curves.chunks[0], stops, strict=True)
    ]
    make = partial(_dense_piece, layout=layout, clock=clock)
    return from_pieces(make, inputs, layout.roles, clock)[0]


def _by_id(name: str, given: Any, ids: Array) -> Any:
    """Put a labelled array in the order of `ids`. One without labels stays as it is."""
    if isinstance(given, xr.DataArray) and given.ndim == 1 and given.dims[0] in given.coords:
        given = pd.Series(given.to_numpy(), given[given.dims[0]].to_numpy())
    if not isinstance(given, pd.Series):
        return given
    if given.index.is_unique and pd.Index(ids).isin(given.index).all():
        return given.loc[ids]
    if given.index.equals(pd.RangeIndex(len(ids))):  # No labels of its own.
        return given
    raise InputError(f"The labels of {name!r} do not match the ids of the curves.")


def _subjects(
    count: int,
    single: Mapping[str, Any],
    covariates: Mapping[str, Any] | None,
    ids: Any,
    time_origin: Any,
    time_unit: str | None,
) -> tuple[Layout, pd.DataFrame]:
    """The layout, and a table of what is given once per subject."""
    per_subject = {"subject": np.arange(count) if ids is None else ids, **(covariates or {})}
    single = {name: given for name, given in single.items() if given is not None}
    per_subject |= single
    named: dict[str, Any] = {role: role for role in single if role != "response"}
    if twice_named := set(single) & set(covariates or ()):
        raise InputError(f"Rename the covariate {listing(twice_named)}: an argument has that name.")
    roles = Roles(
        responses=("response",) if "response" in single else (),
        covariates=tuple(covariates or ()),
        **named,
    )
    layout = Layout(roles, "constant", time_origin, time_unit)
    for name, given in per_subject.items():
        if np.shape(given) != (count,):
            raise InputError(f"{name!r} has the shape {np.shape(given)}, for {count} subjects.")
        per_subject[name] = (
            given.to_numpy() if isinstance(given, xr.DataArray) else pd.Series(given).array
        )
    table = pd.DataFrame(per_subject)
    readers: dict[str, Any] = dict.fromkeys(roles.covariates, columns.as_covariate)
    readers |= dict.fromkeys(
        as_names(roles.status), partial(columns.as_response, most=STATUS_CODES)
    )
    readers |= {name: columns.as_response for name in roles.responses if name != layout.follow_up}
    for name, read in readers.items():  # A piece in which one is blank must keep its type.
        if (values := read(table[name], table["subject"].to_numpy())).dtype == object:
            table[name] = pd.Categorical(pd.Series(values).mask(values == ""))
    if roles.group:
        table[roles.group] = columns.group_values(columns.as_groups(table[roles.group]).to_pandas())
    if (twice := table["subject"].duplicated()).any():
        raise InputError(f"The id {listing(table['subject'][twice][:1])} is given twice.")
    return layout, table


def _piece(
    rowsize: Array,
    time: Array,
    value: Array,
    per_subject: pd.DataFrame,
    layout: Layout,
    clock: Clock,
) -> Block:
    """The flat arrays of a cohort, from visits laid end to end and a table of subjects.

    Positions stand in for the ids while sorting, which keeps the subjects in their order.
    """
    rows = np.arange(len(per_subject))
    visits = {"subject": np.repeat(rows, rowsize), "time": time, "value": value, IS_VISIT: True}
    table = pd.concat(
        [pd.DataFrame(visits), per_subject.assign(**{"subject": rows, IS_VISIT: False})]
    )
    return to_ragged(table, layout, clock) | {"subject": columns.as_ids(per_subject["subject"])}


def _dense_piece(
    curves: Array, time: Array, per_subject: pd.DataFrame, layout: Layout, clock: Clock
) -> Block:
    seen = ~np.isnan(curves)
    return _piece(
        seen.sum(axis=1), time[np.nonzero(seen)[1]], curves[seen], per_subject, layout, clock
    )
