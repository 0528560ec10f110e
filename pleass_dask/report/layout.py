"""Tables and numbers, laid out one way for a terminal, a notebook and a page."""

import io
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

from rich import box, table
from rich.console import Console, Group
from rich.text import Text

from pleass_dask.text import printable

if TYPE_CHECKING:
    from jinja2 import Environment

_COLUMNS = 80
_UNKNOWN = "-"


@dataclass(frozen=True)
class Table:
    """Text in cells, each row with its name first. With no `header` it is a list of facts."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""

    def shortened(self, most: int) -> "Table":
        """A copy with the first `most` rows, and a note of how many are left out."""
        if len(self.rows) <= most:
            return self
        note = f"And {len(self.rows) - most:,} more. {self.note}".strip()
        return Table(self.title, self.header, self.rows[:most], note)


Part = str | Table
"""A paragraph or a table."""


def number(value: float, digits: int = 3) -> str:
    """With so many significant digits, and all of a whole part that is not huge.

    >>> [number(x) for x in (0.5, 12345.6, 1.234e-7, float("nan"))]
    ['0.500', '12,346', '1.23e-07', '-']
    """
    if math.isnan(value):
        return _UNKNOWN
    if 10 ** (digits - 1) <= abs(value) < 1e12 or not value:
        return f"{value:,.0f}"
    return f"{value:#.{digits}g}".rstrip(".")


def span(lower: float, upper: float, digits: int = 3) -> str:
    """An interval as text, such as "0.500 to 0.700"."""
    if math.isnan(lower) or math.isnan(upper):
        return _UNKNOWN
    return f"{number(lower, digits)} to {number(upper, digits)}"


def p_value(value: float) -> str:
    """A p-value, without the digits that no approximation can vouch for."""
    if math.isnan(value):
        return _UNKNOWN
    return "<0.0001" if value < 1e-4 else f"{value:.2g}"


def words(value: Any) -> str:
    """Any JSON value as text for a reader. A list of floats is taken to be a range."""
    if isinstance(value, dict):
        inner = {k: f"({words(v)})" if isinstance(v, dict) else words(v) for k, v in value.items()}
        return ", ".join(f"{key}: {text}" for key, text in inner.items())
    if isinstance(value, list):
        return (" to " if value and isinstance(value[0], float) else ", ").join(map(words, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:.4g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def subgroup_label(label: object) -> str:
    """A level, a number, a band or a date, as text."""
    if isinstance(label, float):
        return f"{label:,.10g}"
    # The last band of numbers is "63 and on" in tables that programs read.
    return re.sub(r"^(-?[\d.,]+) and on$", r"\1 and over", str(label)).removesuffix(" 00:00:00")


def fact_table(title: str, facts: dict[str, Any]) -> Table:
    """A row for each fact."""
    return Table(title, (), [(key.replace("_", " "), words(value)) for key, value in facts.items()])


@cache
def templates() -> "Environment":
    """The package's templates. They escape all that they are given."""
    import jinja2

    return jinja2.Environment(
        loader=jinja2.PackageLoader("pleass_dask.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _text(text: str, style: str = "") -> Text:
    return Text(printable(text), style)


def _for_terminal(part: Part) -> list[Any]:
    if isinstance(part, str):
        return [_text(part)]
    options: dict[str, Any] = {"show_edge": False, "pad_edge": False, "collapse_padding": True}
    rule = box.SIMPLE_HEAD if part.header else None
    grid = table.Table(box=rule, show_header=bool(part.header), **options)
    header = part.header or ("", "")
    widths = [max(len(row[k]) for row in [header, *part.rows]) for k in range(len(header))]
    is_too_wide = sum(widths) + 2 * (len(widths) - 1) > _COLUMNS
    for k, name in enumerate(header):
        is_figure = bool(k and part.header) and widths[k] <= 24
        justify: Any = "right" if is_figure else "left"
        lines = [name]
        if is_too_wide and is_figure:  # Headings give way before the rows' names do.
            narrowest = max([1, *(len(row[k]) for row in part.rows)])
            lines = textwrap.wrap(name, narrowest, break_long_words=False)
        heading = Text("\n").join(map(_text, lines))
        grid.add_column(heading, justify=justify, overflow="fold", no_wrap=is_figure)
    for name, *cells in part.rows:
        grid.add_row(_text(name if part.header else f"{name} ", "cyan"), *map(_text, cells))
    title = [_text(part.title, "bold")] if part.title else []
    note = [_text(part.note, "dim")] if part.note else []
    return [*title, grid, *note]


class Summary(dict[str, Any]):
    """Facts by name, which are JSON values. It prints as its `parts`, or else as a list of them."""

    def __init__(self, title: str, facts: dict[str, Any], parts: Sequence[Part] = ()) -> None:
        super().__init__(facts)
        self.title = title
        self.parts = [part for part in parts if (part if isinstance(part, str) else part.rows)]
        self.parts = self.parts or [fact_table("", facts)]

    def __rich__(self) -> Group:
        lines = [line for part in self.parts for line in (Text(), *_for_terminal(part))]
        return Group(_text(self.title, "bold"), *lines[1:])

    def __repr__(self) -> str:
        out = io.StringIO()
        Console(file=out, width=_COLUMNS, color_system=None, force_jupyter=False).print(self)
        return "\n".join(line.rstrip() for line in out.getvalue().splitlines())

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(repr(self))

    def _repr_html_(self) -> str:
        return templates().get_template("summary.html").render(title=self.title, parts=self.parts)
