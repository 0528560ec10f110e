"""Find the variables, types, marker codes and clock that a store and an addition to it share."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pleass_dask.cohort import partitions, schema
from pleass_dask.cohort.clock import DAYS_ONLY, WITHOUT_HOURS, Clock
from pleass_dask.cohort.label_conventions import hint_at_spellings
from pleass_dask.cohort.schema import Roles
from pleass_dask.errors import InputError
from pleass_dask.io.ingest.levels import check_marker_count
from pleass_dask.io.long_table import times_of
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime import graphs
from pleass_dask.runtime.graphs import Block
from pleass_dask.text import as_text

_TEXT = "OUT"
"""NumPy's kinds of text."""
_READ_ALIKE = "Read the new rows with the arguments that the store was read with."


@dataclass(frozen=True)
class Column:
    """A variable of the merged cohort."""

    dim: str
    dtype: np.dtype[Any]
    attrs: dict[str, Any]

    def blank(self, size: int) -> Array:
        """So many missing values. A type that has none gets zeros, which are all overwritten."""
        missing = {"O": "", "f": np.nan, "M": "NaT"}.get(self.dtype.kind, 0)
        return np.full(size, missing, self.dtype)


@dataclass(frozen=True)
class Source:
    """One of the two cohorts."""

    names: tuple[str, ...]
    """Its variables, apart from the ids and the row sizes."""
    clock: Clock
    codes: Array | None
    """The merged cohort's code for each of its markers, or None if they are the same."""


@dataclass(frozen=True)
class Union:
    """The form of the merged cohort, and of the two that go into it."""

    columns: dict[str, Column]
    roles: Roles
    stored: Source
    added: Source
    censors_everyone: bool
    """Whether `last_seen` gave follow-up even to added subjects with no row of their own."""

    @classmethod
    def of(cls, stored: xr.Dataset, more: xr.Dataset) -> "Union":
        """Reconcile two cohorts, or refuse with the cause."""
        roles = _merged_roles(Roles.of(stored), Roles.of(more))
        old, new = _variables(stored), _variables(more)
        columns = {name: _column(name, stored, more, roles) for name in old | new}
        clock = Clock.of(stored["time"].attrs)
        is_timed = any(new[name].size for name in times_of(roles) if name in new)
        new_clock = Clock.of(more["time"].attrs)
        if not (is_timed or (schema.ORIGIN in new and clock.unit and new_clock.unit)):
            new_clock = clock
        if not more.sizes["obs"] and new_clock == Clock() and not clock.on_calendar:
            new_clock = clock  # An empty column of times says nothing of a clock.
        _check_clocks(clock, new_clock)
        columns["time"] = replace(columns["time"], attrs=_time_attrs(stored, more))
        old_codes = new_codes = None
        if roles.marker:
            markers = _merged_markers(schema.markers(stored), schema.markers(more), roles.marker)
            old_codes, new_codes = (_codes(schema.markers(c), markers) for c in (stored, more))
            column = columns[roles.marker]
            dtype = np.result_type(stored[roles.marker].dtype, schema.code_type(len(markers)))
            attrs = column.attrs | {"pleass_markers": schema.MarkerNames(markers)}
            columns[roles.marker] = Column("obs", dtype, attrs)
        sources = Source(tuple(old), clock, old_codes), Source(tuple(new), new_clock, new_codes)
        added = Roles.of(more)
        censors_everyone = is_cutoff(added.last_seen) or added.last_seen == added.time
        return cls(columns, roles, *sources, censors_everyone)

    def for_tasks(self) -> "Union":
        """This without the markers' names, which may be a million, and which no task needs."""
        marker = schema.as_names(self.roles.marker)
        bare = {name: replace(self.columns[name], attrs={}) for name in marker}
        return replace(self, columns=self.columns | bare)

    def along(self, dim: str) -> list[str]:
        """The names of the variables on one dimension."""
        return [name for name, column in self.columns.items() if column.dim == dim]

    def conform(self, block: Block, source: Source) -> Block:
        """Some subjects of one cohort, with the merged cohort's variables, types, codes and
        clock."""
        sizes, result = {"subject": len(block["rowsize"]), "obs": len(block["time"])}, dict(block)
        for name, column in self.columns.items():
            if name not in source.names:
                result[name] = column.blank(sizes[column.dim])
            elif name == self.roles.marker and source.codes is not None:
                result[name] = source.codes.astype(column.dtype)[block[name]]
            else:
                result[name] = _cast(block[name], column.dtype)
        if source.clock != self.stored.clock:
            for name in (*times_of(self.roles), *({schema.ORIGIN} & set(source.names))):
                result[name] = _on_clock(result[name], source.clock, self.stored.clock)
        return result


def is_cutoff(last_seen: str | None) -> bool:
    """Whether `last_seen` is one time for everyone, and not a column."""
    return last_seen is not None and bool(re.fullmatch(r"\d[\d\-:.+TZ ]*(UTC|GMT)?", last_seen))


