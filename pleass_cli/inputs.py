"""Read a command's inputs as a cohort, by its flags and by what a saved model remembers."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

import pleass_dask as pleass
from pleass_cli.options import Table, Windows, given
from pleass_dask.cohort.clock import EPOCH, Clock
from pleass_dask.cohort.schema import Roles, as_names, check_variable
from pleass_dask.cohort.storage.places import Place
from pleass_dask.cohort.storage.zarr_store import store_kind
from pleass_dask.design import Design
from pleass_dask.errors import DataWarning, InputError, listing, require_choice
from pleass_dask.io.standards import meds, omop_tables
from pleass_dask.model.scored_windows import as_scored
from pleass_dask.windowing.durations import is_time
from pleass_dask.windowing.landmark_times import MOMENT
from pleass_dask.windowing.moments_table import MomentsTable, is_table

_DIALECT = ("missing", "decimal", "date_order", "delimiter", "encoding")
_OPTIONAL_ROLES = ("group", "weight", "entry", "known_at")
_CLOCK = ("time_origin", "time_unit")
_STANDARDS: dict[str, tuple[Callable[..., xr.Dataset], str, tuple[str, ...]]] = {
    "meds": (pleass.read_meds, meds.SUBJECT, ("split", *_CLOCK)),
    "omop": (pleass.read_omop, omop_tables.SUBJECT, ("censored", *_CLOCK, *_DIALECT)),
}
"""For each format: its reader, its column of ids, and the flags that the reader takes."""


def is_store(inputs: list[str]) -> bool:
    """Whether the inputs are one zarr store, and not tables."""
    if len(inputs) > 1:
        return False
    try:
        return Place.of(inputs[0]).name.lower().endswith(".zarr") or bool(store_kind(inputs[0]))
    except OSError:  # A signed address, or a narrow permission, allows the one file alone.
        return False


def _stored(path: str, options: dict[str, Any]) -> xr.Dataset:
    """Open a cohort, in which any variable of the subjects may be made the group or the weight."""
    roles = {role: options[role] for role in ("group", "weight") if role in options}
    names = {"subject", "time", "value", "response", "covariates", "marker", "status", *roles}
    if unused := sorted(set(options) - names):
        raise InputError(f"--{unused[0].replace('_', '-')} is for tables, and this is a store.")
    cohort = pleass.open_cohort(path)
    for name in roles.values():
        check_variable(cohort, name, "subject")
    return cohort.assign_attrs({f"pleass_{role}": name for role, name in roles.items()})


def _standard(inputs: list[str], options: dict[str, Any], defaults: dict[str, Any]) -> xr.Dataset:
    """Read a folder of MEDS or OMOP, whose layout gives the columns their roles."""
    require_choice("--format", name := options["format"], _STANDARDS)
    if len(inputs) > 1:
        raise InputError(f"--format {name} takes one folder, not {len(inputs)} inputs.")
    reader, _, flags = _STANDARDS[name]
    # The dialect is also that of a table of moments, and the variables are a fit's to choose.
    allowed = {"format", "response", "covariates", *flags, *_DIALECT}
    if unused := sorted(flag for flag in options.keys() - allowed if options[flag]):
        raise InputError(f"--{unused[0].replace('_', '-')} does not apply to --format {name}.")
    arguments = {flag: value for flag, value in (defaults | options).items() if flag in flags}
    cohort = reader(inputs[0], **arguments)
    for variable in (*options.get("response", ()), *options.get("covariates", ())):
        check_variable(cohort, variable, "subject")
    return cohort


def read(inputs: list[str], options: dict[str, Any], **defaults: Any) -> xr.Dataset:
    """Open a store, or read tables."""
    if is_store(inputs):
        return _stored(inputs[0], options)
    if "format" in options:
        return _standard(inputs, options, defaults)
    if "split" in options:
        raise InputError("--split chooses a split of MEDS, and needs --format meds.")
    arguments = defaults | options
    arguments["wide"] = arguments.pop("wide_prefix", arguments.get("wide", False))
    if arguments.pop("no_value", False):
        if "value" in options:
            raise InputError("Pass --value or --no-value, not both.")
        arguments["value"] = None
    return pleass.read_table(inputs, **arguments)


def moments(flags: list[str] | None) -> Any:
    """The argument `at` that the repeated flag --at stands for: None, one item, or a list."""
    return flags[0] if flags and not flags[1:] else flags or None


def _window_variables(at: Any, inputs: list[str], options: dict[str, Any]) -> set[str]:
    """The variables that belong to windows: the moment, and those in a table of moments."""
    if at is None or not is_table(at):
        return {MOMENT}
    keys = as_names(options.get("subject", "subject"))
    if options.get("format") in _STANDARDS:
        keys = (_STANDARDS[options["format"]][1],)
    elif is_store(inputs):
        roles = Roles.of(pleass.open_cohort(inputs[0]))
        keys = roles.keys or (roles.subject,)
    table_roles = "covariates", "weight", *(() if options.get("status") else ("response",))
    names = tuple(name for role in table_roles for name in as_names(options.get(role)))
    table = MomentsTable(at, categorical=as_names(options.get("categorical")))
    codes = {"missing": as_names(options.get("missing"))}
    dialect: dict[str, Any] = {key: options[key] for key in _DIALECT if key in options} | codes
    table = replace(table, dialect=replace(table.dialect, **dialect))
    return {MOMENT} | table.columns_among(keys, names)


def _without(options: dict[str, Any], names: set[str]) -> dict[str, Any]:
    """The options for reading a cohort, without the variables in `names`."""
    lists = {
        role: [name for name in options[role] if name not in names]
        for role in ("response", "covariates", "categorical")
        if role in options
    }
    return {k: v for k, v in (options | lists).items() if not (k == "weight" and v in names)}


def _cut(
    cohort: xr.Dataset, lookback: Any, options: dict[str, Any], per_window: set[str], **more: Any
) -> xr.Dataset:
    """Windows, whose variables `per_window` take the roles that the options give them."""
    roles: dict[str, Any] = {
        role: [name for name in options.get(role, ()) if name in per_window]
        for role in ("response", "covariates", "categorical")
    }
    weight = options["weight"] if options.get("weight") in per_window else None
    dialect = {key: options[key] for key in _DIALECT if key in options}
    return pleass.windows(cohort, lookback, weight=weight, **roles, **dialect, **more)


def to_fit(inputs: list[str], options: dict[str, Any], flags: Windows) -> xr.Dataset:
    """The cohort, or with a lookback its windows."""
    if flags.lookback is None:
        if unused := given(flags).keys() - {"horizon"}:
            raise InputError(f"--{min(unused)} is for windows, which need --lookback.")
        return read(inputs, options)
    if (flags.every is None) == (not flags.at):
        raise InputError("With --lookback, choose the moments with one of --every and --at.")
    per_window = _window_variables(at := moments(flags.at), inputs, options)
    cohort = read(inputs, _without(options, per_window))
    return _cut(
        cohort,
        flags.lookback,
        options,
        per_window,
        every=flags.every,
        at=at,
        horizon=flags.horizon,
        gap=flags.gap,
    )


def _training_options(design: Design, table: Table) -> dict[str, Any]:
    """The arguments of `read_table` with which the model's training data was read."""
    value: Any
    value, marker = design.long or (design.names, None)
    if table.marker and not design.long:
        value = "value"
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


