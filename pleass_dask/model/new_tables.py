"""Read the tables of new subjects as a model's training data was read."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
import xarray as xr

from pleass_dask.cohort.clock import EPOCH
from pleass_dask.cohort.cohort_store import open_cohort
from pleass_dask.cohort.schema import Roles, as_names
from pleass_dask.cohort.storage.places import Place
from pleass_dask.cohort.storage.zarr_store import store_kind
from pleass_dask.design import Design
from pleass_dask.errors import DataWarning, InputError, listing
from pleass_dask.io.ingest.column_roles import Layout
from pleass_dask.io.ingest.constructors import from_dataframe
from pleass_dask.io.ingest.plain_frames import MOST_ROWS, from_plain_frames
from pleass_dask.io.tables.dialect import Dialect
from pleass_dask.io.tables.reader import read_table
from pleass_dask.model.scored_windows import MOMENTS_DIALECT
from pleass_dask.windowing.durations import is_time
from pleass_dask.windowing.landmark_times import MOMENT
from pleass_dask.windowing.moments_table import MomentsTable, is_table

Options = dict[str, Any]
"""Arguments of `read_table` or `from_dataframe`."""

_OPTIONAL_ROLES = ("group", "weight", "entry", "known_at")
DIALECT = ("missing", "decimal", "date_order", "delimiter", "encoding")
"""The options that also say how a file of moments is written."""


def as_cohort(
    design: Design,
    codes: Sequence[str],
    new: Any,
    subjects: Any = None,
    at: Any = None,
    outcomes: bool = False,
    more: tuple[str, ...] = (),
    given: Mapping[str, Any] | None = None,
    weighted: bool = False,
) -> xr.Dataset:
    """What `Model.read` returns. `codes` are the model's, and `given` the caller's options.

    With `outcomes` or `weighted`, the groups and weights of training are read too.
    """
    given = dict(given or {})
    if isinstance(new, xr.Dataset) or _is_store(new):
        if subjects is not None or given:
            name = next(iter(given), "subjects")
            raise InputError(f"{name}= is for tables, and this is a cohort already.")
        return new if isinstance(new, xr.Dataset) else open_cohort(new)
    if _is_files(new) != _is_files(subjects) and subjects is not None:
        raise InputError("Give the results and the subjects both as files, or both as tables.")
    header = None
    if not _is_files(new):
        new, subjects = _as_table(new), None if subjects is None else _as_table(subjects)
        header = _columns(new) | _columns(subjects)
    options = _training_options(design)
    if outcomes:
        options |= _outcome_options(design, given)
    if outcomes or weighted:
        membership = vars(design.membership).items()
        options |= {role: name for role, name in membership if name not in (None, "subject")}
    options["covariates"] = list(dict.fromkeys((*options["covariates"], *more)))
    if header is not None and not (design.long or "value" in given):
        options["value"] = _marker_columns(options["value"], codes, header)
    if design.lookback is not None:
        options = without_variables(options, window_variables(at, options | given))
    given["subjects"] = subjects
    cohort = None if outcomes else _with_follow_up(design, new, header, options, given)
    if cohort is None:
        cohort = _with_optional_roles(new, options, given)
    if design.last_seen and "last_seen" not in given:
        _warn_of_old_cutoff(cohort)
    if is_table(at):
        cohort.encoding[MOMENTS_DIALECT] = moments_dialect(given)
    return cohort


def _is_files(source: Any) -> bool:
    paths = source if isinstance(source, list | tuple) else [source]
    return bool(paths) and all(isinstance(path, str | os.PathLike) for path in paths)


def _is_store(source: Any) -> bool:
    if not isinstance(source, str | os.PathLike):
        return False
    try:
        return Place.of(source).name.lower().endswith(".zarr") or bool(store_kind(source))
    except OSError:  # A signed address, or a narrow permission, allows the one file alone.
        return False


def _as_table(table: Any) -> Any:
    """A table that `from_dataframe` takes: as pandas if it is a dict, or small and simple."""
    if isinstance(table, pd.DataFrame) or hasattr(table, "map_partitions"):
        return table
    if isinstance(table, Mapping):
        is_one_row = not any(map(pd.api.types.is_list_like, table.values()))
        try:
            return pd.DataFrame([table] if is_one_row else dict(table))
        except ValueError as error:
            raise InputError(f"The dict's columns do not make a table: {error}.") from error
    if hasattr(table, "collect_schema") and hasattr(table, "collect"):  # Polars, lazy.
        table = table.collect()
    if not hasattr(table, "__arrow_c_stream__") or isinstance(table, pd.Series):
        raise InputError(
            "Expected a cohort (an xarray Dataset), a table, a dict of columns or the path of a "
            f"file, not a {type(table).__name__}."
        )
    table = pa.table(table)
    if len(table) > MOST_ROWS or not all(map(_is_simple, table.schema.types)):
        return table
    return table.to_pandas(use_threads=False, date_as_object=False, ignore_metadata=True)


def _is_simple(kind: pa.DataType) -> bool:
    is_text = str(kind) in ("string", "large_string", "string_view")
    return is_text or bool(pa.types.is_primitive(kind))


def _columns(table: Any) -> set[str]:
    if table is None:
        return set()
    if isinstance(table, pa.Table):
        return set(table.column_names)
    return {*table.columns.tolist(), *getattr(table, "_meta", table).index.names}


def _training_options(design: Design) -> Options:
    """The arguments with which the model's training data was read, apart from its outcomes."""
    value: Any
    value, marker = design.long or (design.names, None)
    found = {
        "subject": design.keys or design.subject,
        "time": design.time,
        "value": None if design.codes_only else value,
        "marker": design.marker_keys or marker,
        "words": design.words,
        "time_origin": design.clock.column or None,
        "covariates": [*(c.name for c in design.covariates), *as_names(design.exposure)],
        "categorical": [covariate.name for covariate in design.covariates if covariate.levels],
    }
    if design.known_at:
        found["known_at"] = design.known_at
    if clock := design.moment_clock:  # Moments are then given on the clock of training.
        origin = clock.column or (None if clock.origin in ("", EPOCH) else clock.origin)
        found |= {"time_origin": origin, "time_unit": clock.unit or None}
    return found


