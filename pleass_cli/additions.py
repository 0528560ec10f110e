"""Read the rows to append as the stored cohort was read."""

import warnings
from typing import Any

import xarray as xr

from pleass_cli.inputs import is_store, read
from pleass_dask.cohort.clock import FIRST_VISIT, Clock
from pleass_dask.cohort.schema import Roles, as_names
from pleass_dask.errors import DataWarning, InputError, listing
from pleass_dask.windowing.durations import is_time

_FOLLOW_UP = "response", "status", "last_seen", "entry"


def _of_results(stored: xr.Dataset) -> dict[str, Any]:
    """The arguments of `read_table` with which the store's results were read."""
    roles, clock = Roles.of(stored), Clock.of(stored["time"].attrs)
    return {
        "subject": roles.keys or roles.subject,
        "time": roles.time,
        "value": None if roles.codes_only else list(roles.values),
        "marker": roles.marker_keys or roles.marker,
        "words": roles.words,
        "known_at": roles.known_at,
        # Dates need no origin, as `append` puts them on the store's.
        "time_origin": clock.column or (FIRST_VISIT if clock.origin == FIRST_VISIT else None),
        "time_unit": clock.unit or None,
    }


def _of_subjects(stored: xr.Dataset) -> dict[str, Any]:
    """The arguments with which its variables of the subjects were read."""
    roles = Roles.of(stored)
    # Such a status was made from the last contact, and is in no file.
    is_derived = roles.last_seen and roles.status == Roles.derived_status(roles.responses[0])
    found = {
        "response": list(roles.responses),
        "status": None if is_derived else roles.status,
        "covariates": list(roles.covariates),
    } | {role: getattr(roles, role) for role in ("last_seen", "entry", "group", "weight")}
    return {role: names for role, names in found.items() if names}


def _columns(variables: dict[str, Any]) -> list[str]:
    return [name for names in variables.values() for name in as_names(names)]


def _less(variables: dict[str, Any], absent: list[str]) -> dict[str, Any]:
    """The arguments without some columns. Follow-up is read whole or not at all."""
    follow_up = _columns({role: variables.get(role) for role in _FOLLOW_UP})
    if variables.keys() & {"status", "last_seen"} and set(absent) & set(follow_up):
        absent = [*absent, *follow_up]
    kept = {
        role: [name for name in as_names(names) if name not in absent]
        for role, names in variables.items()
    }
    return {
        role: names if isinstance(variables[role], list) else names[0]
        for role, names in kept.items()
        if names
    }


def to_append(stored: xr.Dataset, inputs: list[str], options: dict[str, Any]) -> xr.Dataset:
    """The new rows, with those of the store's variables that the tables have."""
    results = _of_results(stored)
    if is_store(inputs) or "format" in options:
        return read(inputs, options, **results)
    wanted = {role: names for role, names in _of_subjects(stored).items() if role not in options}
    variables = wanted
    while True:
        covariates = variables.get("covariates", ())
        labels = [name for name in covariates if stored[name].dtype.kind in "OUT"]
        try:
            more = read(inputs, options, **results, **variables, categorical=labels)
            break
        except InputError as error:
            first = str(error).partition(". ")[0]
            absent = [n for n in _columns(variables) if "no column" in first and repr(n) in first]
            if not absent:
                raise
            variables = _less(variables, absent)
    if (cutoff := variables.get("last_seen")) and is_time(cutoff):
        raise InputError(
            f"The store's follow-up ends at {cutoff}. Pass the date of these tables as --last-seen."
        )
    left_out = [name for name in _columns(wanted) if name not in _columns(variables)]
    if left_out and (variables or "subjects" in options):
        warnings.warn(
            f"The new tables do not give {listing(left_out)}. Stored subjects keep theirs, and new "
            "subjects have none.",
            DataWarning,
            stacklevel=2,
        )
    return more
