"""Plots of figures that have already been computed, which a report and `plots` both draw."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from pleass_dask.design import Design
from pleass_dask.kernels.jit import Array
from pleass_dask.plots import canvas
from pleass_dask.report.layout import subgroup_label
from pleass_dask.text import without_math

_LONGEST_NAME = 28
Curves = Sequence[tuple[str, dict[str, Array]]]
"""The name of each thing that predicts risks, with its `RiskTable.curves`."""


def calibration_points(points: Array, title: str, what: str, ax: Axes | None = None) -> Axes:
    """Observed against predicted. `points` is (group, predicted and observed and lower and
    upper)."""
    ax = canvas.labelled(ax, title, f"predicted {what}", f"observed {what}")
    predicted, observed, lower, upper = points.T
    (line,) = ax.plot(predicted, observed, "o-", markersize=4)
    ax.vlines(predicted, lower, upper, color=line.get_color(), linewidth=1)
    ax.axline((predicted[0], predicted[0]), slope=1, color="grey", linewidth=0.8)
    return ax


def _legend(ax: Axes, lines: Sequence[Any], names: Sequence[str], place: Any) -> None:
    """Name the lines, if there are several. The space keeps a name that starts with "_"."""
    if lines[1:]:
        labels = [f" {without_math(name[:_LONGEST_NAME])}" for name in names]
        ax.legend(lines, labels, fontsize="small", loc=place)


def roc_curves(curves: Curves, ax: Axes | None = None) -> Axes:
    """Sensitivity against 1 - specificity."""
    ax = canvas.labelled(ax, "ROC curve", "1 - specificity", "sensitivity")
    lines = [ax.plot(1 - curve["specificity"], curve["sensitivity"])[0] for _, curve in curves]
    ax.plot([0, 1], [0, 1], color="grey", linewidth=0.8)
    _legend(ax, lines, [name for name, _ in curves], "lower right")
    return ax


def precision_recall_curves(curves: Curves, ax: Axes | None = None) -> Axes:
    """The positive predictive value against sensitivity, over a line at the overall risk."""
    ax = canvas.labelled(ax, "Precision and recall", "sensitivity", "positive predictive value")
    lines = [
        ax.plot(curve["sensitivity"], curve["ppv"], drawstyle="steps-post")[0]
        for _, curve in curves
    ]
    ax.axhline(curves[0][1]["ppv"][0], color="grey", linewidth=0.8)
    ax.set_ylim(0, 1.03)
    _legend(ax, lines, [name for name, _ in curves], "best")
    return ax


def decision_curves(curves: Curves, ax: Axes | None = None) -> Axes:
    """The net benefit by threshold, up to the risk that hardly anybody reaches."""
    ax = canvas.labelled(ax, "Decision curve", "threshold of risk", "net benefit")
    first = curves[0][1]
    risk = np.nan_to_num(first["ppv"][0])
    last = min(max(first["threshold"][first["flagged"] >= 0.02].max(), 2 * risk, 1e-6), 0.95)
    lines = [ax.plot(curve["threshold"], curve["net_benefit"])[0] for _, curve in curves]
    grid = np.linspace(0, last, 100)
    lines += ax.plot(grid, risk - (1 - risk) * grid / (1 - grid), "--", color="grey", linewidth=1)
    lines.append(ax.axhline(0, color="grey", linewidth=0.8))
    ax.set(xlim=(0, last), ylim=np.array([-0.15, 1.1]) * max(risk, 1e-6))
    _legend(ax, lines, [*(name for name, _ in curves), "flag everyone", "flag nobody"], "best")
    return ax


def subgroup_forest(
    table: pd.DataFrame, key: str, name: str, overall: float, ax: Axes | None = None
) -> Axes:
    """The measure `key` in each row of an evaluation by subgroup, and a line at its `overall`."""
    ends = table[[key, f"{key}_lower", f"{key}_upper"]].to_numpy()
    labels = [subgroup_label(label) for label in table.index]
    return forest(labels, ends, f"{name} by {table.index.name}", name, False, ax, overall)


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
    names: Sequence[str],
    ends: Array,
    title: str,
    label: str,
    are_ratios: bool,
    ax: Axes | None,
    line_at: float | None = None,
) -> Axes:
    """Effects with their intervals, and a line at no effect or else at `line_at`.

    `ends` is (name, effect and lower and upper).
    """
    ax, places = canvas.labelled(ax, title, label, ""), np.arange(len(names))
    ends = np.exp(np.clip(ends, -7, 7)) if are_ratios else ends
    ax.axvline(float(are_ratios) if line_at is None else line_at, color="grey", linewidth=0.8)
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
