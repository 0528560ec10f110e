"""A report as one HTML file, which needs no network and runs no script."""

import base64
import io
import os
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from pleass_dask.cohort.storage.outputs import replacing_file
from pleass_dask.cohort.storage.places import Place
from pleass_dask.report.layout import Part, templates

# matplotlib's settings belong to the whole process, and its drawing is not thread-safe. A fork
# waits for the picture that is being drawn, so that the child gets neither the lock nor our
# settings.
_DRAWING = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_DRAWING.acquire,
        after_in_parent=_DRAWING.release,
        after_in_child=_DRAWING.release,
    )


@dataclass(frozen=True)
class Picture:
    """An SVG picture: `address` is its data URL, and `description` its alternative text."""

    description: str
    address: str

    @classmethod
    def of(cls, draw: Callable[..., Any], size: tuple[float, float] = (4.0, 3.0)) -> "Picture":
        """What a function draws on `ax`. No window opens, and pyplot keeps no figure."""
        import matplotlib
        from matplotlib.figure import Figure

        # As text, names stay sharp and small, and the reader's fonts cover every script.
        style: Any = {"svg.fonttype": "none", "svg.hashsalt": "pleass", "font.size": 9}
        style |= {"text.usetex": False, "axes.titlesize": 10}
        with _DRAWING, matplotlib.rc_context(style):
            figure = Figure(size, layout="constrained")
            draw(ax=(ax := figure.add_subplot()))
            figure.savefig(out := io.BytesIO(), format="svg", dpi=80, metadata={"Date": None})
        encoded = base64.b64encode(out.getvalue()).decode()
        return cls(ax.get_title().replace(r"\$", "$"), f"data:image/svg+xml;base64,{encoded}")


@dataclass(frozen=True)
class Gallery:
    """Pictures side by side."""

    pictures: Sequence[Picture]


@dataclass(frozen=True)
class Section:
    """A heading, and what is under it."""

    title: str
    parts: Sequence[Part | Gallery]


@dataclass(frozen=True)
class Page:
    """All that a report says."""

    title: str
    lead: str
    source: str
    """Where the figures come from."""
    is_training: bool
    headlines: Sequence[tuple[str, str, str]]
    """The main figures: each one's name, value and note."""
    sections: Sequence[Section]
    notices: Sequence[Part] = ()
    """What stands out above the figures."""

    def write(self, place: Place, overwrite: bool) -> None:
        """Render the page and write it. A write that fails leaves no partial file."""
        text = templates().get_template("page.html").render(page=self)
        with replacing_file(place, overwrite) as file:
            file.write(text.encode())
