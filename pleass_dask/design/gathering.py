"""Gather the wanted markers of a partition into one form: a row per result.

A cohort may hold a variable for each marker, or one of values beside one of markers' codes. A
gathered block hides that difference. A marker's place is its index among the wanted markers. The
rows of a model's codes are gathered apart from the results, as they hold no value.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from pleass_dask.cohort import partitions, schema
from pleass_dask.cohort.clock import Clock, first_measured
from pleass_dask.core.batch import visit_rows
from pleass_dask.design.repeats import copied_rows, corrected_rows
from pleass_dask.design.variables import finite
from pleass_dask.errors import InputError, listing
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.graphs import Block
from pleass_dask.text import plain

VALUE, MARKER = "\0value", "\0marker"
"""In a gathered block: each result's value, and its marker's place. One marker needs no places."""
CODE_ROWS, CODE, CODE_TIME = "\0code rows", "\0code", "\0code time"
"""If there are codes: each subject's number of their rows, and each row's code and time."""
UNKNOWN = "\0unknown"
"""If they are counted: each subject's number of results of markers that training never had."""
EXTREMES = "\0extremes"
"""In a cleaned block: each subject's counts of extreme results, as in `Records.extremes`."""
ONE_MARKER = np.empty(0, np.int16)
# In place of the place of a variable that is not wanted.
_UNKNOWN, _UNUSED = -1, -2
# A wide table is turned into results a few rows at a time, so that they stay in the cache.
_CELLS_IN_CACHE = 100_000
_OF_RESULTS, _OF_CODES = ("time", VALUE, MARKER), (CODE, CODE_TIME)


