"""How a table writes its dates: with an offset or not, to the day or finer, and with placeholders.

Each table's columns of dates are summarized where they are read, and the client judges the sum.
"""

import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from pleass_dask.cohort.clock import DAY, DAYS_ONLY, LOCAL, ZONED
from pleass_dask.cohort.schema import Roles
from pleass_dask.errors import DataWarning, InputError, listing
from pleass_dask.kernels.jit import Array


def _day_numbers(*dates: str) -> list[int]:
    return [int(day) for day in np.array(dates, "M8[D]").astype(np.int64)]


# No record is dated outside these days, so 0001-01-01, 4712-12-31 and 9999-12-31 mean "no date".
_FIRST_REAL, _LAST_REAL = _day_numbers("1000-01-02", "2998-12-31")
# The zero of SAS and Stata, and that of Unix, which west of Greenwich is on the day before. They
# are also ordinary dates of birth.
_EPOCHS = _day_numbers("1960-01-01", "1969-12-31", "1970-01-01")
# Other zeros and limits of databases, spreadsheets and pandas, and the dates that people pick.
_USUAL_PLACEHOLDERS = _EPOCHS + _day_numbers(
    *("1582-10-14", "1601-01-01", "1677-09-21", "1753-01-01", "1800-01-01", "1840-12-31"),
    *("1899-12-30", "1899-12-31", "1900-01-01", "1901-01-01", "1904-01-01", "2049-12-31"),
    *("2050-01-01", "2050-12-31", "2079-06-06", "2099-01-01", "2099-12-31", "2100-01-01"),
    *("2100-12-31", "2199-12-31", "2200-01-01", "2262-04-11", "2299-12-31", "2500-01-01"),
    *("1901-12-13", "2099-09-09", "2222-02-02", "2222-12-31"),
)
# One of those is taken for a placeholder if it is this many days from all other dates.
_ISOLATED = 5 * 365
# Any other last day of follow-up gets a warning, if it is this many days after all other dates.
_FAR_END = 20 * 365
# Where a table has more markers than this, only a sample of its rows is searched for midnights.
_MOST_MARKERS, _ROWS_SAMPLED = 10_000, 2_000
# A marker has dates alone if at least so many of its rows are at midnight, and so many times more
# than in any one hour. Rounds at fixed hours put as many at noon, or at 08:00, as at midnight.
_FEWEST_MIDNIGHTS, _MIDNIGHT_EXCESS = 10, 3
_HOUR = DAY // 24
_ROWS_IN_CACHE = 2**14


def is_impossible(day: int) -> bool:
    """Whether no record can be of this day, counted from 1970-01-01."""
    return not _FIRST_REAL <= day <= _LAST_REAL


