"""The cohort's layout: the CF conventions' contiguous ragged array, with roles in attributes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pleass_dask import limits
from pleass_dask.cohort.clock import Clock
from pleass_dask.cohort.label_conventions import hint_at_spellings
from pleass_dask.errors import InputError, listing
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime import graphs

ROW_NUMBER = "row_number"
"""Each subject's place in the cohort. It shows when `subject` was reordered without `obs`."""
ORIGIN = "pleass_origin"
"""If times count from a column, each subject's value of it, in their unit. A date counts from 1970.

It shows `append` when an origin has been corrected. A cohort need not have it.
"""
RESERVED = ("subject", "obs", "time", "rowsize", ROW_NUMBER, ORIGIN)

MARKER_NAMES = "\0markers"
"""Among a cohort's flat arrays, the names that the codes of its marker stand for."""

AGE = "age"
"""The covariate, in years, of a cohort that has dates of birth."""
SPLITS = "pleass_splits"
"""The attribute of a cohort that holds only some splits of a data set, which it lists."""

_SINGLE_ROLES = ("marker", "status", "group", "weight", "entry", "known_at", "birth")

Names = str | Iterable[str] | None


class MarkerNames(list[str]):
    """The names that a marker's codes stand for, in an attribute. They are never changed in place.

    xarray deep-copies attributes in most operations, which takes a good part of a second for a
    million names. All copies share this list.
    """

    def __deepcopy__(self, _: Any) -> "MarkerNames":
        return self


def code_type(n_names: int) -> np.dtype[Any]:
    """The type of the codes of a marker with so many names.

    >>> code_type(100).name, code_type(100_000).name
    ('int16', 'int32')
    """
    return np.dtype(np.int16 if n_names <= np.iinfo(np.int16).max else np.int32)


def as_names(names: Names) -> tuple[str, ...]:
    """No name, one, or several, as a tuple.

    >>> as_names("age"), as_names(None)
    (('age',), ())
    """
    if names is None:
        return ()
    return tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)


def _joined(names: tuple[str, ...]) -> tuple[str, tuple[str, ...]]:
    """The name under which some columns are kept as one, and their names if they are several."""
    return (names[0], ()) if len(names) == 1 else ("/".join(map(str, names)), names)


@dataclass(frozen=True)
class Roles:
    """What each of the user's columns is for."""

    subject: str = "subject"
    time: str = "time"
    values: tuple[str, ...] = ("value",)
    responses: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    keys: tuple[str, ...] = ()
    """The columns that were joined into the ids, if there were several."""
    marker: str | None = None
    """With a row per result, the variable that says what was measured."""
    status: str | None = None
    """The variable that says how the first response, a time of follow-up, ended."""
    group: str | None = None
    """The variable whose equal values say which subjects belong together."""
    weight: str | None = None
    """The variable that says how many subjects each one stands for."""
    entry: str | None = None
    """The variable that says when follow-up began, on the visits' clock."""
    marker_keys: tuple[str, ...] = ()
    """The columns that were joined into the markers' names, if there were several."""
    words: str | None = None
    """What became of results in words: "events", or None if they were refused."""
    codes_only: bool = False
    """Whether the table had no column of values, so that all values are NaN."""
    known_at: str | None = None
    """The variable that says when each result became known, on the visits' clock.

    Where it is NaN, the result was known at its own time.
    """
    last_seen: str | None = None
    """The column of last contact, or the one date, at which those with no event were censored."""
    birth: str | None = None
    """The variable with the time of birth, on the visits' clock. It gives windows their `AGE`."""

    @classmethod
    def named(
        cls,
        subject: Names,
        time: str,
        value: Names,
        response: Names,
        covariates: Names,
        marker: Names = None,
        **more: Any,
    ) -> "Roles":
        """The roles that the arguments of a constructor, such as `from_dataframe`, give."""
        keys = as_names(subject)
        if not keys:
            raise InputError("Name at least one column as the subject.")
        name, joined = _joined(keys)
        values, markers = as_names(value), as_names(marker)
        if markers:
            more["marker"], more["marker_keys"] = _joined(markers)
        if markers and value is None:
            values, more["codes_only"] = ("value",), True
        return cls(name, time, values, as_names(response), as_names(covariates), joined, **more)

    @classmethod
    def of(cls, cohort: xr.Dataset) -> "Roles":
        """The roles of a cohort's variables. Without attributes, those on `obs` are values."""

        def present(role: str) -> tuple[str, ...]:
            return tuple(n for n in as_names(cohort.attrs.get(f"pleass_{role}")) if n in cohort)

        on_obs = [str(n) for n, v in cohort.data_vars.items() if v.dims == ("obs",) and n != "time"]
        single = {role: next(iter(present(role)), None) for role in _SINGLE_ROLES}
        marker = single["marker"]
        return cls(
            cohort.attrs.get("pleass_subject", "subject"),
            cohort.attrs.get("pleass_time", "time"),
            present("values") or tuple(n for n in on_obs if n not in (marker, single["known_at"])),
            present("responses"),
            present("covariates"),
            as_names(cohort.attrs.get("pleass_keys")),
            marker_keys=as_names(cohort.attrs.get("pleass_marker_keys")),
            words=cohort.attrs.get("pleass_words"),
            codes_only=bool(cohort.attrs.get("pleass_codes_only")),
            last_seen=cohort.attrs.get("pleass_last_seen"),
            **single,
        )

    @staticmethod
    def derived_status(response: str) -> str:
        """The name of the status that `last_seen` gives a response. It is in no table.

        >>> Roles.derived_status("death")
        'death_status'
        """
        return f"{response}_status"

    @property
    def per_subject(self) -> tuple[str, ...]:
        """The responses, the status, the covariates, the group, the weight and the entry."""
        names = *self.responses, self.status, *self.covariates, self.group, self.weight, self.entry
        return tuple(dict.fromkeys(name for name in names if name is not None))

    @property
    def per_visit(self) -> tuple[str, ...]:
        """The time, the values, the marker and `known_at`, by their names in a cohort."""
        return ("time", *self.values, *as_names(self.marker), *as_names(self.known_at))

    def attrs(self) -> dict[str, Any]:
        """The roles as attributes of a dataset."""
        return {
            f"pleass_{role}": list(names) if isinstance(names, tuple) else names
            for role, names in vars(self).items()
            if names or role in ("responses", "covariates")
        }


