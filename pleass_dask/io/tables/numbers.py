"""Parse numbers from text: with either decimal mark, thousands separators or a detection limit."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pleass_dask.errors import InputError
from pleass_dask.io.tables.dialect import Dialect, option
from pleass_dask.io.tables.table_chunk import Chunk, among, blanked, matches, raw_bytes
from pleass_dask.kernels.jit import Array
from pleass_dask.text import MISSING_NUMBER

_OTHER = {".": ",", ",": "."}
_SPACES = (
    "[ '\N{RIGHT SINGLE QUOTATION MARK}\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}]"
)
_MINUS = "[\N{MINUS SIGN}\N{EN DASH}]"
_LIMIT = "(?:[<>]=?|[≤≥]) *"
_START = f"(?:{_LIMIT})?(?:[-+]|{_MINUS})?"
_FIRST_GROUP = r"[1-9]\d{0,2}"
# A column this often grouped, and never ungrouped, is taken to be grouped.
_GROUPED_CELLS = 5


def _pattern(mark: str) -> str:
    groups = rf"(?:(?:[{_OTHER[mark]}]\d{{3}})+|(?:{_SPACES}\d{{3}})+)"
    return (
        rf"{_START}(?:(?:\d+|{_FIRST_GROUP}{groups})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )


def signed(column: pa.Array) -> pa.Array:
    """Put a minus before accountants' negatives, `(1.5)` and `1.5-`."""
    if not np.isin(raw_bytes(column), list(b")-")).any():
        return column
    number = rf"((?:\d|[.,]\d)(?:[\d.,]|{_SPACES})*)"
    return pc.replace_substring_regex(column, rf"^(?:\( *{number}\)|{number}-)$", r"-\1\2")


def is_missing(column: pa.Array, dialect: Dialect) -> Array:
    """Which cells stand for no number."""
    return among(column, (*MISSING_NUMBER, *dialect.missing))


def is_number(column: pa.Array) -> Array:
    """Which cells are a number with either mark."""
    return matches(signed(column), "|".join(map(_pattern, _OTHER)))


@dataclass
class DecimalEvidence:
    """What one column's cells say about the decimal mark. Each entry names a cell."""

    proves: dict[str, str] = field(default_factory=dict)
    """By mark: a cell that is a number only with that decimal mark."""
    ambiguous: dict[str, str] = field(default_factory=dict)
    """By the mark in it: a cell like 1,234, which is a number either way."""
    grouped: dict[str, int] = field(default_factory=lambda: dict.fromkeys(_OTHER, 0))
    """By mark: the cells in which it could separate thousands, with extra weight if it must."""
    ungrouped: bool = False
    """Whether some number of four digits or more has no separator."""

    def __add__(self, other: "DecimalEvidence") -> "DecimalEvidence":
        grouped = {mark: count + other.grouped[mark] for mark, count in self.grouped.items()}
        proves, ambiguous = other.proves | self.proves, other.ambiguous | self.ambiguous
        return DecimalEvidence(proves, ambiguous, grouped, self.ungrouped or other.ungrouped)

    def observe_plain(self, chunk: Chunk, name: str) -> None:
        """Take in cells that hold no comma. Once one proves the point, the rest add nothing."""
        if "." not in self.proves and (raw_bytes(chunk.columns[name]) == ord(".")).any():
            self.observe(chunk.head(name, 200), name)
            if "." not in self.proves:
                self.observe(chunk, name)
        extent = pc.min_max(chunk.plain[name]).as_py()
        self.ungrouped = self.ungrouped or max(-extent["min"], extent["max"]) >= 1_000

    def observe(self, chunk: Chunk, name: str) -> None:
        """Add the evidence of the cells in the column `name`."""
        column = signed(chunk.columns[name])
        valid = {mark: matches(column, _pattern(mark)) for mark in _OTHER}
        for mark, other in _OTHER.items():
            if mark not in self.proves and (cell := chunk.cell(name, valid[mark] & ~valid[other])):
                self.proves[mark] = cell
            marked = pc.match_substring(column, mark).to_numpy(False) & valid[other]
            if mark not in self.ambiguous and (cell := chunk.cell(name, marked & valid[mark])):
                self.ambiguous[mark] = cell
            self.grouped[mark] += int(marked.sum() + _GROUPED_CELLS * (marked & ~valid[mark]).sum())
        self.ungrouped = self.ungrouped or bool(matches(column, r"[-+]?\d{4,}([.,]\d*)?").any())


def decimal_mark(columns: list[DecimalEvidence], dialect: Dialect, suggested: str | None) -> str:
    """The one decimal mark of a file's numeric columns."""
    if dialect.decimal:
        return dialect.decimal
    proves = {mark: cell for marks in columns[::-1] for mark, cell in marks.proves.items()}
    if len(proves) > 1:
        raise InputError(
            f"{proves[',']}, with a decimal comma, but {proves['.']}, with a decimal point. "
            "Write all numbers one way."
        )
    chosen = next(iter(proves), None)
    for marks in columns:
        for mark, cell in marks.ambiguous.items():
            always_grouped = marks.grouped[mark] >= _GROUPED_CELLS and not marks.ungrouped
            if mark != (chosen or suggested) and not (chosen and always_grouped):
                raise InputError(
                    f"{cell}, which is ambiguous: {mark!r} may mark decimals or thousands. Pass "
                    f"{option('decimal', mark)} for decimals, or {option('decimal', _OTHER[mark])} "
                    "for thousands."
                )
    return chosen or "."


def parse_numbers(chunk: Chunk, name: str, mark: str, dialect: Dialect, advice: str = "") -> Array:
    """Floats, with NaN for missing. `advice` is a further way out for a cell that is no number."""
    column = signed(chunk.columns[name])
    missing, factor = is_missing(chunk.columns[name], dialect), np.ones(len(column))
    if not (missing | matches(column, r"-?\d+(\.\d+)?" if mark == "." else r"-?\d+")).all():
        chunk.refuse(
            name,
            ~(missing | matches(column, _pattern(mark))),
            "which is not a finite number. Correct it, or if it means missing, pass it as "
            f"missing= (--missing). {advice}".strip(),
        )
        limit = matches(column, f"{_LIMIT}.*") & ~missing
        if dialect.censored is None:
            chunk.refuse(
                name,
                limit,
                f"a detection limit and not a measurement. Pass {option('censored', 'limit')} to "
                "use the limit, 'half' for half of a lower limit, or 'missing' to leave it out.",
            )
        if dialect.censored == "half":
            factor[matches(column, "[<≤].*")] = 0.5
        missing |= limit & (dialect.censored == "missing")
        column = pc.replace_substring_regex(column, f"{_LIMIT}|{_SPACES}|[+{_OTHER[mark]}]", "")
        column = pc.replace_substring(pc.replace_substring_regex(column, _MINUS, "-"), ",", ".")
    numbers: Array = blanked(column, missing).cast(pa.float64()).to_numpy(False) * factor
    chunk.refuse(name, np.isinf(numbers), "which is too large.")
    return without_codes(numbers, dialect)


def without_codes(numbers: Array, dialect: Dialect) -> Array:
    """Make a code such as -999 missing, however it is written."""
    if not dialect.missing:
        return numbers.astype(float, copy=False)
    words = pd.Series(dialect.missing, dtype=object)
    codes = pd.to_numeric(words, errors="coerce").to_numpy(float)
    if numbers.dtype.kind == "f":  # In single precision -99.9 is another number.
        with np.errstate(over="ignore"):
            codes = codes.astype(numbers.dtype)
    return np.where(np.isin(numbers, codes), np.nan, numbers.astype(float))