@dataclass(frozen=True)
class Source:
    """Gathers a partition as one row per result, on a model's clock, up to its landmark."""

    names: tuple[str, ...]
    columns: dict[str, int]
    """The variables of values that are read, each with its marker's place, which may be
    negative."""
    marker: str | None
    places: Array
    """For each of the cohort's markers, its place, or -1. The codes' follow the markers'."""
    clocks: tuple[Clock, Clock]
    """The cohort's clock, and the model's."""
    landmark: float | None
    events: tuple[str, ...] = ()
    """The markers that have no values. Each of their rows counts as a 1."""
    n_codes: int = 0
    counts_unknown: bool = False
    known_at: str | None = None
    """The variable that says when each result became known."""
    drops_copies: bool = False
    """Whether a result that repeats another in subject, marker, time and value is dropped."""
    static: tuple[str, ...] = ()
    """The markers, such as a height, whose results with no time are put at `static_time`."""
    static_time: float = 0.0
    unknown: Array = field(default_factory=lambda: np.empty(0, bool))
    """For each of the cohort's markers, whether it is neither wanted nor known to be unused."""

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
        codes: Sequence[str] = (),
        counts_unknown: bool = False,
        unused: Sequence[str] = (),
    ) -> "Source":
        """Find markers and codes in a cohort, to be read on a model's `clock` up to `landmark`.

        With `may_lack`, as in a batch to score, a marker may be absent from the cohort, or be spelt
        in another case or spacing. A code may always be absent, and is matched exactly. The
        markers `unused` are not counted as unknown.
        """
        roles, cohort_clock = schema.Roles.of(cohort), Clock.of(cohort.variables["time"].attrs)
        offered, clocks = schema.markers(cohort), (cohort_clock, clock or cohort_clock)
        index = {name: k for k, name in enumerate((*names, *codes))}
        if may_lack and names and (others := [name for name in offered if name not in index]):
            index |= _respelt(others, names)
        # `from_lists` and `from_dense` take no names, so "value" and a lone name match.
        is_lone = len(names) == len(offered) == 1 and "value" in (*names, *offered)
        if may_lack and is_lone and not roles.marker and names[0] not in cohort:
            index = {offered[0]: 0}
        places = np.array([index.get(name, -1) for name in offered], np.int32)
        unknown = places < 0
        if unused and unknown.any():
            known = set(unused)
            unknown &= np.array([name not in known for name in offered])
        if roles.marker:
            found = set(places[places < len(names)].tolist())
            columns = {roles.values[0]: 0}
        else:
            present = {k: name for name, k in index.items() if name in cohort}
            present |= {k: name for k, name in enumerate(names) if name in cohort}
            if not (may_lack and (names[1:] or len(codes))):
                present = dict(enumerate(names)) | present
            columns, found = {name: k for k, name in sorted(present.items())}, set(present)
            # On a clock that restarts, any marker may be the first that was measured.
            if counts_unknown or cohort_clock.restarts(clocks[1]):
                unwanted = np.where(unknown, _UNKNOWN, _UNUSED).tolist()
                columns = dict(zip(offered, unwanted, strict=True)) | columns
        for name in (*columns, *schema.as_names(roles.known_at)):
            schema.check_variable(cohort, name, "obs", "biuf")
        absent = [name for k, name in enumerate(names) if k not in found]
        has_something = len(absent) < len(names) or len(codes) or not cohort.sizes["obs"]
        if absent and not (may_lack and has_something):
            raise InputError(
                f"The cohort has no marker {listing(absent)}. It has {listing(offered)}."
            )
        return cls(
            names,
            columns,
            roles.marker,
            places,
            clocks,
            landmark,
            events,
            len(codes),
            counts_unknown,
            roles.known_at,
            unknown=unknown,
        )

    def for_model(self, static: tuple[str, ...], static_time: float) -> "Source":
        """This source as a model reads it: without copied rows, and with its static markers."""
        return replace(self, drops_copies=True, static=static, static_time=static_time)

    @property
    def found(self) -> list[int]:
        """The places of the markers that the cohort has."""
        places = self.places if self.marker else np.array(list(self.columns.values()), int)
        return list(places[(places >= 0) & (places < len(self.names))])

    @property
    def per_visit(self) -> tuple[str, ...]:
        """The variables with an entry for each row that are read, beside the time."""
        return *self.columns, *schema.as_names(self.marker), *schema.as_names(self.known_at)

    def arrays(self, cohort: xr.Dataset, scalars: tuple[str, ...]) -> dict[str, Any]:
        """The aligned arrays of these markers, and of some per-subject variables."""
        for name in scalars:
            schema.check_variable(cohort, name, "subject")
        return partitions.block_arrays(cohort, [*self.per_visit, *scalars])

    def gather(self, block: Block) -> Block:
        """The block with `VALUE` and `MARKER` in place of the cohort's own variables of values."""
        return self.without_copies(self.gather_with_copies(block))

    def without_copies(self, block: Block) -> Block:
        """A gathered block in which copied rows count once, if this source drops them."""
        if not self.drops_copies:
            return block
        rowsize, time, value, place = (block[name] for name in ("rowsize", *_OF_RESULTS))
        if not len(copies := copied_rows(rowsize, time, place, len(self.names), value)):
            return block
        kept = np.ones(len(time), bool)
        kept[copies] = False
        rows = select_rows(kept, rowsize, time, value, place)
        return block | dict(zip(("rowsize", *_OF_RESULTS), rows, strict=True))

    def gather_with_copies(self, block: Block) -> Block:
        """The block as `gather` gives it, but with any copied rows still in it."""
        block = dict(block)
        values = {name: block.pop(name).astype(float, copy=False) for name in self.columns}
        rowsize, (time, known_at) = block["rowsize"], self._times(block, values)
        early = None
        if self.landmark is not None:
            early = ~((time if known_at is None else np.fmax(time, known_at)) > self.landmark)
        if self.counts_unknown:
            block[UNKNOWN] = self._count_unknown(block, values, early)
        wanted = {place: values[name] for name, place in self.columns.items() if place >= 0}
        value, place = wanted.get(0, time), ONE_MARKER
        if self.marker:
            place = self.places.take(block.pop(self.marker)) if len(time) else ONE_MARKER
        elif len(self.names) != 1 or self.n_codes:
            results, value, place = _interleave(wanted, len(time))
            rowsize, time = sum_by_subject(results, rowsize), np.repeat(time, results)
            early = None if early is None else np.repeat(early, results)
            known_at = None if known_at is None else np.repeat(known_at, results)
        if known_at is not None:
            early = self._standing(rowsize, time, place, known_at, early)
        if self.n_codes:
            is_code = _both(early, place >= len(self.names))
            block[CODE_ROWS], code, block[CODE_TIME] = select_rows(is_code, rowsize, place, time)
            block[CODE] = (code - len(self.names)).astype(np.int32, copy=False)
        kept = early
        if self.n_codes or (self.marker and (self.places < 0).any()):
            kept = _both(early, (place >= 0) & (place < len(self.names)))
        place = place if self.names[1:] else ONE_MARKER
        rowsize, time, value, place = select_rows(kept, rowsize, time, value, place)
        if self.events and self.marker:
            is_event = np.isin(self.names, self.events)
            value = np.where(is_event[place if len(place) else 0], 1.0, value)
        if self.static:
            is_static = np.isin(self.names, self.static)[place if len(place) else 0]
            time = np.where(is_static & np.isnan(time), self.static_time, time)
        if len(self.names) <= np.iinfo(np.int16).max:
            place = place.astype(np.int16, copy=False)
        return block | {"rowsize": rowsize, "time": time, VALUE: value, MARKER: place}

    def _times(self, block: Block, values: dict[str, Array]) -> tuple[Array, Array | None]:
        """Each row's time on the model's clock, and when it became known, which leaves `block`."""
        cohort_clock, model_clock = self.clocks
        times, rowsize = [block["time"].astype(float, copy=False)], block["rowsize"]
        if self.known_at:
            known_at = block.pop(self.known_at).astype(float, copy=False)
            times.append(np.where(np.isnan(known_at), times[0], known_at))
        if cohort_clock.restarts(model_clock):
            first = np.repeat(first_measured(times[0], rowsize, values.values()), rowsize)
            times = [time - first for time in times]
        times = [cohort_clock.convert(time, model_clock) for time in times]
        return times[0], times[1] if self.known_at else None

    def _standing(
        self, rowsize: Array, time: Array, place: Array, known_at: Array, early: Array | None
    ) -> Array:
        """Which rows are `early` enough, and have no correction that is early enough too."""
        standing = np.ones(len(time), bool) if early is None else early.copy()
        known_at = np.where(standing & ~np.isnan(known_at), known_at, -np.inf)
        # The markers that are not wanted share the place 0.
        n_places = len(self.names) + self.n_codes + 1
        standing[corrected_rows(rowsize, time, place + 1, n_places, known_at)] = False
        return standing

    def _count_unknown(self, block: Block, values: dict[str, Array], early: Array | None) -> Array:
        """Each subject's number of results, up to the landmark, of unknown markers."""
        if not self.marker:
            masks = [~np.isnan(values[name]) for name, k in self.columns.items() if k == _UNKNOWN]
        elif self.unknown.any():
            masks = [self.unknown.take(block[self.marker])]
        else:
            masks = []
        counts = (sum_by_subject(_both(early, mask), block["rowsize"]) for mask in masks)
        return sum(counts, np.zeros(len(block["rowsize"]), np.int64))

    def unknown_with_values(self, block: Block, names: Mapping[int, str]) -> list[str]:
        """Which unknown markers have a value in a block that is not yet gathered.

        `names` has their names, by their index among the cohort's markers.
        """
        if not self.marker:
            unknown = (name for name, k in self.columns.items() if k == _UNKNOWN)
            return [name for name in unknown if not np.isnan(block[name]).all()]
        codes, value = block[self.marker], block[next(iter(self.columns))]
        found = np.unique(codes[self.unknown.take(codes) & ~np.isnan(value)])
        return [names[code] for code in found.tolist() if code in names]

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
        if self.n_codes:
            finite({"time": gathered[CODE_TIME]}, "time")
        if (bad := np.isinf(gathered[VALUE])).any():
            name = self.names[gathered[MARKER][bad][0] if self.names[1:] else 0]
            finite({name: gathered[VALUE]}, name)