def _follow_up_options(design: Design, given: Options) -> Options:
    """The arguments `status` and `last_seen` of training, as far as the caller's leave them
    open."""
    if not design.status:
        return {}
    # Such a status was made from the last contact, and is in no table.
    is_derived = design.status.name == Roles.derived_status(design.outcome_names[0])
    if not design.last_seen or (is_derived and "status" in given):
        return {} if "last_seen" in given else {"status": design.status.name}
    return {"last_seen": design.last_seen} | ({} if is_derived else {"status": design.status.name})


def _outcome_options(design: Design, given: Options) -> Options:
    """The further columns that an evaluation reads."""
    found: Options = {"response": list(design.outcome_names[:1])}
    if design.target and not design.long:
        found["value"] = list(dict.fromkeys((*design.names, design.target)))
    found |= _follow_up_options(design, given)
    return found | ({"entry": design.follow_up.entry} if design.follow_up.entry else {})


def _marker_columns(names: Sequence[str], codes: Sequence[str], header: set[str]) -> list[str]:
    """The columns of a table with one for each marker. It may lack some, but not all."""
    present = [name for name in (*names, *codes) if name in header]
    if present and (absent := [name for name in names if name not in header]):
        warnings.warn(
            f"The table has no column {listing(absent, 8)}. Such a marker is scored as if it was "
            "not measured. If so, give it a blank column.",
            DataWarning,
            stacklevel=6,
        )
    return present or list(names)


def moments_dialect(options: Options) -> Dialect:
    """How a file of moments is written, as far as the options for reading tables say."""
    found: Options = {key: options[key] for key in DIALECT if key in options}
    found["missing"] = as_names(options.get("missing"))
    return Dialect(**found)


