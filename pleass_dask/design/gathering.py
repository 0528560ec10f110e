"""Gather the wanted markers of a partition into one form: a row per result.

A cohort may hold a variable for each marker, or one of values beside one of markers' codes. A
gathered block hides that difference. A marker's place is its index among the wanted markers.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pleass_dask.cohort import partitions, schema
from pleass_dask.cohort.clock import Clock, first_measured
from pleass_dask.core.batch import visit_rows
from pleass_dask.design.variables import finite
from pleass_dask.errors import InputError, listing
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.graphs import Block
from pleass_dask.text import plain

VALUE, CODE = "\0value", "\0marker"
"""In a gathered block: each result's value, and its marker's place. One marker has no codes."""
EXTREMES = "\0extremes"
"""In a cleaned block: each subject's counts of extreme results, as in `Records.extremes`."""
NO_CODES = np.empty(0, np.int16)
ON_OBS = ("time", VALUE, CODE)


@dataclass(frozen=True)
class Source:
    """Gathers a partition as one row per result, on a model's clock, up to its landmark."""

    names: tuple[str, ...]
    columns: dict[str, int]
    """The variables of values that are read, each with its marker's place, or -1."""
    marker: str | None
    places: Array
    """With a row per result: for each of the cohort's codes, its marker's place, or -1."""
    clocks: tuple[Clock, Clock]
    """The cohort's clock, and the model's."""
    landmark: float | None
    events: tuple[str, ...] = ()
    """The markers that have no values. Each of their rows counts as a 1."""

    @classmethod
    def of(
        cls,
        cohort: xr.Dataset,
        names: tuple[str, ...],
        clock: Clock | None = None,
        landmark: float | None = None,
        *,
        may_lack: bool = False,
        events: tuple[str, ...] = (),
    ) -> "Source":
        """Find the markers `names` in a cohort, to be read on a model's `clock` up to `landmark`.

        With `may_lack`, as in a batch to score, a marker may be absent from the cohort, or be spelt
        in another case or spacing.
        """
        roles, cohort_clock = schema.Roles.of(cohort), Clock.of(cohort["time"].attrs)
        offered, clocks = schema.markers(cohort), (cohort_clock, clock or cohort_clock)
        index = {name: k for k, name in enumerate(names)}
        index = (_respelt(offered, names) if may_lack else {}) | index
        if roles.marker:
            found = tuple(names[index[name]] for name in offered if name in index)
            columns = {roles.values[0]: 0}
        else:
            # `from_lists` and `from_dense` take no names, so "value" and a lone name match.
            lone = len(names) == len(offered) == 1 and "value" in (*names, *offered)
            if may_lack and lone and names[0] not in cohort:
                index = {offered[0]: 0}
            present = {k: name for name, k in index.items() if name in cohort}
            if not (may_lack and names[1:]):
                present = dict(enumerate(names)) | present
            columns = {name: k for k, name in sorted(present.items())}
            found = tuple(names[k] for k in columns.values())
            if cohort_clock.restarts(clocks[1]):  # Any marker may be the first that was measured.
                columns = dict.fromkeys(offered, -1) | columns
        for name in columns:
            schema.check_variable(cohort, name, "obs", "biuf")
        absent = [name for name in names if name not in found]
        if absent and not (may_lack and (len(absent) < len(names) or not cohort.sizes["obs"])):
            raise InputError(
                f"The cohort has no marker {listing(absent)}. It has {listing(offered)}."
            )
        places = np.array([index.get(name, -1) for name in offered], np.int16)
        return cls(names, columns, roles.marker, places, clocks, landmark, events)

    @property
    def found(self) -> set[int]:
        """The places of the markers that the cohort has."""
        return set(self.places.tolist() if self.marker else self.columns.values()) - {-1}

    def arrays(self, cohort: xr.Dataset, scalars: tuple[str, ...]) -> dict[str, Any]:
        """The aligned arrays of these markers, and of some per-subject variables."""
        for name in scalars:
            schema.check_variable(cohort, name, "subject")
        return partitions.block_arrays(
            cohort, [*self.columns, *schema.as_names(self.marker), *scalars]
        )

    def gather(self, block: Block) -> Block:
        """The block with `VALUE` and `CODE` in place of the cohort's own variables of values."""
        block = dict(block)
        cohort_clock, model_clock = self.clocks
        values = {name: block.pop(name).astype(float, copy=False) for name in self.columns}
        time, rowsize = block["time"].astype(float, copy=False), block["rowsize"]
        if cohort_clock.restarts(model_clock):
            time = time - np.repeat(first_measured(time, rowsize, values.values()), rowsize)
        time, code, kept = cohort_clock.convert(time, model_clock), NO_CODES, None
        wanted = {place: values[name] for name, place in self.columns.items() if place >= 0}
        value = wanted.get(0, time)
        if self.marker:
            code = self.places.take(block.pop(self.marker)) if len(time) else NO_CODES
            kept = code >= 0 if (self.places < 0).any() else None
            if self.events:
                is_event = np.isin(self.names, self.events)
                value = np.where(is_event[code], 1.0, value)
        elif len(self.names) > 1:
            results, value, code = _interleave(wanted, len(time))
            rowsize, time = sum_by_subject(results, rowsize), np.repeat(time, results)
        if self.landmark is not None:
            early = ~(time > self.landmark)
            kept = early if kept is None else kept & early
        code = code if self.names[1:] else NO_CODES
        if kept is not None and not kept.all():
            rowsize, rows = sum_by_subject(kept, rowsize), np.flatnonzero(kept)
            time, value, code = (
                array.take(rows) if len(array) else array for array in (time, value, code)
            )
        return block | {"rowsize": rowsize, "time": time, VALUE: value, CODE: code}

    def follow_up(self, block: Block, end: Array) -> Array:
        """The time at which each subject's follow-up ended, on the model's clock."""
        cohort_clock, model_clock = self.clocks
        if cohort_clock.restarts(model_clock):
            values = [block[name].astype(float) for name in self.columns]
            end = end - first_measured(block["time"], block["rowsize"], values)
        return cohort_clock.convert(end, model_clock)

    def check_finite(self, gathered: Block) -> None:
        """Refuse infinite times and values."""
        finite(gathered, "time")
        if (bad := np.isinf(gathered[VALUE])).any():
            name = self.names[gathered[CODE][bad][0] if self.names[1:] else 0]
            finite({name: gathered[VALUE]}, name)


