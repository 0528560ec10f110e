"""Parse dates and durations from text, and infer the order of day, month and year."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pleass_dask.cohort.clock import OFFSET_ADVICE
from pleass_dask.errors import InputError
from pleass_dask.io.ingest.columns import CLOCKED, DURATION, ZONED, iso_dates
from pleass_dask.io.tables.dialect import DATE_ORDERS, Dialect, option
from pleass_dask.io.tables.table_chunk import Chunk, blanked, matches, raw_bytes
from pleass_dask.kernels.jit import Array

_CLOCK = r"(?:(?:T|,? +|:)\d{1,2}:\d\d.*)?"
_YEAR_FIRST = r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}"
_AMBIGUOUS = r"(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4}|\d\d)"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]*\.?"
_DAY = r"\d{1,2}(?:st|nd|rd|th|\.)?"
_NAMED = rf"{_DAY}[- /]?{_MONTH}[- /]?(?:\d{{4}}|\d\d)|{_MONTH} {_DAY},? \d{{4}}"
_MONTH_ONLY = rf"\d{{4}}-(?:0[1-9]|1[0-2])|{_MONTH}[- ]\d{{4}}"
DATE = f"(?:(?:{_YEAR_FIRST}|{_AMBIGUOUS}|{_NAMED}){_CLOCK}|{_MONTH_ONLY})"
COMPACT = r"(?:(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])|[29]9991231)"
"""As in 20200304. A column is taken for dates only if all its cells are like that."""


def _parse(column: pa.Array, order: str) -> Array:
    """Dates in UTC, with NaT for what is no date."""
    encoded = column.dictionary_encode()
    parts = "-".join(f"\\{order.index(part) + 1}" for part in "ymd")
    text = encoded.dictionary
    for pattern, replacement in [
        (rf"^{_AMBIGUOUS}\b", parts),
        (r"^(69|[7-9]\d)-(\d+)-", r"19\1-\2-"),
        (r"^(\d\d)-(\d+)-", r"20\1-\2-"),
        (r"^(\d{4})[/.](\d+)[/.]", r"\1-\2-"),
        (r"([A-Za-z]\d{4}|-\d+)[:,] ?(\d+:)", r"\1 \2"),
    ]:
        text = pc.replace_substring_regex(text, pattern, replacement)
    uniques = pd.Series(text.to_pylist(), dtype=object)
    dates = iso_dates(uniques, "coerce")
    # The lenient parser would swap a day and a month that are impossible as they stand.
    year_first = r"\d{4}-(0?[1-9]|1[0-2])-\d\d? .*"
    rest = np.isnat(dates) & matches(text, f"{year_first}|(?:{_NAMED})(?: .*)?|{_MONTH_ONLY}")
    if rest.any():
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            found = pd.to_datetime(uniques[rest], format="mixed", utc=True, errors="coerce")
        dates[rest] = found.dt.tz_convert(None).to_numpy("M8[us]")
    table = np.append(dates, np.datetime64("NaT", "us"))
    result: Array = table[encoded.indices.fill_null(-1).to_numpy()]
    return result


@dataclass
class DateOrderEvidence:
    """What a column's cells say about the order of day, month and year."""

    refuted: dict[str, str] = field(default_factory=dict)
    """For each order, a cell that is no date in it."""
    ambiguous: str | None = None
    """The first cell, such as 03/04/2020, whose form does not show the order."""

    def observe(self, chunk: Chunk, name: str) -> None:
        """Rule out each order in which some cell of the column `name` is no date."""
        is_ambiguous = matches(chunk.columns[name], _AMBIGUOUS + _CLOCK)
        if is_ambiguous.any():
            self.ambiguous = self.ambiguous or chunk.cell(name, is_ambiguous)
            for order in set(DATE_ORDERS) - set(self.refuted):
                dates = _parse(blanked(chunk.columns[name], ~is_ambiguous), order)
                if cell := chunk.cell(name, is_ambiguous & np.isnat(dates)):
                    self.refuted[order] = cell

    def __add__(self, other: "DateOrderEvidence") -> "DateOrderEvidence":
        return DateOrderEvidence(other.refuted | self.refuted, self.ambiguous or other.ambiguous)

    def infer(self, dialect: Dialect) -> str:
        """The only order in which every cell is a date."""
        left = [order for order in DATE_ORDERS if order not in self.refuted]
        if dialect.date_order or not self.ambiguous or len(left) == 1:
            return dialect.date_order or left[0]
        if not left:
            raise InputError(
                f"{self.refuted['dmy']}, which is no date with the day first, and "
                f"{self.refuted['mdy']}, which is none with the month first."
            )
        raise InputError(
            f"{self.ambiguous}, which is ambiguous: no date in the column shows the order of day, "
            f"month and year. Pass {' or '.join(option('date_order', order) for order in left)}."
        )


def parse_dates(chunk: Chunk, name: str, missing: Array, order: str) -> pa.Array:
    """Dates, with null for missing. They have a time zone if they were written with an offset."""
    column = chunk.columns[name]
    dates = _parse(blanked(column, missing | ~matches(column, f"{DATE}|{COMPACT}")), order)
    chunk.refuse(
        name,
        np.isnat(dates) & ~missing,
        "which is not a date like the column's others. Correct it, or if it means missing, pass "
        "it as missing= (--missing).",
    )
    zone = "UTC" if _have_offsets(chunk, name, missing) else None
    return pa.array(dates, from_pandas=True).cast(pa.timestamp("us", zone))


def _have_offsets(chunk: Chunk, name: str, missing: Array) -> bool:
    """Whether times of day have an offset from UTC. All must, or none."""
    if not (raw_bytes(chunk.columns[name]) == ord(":")).any():
        return False
    encoded = blanked(chunk.columns[name], missing).dictionary_encode()
    if not (zoned := matches(encoded.dictionary, ZONED)).any():
        return False
    local = np.append(matches(encoded.dictionary, CLOCKED) & ~zoned, False)
    complaint = f"with no offset from UTC, which other cells have. {OFFSET_ADVICE}"
    chunk.refuse(name, local[encoded.indices.fill_null(-1).to_numpy()], complaint)
    return True


def parse_durations(chunk: Chunk, name: str, missing: Array) -> Array:
    """Lengths of time such as `6 days`, with NaT for missing."""
    column = chunk.columns[name]
    odd = ~(missing | matches(column, DURATION))
    chunk.refuse(name, odd, "which is not a length of time like the column's others.")
    found: Array = pd.to_timedelta(blanked(column, missing).to_numpy(False)).to_numpy("m8[us]")
    return found
