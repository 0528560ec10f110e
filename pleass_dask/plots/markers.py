"""Pictures of which markers matter, how, and for whom."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from pleass_dask.cohort.subsets import subset
from pleass_dask.errors import InputError
from pleass_dask.plots import canvas, models
from pleass_dask.plots.protocol import Model, linear_predictor, pick
from pleass_dask.text import without_math

_MARKERS_IN_OVERVIEW = 5


def _bars(ax: Axes, values: pd.Series, most: int) -> Axes:
    """The largest on top, and the rest as one bar."""
    if len(values) > most:
        rest = values.iloc[most - 1 :]
        values = pd.concat(
            [values.iloc[: most - 1], pd.Series({f"{len(rest)} others": rest.sum()})]
        )
    places = np.arange(len(values))
    ax.barh(places, values, color=np.where(values < 0, "tab:blue", "tab:red").tolist())
    ax.set_yticks(places, [without_math(name[:24]) for name in values.index], fontsize="small")
    ax.axvline(0, color="grey", linewidth=0.5)
    ax.locator_params(axis="x", nbins=4)
    ax.invert_yaxis()
    return ax


def importance(model: Model, count: int = 14, ax: Axes | None = None) -> Axes:
    """The held-out loss that each marker saves, in up to `count` bars."""
    ax = canvas.labelled(ax, "Importance", "held-out loss saved", "")
    return _bars(ax, model.importance.to_series().sort_values(ascending=False), count)


def explanation(
    model: Model, cohort: xr.Dataset, subject: Any = 0, count: int = 14, ax: Axes | None = None
) -> Axes:
    """Why one subject scored so: the largest parts of `Model.explain`. `subject` is as in
    `subset`."""
    part = subset(cohort, subject)
    if part.sizes["subject"] != 1:
        raise InputError(f"Pick one subject, not {part.sizes['subject']:,}.")
    parts = model.explain(part.compute())
    terms, name = parts[0].to_series(), parts["subject"].to_numpy()[0]
    title = (
        f"{model.design.subject} {name}: {terms.sum():.3g}, from a baseline of {terms.iloc[0]:.3g}"
    )
    ax = canvas.labelled(ax, title, linear_predictor(model), "")
    return _bars(ax, terms.iloc[1:].sort_values(key=abs, ascending=False), count)


def effect(model: Model, marker: str | None = None, ax: Axes | None = None) -> Axes:
    """What a marker's curve adds, against its value and time. `marker` defaults to the top one."""
    own, design = pick(model, marker), model.design
    surface = model.effect(own.name)
    ax, time = models.on_grid(model, ax, f"Effect of {own.name}", models.label_of(model, own.name))
    options: dict[str, Any] = {
        "cmap": "RdBu_r",
        "norm": CenteredNorm(),
        "shading": "gouraud",
        "rasterized": True,
    }
    mesh = ax.pcolormesh(time, surface["value"].to_numpy(), surface.to_numpy(), **options)
    if own.scale.kind and surface["value"][-1] > 20 * surface["value"][0] > 0:
        ax.set_yscale("log")
    label = f"{linear_predictor(model)} per {design.clock.unit or design.time}"
    bar = ax.figure.colorbar(mesh, ax=ax, label=without_math(label))
    bar.ax.ticklabel_format(axis="y", scilimits=(-2, 4))
    return ax


def model_overview(model: Model) -> Figure:
    """One marker's surfaces, beta and cross-validation; or the markers that matter most."""
    design, additive = model.design, bool(model.to_dataset().sizes.get("knot"))
    if len(design.markers) == 1:
        drawn: list[Any] = [models.mean, models.covariance, models.eigenfunctions]
        drawn += (
            [models.beta, *[effect] * additive, models.cross_validation] if design.response else []
        )
    elif design.response is None:
        drawn = [
            partial(models.mean, marker=name) for name in design.names[: _MARKERS_IN_OVERVIEW + 1]
        ]
    else:
        varies = model.eigenvalues.any("mode")  # A constant marker has only its counts to show.
        names = model.importance[varies].to_series().nlargest(_MARKERS_IN_OVERVIEW).index
        drawn = [
            importance,
            *(partial(effect if additive else models.beta, marker=name) for name in names),
        ]
    figure, axes = canvas.panels(len(drawn), 3, fill=True)
    for draw, ax in zip(drawn, axes, strict=True):
        draw(model, ax=ax)
    return figure