def _has_remainder(microseconds: Array, step: int) -> bool:
    """Whether any is no multiple of `step`. The first few usually tell."""
    return any((part // step * step != part).any() for part in (microseconds[:200], microseconds))


@dataclass(frozen=True)
class Dates:
    """A summary of a column of dates. Those of several tables add."""

    zoned: bool = False
    """Whether some have an offset from UTC."""
    local: bool = False
    """Whether some have a time of day and no offset."""
    has_microseconds: bool = False
    """Whether some have digits past the millisecond."""
    first: float = np.inf
    """The earliest day that is not among the `suspects`, counted from 1970-01-01."""
    last: float = -np.inf
    suspects: Counter[int] = field(default_factory=Counter)
    """The rows of each day, at either end of the range, that may be a placeholder."""
    next_to_last: float = -np.inf
    """The latest day before `last`."""

    @classmethod
    def of(cls, column: pa.ChunkedArray) -> "Dates":
        """Summarize a column of timestamps."""
        zoned, suspects = bool(column.type.tz), Counter[int]()
        times = column.drop_null().to_numpy().astype("M8[us]", copy=False).view(np.int64)
        while len(times):
            ends = int(times.min() // DAY), int(times.max() // DAY)
            # An offset may move a placeholder into the next day, or the one before.
            usual = [d for d in ends if any(abs(d - p) <= zoned for p in _USUAL_PLACEHOLDERS)]
            if not usual and not any(map(is_impossible, ends)):
                timed = _has_remainder(times, DAY)
                fine = timed and _has_remainder(times, 1000)
                earlier = times < ends[1] * DAY
                before = int(times[earlier].max() // DAY) if earlier.any() else -np.inf
                return cls(zoned, timed and not zoned, fine, *ends, suspects, before)
            days = times // DAY
            suspect = np.isin(days, usual) | (days < _FIRST_REAL) | (days > _LAST_REAL)
            suspects.update(days[suspect].tolist())
            times = times[~suspect]
        return cls(zoned, suspects=suspects)

    def __add__(self, other: "Dates") -> "Dates":
        last = max(self.last, other.last)
        latest = self.last, other.last, self.next_to_last, other.next_to_last
        return Dates(
            self.zoned or other.zoned,
            self.local or other.local,
            self.has_microseconds or other.has_microseconds,
            min(self.first, other.first),
            last,
            self.suspects + other.suspects,
            max((day for day in latest if day < last), default=-np.inf),
        )

    @property
    def written(self) -> str:
        """The form of these dates, as `Clock.written` names it."""
        return ZONED if self.zoned else LOCAL if self.local else DAYS_ONLY

    def placeholders(self, among: "Dates") -> dict[int, int]:
        """The rows of each suspect day that is impossible, or far from the dates `among`."""

        def is_isolated(day: int) -> bool:
            has_others = among.first <= among.last
            return has_others and not among.first - _ISOLATED <= day <= among.last + _ISOLATED

        return {d: n for d, n in self.suspects.items() if is_impossible(d) or is_isolated(d)}


def by_column(tables: Iterable[Mapping[str, Dates]]) -> dict[str, Dates]:
    """Add up the summaries of several tables."""
    total: dict[str, Dates] = defaultdict(Dates)
    for table in tables:
        for name, dates in table.items():
            total[name] += dates
    return dict(total)


def describe_placeholders(name: str, rows: Mapping[int, int]) -> str:
    """The start of a message about a column's placeholders."""
    days, count = listing((str(np.datetime64(d, "D")) for d in sorted(rows)), 3), sum(rows.values())
    return f"{name!r} holds {days} in {count:,} row{'s' * (count > 1)}, a placeholder for no date."


def days_to_blank(
    columns: Mapping[str, Dates], roles: Roles, origin: str | None
) -> dict[str, list[int]]:
    """Warn of each column's placeholders, and return those that are to be read as blank."""
    blanked, everything = {}, sum(columns.values(), Dates())
    # These may be dates of birth, among which no result or event is expected.
    starts = origin, roles.birth, roles.entry
    later = sum((columns[n] for n in columns if n == roles.time or n not in starts), Dates())
    for name, dates in columns.items():
        found = dates.placeholders(everything if name in starts else later)
        if name == roles.birth:
            found = {day: rows for day, rows in found.items() if day not in _EPOCHS}
        if not found:
            continue
        if name == roles.known_at:
            outcome = "A result that is known only in the far future is in no window."
        elif name in (roles.time, origin) and set(found) <= set(_EPOCHS):
            outcome = "As it could also be a date of birth, it stands. If it is none, remove it."
        else:
            blanked[name] = list(found)
            outcome = (
                "Those results are left out." if name == roles.time else "It is read as blank."
            )
        warnings.warn(f"{describe_placeholders(name, found)} {outcome}", DataWarning, stacklevel=5)
    return blanked


def warn_of_far_ends(columns: Mapping[str, Dates], ends: Iterable[str | None]) -> None:
    """Warn if one of the columns `ends` has a last day that is far beyond all other dates."""
    everything = sum(columns.values(), Dates())
    last, before = everything.last, everything.next_to_last
    for name in filter(None, ends):
        # One day for everyone is the end of a study, however long that ran.
        if name in columns and columns[name].first < columns[name].last == last > before + _FAR_END:
            warnings.warn(
                f"{name!r} holds {np.datetime64(int(last), 'D')}, and no other date is after "
                f"{np.datetime64(int(before), 'D')}. It is taken as real. If it is a placeholder "
                "for no date, blank it.",
                DataWarning,
                stacklevel=5,
            )


def on_days(column: pa.ChunkedArray, days: list[int]) -> Array:
    """Which timestamps fall on one of the `days`."""
    return np.isin(column.to_numpy().astype("M8[D]").view(np.int64), days)


def refuse_placeholders(name: str, dates: Dates) -> None:
    """Refuse moments that are placeholders."""
    if found := dates.placeholders(dates):
        raise InputError(f"{describe_placeholders(name, found)} Correct or remove those rows.")


def midnights(table: pa.Table, roles: Roles, n_markers: int) -> Counter[tuple[str, bool]]:
    """Count each marker's results at midnight (True), and in its busiest hour otherwise (False)."""
    if n_markers > _MOST_MARKERS:
        table = _sampled(table, roles.time, str(roles.marker))
    stamps = table[roles.time].to_numpy().astype("M8[us]", copy=False)
    # Rounding up leaves 0 to midnight alone. The hours are 1 to 24, and 25 is no time.
    hours, n_bins = np.empty(len(stamps), np.int8), 26
    for start in range(0, len(stamps), _ROWS_IN_CACHE):
        part = stamps[start : start + _ROWS_IN_CACHE].view(np.int64)
        hours[start : start + len(part)] = (part + (_HOUR - 1)) // _HOUR - part // DAY * 24
    hours[np.isnat(stamps)] = 25
    if roles.marker:
        marker = table[roles.marker].unify_dictionaries().combine_chunks()
        names, codes = marker.dictionary.to_pylist(), marker.indices.fill_null(-1).to_numpy()
        cells = np.multiply(codes, n_bins, dtype=np.int64)
        cells += hours + np.int8(n_bins)  # The first bins are for rows with no marker.
        counts = np.bincount(cells, minlength=(len(names) + 1) * n_bins)[n_bins:]
    else:
        names = [name for name in roles.values if name in table.column_names]
        filled = (~table[name].is_null(nan_is_null=True).to_numpy() for name in names)
        counts = np.array([np.bincount(hours[rows], minlength=n_bins) for rows in filled], int)
    counts, found = counts.reshape(-1, n_bins), Counter[tuple[str, bool]]()
    for at_midnight, column in (True, counts[:, 0]), (False, counts[:, 1:25].max(axis=1)):
        found.update({(names[k], at_midnight): int(column[k]) for k in np.flatnonzero(column)})
    return found


def _sampled(table: pa.Table, time: str, marker: str) -> pa.Table:
    """Some rows' times and markers. Taking from all chunks at once would merge dictionaries."""
    rng, names, start = np.random.default_rng(0), [], 0
    rows = np.sort(rng.choice(len(table), min(len(table), _ROWS_SAMPLED), replace=False))
    for chunk in table[marker].chunks:
        within = rows[(start <= rows) & (rows < start + len(chunk))]
        names.append(chunk.take(within - start).dictionary_decode())
        start += len(chunk)
    encoded = pa.concat_arrays(names).dictionary_encode()
    return pa.table({time: table[time].take(rows), marker: encoded})


def markers_without_hours(counts: Counter[tuple[str, bool]]) -> list[str]:
    """The markers that have dates alone in all or many rows, by the counts of `midnights`."""
    return sorted(
        name
        for (name, at_midnight), count in counts.items()
        if name
        and at_midnight
        and count >= max(_FEWEST_MIDNIGHTS, _MIDNIGHT_EXCESS * counts[name, False])
    )
