"""Find the data within a file's rows: the header, the wanted columns, and the rows to drop.

The rows dropped are blanks, notes, repeated headers, units and totals.
"""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pleass_dask.errors import InputError, listing
from pleass_dask.io.ingest.column_roles import Layout
from pleass_dask.io.tables.dates import DATE
from pleass_dask.io.tables.table_chunk import Chunk, among, cast_if_plain, is_text, matches, trimmed
from pleass_dask.text import MISSING_NUMBER, plain

SEARCHED_ROWS = 100
_NUMBERED = re.compile(r"(.*?)[\s_.=:]*?((?:(?<![^\s_=:])-)?\d+(?:[.,]\d+)?)")
# UK Biobank's field, visit and reading: f.4080.0.1, 4080-0.1, p4080_i0_a1, n_4080_0_1.
_REPEATED = re.compile(
    r"(f\.\d+(?=\.\d+\.)|\d+(?=-\d\.)|p\d+(?=_i)|n_\d+(?=_\d+_))"
    r"(?:_i|[-._])(\d+)(?:(?:_a|[._])(\d+))?"
)
_READING = ", reading "
WIDE = "time = "
"""The start of the name of a wide table's column."""
_TOTALS = ("total", "totals", "total:", "grand total")
# These could be ids, unless their row has no time.
_SUMMARIES = ("sum", "mean", "average")


