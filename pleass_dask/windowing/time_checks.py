"""Notice moments and results that could put the future in a window, or nothing at all."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import DAYS_IN, DAYS_ONLY, WITHOUT_HOURS, ZONED, Clock
from pleass_dask.errors import InputError, listing
from pleass_dask.io.ingest.date_checks import Dates
from pleass_dask.runtime.graphs import Block
from pleass_dask.windowing.landmark_times import Given

# Numbers as moments are refused on the calendar, if all are this many days from every result.
_FAR = 5 * 365
# A spreadsheet's serial dates from 1990 to 2200. As days, they are longer than nearly any life.
_LEAST_SERIAL, _GREATEST_SERIAL = 32_874, 109_575


@dataclass(frozen=True)
class ResultTimes:
    """A summary of the times of some results. Those of several partitions add."""

    first: float = np.inf
    last: float = -np.inf
    untimed: Counter[int] = field(default_factory=Counter)
    """The results with no time, by their marker's place in the cohort's markers."""
    timed: int = 0
    """A bit for each marker that has results with a time. A set of a million would be large."""

    @classmethod
    def of(cls, block: Block, roles: schema.Roles) -> "ResultTimes":
        """Summarize a block, which has the cohort's marker or else its values."""
        time = block["time"].astype(float, copy=False)
        is_static = np.isnan(time)
        untimed, is_timed = Counter[int](), np.zeros(len(roles.values), bool)
        if roles.marker:
            codes = block[roles.marker]
            untimed.update(codes[is_static & (codes >= 0)].tolist())
            is_timed = np.bincount(codes[~is_static & (codes >= 0)]) > 0
        for place, name in enumerate(() if roles.marker else roles.values):
            if name in block:
                has_value = ~np.isnan(block[name])
                untimed[place] = int(np.count_nonzero(has_value & is_static))
                is_timed[place] = np.count_nonzero(has_value) > untimed[place]
        timed = int.from_bytes(np.packbits(is_timed, bitorder="little").tobytes(), "little")
        first, last = np.fmin.reduce(time, initial=np.inf), np.fmax.reduce(time, initial=-np.inf)
        return cls(first, last, +untimed, timed)

    def __add__(self, other: "ResultTimes") -> "ResultTimes":
        first, last = min(self.first, other.first), max(self.last, other.last)
        return ResultTimes(first, last, self.untimed + other.untimed, self.timed | other.timed)

    def check_moments(self, given: Given, clock: Clock) -> None:
        """Refuse moments that the results' times show to be placeholders or serial dates."""
        if self.first > self.last or not (clock.origin and clock.unit):
            return
        if given.suspects:
            first, last = clock.shown(np.array([self.first, self.last])).astype("M8[D]").astype(int)
            moments = Dates(suspects=Counter(given.suspects))
            if found := moments.placeholders(Dates(first=first, last=last)):
                raise InputError(
                    f"{given.name} holds {np.datetime64(min(found), 'D')}, a placeholder for no "
                    "date. Correct or remove it."
                )
        if given.numbers is not None:
            self._check_numbers(given, *given.numbers, clock)

    def _check_numbers(self, given: Given, least: float, greatest: float, clock: Clock) -> None:
        """Refuse numbers that must count from another day than the clock does."""
        far, year = _FAR / DAYS_IN[clock.unit], DAYS_IN["years"] / DAYS_IN[clock.unit]
        if not clock.on_calendar:
            if max(_LEAST_SERIAL, self.last + year) < least and greatest < _GREATEST_SERIAL:
                raise InputError(
                    f"{given.name} holds numbers such as {least:.12g}, which as {clock.describe()} "
                    f"are long after all results (the last is at {self.last:.6g}). If they are "
                    "serial dates, as of a spreadsheet, format them as dates, and read the cohort "
                    "with time_origin='calendar'. If they are lengths of time, write them as "
                    "durations, such as '30 days'."
                )
        elif least > self.last + far or greatest < self.first - far:
            first, last = clock.shown(np.array([self.first, self.last])).astype("M8[D]")
            raise InputError(
                f"{given.name} holds numbers such as {least:.12g}, which as {clock.describe()} are "
                f"far from all results ({first} to {last}). If they are serial dates, as of a "
                "spreadsheet, format them as dates. If they are lengths of time, read the cohort "
                "with a time_origin=."
            )

    def untimed_warning(self, cohort: xr.Dataset) -> str:
        """What to say of results with no time, where their marker's other results have one."""
        bits = f"{self.timed:b}"[::-1]
        if not (lacking := [k for k in sorted(self.untimed) if bits[k : k + 1] == "1"]):
            return ""
        offered = schema.markers(cohort)
        names = sorted(offered[k] for k in lacking)
        return (
            f"{sum(self.untimed[key] for key in lacking):,} results of {listing(names, 5)} have no "
            "time, though others do. A result with no time is in every window of its subject, "
            "which is right for a constant such as a height. If these were measured at some "
            "unknown time, remove them, or windows may see the future."
        )


def coarse_date_warnings(
    cohort: xr.Dataset, given: Given, lengths: Mapping[str, float | None], end: str | None
) -> list[str]:
    """What to say where windows depend on the time of day, and some dates have none.

    `lengths` are the arguments `every`, `gap` and `horizon`. `end` names the end of follow-up.
    """
    roles, clock = schema.Roles.of(cohort), Clock.of(cohort["time"].attrs)
    messages, coarse = [], set(cohort["time"].attrs.get(WITHOUT_HOURS, ()))
    if clock.written == ZONED and given.written == DAYS_ONLY:
        messages.append(
            f"{given.name} holds dates with no offset from UTC, and the cohort's times have one. "
            "Each moment is taken as midnight in UTC, which may be hours after the local midnight. "
            "Give the moments a time and an offset, as in '2020-01-31T00:00+11:00'."
        )
    if not coarse:
        return messages
    short = [name for name, n in lengths.items() if n and n * DAYS_IN[clock.unit] < 1 - 1e-9]
    names = coarse.intersection((roles.time, *schema.markers(cohort)))
    origin_has_hours = bool(clock.column) and clock.column not in coarse
    has_hours = given.written not in ("", DAYS_ONLY) or origin_has_hours or {*short} - {"horizon"}
    # With `known_at`, a result waits until it is known, whatever its own time.
    if names and has_hours and (roles.known_at is None or roles.known_at in coarse):
        messages.append(
            f"The results have dates with no time of day in {listing(sorted(names), 5)}, and the "
            "moments have one. Such a result counts from midnight, so a window may hold results "
            "from later on its day. Give them a time, or known_at=, or use moments at midnight."
        )
    if end in coarse and {*short} - {"gap"}:
        messages.append(
            f"{end!r} has dates with no time of day, and {short[-1]}= is less than a day. An event "
            "is placed after the results or at the last contact of its day, or else at midnight, "
            "so it may fall to the wrong window."
        )
    return messages