def _interleave(columns: dict[int, Array], n_rows: int) -> tuple[Array, Array, Array]:
    """Each row's number of results; and, row by row, their values and their columns' places."""
    filled = [np.flatnonzero(column == column) for column in columns.values()]
    results = np.bincount(np.concatenate([np.empty(0, int), *filled]), minlength=n_rows)
    value, code = np.empty(results.sum()), np.empty(results.sum(), np.int16)
    following = np.cumsum(results) - results
    for (place, column), rows in zip(columns.items(), filled, strict=True):
        to = following[rows]
        value[to], code[to], following[rows] = column[rows], place, to + 1
    return results, value, code


def _respelt(offered: tuple[str, ...], names: tuple[str, ...]) -> dict[str, int]:
    """The place among `names` of each offered name that matches just one of them loosely."""
    loose = [_loose(name) for name in names]
    index = {name: k for k, name in enumerate(loose) if loose.count(name) == 1}
    return {name: index[_loose(name)] for name in offered if _loose(name) in index}


def _loose(name: str) -> str:
    return plain(name).replace("_", "")


def sum_by_subject(counts: Array, rowsize: Array) -> Array:
    """Add up a count for each row by subject."""
    sizes, seen = np.zeros_like(rowsize), rowsize > 0
    if seen.any():
        sizes[seen] = np.add.reduceat(counts, (np.cumsum(rowsize) - rowsize)[seen], dtype=np.int64)
    return sizes


def by_marker(block: Block, count: int) -> list[Array]:
    """The rows of each marker in a gathered block."""
    if count == 1:
        return [np.arange(len(block[VALUE]))]
    ends = np.cumsum(np.bincount(block[CODE], minlength=count))
    return np.split(np.argsort(block[CODE], kind="stable"), ends[:-1])


def owners(block: Block, rows: Array) -> Array:
    """The subjects, by their row in the block, that these results belong to."""
    return np.searchsorted(np.cumsum(block["rowsize"]), rows, side="right")


def take_subjects(block: Block, rows: Array) -> Block:
    """Some subjects of a gathered block."""
    if np.array_equal(rows, np.arange(len(block["rowsize"]))):
        return dict(block)
    visits = visit_rows(block["rowsize"], rows)
    return {n: a[visits if n in ON_OBS else rows] if len(a) else a for n, a in block.items()}


def one_marker(
    cohort: xr.Dataset, name: str, clock: Clock | None = None, landmark: float | None = None
) -> list[tuple[Array, Array]]:
    """Each subject's times and values of one marker, read into memory from a small cohort.

    They are empty if the cohort lacks the marker.
    """
    offered = schema.markers(cohort)
    if name not in offered and len(offered) > 1:
        return [(np.empty(0), np.empty(0))] * cohort.sizes["subject"]
    source = Source.of(cohort, (name,), clock, landmark, may_lack=True)
    block = source.gather(
        {key: np.asarray(array) for key, array in source.arrays(cohort, ()).items()}
    )
    cuts = np.cumsum(block["rowsize"])[:-1]
    return list(zip(np.split(block["time"], cuts), np.split(block[VALUE], cuts), strict=True))