@dataclass(frozen=True)
class Wanted:
    """The columns to read. A wide table's measurements get the name `WIDE` plus their time."""

    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    wide: bool | str = False
    labels: tuple[str, ...] = ()
    """The columns that are categorical, whatever they hold."""
    ids: tuple[str, ...] = ()
    of_subjects: bool = False
    """Whether this is the table of subjects."""
    also_lacking: tuple[tuple[str, ...], str] = ((), "")
    """For errors: the columns also sought in the table of subjects, and a description of it."""

    def without(self, names: Collection[str]) -> "Wanted":
        """A copy that does not ask for the columns `names`."""
        required = tuple(name for name in self.required if name not in names)
        optional = tuple(name for name in self.optional if name not in names)
        return replace(self, required=required, optional=optional)

    def preview(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> pd.DataFrame:
        """Rows of all columns as a table, with the wanted ones under their wanted names."""
        names = dict(enumerate(header)) | {i: name for name, i in self.locate(header, "").items()}
        whole = (
            [row for row in rows if len(row) == len(header)]
            if len(names) > len(self.required)
            else []
        )
        table = pd.DataFrame(whole, columns=list(names.values()), dtype=object)
        return table.loc[:, ~table.columns.duplicated()]

    def count_in(self, row: Sequence[str]) -> int:
        """How many of the required names a row holds."""
        cells = set(map(plain, set(row)))
        return sum(plain(name) in cells for name in self.required)

    def mentioned_in(self, lines: Sequence[str]) -> list[int]:
        """The lines that could hold a required name, however they are split."""
        names = [plain(name).replace('"', "") for name in self.required]
        joined = "\0".join(line.replace("\0", "") for line in lines)  # One call is quicker.
        texts = plain(joined).replace('"', "").split("\0")
        return [k for k, text in enumerate(texts) if any(name in text for name in names)]

    def locate(self, header: Sequence[str], file: str) -> dict[str, int]:
        """Each wanted column's position. An exact name beats one in another case."""
        found, plain_header = {}, [plain(cell) for cell in header]
        for name in (*self.required, *self.optional):
            exact = [i for i, cell in enumerate(header) if cell.strip() == name]
            matches = exact or [i for i, cell in enumerate(plain_header) if cell == plain(name)]
            if len(matches) > 1:
                raise InputError(f"{file}: more than one column is named {name!r}.")
            if matches:
                found[name] = matches[0]
        if absent := [name for name in self.required if name not in found]:
            if set(absent) <= set(self.also_lacking[0]):
                raise InputError(
                    f"There is no column {listing(absent)} in {self.also_lacking[1]}, "
                    f"nor in {file}."
                )
            # These are the default names, so the user may not know that others can be given.
            roles = [
                f"{name}= (--{name})" for name in ("subject", "time", "value") if name in absent
            ]
            way_out = f" Say which to use with {' and '.join(roles)}." if roles else ""
            raise InputError(
                f"{file}: there is no column {listing(absent)}. "
                f"The columns are {listing(filter(None, header), 50) or 'none'}.{way_out}"
            )
        return found | (self._times(header, set(found.values()), file) if self.wide else {})

    def _times(self, header: Sequence[str], taken: set[int], file: str) -> dict[str, int]:
        """The position of each of a wide table's measurements, among the columns not `taken`."""
        by_prefix: dict[str, list[tuple[str, int]]] = {}
        for i, cell in enumerate(map(str.strip, header)):
            if i not in taken and (match := _REPEATED.fullmatch(cell)):
                field, time, reading = match.groups("0")
                by_prefix.setdefault(plain(field), []).append((f"{time}{_READING}{reading}", i))
            elif i not in taken and re.fullmatch(DATE, cell):
                by_prefix.setdefault("", []).append((cell, i))
            elif i not in taken and (match := _NUMBERED.fullmatch(cell)):
                by_prefix.setdefault(plain(match[1]).strip("_"), []).append((match[2], i))
        offered = [prefix for prefix, columns in by_prefix.items() if len(columns) > 1]
        chosen = [plain(self.wide).strip("_.-")] if isinstance(self.wide, str) else offered
        chosen = [re.sub(r"^(p\d+)_i$", r"\1", prefix) for prefix in chosen]
        if len(chosen) != 1 or chosen[0] not in by_prefix:
            raise InputError(
                f"{file}: a wide table has a column per time, such as 0, 30 or day_0, day_30. "
                f"Such columns here start with {listing(offered) or 'nothing'}. Name the start "
                "with wide= (--wide-prefix)."
            )
        columns = {f"{WIDE}{time}": i for time, i in by_prefix[chosen[0]]}
        if len(columns) < len(by_prefix[chosen[0]]):
            raise InputError(f"{file}: more than one column has the same time.")
        dotted = all(re.search(r"\.\d+\.\d$", header[i].strip()) for i in columns.values())
        times = [time for time, _ in by_prefix[chosen[0]] if _READING not in time]
        if dotted and _may_count_readings(times):
            raise InputError(
                f"{file}: {listing((header[i] for i in columns.values()), 4)} may be times with "
                "decimals, or several readings at each time. Write decimal times as in day_0.1, "
                "and give repeated readings a row each."
            )
        return columns


def _may_count_readings(times: list[str]) -> bool:
    """Whether these run like 1.1, 1.2, 2.1, 2.2, and unlike any schedule of visits."""
    digits = {time[-1] for time in times}
    counted = "".join(sorted(digits))
    several = 1 < len(digits) < 9 and len({time[:-2] for time in times}) > 1
    return several and ("0123456789".startswith(counted) or "123456789".startswith(counted))


def time_of(name: str) -> str:
    """The time in the name of a wide table's column."""
    return name.removeprefix(WIDE).partition(_READING)[0]


def best_row(rows: Sequence[Sequence[str]], wanted: Wanted) -> tuple[tuple[int, int], int]:
    """The score and the position of the likeliest header: most wanted names, then most cells."""

    def score(row: Sequence[str]) -> tuple[int, int]:
        count, filled = wanted.count_in(row), sum(bool(cell.strip()) for cell in row)
        return count, filled if count else min(filled, 2)

    scores = [score(row) for row in rows[:SEARCHED_ROWS]] or [(0, 0)]
    return max(scores), scores.index(max(scores))


def tidy(
    chunks: Iterable[Chunk], layout: Layout, skipped: list[str], at_top: bool
) -> Iterator[Chunk]:
    """Trim the cells of one file's chunks, and drop the rows that hold no data.

    Dropped rows with any content are appended to `skipped`. `at_top` says that the chunks start
    just below the header, where a row of units may stand.
    """
    subject, time = layout.keys[-1], layout.roles.time
    for chunk in chunks:
        plain = {} if chunk.typed else _plain_columns(chunk, layout)
        columns = {n: c if n in plain else trimmed(c) for n, c in chunk.columns.items()}
        chunk = replace(chunk, columns=columns, plain=plain)
        # A row with a plain id is data.
        if len(chunk.rows) and not chunk.typed and subject not in plain:
            chunk = _without_notes(chunk, subject, time, skipped)
            if at_top and len(chunk.rows) and _starts_with_units(chunk, subject):
                skipped.append(f"{chunk.place} {chunk.rows[0]} (units)")
                chunk = chunk.keep(np.arange(len(chunk.rows)) > 0)
        at_top = at_top and not len(chunk.rows)
        yield chunk


def _plain_columns(chunk: Chunk, layout: Layout) -> dict[str, pa.Array]:
    """The values of those columns of text that Arrow's cast reads correctly."""
    found = {}
    for name, column in chunk.columns.items():
        kinds = [pa.int64() if name in layout.ids else pa.float64()]
        kinds += [pa.timestamp("us")] if name in layout.times else []
        casts = (cast_if_plain(column, kind) for kind in kinds if name not in layout.markers)
        if (values := next((cast for cast in casts if cast is not None), None)) is not None:
            found[name] = values
    return found


def _without_notes(chunk: Chunk, subject: str, time: str, skipped: list[str]) -> Chunk:
    ids, count = chunk.columns[subject], len(chunk.rows)
    blank = {name: matches(column, "") for name, column in chunk.columns.items()}
    filled = len(blank) - np.sum(list(blank.values()), axis=0)
    silent, repeated = among(ids, MISSING_NUMBER), among(ids, [subject])
    for name, column in chunk.columns.items():
        if silent.any():
            silent &= among(column, MISSING_NUMBER)
        if repeated.any() and name == time:
            repeated &= matches(column, r"\D+")
    silent |= repeated
    notes = np.zeros(count, bool)
    if (filled == 1).any():
        for column in chunk.columns.values():
            silent |= (filled == 1) & matches(column, "(```|~~~).*")
            # Words in the ids' column may be an id, so there it takes a phrase or a sign.
            phrase = r"(?s)[#*(].*|.*:.*\pL.*|\S+\s+\S+\s+\S.*" if column is ids else r"(?s).*\pL.*"
            notes |= (filled == 1) & matches(column, phrase) & ~among(column, MISSING_NUMBER)
    notes |= among(ids, _TOTALS) | (among(ids, _SUMMARIES) & blank.get(time, True))
    skipped += [f"{chunk.place} {row} (a note or total)" for row in chunk.rows[notes & ~silent]]
    return chunk.keep(~(silent | notes))


def _starts_with_units(chunk: Chunk, subject: str) -> bool:
    """Whether the first row has only words, and the second has numbers under several of them."""
    top = {name: column[:2] for name, column in chunk.columns.items() if is_text(column)}
    if len(chunk.rows) < 2 or any(
        matches(column, r"[-+<>]?[\d.,]+.*")[0] for column in top.values()
    ):
        return False
    words = [name for name in top if name != subject and not among(top[name], MISSING_NUMBER)[0]]
    return any(matches(top[name], r".*\d.*")[1] for name in words)
