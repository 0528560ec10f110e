"""Small vectorised tests on cells of text."""

from collections.abc import Iterable

import pyarrow as pa
import pyarrow.compute as pc

from pleass_dask.kernels.jit import Array

MISSING = ("", "na", "n/a", "n.a.", "nan", "nat", "null", ".", "#n/a", "<na>", r"\n")
MISSING_NUMBER = (*MISSING, "none", "-", "\N{EN DASH}", "\N{EM DASH}")
"""These could be a level of a category, but are no number."""
_SPACE = " \t\r\n\x1a\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{ZERO WIDTH SPACE}\ufeff"


def is_text(column: pa.Array) -> bool:
    """Whether a column's cells are text."""
    return bool(column.type == pa.string())


def trimmed(column: pa.Array) -> pa.Array:
    """Text without the space around it, and never null."""
    return pc.utf8_trim(column.fill_null(""), _SPACE) if is_text(column) else column


def matches(column: pa.Array, pattern: str) -> Array:
    """Which cells match a pattern as a whole."""
    found: Array = pc.match_substring_regex(column, f"^(?:{pattern})$").to_numpy(False)
    return found


def among(column: pa.Array, words: Iterable[str]) -> Array:
    """Which cells are one of these words, in any case."""
    lower = pa.array([word.strip().lower() for word in words], pa.string())
    found: Array = pc.is_in(pc.utf8_lower(column), lower).to_numpy(False)
    return found


def blanked(column: pa.Array, mask: Array) -> pa.Array:
    """The column with nulls where the mask holds."""
    return pc.if_else(pa.array(mask), pa.scalar(None, column.type), column)