def with_stored_names(stored: xr.Dataset, more: xr.Dataset) -> xr.Dataset:
    """`more`, with the store's names for the marker, its value and `known_at`."""
    old, new = Roles.of(stored), Roles.of(more)
    if Clock.of(stored["time"].attrs).column != Clock.of(more["time"].attrs).column:
        more = more.drop_vars(schema.ORIGIN, errors="ignore")  # They are of another column.
    if more.sizes["obs"] and bool(old.marker) != bool(new.marker):
        forms = "a row per result (marker=)", "a column per marker"
        ours, theirs = forms if old.marker else forms[::-1]
        raise InputError(f"The store has {ours}, but the new rows have {theirs}. {_READ_ALIKE}")
    if not more.sizes["obs"]:  # With no results, it may as well have the store's columns.
        empty = {
            name: xr.Variable("obs", np.empty(0, stored[name].dtype), stored[name].attrs)
            for name in old.per_visit[1:]
        }
        of_results = "values", "marker", "marker_keys", "known_at", "words", "codes_only"
        roles = replace(new, **{role: getattr(old, role) for role in of_results})
        return _with_roles(more.drop_vars(new.per_visit[1:]).assign(empty), roles)
    known_at = old.known_at if old.known_at and new.known_at else new.known_at
    roles = replace(new, known_at=known_at)
    if old.marker:
        roles = replace(roles, marker=old.marker, values=old.values)
    renamed = {a: b for a, b in zip(new.per_visit, roles.per_visit, strict=True) if a != b}
    return _with_roles(more.rename_vars(renamed), roles)


def _with_roles(cohort: xr.Dataset, roles: Roles) -> xr.Dataset:
    cohort = cohort.copy()
    cohort.attrs = attrs_with(cohort.attrs, roles)
    return cohort


def attrs_with(attrs: dict[Any, Any], roles: Roles) -> dict[Any, Any]:
    """A cohort's attributes, with these roles in place of those that it had."""
    of_roles = {f"pleass_{role}" for role in vars(roles)}
    return {key: value for key, value in attrs.items() if key not in of_roles} | roles.attrs()


def _merged_roles(old: Roles, new: Roles) -> Roles:
    for what, ours, theirs in (
        ("ids", old.keys, new.keys),
        ("markers' names", old.marker_keys, new.marker_keys),
    ):
        if ours and theirs and ours != theirs and sorted(ours) == sorted(theirs):
            raise InputError(
                f"The store's {what} are joined from {ours}, and the new ones from {theirs}. "
                + _READ_ALIKE
            )
    merged: dict[str, Any] = {}
    for role in ("status", "group", "weight", "entry", "known_at", "birth"):
        stored, added = getattr(old, role), getattr(new, role)
        if stored and added and stored != added:
            raise InputError(
                f"The store's {role} is {stored!r}, but that of the new rows is {added!r}. "
                + _READ_ALIKE
            )
        merged[role] = stored or added
    if new.status and old.responses[:1] not in ((), new.responses[:1]):
        raise InputError(
            f"The store's first response is {old.responses[0]!r}, but the new rows' follow-up is "
            f"{new.responses[0]!r}. {_READ_ALIKE}"
        )
    for role in ("values", "responses", "covariates"):
        merged[role] = tuple(dict.fromkeys((*getattr(old, role), *getattr(new, role))))
    return replace(
        old,
        words=old.words or new.words,
        codes_only=old.codes_only and new.codes_only,
        last_seen=new.last_seen or old.last_seen,
        **merged,
    )


def _variables(cohort: xr.Dataset) -> dict[str, xr.Variable]:
    """The variables to merge. Those on neither dimension stay as they are stored."""
    found = {}
    for name, variable in cohort.variables.items():
        if {"subject", "obs"} & set(variable.dims) and variable.ndim > 1:
            raise InputError(
                f"{name!r} lies along {variable.dims}, but only variables with one dimension can "
                "be appended. Remove it with drop_vars."
            )
        if variable.dims in (("subject",), ("obs",)):
            found[str(name)] = variable
    return {n: v for n, v in found.items() if n not in ("subject", "rowsize", schema.ROW_NUMBER)}


def _column(name: str, stored: xr.Dataset, more: xr.Dataset, roles: Roles) -> Column:
    found = [cohort.variables[name] for cohort in (stored, more) if name in cohort.variables]
    first, last = found[0], found[-1]
    if first.dims != last.dims or (first.dtype.kind == "M") != (last.dtype.kind == "M"):
        raise InputError(
            f"{name!r} is {first.dtype} along {first.dims} in the store, but {last.dtype} along "
            f"{last.dims} in the new rows. {_READ_ALIKE}"
        )
    dtype: np.dtype[Any]
    if (first.dtype.kind in _TEXT) != (last.dtype.kind in _TEXT):
        dtype = np.dtype(object if name == roles.group else _text_or_numbers(name, stored, more))
    elif first.dtype.kind in _TEXT:
        dtype = np.dtype(object)
    elif first.dtype.kind != "M" and (len(found) == 1 or name in times_of(roles)):
        dtype = np.result_type(first.dtype, last.dtype, np.float32)  # It has room for NaN.
    else:
        dtype = np.result_type(first.dtype, last.dtype)
    return Column(str(first.dims[0]), dtype, dict(first.attrs))