def _both(first: Array | None, second: Array) -> Array:
    return second if first is None else first & second


def select_rows(kept: Array | None, rowsize: Array, *arrays: Array) -> tuple[Array, ...]:
    """The subjects' sizes, and some arrays, with only the rows in a mask. None keeps all."""
    if kept is None or kept.all():
        return rowsize, *arrays
    rows = np.flatnonzero(kept)
    sizes = sum_by_subject(kept, rowsize) if len(rows) else np.zeros_like(rowsize)
    return sizes, *(array.take(rows) if len(array) else array for array in arrays)


def marker_places(block: Block) -> Array:
    """Each result's marker's place in a gathered block, also where there is only one marker."""
    return block[MARKER] if len(block[MARKER]) else np.zeros(len(block[VALUE]), np.int16)


def _interleave(columns: dict[int, Array], n_rows: int) -> tuple[Array, Array, Array]:
    """Each row's number of results; and, row by row, their values and their columns' places."""
    if not columns or not n_rows:
        return np.zeros(n_rows, int), np.empty(0), np.empty(0, np.int32)
    length = _CELLS_IN_CACHE // len(columns) + 1
    places, parts = np.tile(np.array(list(columns), np.int32), min(length, n_rows)), []
    for start in range(0, n_rows, length):
        table = np.stack([column[start : start + length] for column in columns.values()], axis=1)
        filled = np.flatnonzero(~np.isnan(table))
        results = np.bincount(filled // len(columns), minlength=len(table))
        parts.append((results, table.take(filled), places.take(filled)))
    results, value, places = map(np.concatenate, zip(*parts, strict=True))
    return results, value, places


def _respelt(offered: Sequence[str], names: tuple[str, ...]) -> dict[str, int]:
    """The place among `names` of each offered name that matches just one of them loosely."""
    loose = [_loose(name) for name in names]
    index = {name: k for k, name in enumerate(loose) if loose.count(name) == 1}
    places = {name: index.get(_loose(name)) for name in offered}
    return {name: place for name, place in places.items() if place is not None}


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
    if count <= 1:
        return [np.arange(len(block[VALUE]))] * count
    ends = np.cumsum(np.bincount(block[MARKER], minlength=count))
    return np.split(np.argsort(block[MARKER], kind="stable"), ends[:-1])


def owners(block: Block, rows: Array) -> Array:
    """The subjects, by their row in the block, that these results belong to."""
    return np.searchsorted(np.cumsum(block["rowsize"]), rows, side="right")


def take_subjects(block: Block, rows: Array) -> Block:
    """Some subjects of a gathered block."""
    if np.array_equal(rows, np.arange(len(block["rowsize"]))):
        return dict(block)
    taken = dict.fromkeys(_OF_RESULTS, visit_rows(block["rowsize"], rows))
    if CODE_ROWS in block:
        taken |= dict.fromkeys(_OF_CODES, visit_rows(block[CODE_ROWS], rows))
    return {n: array[taken.get(n, rows)] if len(array) else array for n, array in block.items()}


def with_only(block: Block, markers: Array, codes: Array) -> Block:
    """A gathered block with only the markers and codes in two masks, which are numbered anew."""
    block = dict(block)
    if not markers.all():
        place = marker_places(block)
        block["rowsize"], block["time"], block[VALUE], place = select_rows(
            markers[place], block["rowsize"], block["time"], block[VALUE], place
        )
        renumbered = (np.cumsum(markers, dtype=np.int16) - 1)[place]
        block[MARKER] = renumbered if markers.sum() > 1 else ONE_MARKER
    if not codes.all():
        block[CODE_ROWS], code, block[CODE_TIME] = select_rows(
            codes[block[CODE]], block[CODE_ROWS], block[CODE], block[CODE_TIME]
        )
        block[CODE] = (np.cumsum(codes, dtype=np.int32) - 1)[code]
    return block


def code_times(block: Block) -> Block:
    """The rows of a gathered block's codes, in the form of the results of one marker."""
    time = block.get(CODE_TIME, np.empty(0))
    sizes = block[CODE_ROWS] if CODE_ROWS in block else np.zeros_like(block["rowsize"])
    return {"rowsize": sizes, "time": time, VALUE: np.ones(len(time))}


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
