"""Spell an id that is a whole number in one way, however a program wrote it."""

from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pleass_dask.io.ingest.columns import EXACT_IDS
from pleass_dask.io.tables.table_chunk import Chunk, as_labels, matches

WHOLE = r"0|-?[1-9]\d{0,17}"
"""A whole number that surely fits 64 bits."""
# As R (1e+05), Java (1.0E7) and NumPy (1.000e+05) write it. A bare 12E3 may be a code.
_SCIENTIFIC = r"-?\d(?:[.,]\d+[eE]\+?|[eE]\+)\d\d?"
_GROUPED = r"-?[1-9]\d{0,2}(?:,\d{3})+"
# A spreadsheet shows a number in full below this, and from here on only its first digits.
_ROUNDED_FROM = 10**11


def _in_full(cell: str) -> str | None:
    """The digits of a number in scientific notation, or None if some of them may be lost."""
    number = Decimal(cell.replace(",", "."))
    if number != number.to_integral_value():
        return cell
    has_all_digits = len(number.as_tuple().digits) > number.adjusted()
    exact_below = _ROUNDED_FROM if "E+" in cell and not has_all_digits else EXACT_IDS
    return str(int(number)) if abs(number) < exact_below else None


def id_text(chunk: Chunk, name: str) -> pa.Array:
    """A column of ids as text, with whole numbers as plain digits. Refuses rounded ones."""
    text = as_labels(chunk.columns[name])
    if not pc.any(pc.match_substring_regex(text, "[.,+=]")).as_py():
        return text
    if (scientific := matches(text, _SCIENTIFIC)).any():
        digits = pa.array(map(_in_full, text.filter(scientific).to_pylist()), pa.string())
        text = pc.replace_with_mask(text, pa.array(scientific), digits)
        rounded = np.asarray(text.is_null())
        chunk.refuse(name, rounded, "an id that a spreadsheet has rounded. Export ids as text.")
    # Alone, 17,000 may be 17 with a decimal comma. Beside 17,001 it is not.
    grouped = matches(text, _GROUPED)
    if (grouped & ~matches(text, r"-?\d+,000")).any():
        text = pc.if_else(pa.array(grouped), pc.replace_substring(text, ",", ""), text)
    # Exports write ="007" to keep a spreadsheet from dropping the zeros.
    return pc.replace_substring_regex(text, r'^(0|-?[1-9]\d*)[.,]0+$|^="(\d+)"$', r"\1\2")
