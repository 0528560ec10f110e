"""Normalise users' text, and keep it inert in a terminal, a spreadsheet or a plot."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

FIXED_SPACES = "\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{FIGURE SPACE}"
TRUTH_VALUES = {"true": "1", "false": "0"}
_SPREADSHEET_ERRORS = (
    "#n/a",
    "#div/0!",
    "#value!",
    "#ref!",
    "#name?",
    "#num!",
    "#null!",
    "#spill!",
    "#calc!",
)
MISSING = ("", "na", "n/a", "n.a.", "nan", "nat", "null", ".", "<na>", r"\n", *_SPREADSHEET_ERRORS)
MISSING_NUMBER = (*MISSING, "none", "-", "\N{EN DASH}", "\N{EM DASH}")
"""Cells that mean missing among numbers. In a category, the last four could be levels."""


def printable(text: str) -> str:
    r"""Spell out the control characters that a terminal would obey.

    >>> print(printable("a\x1b[2Jb"))
    a\x1b[2Jb
    """
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def plain(name: str) -> str:
    """A name without its case, its invisible characters and its spacing.

    >>> plain(" Alk  Phos ")
    'alk_phos'
    """
    visible = re.sub("[\ufeff\u200b]", "", unicodedata.normalize("NFKC", name))
    return re.sub(r"[\s_]+", "_", visible.strip().casefold())


def inert_cells(cells: pd.Series) -> pd.Series:
    """Put an apostrophe before text that a spreadsheet would run as a formula. A number is none.

    >>> inert_cells(pd.Series(["=1+1", "007", "-12"])).tolist()
    ["'=1+1", '007', '-12']
    """
    is_formula = cells.str.match(r"[\t\r]|\s*[=+\-@]") & ~cells.str.fullmatch(r"-[0-9]+(\.[0-9]+)?")
    return cells.mask(is_formula, "'" + cells)


def with_unit(name: str, unit: str | None) -> str:
    """A label for an axis.

    >>> with_unit("dose", "mg"), with_unit("dose", None)
    ('dose (mg)', 'dose')
    """
    return f"{name} ({unit})" if unit else name


def without_math(text: str) -> str:
    """Keep matplotlib from reading dollar signs as mathematics."""
    return printable(text).replace("$", r"\$")


def stored_label(label: str) -> str:
    """A level as a cohort keeps it: with ordinary spaces, and no ".0" on a whole number.

    >>> stored_label("10.0"), stored_label("arm\N{NO-BREAK SPACE}A")
    ('10', 'arm A')
    """
    return re.sub(r"^(-?\d+)\.0+$", r"\1", re.sub(f"[{FIXED_SPACES}]", " ", label))


def plain_label(label: str) -> str:
    """What all formats' spellings of a level have in common, by which levels are matched.

    Typed formats keep a truth value as 1 or 0, and text spells it out in any case.

    >>> plain_label("TRUE"), plain_label("True"), plain_label("1.0"), plain_label("false")
    ('1', '1', '1', '0')
    """
    label = label.strip()
    return TRUTH_VALUES.get(label.lower()) or stored_label(label)


def as_text(column: pd.Series) -> NDArray[Any]:
    """Python strings, with "" for missing. Whole numbers lose their ".0"."""
    codes, uniques = pd.factorize(column)
    labels = [
        str(int(item)) if isinstance(item, float) and item.is_integer() else str(item)
        for item in uniques.tolist()
    ]
    text: NDArray[Any] = np.array([*labels, ""], object)[codes]
    return text
