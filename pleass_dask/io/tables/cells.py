"""Small vectorised tests on cells of text."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pleass_dask.kernels.jit import Array
from pleass_dask.text import as_text

_SPACE = " \t\r\n\x1a\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{ZERO WIDTH SPACE}\u3000\ufeff"
_BLANKS = pa.array(["", "NA"])
_TRIAL = 200
# Digits and signs, among ASCII. A level with wide letters stays as it is.
_FULL_WIDTH = "[ -~\u2212\uff01-\uff20]*[\uff01-\uff20][ -~\u2212\uff01-\uff20]*"


def is_text(column: pa.Array) -> bool:
    """Whether a column's cells are text."""
    return bool(column.type == pa.string())


def trimmed(column: pa.Array) -> pa.Array:
    """Text without the space around it, with ordinary digits for full-width ones, never null."""
    if not is_text(column):
        return column
    column = pc.utf8_trim(column.fill_null(""), _SPACE)
    if not is_ascii(column) and (wide := matches(column, _FULL_WIDTH)).any():
        column = pc.if_else(pa.array(wide), pc.utf8_normalize(column, "NFKC"), column)
    return column


def raw_bytes(column: pa.Array) -> Array:
    """The bytes of a column of text, end to end. A slice gives those of its whole column."""
    return np.frombuffer(column.buffers()[2] or b"", np.uint8)


def is_ascii(column: pa.Array) -> bool:
    """Whether a column of text has only ASCII."""
    return bool(raw_bytes(column).max(initial=0) < 128)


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


def cast_if_plain(column: pa.Array, kind: pa.DataType) -> pa.Array | None:
    """The fast way through a column: its values, if Arrow reads each cell just as we would."""
    try:
        for part in (column[:_TRIAL], column):  # A cast that fails is slow, so try a few first.
            cells = part
            if pc.min(pc.binary_length(part)).as_py() in (0, 2):
                cells = pc.if_else(pc.is_in(part, _BLANKS), pa.scalar(None, pa.string()), part)
            values = cells.cast(kind)
    except pa.ArrowInvalid:
        return None
    if values.null_count == len(values):
        return None
    if pa.types.is_floating(kind):
        return values if pc.all(pc.is_finite(values)).as_py() else None
    if pa.types.is_integer(kind):
        # Signs, leading zeros and 0x all make a cell longer than its number's digits.
        numbers = values.to_numpy(False)
        if values.null_count or not 0 <= numbers.min() <= numbers.max() < 10**18:
            return None
        digits = len(numbers) + sum(
            np.count_nonzero(numbers >= 10**k) for k in range(1, len(str(numbers.max())))
        )
        plain = digits == pc.sum(pc.binary_length(column)).as_py() and raw_bytes(
            column
        ).max() <= ord("9")
        return values if plain else None
    return values


def as_labels(column: pa.Array) -> pa.Array:
    """Cells of any type as text, with "" for missing. Whole numbers lose their ".0"."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if is_text(column):
        return column.fill_null("")
    if column.type == pa.float32() or pa.types.is_decimal(column.type):  # By their own digits.
        text = pc.replace_substring_regex(column.cast(pa.string()), r"(\.\d*[1-9])0+$|\.0+$", r"\1")
        return pc.replace_substring_regex(text.fill_null(""), "^nan$", "")
    if pa.types.is_integer(column.type):
        return column.cast(pa.string()).fill_null("")
    return pa.array(as_text(column.to_pandas()), pa.string())
