"""Pictures of a model whose response is a curve."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm

from pleass_dask.design.source import one_marker
from pleass_dask.errors import InputError
from pleass_dask.plots import canvas, models
from pleass_dask.plots.protocol import Model, of, pick
from pleass_dask.text import without_math


def _response(model: Model) -> str:
    if model.design.target is None:
        raise InputError(f"This picture is for family='curve', and the model is {model.family!r}.")
    return model.design.target


def surface(model: Model, marker: str | None = None, ax: Axes | None = None) -> Axes:
    """Beta, over a marker's time and the response's. `marker` defaults to the top one."""
    response, own, clock = _response(model), pick(model, marker), model.design.clock
    beta = of(model.beta, own)
    ax, time = models.on_grid(model, ax, f"Beta of {own.name}", None)
    ax.set_ylabel(f"{ax.get_ylabel()} at which {without_math(response)} is forecast")
    later = clock.shown(beta["response_time"].to_numpy())
    options: dict[str, Any] = {"cmap": "RdBu_r", "norm": CenteredNorm(), "rasterized": True}
    bar = ax.figure.colorbar(ax.pcolormesh(time, later, beta.to_numpy().T, **options), ax=ax)
    bar.ax.ticklabel_format(axis="y", scilimits=(-2, 4))
    return ax


def forecast(
    model: Model, cohort: xr.Dataset, subject: Any = 0, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """One subject's results of the response, and its forecast. `subject` is as in `subset`."""
    name, design, part = _response(model), model.design, canvas.one_subject(cohort, subject)
    found = model.forecast(part, level=level).isel(subject=0)
    title, clock = f"{design.subject} {found['subject'].item()}", design.clock
    ax = canvas.over_time(ax, title, design.time, clock, models.label_of(model, name))
    time = clock.shown(found["time"].to_numpy())
    for prefix, alpha, label in ("response_", 0.12, "a new result"), ("", 0.25, "the true curve"):
        ends = found[f"{prefix}lower"], found[f"{prefix}upper"]
        ax.fill_between(time, *ends, color="C0", alpha=alpha, lw=0, label=f"{level:.0%}: {label}")
    ax.plot(time, found["curve"], color="C0", label="forecast")
    ((times, values),) = one_marker(part, name, clock)
    seen = ~np.isnan(times + values)
    used = seen & (times <= (-np.inf if design.landmark is None else design.landmark))
    if used.any():
        ax.plot(clock.shown(times[used]), values[used], ".-", color="0.2", lw=0.7, label="used")
    if (unused := seen & ~used).any():
        shown = clock.shown(times[unused]), values[unused]
        ax.plot(*shown, "o", color="0.2", fillstyle="none", markersize=4, label="not used")
    if found["response_upper"].max() > 20 * found["response_lower"].min() > 0:
        ax.set_yscale("log")
    ax.legend(fontsize="small", loc="upper left")
    return ax