def _follow_up(design: Design, options: dict[str, Any]) -> dict[str, Any]:
    """The arguments `status` and `last_seen` of training, as far as the user's leave them open."""
    if not design.status:
        return {}
    # Such a status was made from the last contact, and is in no file.
    is_derived = design.status.name == f"{design.outcome_names[0]}_status"
    if not design.last_seen or (is_derived and "status" in options):
        return {} if "last_seen" in options else {"status": design.status.name}
    return {"last_seen": design.last_seen} | ({} if is_derived else {"status": design.status.name})


def _warn_of_old_cutoff(cohort: xr.Dataset, inputs: list[str], options: dict[str, Any]) -> None:
    """A date from training is seldom right for a later export, so say that it was used."""
    last_seen = Roles.of(cohort).last_seen
    if last_seen and is_time(last_seen) and "last_seen" not in options and not is_store(inputs):
        warnings.warn(
            f"Follow-up is taken to end at {last_seen}, as in training. If these tables go on, "
            "pass their own date as --last-seen.",
            DataWarning,
            stacklevel=2,
        )


def _outcomes(design: Design, options: dict[str, Any]) -> dict[str, Any]:
    """The columns that the model's evaluation reads, beside those that the user named."""
    found: dict[str, Any] = {"response": list(design.outcome_names[:1])}
    if design.target and not design.long:
        found["value"] = list(dict.fromkeys((*design.names, design.target)))
    found |= _follow_up(design, options)
    optional = vars(design.membership) | {"entry": design.follow_up.entry}
    return found | {role: name for role, name in optional.items() if name not in (None, "subject")}


