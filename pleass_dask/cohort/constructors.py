"""Make a cohort from a table, from lists, or from a subject-by-time array."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import delayed

from pleass_dask.cohort import columns, schema
from pleass_dask.cohort.clock import Clock
from pleass_dask.cohort.pieces import from_dask, from_pieces
from pleass_dask.cohort.ragged import IS_VISIT, Layout, to_ragged
from pleass_dask.cohort.schema import Names, Roles, as_names
from pleass_dask.errors import InputError, listing
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.graphs import Block


def from_dataframe(
    frame: Any,
    *,
    subject: str = "subject",
    time: str = "time",
    value: Names = "value",
    response: Names = None,
    covariates: Names = (),
    response_from: str = "constant",
    time_origin: Any = None,
    time_unit: str | None = None,
) -> xr.Dataset:
    """A cohort from a table with one row per visit, in any order.

    A pandas table gives a cohort in memory. A Dask table is sorted once, out of core, and gives a
    lazy cohort.

    Args:
        frame: A pandas or Dask DataFrame.
        subject: The column of ids.
        time: The column of times: numbers, dates or durations.
        value: The column of measurements, or several.
        response: The column to predict, or several, or none. It may be blank on all but one of a
            subject's rows.
        covariates: Columns with one value per subject. Text and categoricals are categorical.
        response_from: "constant" refuses a response that differs within a subject. "last" takes
            the latest. The last value of a measurement is named `<value>_last`, and leaves the
            curve that predicts it.
        time_origin: What times count from: "first_visit", or for dates "calendar" (the default,
            1970-01-01) or a date.
        time_unit: From "seconds" to "years". Dates default to "days"; for numbers it is a label.

    Examples:
        >>> visits = pd.DataFrame({"id": ["b", "a", "b"], "day": [9, 4, 2], "ml": [1.0, 2.0, 3.0]})
        >>> cohort = from_dataframe(visits, subject="id", time="day", value="ml")
        >>> cohort.rowsize.values.tolist(), cohort.ml.values.tolist()
        ([1, 2], [2.0, 3.0, 1.0])
    """
    roles = Roles(subject, time, as_names(value), as_names(response), as_names(covariates))
    return from_table(frame, Layout(roles, response_from, time_origin, time_unit))


def from_table(frame: Any, layout: Layout) -> xr.Dataset:
    """A cohort from a pandas or Dask table."""
    if not isinstance(frame, pd.DataFrame) and not hasattr(frame, "map_partitions"):
        raise InputError(f"Expected a pandas or Dask DataFrame, not a {type(frame).__name__}.")
    if frame.index.name in layout.columns and frame.index.name not in frame.columns:
        frame = frame.reset_index()
    columns.require_columns(layout.columns, frame.columns)
    if not isinstance(frame, pd.DataFrame):
        return from_dask(frame, layout)
    if frame.empty:
        raise InputError("The table has no rows.")
    clock = layout.clock(frame)
    return schema.assemble(to_ragged(frame, layout, clock), layout.stored_roles, clock)


def from_lists(
    times: Sequence[Any],
    values: Sequence[Any],
    response: Any = None,
    *,
    covariates: Mapping[str, Any] | None = None,
    ids: Any = None,
    time_origin: Any = None,
    time_unit: str | None = None,
) -> xr.Dataset:
    """A cohort from one array of times and one of values for each subject, in the order given.

    Args:
        times: Each subject's times.
        values: Each subject's measurements.
        response: One number or label per subject.
        covariates: By name, one value per subject.
        ids: The subjects' ids. By default 0, 1, 2, ...
        time_origin: As in `from_dataframe`.
        time_unit: As in `from_dataframe`.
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
    layout, own = _subjects(len(times), response, covariates, ids, time_origin, time_unit)
    clock = layout.clock(pd.DataFrame({"time": time}))
    piece = _piece(np.array([len(t) for t in times]), time, value, own, layout, clock)
    return schema.assemble(piece, layout.roles, clock)


def from_dense(
    curves: Any,
    response: Any = None,
    *,
    covariates: Mapping[str, Any] | None = None,
    time_origin: Any = None,
    time_unit: str | None = None,
) -> xr.Dataset:
    """A cohort from a subject-by-time array in which NaN means not observed.

    Args:
        curves: A `DataArray` (subject, time), in memory or lazy, or anything that makes one. Its
            coordinates give the ids and the times, which otherwise count from 0.
        response: One value per subject. A labelled one is matched to labelled curves by id.
        covariates: By name, one value per subject, likewise.
        time_origin: As in `from_dataframe`.
        time_unit: As in `from_dataframe`.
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
    if curves.dims[0] in curves.coords:
        response = _by_id("response", response, ids)
        covariates = {name: _by_id(name, given, ids) for name, given in (covariates or {}).items()}
    layout, own = _subjects(len(ids), response, covariates, ids, time_origin, time_unit)
    clock = layout.clock(pd.DataFrame({"time": time}))
    if not curves.chunks:
        piece = _dense_piece(curves.to_numpy(), time, own, layout, clock)
        return schema.assemble(piece, layout.roles, clock)
    blocks = curves.data.rechunk({1: -1}).to_delayed().ravel()
    stops = np.cumsum(curves.chunks[0])
    tasks = [
        delayed(_dense_piece)(block, time, own.iloc[stop - size : stop], layout, clock)
        for block, size, stop in zip(blocks, curves.chunks[0], stops, strict=True)
    ]
    return from_pieces(tasks, layout.roles, clock)


def _by_id(name: str, given: Any, ids: Array) -> Any:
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
    count: int, response: Any, covariates: Mapping[str, Any] | None, ids: Any, *time: Any
) -> tuple[Layout, pd.DataFrame]:
    """The layout, and a table of what is given once per subject."""
    own = {"subject": np.arange(count) if ids is None else ids, **(covariates or {})}
    own |= {} if response is None else {"response": response}
    roles = Roles(
        responses=("response",) * (response is not None), covariates=tuple(covariates or ())
    )
    layout = Layout(roles, "constant", *time)
    for name, given in own.items():
        if np.shape(given) != (count,):
            raise InputError(f"{name!r} has the shape {np.shape(given)}, for {count} subjects.")
        own[name] = given.to_numpy() if isinstance(given, xr.DataArray) else pd.Series(given).array
    table = pd.DataFrame(own)
    if (twice := table["subject"].duplicated()).any():
        raise InputError(f"The id {listing(table['subject'][twice][:1])} is given twice.")
    return layout, table


def _piece(
    rowsize: Array, time: Array, value: Array, own: pd.DataFrame, layout: Layout, clock: Clock
) -> Block:
    """Positions stand in for the ids while sorting, which keeps the subjects in their order."""
    rows = np.arange(len(own))
    visits = {"subject": np.repeat(rows, rowsize), "time": time, "value": value, IS_VISIT: True}
    table = pd.concat([pd.DataFrame(visits), own.assign(**{"subject": rows, IS_VISIT: False})])
    return to_ragged(table, layout, clock) | {"subject": columns.as_ids(own["subject"])}


def _dense_piece(
    curves: Array, time: Array, own: pd.DataFrame, layout: Layout, clock: Clock
) -> Block:
    seen = ~np.isnan(curves)
    return _piece(seen.sum(axis=1), time[np.nonzero(seen)[1]], curves[seen], own, layout, clock)
