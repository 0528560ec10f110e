"""Calibration, survival and forest plots of figures that have already been computed."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from pleass_dask.design import Design
from pleass_dask.kernels.jit import Array
from pleass_dask.plots import canvas
from pleass_dask.text import without_math

_LONGEST_NAME = 28


def calibration_points(
    points: Sequence[tuple[float, float]], title: str, what: str, ax: Axes | None = None
) -> Axes:
    """What was observed against what was predicted, in groups."""
    ax = canvas.labelled(ax, title, f"predicted {what}", f"observed {what}")
    ax.plot(*np.transpose(points), "o-")
    ax.axline((points[0][0], points[0][0]), slope=1, color="grey", linewidth=0.8)
    return ax


def survival_curves(
    design: Design,
    curves: Sequence[tuple[Array, Array]],
    ax: Axes | None = None,
    notes: Sequence[str] = (),
) -> Axes:
    """The share still without the event, for groups from the lowest hazard up.

    The legend has each group's note, if there are any.
    """
    start = design.domain[1] if design.landmark is None else design.landmark
    start = min(times.min(initial=start) for times, _ in curves)
    time = canvas.time_name(design)
    ax = canvas.over_time(ax, "Survival by group of risk", time, design.clock, "without the event")
    for k, (times, free) in enumerate(curves):
        label = "1 (lowest)" if k == 0 else str(k + 1)
        label += notes[k] if notes else ""
        shown = design.clock.shown(np.append(start, times))
        ax.step(shown, np.append(1, free), where="post", label=label)
    ax.set_ylim(top=1 + 0.02 * np.ptp(ax.get_ylim()))
    ax.legend(fontsize="small")
    return ax


def forest(
    names: Sequence[str], ends: Array, title: str, label: str, are_ratios: bool, ax: Axes | None
) -> Axes:
    """Effects with their intervals. `ends` is (name, effect and lower and upper)."""
    ax, places = canvas.labelled(ax, title, label, ""), np.arange(len(names))
    ends = np.exp(np.clip(ends, -7, 7)) if are_ratios else ends
    ax.axvline(float(are_ratios), color="grey", linewidth=0.8)
    ax.hlines(places, ends[:, 1], ends[:, 2])
    ax.plot(ends[:, 0], places, "o", markersize=4)
    if are_ratios:
        ax.set_xscale("log")
        ratio = np.divide(*ax.get_xlim()[::-1])
        if ratio > 3:
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if ratio < 300 else (1,)))
        plain = FuncFormatter(lambda x, _: f"{x:g}")
        ax.xaxis.set_major_formatter(plain)
        ax.xaxis.set_minor_formatter(NullFormatter() if ratio > 3 else plain)
    ax.set_yticks(places, [without_math(name[:_LONGEST_NAME]) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    return ax