@dataclass(frozen=True)
class Landmarking:
    """How a cohort of windows was cut at its landmark times (van Houwelingen 2007).

    The lengths are in the unit of the cohort's clock.

    Examples:
        >>> windows = xr.Dataset(attrs=Landmarking(lookback=2.0).attrs())
        >>> Landmarking.of(windows), Landmarking.of(xr.Dataset())
        (Landmarking(lookback=2.0, horizon=None, gap=0.0, moments='fixed', known_at=None), None)
    """

    lookback: float
    """How far before its landmark time a window's results reach."""
    horizon: float | None = None
    """How long after the landmark time follow-up is censored, or None if it is not."""
    gap: float = 0.0
    """The results of this last stretch before the landmark time are left out."""
    moments: str = "fixed"
    """How the landmark times were chosen: "last", "visits", or "fixed" for any other way."""
    known_at: str | None = None
    """The column that said when each result became known. The windows no longer hold it."""

    @classmethod
    def of(cls, cohort: xr.Dataset) -> "Landmarking | None":
        """How a cohort's windows were cut, or None if it holds whole subjects."""
        attrs = cohort.attrs
        if attrs.get("pleass_lookback") is None:
            return None
        return cls(
            attrs["pleass_lookback"],
            attrs.get("pleass_horizon"),
            attrs.get("pleass_gap", 0.0),
            attrs.get("pleass_moments", "fixed"),
            attrs.get("pleass_cut_known_at"),
        )

    def attrs(self) -> dict[str, Any]:
        """The attributes that mark a dataset as windows, which `of` reads back."""
        attrs: dict[str, Any] = {"pleass_lookback": self.lookback}
        if self.horizon is not None:
            attrs["pleass_horizon"] = self.horizon
        if self.gap:
            attrs["pleass_gap"] = self.gap
        if self.moments != "fixed":
            attrs["pleass_moments"] = self.moments
        if self.known_at:
            attrs["pleass_cut_known_at"] = self.known_at
        return attrs


def markers(cohort: xr.Dataset) -> tuple[str, ...]:
    """What a cohort measures: its columns of values, or the names in its column of markers."""
    roles = Roles.of(cohort)
    if roles.marker is None:
        if cohort.attrs.get("pleass_marker"):
            raise InputError(
                f"The cohort has lost {cohort.attrs['pleass_marker']!r}, which says what each "
                "result measures."
            )
        return roles.values
    return tuple(cohort[roles.marker].attrs["pleass_markers"])


def pick_variable(role: str, chosen: str | None, offered: tuple[str, ...]) -> str | None:
    """The variable `chosen` for a role, or else the only one `offered`, or None."""
    if chosen is None and len(offered) > 1:
        raise InputError(
            f"The cohort has several {role}s: {listing(offered)}. Pick one with {role}=."
        )
    return chosen if chosen is not None else next(iter(offered), None)


def assemble(arrays: Mapping[str, Any], roles: Roles, clock: Clock) -> xr.Dataset:
    """Label flat arrays, in memory or in subject-aligned chunks, as a cohort."""
    variables = {
        name: xr.Variable("obs" if name in roles.per_visit else "subject", data)
        for name, data in arrays.items()
        if name != MARKER_NAMES
    }
    if roles.marker:
        hint_at_spellings(arrays[MARKER_NAMES])
        variables[roles.marker].attrs["pleass_markers"] = MarkerNames(arrays[MARKER_NAMES])
    variables["rowsize"].attrs["sample_dimension"] = "obs"
    variables["time"].attrs |= clock.attrs()
    ids = variables.pop("subject")
    ids.attrs["cf_role"] = "timeseries_id"
    attrs = {"Conventions": "CF-1.11", "featureType": "timeSeries", **roles.attrs()}
    return renumber(xr.Dataset(variables, subject_coordinate(ids), attrs))


