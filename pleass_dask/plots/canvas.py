"""Figures, axes and labels, made one way."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pleass_dask.cohort.clock import Clock
from pleass_dask.cohort.subsets import subset
from pleass_dask.design import Design
from pleass_dask.errors import InputError
from pleass_dask.text import with_unit, without_math


def new_figure(width: float, height: float) -> Figure:
    """A figure to return, of this size in inches."""
    figure = plt.figure(figsize=(width, height), layout="constrained")
    if "inline" in plt.get_backend():  # A notebook would show it twice.
        plt.close(figure)
    return figure


def panels(count: int, columns: int, fill: bool = False) -> tuple[Figure, list[Axes]]:
    """A figure to return, with this many axes. With `fill`, a short last row stretches."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = new_figure(4.2 * columns, 3.3 * rows)
    lengths = [min(columns, count - row * columns) for row in range(rows)]
    strips = figure.subfigures(rows, squeeze=False)[:, 0]
    return figure, [
        strip.add_subplot(1, length if fill else columns, place + 1)
        for strip, length in zip(strips, lengths, strict=True)
        for place in range(length)
    ]


def labelled(ax: Axes | None, title: str, x: str, y: str) -> Axes:
    """These axes, or new ones, with their labels."""
    ax = ax or plt.figure(layout="constrained").add_subplot()
    ax.set(title=without_math(title), xlabel=without_math(x), ylabel=without_math(y))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def time_name(design: Design) -> str:
    """What a model's times are called."""
    return design.time if design.lookback is None else "time from the moment"


def over_time(ax: Axes | None, title: str, time: str, clock: Clock, y: str | None) -> Axes:
    """Axes with time along the bottom, and up the side too if `y` is None."""
    label = time if clock.on_calendar else with_unit(time, clock.describe())
    ax = labelled(ax, title, label, label if y is None else y)
    for axis in [ax.xaxis, ax.yaxis][: 1 + (y is None)] if clock.on_calendar else []:
        locator: Any = dates.AutoDateLocator(minticks=2, maxticks=7)  # type: ignore[no-untyped-call]
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    return ax


def sample(cohort: xr.Dataset, most: int) -> tuple[xr.Dataset, str]:
    """At most this many subjects, in memory, and words that say how many of all they are."""
    size = cohort.sizes["subject"]
    rows = np.sort(np.random.default_rng(0).choice(size, min(most, size), replace=False))
    words = f"{most:,} of {size:,} subjects" if most < size else f"{size:,} subjects"
    return subset(cohort, rows).compute(), words


def one_subject(cohort: xr.Dataset, subject: Any) -> xr.Dataset:
    """In memory. `subject` is as in `subset`."""
    part = subset(cohort, subject)
    if part.sizes["subject"] != 1:
        raise InputError(f"Pick one subject, not {part.sizes['subject']:,}.")
    return part.compute()