def _text_or_numbers(name: str, stored: xr.Dataset, more: xr.Dataset) -> type:
    """The type of a variable that is text in one cohort, and numbers in the other.

    That is no mistake if either is blank, or if one night's levels are all like "1" and "2".
    """
    (old_numbers, old_words), (new_numbers, new_words) = (
        graphs.reduce_partitions(
            "types", _count_cells, {"cells": partitions.block_arrays(cohort, [name])[name]}
        )
        for cohort in (stored, more)
    )
    is_stored_as_text = stored[name].dtype.kind in _TEXT
    if is_stored_as_text and (old_numbers or not old_words or not new_numbers):
        return object if old_numbers or old_words or not new_numbers else float
    if not is_stored_as_text and not (old_numbers and new_words):
        return float if old_numbers or not (new_numbers or new_words) else object
    ours, theirs = ("text", "numbers") if is_stored_as_text else ("numbers", "text")
    raise InputError(
        f"{name!r} holds {ours} in the store, but {theirs} in the new rows. Write it in one way."
    )


def _count_cells(block: Block) -> Array:
    """How many different numbers, and how many different words, a block's cells hold."""
    labels = pd.Series(as_text(pd.Series(pd.unique(block["cells"]))), dtype=object)
    is_number = pd.to_numeric(labels[labels != ""], errors="coerce").notna()
    return np.array([is_number.sum(), (~is_number).sum()])


def _cast(values: Array, dtype: np.dtype[Any]) -> Array:
    if dtype.kind == "O" and values.dtype.kind not in _TEXT:
        return as_text(pd.Series(values))
    if dtype.kind != "O" and values.dtype.kind in _TEXT:
        values = np.where(values == "", "nan", values)
    return values.astype(dtype, copy=False)


def _merged_markers(old: tuple[str, ...], new: tuple[str, ...], name: str) -> list[str]:
    """All the markers' names. The stored ones keep their order, so their rows stay sorted."""
    unseen = sorted(set(new) - set(old))
    markers = [*old, *unseen]
    if unseen:
        check_marker_count(len(markers), name)
        hint_at_spellings(markers)
    return sorted(markers) if list(old) == sorted(old) else markers


def _codes(names: tuple[str, ...], markers: list[str]) -> Array | None:
    if list(names) == markers[: len(names)]:
        return None
    return np.asarray(pd.Index(markers).get_indexer(pd.Index(names)))


def _check_clocks(old: Clock, new: Clock) -> None:
    same_origin = old.origin == new.origin or (old.on_calendar and new.on_calendar)
    if not same_origin or bool(old.unit) != bool(new.unit):
        raise InputError(
            f"The store's times are {old.describe() or 'plain numbers'}, but the new ones are "
            f"{new.describe() or 'plain numbers'}, which cannot be converted. Read the new rows "
            "with the store's time_origin and time_unit."
        )
    old.check_offsets("The new rows' time", new.written)


def _on_clock(times: Array, clock: Clock, target: Clock) -> Array:
    """Convert times. Dates go by whole microseconds, and so get the very numbers that reading
    them on the target's clock gives."""
    elapsed, shift = clock.in_microseconds(times.astype(float)), 0
    if clock.on_calendar:
        start, target_start = (np.datetime64(c.origin, "us") for c in (clock, target))
        shift = int((start - target_start).astype(np.int64))
    is_whole = elapsed / clock.microseconds == times
    exact = (elapsed + shift) / target.microseconds
    return np.where(is_whole, exact, clock.convert(times, target)).astype(times.dtype)


def _time_attrs(stored: xr.Dataset, more: xr.Dataset) -> dict[str, Any]:
    """The attributes of `time`, with how the dates of both cohorts were written."""
    attrs, added = dict(stored["time"].attrs), more["time"].attrs
    if not more.sizes["obs"]:
        return attrs
    if Clock.of(attrs).written == DAYS_ONLY and Clock.of(added).written:
        attrs["pleass_written"] = Clock.of(added).written
    old, new = set(attrs.pop(WITHOUT_HOURS, ())), set(added.get(WITHOUT_HOURS, ()))
    if Clock.of(added).written == DAYS_ONLY:  # One night's rows may all be of such markers.
        new |= set(schema.markers(more))
    in_one_only = set(schema.markers(stored)) ^ set(schema.markers(more))
    if Clock.of(attrs).written == DAYS_ONLY:
        in_one_only = set()
    # A stored marker's rows with a date alone are still there, whatever is added.
    kept = old & (new | set(schema.markers(stored)))
    if without_hours := kept | ((old | new) & in_one_only):
        attrs[WITHOUT_HOURS] = sorted(without_hours)
    return attrs