def subject_coordinate(ids: xr.Variable) -> xr.Coordinates:
    """The ids as a coordinate: indexed when in memory, and otherwise left lazy."""
    return xr.Coordinates({"subject": ids}, indexes={} if ids.chunks else None)


def renumber(cohort: xr.Dataset) -> xr.Dataset:
    """Record a cohort's present order of subjects as the right one, and its chunks as aligned."""
    chunks = cohort["rowsize"].chunks
    numbers = graphs.row_numbers(chunks[0]) if chunks else np.arange(cohort.sizes["subject"])
    return mark_aligned(cohort.assign_coords({ROW_NUMBER: ("subject", numbers)}))


def mark_aligned(cohort: xr.Dataset) -> xr.Dataset:
    """Note that the chunks of `rowsize` and `time` hold the same subjects.

    Every cohort that is made or opened passes here, so this is also where the names of its markers
    become `MarkerNames`.
    """
    cohort = cohort.copy()
    for variable in cohort.variables.values():
        if type(names := variable.attrs.get("pleass_markers")) is list:
            variable.attrs["pleass_markers"] = MarkerNames(names)
    cohort.variables["rowsize"].encoding = {"pleass_partitions": _chunks(cohort)}
    return cohort


def is_aligned(cohort: xr.Dataset) -> bool:
    """Whether the chunks are still the ones that were noted as aligned."""
    noted = cohort.variables["rowsize"].encoding.get("pleass_partitions")
    return noted == _chunks(cohort) and all(noted)


def _chunks(cohort: xr.Dataset) -> tuple[Any, Any]:
    return cohort.variables["rowsize"].chunks, cohort.variables["time"].chunks


def is_lazy(dataset: xr.Dataset) -> bool:
    """Whether any variable is a Dask array."""
    return any(variable.chunks is not None for variable in dataset.variables.values())


def check_layout(cohort: object) -> None:
    """Refuse what is not a cohort, as far as that shows without reading data."""
    if not isinstance(cohort, xr.Dataset):
        raise InputError(
            f"Expected a cohort (an xarray Dataset), not a {type(cohort).__name__}. "
            "Make one with from_dataframe, read_table, from_lists, from_dense or open_cohort."
        )
    check_variable(cohort, "rowsize", "subject", "iu")
    check_variable(cohort, "time", "obs", "iuf")


def check_variable(cohort: xr.Dataset, name: str, dim: str, kinds: str = "biufOUT") -> None:
    """Refuse a variable that is absent, on another dimension, or of another kind."""
    if name not in cohort.variables:
        raise InputError(
            f"The cohort has no variable {name!r}. It has {listing(cohort.variables)}."
        )
    variable = cohort.variables[name]
    if variable.dims != (dim,):
        raise InputError(f"{name!r} must lie along {dim!r} alone, not along {variable.dims}.")
    if getattr(variable.dtype, "kind", "O") not in kinds:
        wanted = {"iu": "whole numbers", "biufOUT": "numbers or text"}.get(kinds, "numeric")
        raise InputError(f"{name!r} must be {wanted}, not of the type {variable.dtype}.")


def check_row_sizes(rowsize: Array, n_obs: int | None = None) -> None:
    """Refuse row sizes that are negative, past the limit, or do not add up to `n_obs`."""
    if rowsize.min(initial=0) < 0:
        raise InputError("The row sizes ('rowsize') include a negative number.")
    if rowsize.max(initial=0) > limits.VISITS_PER_SUBJECT:
        raise InputError(
            f"One subject has {rowsize.max():,} visits, past the limit of "
            f"{limits.VISITS_PER_SUBJECT:,}. Is the right column used as the subject?"
        )
    if n_obs is not None:
        check_total(int(rowsize.sum()), n_obs)


def check_total(total: int, n_obs: int) -> None:
    """Refuse row sizes whose sum is not the number of observations."""
    if total != n_obs:
        raise InputError(
            f"The row sizes ('rowsize') add up to {total:,}, but there are {n_obs:,} observations. "
            "isel, sel and where cut one dimension only; cohort.pleass.subset(...) cuts both."
        )


def check_order(found: Array, expected: Array) -> None:
    """Refuse subjects that were moved without their visits."""
    if not np.array_equal(found, expected):
        raise InputError(
            "The subjects were reordered without their visits, as isel and sortby do. Use "
            f"cohort.pleass.subset(...). If you moved both yourself, drop {ROW_NUMBER!r}."
        )