def window_variables(at: Any, options: Options) -> set[str]:
    """The variables that belong to windows: the moment, and those in a table of moments."""
    if not is_table(at):
        return {MOMENT}
    roles = "covariates", "weight", *(() if options.get("status") else ("response",))
    names = tuple(name for role in roles for name in as_names(options.get(role)))
    table = MomentsTable(at, (), as_names(options.get("categorical")), moments_dialect(options))
    return {MOMENT} | table.columns_among(as_names(options["subject"]), names)


def without_variables(options: Options, names: set[str]) -> Options:
    """The options, without the variables in `names`."""
    lists = {
        role: [name for name in options[role] if name not in names]
        for role in ("response", "covariates", "categorical")
        if role in options
    }
    return {k: v for k, v in (options | lists).items() if not (k == "weight" and v in names)}


def _with_follow_up(
    design: Design, new: Any, header: set[str] | None, options: Options, given: Options
) -> xr.Dataset | None:
    """The cohort with its follow-up, if the tables have that, to tell who is at risk.

    `header` has the columns of frames, and is None for files.
    """
    if not design.status:
        return None
    response = design.outcome_names[0]
    may_have_it = design.last_seen or given["subjects"] is not None
    if not ("last_seen" in given or (may_have_it if header is None else response in header)):
        return None
    follow_up = {"response": response} | _follow_up_options(design, given)
    if design.follow_up.entry in (header or ()):
        follow_up["entry"] = design.follow_up.entry
    try:
        return _with_optional_roles(new, options | follow_up, given)
    except InputError as error:  # Scoring does not need it, and any other fault is met again.
        if "last_seen" in given:
            raise
        lacks_response = repr(response) in str(error).partition(". ")[0]
        if design.last_seen and not (lacks_response and "column" in str(error)):
            message = f"Follow-up cannot be read, so it is not known who is at risk. {error}"
            warnings.warn(message, DataWarning, stacklevel=6)
        return None


def _with_optional_roles(new: Any, options: Options, given: Options) -> xr.Dataset:
    """Read a cohort, with a warning if it lacks one of the optional roles that training had."""
    try:
        return _read(new, **options | given)
    except InputError as error:
        first = str(error).partition(". ")[0]
        roles = [role for role in _OPTIONAL_ROLES if role in options.keys() - given]
        absent = [role for role in roles if "no column" in first and repr(options[role]) in first]
        if not absent:
            raise
    for role in absent:
        message = f"The {role} in training was {options[role]!r}, and this cohort has none."
        warnings.warn(message, DataWarning, stacklevel=6)
    rest = {key: value for key, value in options.items() if key not in absent}
    return _with_optional_roles(new, rest, given)


def _read(new: Any, subjects: Any, categorical: Sequence[str], **options: Any) -> xr.Dataset:
    if _is_files(new):
        return read_table(new, subjects=subjects, categorical=categorical, **options)
    # A frame's numbers are matched to a covariate's levels as they are.
    named = "subject", "time", "value", "covariates", "marker", "words"
    if options.keys() <= {*named, "time_origin", "time_unit"}:
        roles = Roles.named(response=None, **{name: options[name] for name in named})
        layout = Layout(roles, "constant", options["time_origin"], options.get("time_unit"))
        if (cohort := from_plain_frames(new, subjects, layout)) is not None:
            return cohort
    return from_dataframe(new, subjects=subjects, **options)


def _warn_of_old_cutoff(cohort: xr.Dataset) -> None:
    """A date from training is seldom right for a later export, so say that it was used."""
    last_seen = Roles.of(cohort).last_seen
    if last_seen and is_time(last_seen):
        warnings.warn(
            f"Follow-up is taken to end at {last_seen}, as in training. If these tables go on, "
            "pass their own date as last_seen= to Model.read (--last-seen).",
            DataWarning,
            stacklevel=5,
        )