def to_score(
    design: Design,
    inputs: list[str],
    table: Table,
    at: Any,
    outcomes: dict[str, Any] | None = None,
    by: tuple[str, ...] = (),
    last_seen: str | None = None,
) -> xr.Dataset:
    """Read a cohort as the model's training data was read, and cut windows `at` some moments.

    With `outcomes`, even an empty one, the outcomes are read too, for an evaluation. `by` names
    further variables to read, by which the evaluation is split. Without outcomes, `last_seen`
    replaces that of training in telling who is at risk.
    """
    options, defaults = given(table) | (outcomes or {}), _training_options(design, table)
    if outcomes is not None:
        defaults |= _outcomes(design, options)
        named = *defaults["covariates"], *options.pop("covariates", ()), *by
        defaults["covariates"] = list(dict.fromkeys(named))
        defaults["categorical"] += options.pop("categorical", [])
    per_window = (
        set() if design.lookback is None else _window_variables(at, inputs, defaults | options)
    )
    cohort_options, cohort_defaults = _without(options, per_window), _without(defaults, per_window)
    if last_seen:
        if not design.status:
            raise InputError("--last-seen is for a model of the time to an event.")
        cohort_options["last_seen"] = last_seen
    cohort = _with_follow_up(design, inputs, cohort_options, cohort_defaults)
    if cohort is None:
        cohort = _read_with_optional_roles(inputs, cohort_options, cohort_defaults)
    _warn_of_old_cutoff(cohort, inputs, cohort_options)
    if table.value and not (design.several or Roles.of(cohort).marker):
        if table.value[1:]:
            raise InputError(f"The model has one value, not {listing(table.value)}.")
        check_variable(cohort, table.value[0], "obs")
        cohort = cohort.assign({design.value: cohort[table.value[0]].variable})
    if design.lookback is None or per_window == {MOMENT} or outcomes is None:
        return as_scored(design, cohort, at)
    unit = Clock(unit=Clock.of(cohort["time"].attrs).unit)
    lookback, gap = design.clock.convert(np.array([design.lookback, design.gap]), unit).tolist()
    return _cut(cohort, lookback, defaults | options, per_window, at=at, gap=gap)


def _with_follow_up(
    design: Design, inputs: list[str], options: dict[str, Any], defaults: dict[str, Any]
) -> xr.Dataset | None:
    """The cohort with its follow-up, if the tables have that, to tell who is at risk."""
    may_have_it = design.last_seen or options.keys() & {"subjects", "last_seen"}
    if not (design.status and may_have_it) or "response" in defaults or "format" in options:
        return None
    follow_up = {"response": design.outcome_names[0]} | _follow_up(design, options)
    try:
        return _read_with_optional_roles(inputs, options, defaults | follow_up)
    except InputError as error:  # Scoring does not need it, and any other fault is met again.
        if "last_seen" in options:
            raise
        lacks_response = repr(follow_up["response"]) in str(error).partition(". ")[0]
        if design.last_seen and not (lacks_response and "column" in str(error)):
            message = f"Follow-up cannot be read, so it is not known who is at risk. {error}"
            warnings.warn(message, DataWarning, stacklevel=2)
        return None


def _read_with_optional_roles(
    inputs: list[str], options: dict[str, Any], defaults: dict[str, Any]
) -> xr.Dataset:
    """Read a cohort, with a warning if it lacks one of the optional roles that training had."""
    try:
        return read(inputs, options, **defaults)
    except InputError as error:
        first = str(error).partition(". ")[0]
        roles = [role for role in _OPTIONAL_ROLES if role in defaults.keys() - options]
        absent = [role for role in roles if "no column" in first and repr(defaults[role]) in first]
        status = defaults.get("status", "")
        if "no column" in first and status.endswith("_status") and repr(status) in first:
            raise InputError(
                f"{error} If the model was fitted with --last-seen, pass that here too."
            ) from None
        if not absent:
            raise
    for role in absent:
        message = f"The {role} in training was {defaults[role]!r}, and this cohort has none."
        warnings.warn(message, DataWarning, stacklevel=2)
    rest = {key: value for key, value in defaults.items() if key not in absent}
    return _read_with_optional_roles(inputs, options, rest)
