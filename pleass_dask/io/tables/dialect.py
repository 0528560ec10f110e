"""The options that say how a file is written, where its contents leave that open."""

import codecs
from dataclasses import dataclass

from pleass_dask.errors import InputError, require_choice

DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclass(frozen=True)
class Dialect:
    """The format options of `read_table`, which describes each. None means: detect it."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    missing: tuple[str, ...] = ()
    censored: str | None = None
    sheet: str | None = None
    subjects_sheet: str | None = None
    unquoted_tabs: bool = False
    """Whether quotes are mere text, in a file that has tabs between cells."""

    def __post_init__(self) -> None:
        require_choice("decimal", self.decimal, [".", ",", None])
        require_choice("date_order", self.date_order, [*DATE_ORDERS, None])
        require_choice("censored", self.censored, ["limit", "half", "missing", None])
        if self.delimiter is not None and not (
            len(self.delimiter) == 1 and self.delimiter.isascii()
        ):
            raise InputError(f"delimiter must be one ASCII character, not {self.delimiter!r}.")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise InputError(f"There is no encoding named {self.encoding!r}.") from None


def option(name: str, value: str) -> str:
    """An option as Python and as the command line spell it.

    >>> option("date_order", "dmy")
    "date_order='dmy' (--date-order dmy)"
    """
    return f"{name}={value!r} (--{name.replace('_', '-')} {value})"
