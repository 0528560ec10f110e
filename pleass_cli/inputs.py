"""Read a command's inputs as a cohort, by its flags and by what a saved model remembers."""

from collections.abc import Callable
from typing import Any

import xarray as xr

import pleass_dask as pleass
from pleass_cli.options import Table, Windows, given
from pleass_dask.cohort.clock import EPOCH, Clock
from pleass_dask.cohort.schema import Roles, as_names, check_variable
from pleass_dask.cohort.storage.places import Place
from pleass_dask.cohort.storage.zarr_store import store_kind
from pleass_dask.design import Design
from pleass_dask.errors import InputError, listing, require_choice
from pleass_dask.io.standards import meds, omop_tables
from pleass_dask.model.new_tables import (
    DIALECT,
    moments_dialect,
    window_variables,
    without_variables,
)
from pleass_dask.model.scored_windows import as_scored, lookback_and_gap
from pleass_dask.windowing.landmark_times import MOMENT
from pleass_dask.windowing.moments_table import is_table

_CLOCK = ("time_origin", "time_unit")
_STANDARDS: dict[str, tuple[Callable[..., xr.Dataset], str, tuple[str, ...]]] = {
    "meds": (pleass.read_meds, meds.SUBJECT, ("split", *_CLOCK)),
    "omop": (pleass.read_omop, omop_tables.SUBJECT, ("censored", *_CLOCK, *DIALECT)),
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
    allowed = {"format", "response", "covariates", *flags, *DIALECT}
    if unused := sorted(flag for flag in options.keys() - allowed if options[flag]):
        raise InputError(f"--{unused[0].replace('_', '-')} does not apply to --format {name}.")
    arguments = {flag: value for flag, value in (defaults | options).items() if flag in flags}
    cohort = reader(inputs[0], **arguments)
    for variable in (*options.get("response", ()), *options.get("covariates", ())):
        check_variable(cohort, variable, "subject")
    return cohort


def _table_arguments(options: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `read_table` that some flags stand for."""
    if "split" in options:
        raise InputError("--split chooses a split of MEDS, and needs --format meds.")
    arguments = dict(options)
    if "wide_prefix" in arguments:
        arguments["wide"] = arguments.pop("wide_prefix")
    if arguments.pop("no_value", False):
        if "value" in options:
            raise InputError("Pass --value or --no-value, not both.")
        arguments["value"] = None
    return arguments


def read(inputs: list[str], options: dict[str, Any], **defaults: Any) -> xr.Dataset:
    """Open a store, or read tables."""
    if is_store(inputs):
        return _stored(inputs[0], options)
    if "format" in options:
        return _standard(inputs, options, defaults)
    return pleass.read_table(inputs, **defaults | _table_arguments(options))


def _of_cohort(inputs: list[str], options: dict[str, Any], at: Any) -> dict[str, Any]:
    """The options for the cohort. Beside a store, the dialect is that of a file of moments."""
    if is_table(at) and is_store(inputs):
        return {key: value for key, value in options.items() if key not in DIALECT}
    return options


def moments(flags: list[str] | None) -> Any:
    """The argument `at` that the repeated flag --at stands for: None, one item, or a list."""
    return flags[0] if flags and not flags[1:] else flags or None


def _with_ids(inputs: list[str], options: dict[str, Any]) -> dict[str, Any]:
    """The options, with the inputs' columns of ids as `subject`. A table of moments shares them."""
    if options.get("format") in _STANDARDS:
        return options | {"subject": _STANDARDS[options["format"]][1]}
    if is_store(inputs):
        roles = Roles.of(pleass.open_cohort(inputs[0]))
        return options | {"subject": roles.keys or roles.subject}
    return {"subject": "subject"} | options


def _cut(
    cohort: xr.Dataset, lookback: Any, options: dict[str, Any], per_window: set[str], **more: Any
) -> xr.Dataset:
    """Windows, whose variables `per_window` take the roles that the options give them."""
    roles: dict[str, Any] = {
        role: [name for name in options.get(role, ()) if name in per_window]
        for role in ("response", "covariates", "categorical")
    }
    weight = options["weight"] if options.get("weight") in per_window else None
    dialect = {key: options[key] for key in DIALECT if key in options}
    return pleass.windows(cohort, lookback, weight=weight, **roles, **dialect, **more)


def to_fit(inputs: list[str], options: dict[str, Any], flags: Windows) -> xr.Dataset:
    """The cohort, or with a lookback its windows."""
    if flags.lookback is None:
        if unused := given(flags).keys() - {"horizon"}:
            raise InputError(f"--{min(unused)} is for windows, which need --lookback.")
        return read(inputs, options)
    if (flags.every is None) == (not flags.at):
        raise InputError("With --lookback, choose the moments with one of --every and --at.")
    at = moments(flags.at)
    per_window = window_variables(at, _with_ids(inputs, options))
    cohort = read(inputs, _of_cohort(inputs, without_variables(options, per_window), at))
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


def _variables_of_model(design: Design, with_outcomes: bool) -> dict[str, Any]:
    """The roles of the model's variables that a table of moments may hold, and its ids."""
    found: dict[str, Any] = {
        "subject": design.keys or design.subject,
        "covariates": [*(c.name for c in design.covariates), *as_names(design.exposure)],
        "categorical": [covariate.name for covariate in design.covariates if covariate.levels],
    }
    if with_outcomes:
        found |= {"response": list(design.outcome_names[:1]), "status": design.status}
        found["weight"] = design.membership.weight
    return found


def _read_as_in_training(
    model: pleass.Model, inputs: list[str], options: dict[str, Any], at: Any, with_outcomes: bool
) -> xr.Dataset:
    """Whole subjects from tables, a standard layout or a store. `options` override the model."""
    design = model.design
    if is_store(inputs) or "format" in options:
        clock = design.moment_clock or Clock(design.clock.origin if design.clock.column else "")
        origin = clock.column or (None if clock.origin in ("", EPOCH) else clock.origin)
        options = _of_cohort(inputs, options, at)
        return read(inputs, options, time_origin=origin, time_unit=clock.unit or None)
    arguments = _table_arguments(options)
    if "marker" in options and not design.long:
        arguments.setdefault("value", "value")
    variables = arguments.pop("covariates", ())
    try:
        return model.read(inputs, outcomes=with_outcomes, variables=variables, at=at, **arguments)
    except InputError as error:
        # A model of an earlier release does not know that its status was made from a last contact.
        first, status = str(error).partition(". ")[0], design.status.name if design.status else ""
        is_derived = bool(status) and status == Roles.derived_status(design.outcome_names[0])
        if is_derived and "no column" in first and repr(status) in first:
            advice = "If the model was fitted with --last-seen, pass that here too."
            raise InputError(f"{error} {advice}") from None
        raise


def to_score(
    model: pleass.Model,
    inputs: list[str],
    table: Table,
    at: Any,
    outcomes: dict[str, Any] | None = None,
    variables: tuple[str, ...] = (),
    last_seen: str | None = None,
) -> xr.Dataset:
    """Read a cohort as the model's training data was read, and cut windows `at` some moments.

    With `outcomes`, even an empty one, the outcomes are read too, for an evaluation. `variables`
    are further ones to read, such as those by which the evaluation is split. Without outcomes,
    `last_seen` replaces that of training in telling who is at risk.
    """
    design, options, with_outcomes = (
        model.design,
        given(table) | (outcomes or {}),
        outcomes is not None,
    )
    if last_seen:
        if not design.status:
            raise InputError("--last-seen is for a model of the time to an event.")
        options["last_seen"] = last_seen
    roles = _variables_of_model(design, with_outcomes)
    are_tables = not (is_store(inputs) or "format" in options)
    for role, more in (("covariates", variables), ("categorical", ())):
        if named := [*options.pop(role, ()), *more]:
            roles[role] = list(dict.fromkeys((*roles[role], *named)))
            if are_tables:  # The others bring all their variables.
                options[role] = roles[role]
    per_window = set[str]()
    if design.lookback is not None and with_outcomes:
        per_window = window_variables(at, _with_ids(inputs, roles | options))
    cohort = _read_as_in_training(
        model, inputs, without_variables(options, per_window), at, with_outcomes
    )
    if table.value and not (design.several or Roles.of(cohort).marker):
        if table.value[1:]:
            raise InputError(f"The model has one value, not {listing(table.value)}.")
        check_variable(cohort, table.value[0], "obs")
        cohort = cohort.assign({design.value: cohort[table.value[0]].variable})
    if per_window - {MOMENT}:
        lookback, gap = lookback_and_gap(design, Clock.of(cohort["time"].attrs))
        return _cut(cohort, lookback, roles | options, per_window, at=at, gap=gap)
    return as_scored(design, cohort, at, dialect=moments_dialect(options))
