"""Pictures of which markers matter, how, and for whom."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from pleass_dask.plots import canvas, model_plots, subject_plots
from pleass_dask.plots.canvas import Model, linear_predictor, pick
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
    parts = model.explain(canvas.one_subject(cohort, subject))
    terms, name = parts[0].to_series(), parts["subject"].to_numpy()[0]
    title = (
        f"{model.design.subject} {name}: {terms.sum():.3g}, from a baseline of {terms.iloc[0]:.3g}"
    )
    ax = canvas.labelled(ax, title, linear_predictor(model), "")
    return _bars(ax, terms.iloc[1:].sort_values(key=abs, ascending=False), count)


def traits(model: Model, count: int = 14, ax: Axes | None = None) -> Axes:
    """The `count` largest effects of traits, each for one standard deviation of that trait."""
    effects = np.atleast_2d(model.trait_effects) * model.to_dataset()["trait_scale"]
    values = effects.to_series().sort_values(key=abs, ascending=False).iloc[:count]
    values.index = pd.Index([f"{marker[:14]}: {trait}" for marker, trait in values.index])
    label = f"{linear_predictor(model)} per standard deviation"
    return _bars(canvas.labelled(ax, "Traits", label, ""), values, count)


def _covariate_effect(model: Model, name: str, ax: Axes | None) -> Axes:
    curve, label = model.effect(name), model_plots.label_of(model, name)
    ax = canvas.labelled(ax, f"Effect of {name}", label, linear_predictor(model))
    ax.axhline(0, color="grey", linewidth=0.5)
    ax.plot(curve["value"], curve)
    return ax


def effect(model: Model, marker: str | None = None, ax: Axes | None = None) -> Axes:
    """What a marker's curve adds, against its value and time. `marker` defaults to the top one,
    and may be a numeric covariate."""
    if marker in {own.name for own in model.design.covariates} - set(model.design.names):
        return _covariate_effect(model, str(marker), ax)
    own, design = pick(model, marker), model.design
    surface = model.effect(own.name)
    ax, time = model_plots.on_grid(
        model, ax, f"Effect of {own.name}", model_plots.label_of(model, own.name)
    )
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
    drawn: list[Any]
    if design.target:
        names = model.importance.to_series().nlargest(_MARKERS_IN_OVERVIEW).index
        drawn = [importance, *(partial(subject_plots.surface, marker=name) for name in names)]
    elif len(design.markers) == 1:
        drawn = [model_plots.mean, model_plots.covariance, model_plots.eigenfunctions]
        drawn += (
            [model_plots.beta, *[effect] * additive, model_plots.cross_validation]
            if design.response
            else []
        )
    elif design.response is None:
        drawn = [
            partial(model_plots.mean, marker=name)
            for name in design.names[: _MARKERS_IN_OVERVIEW + 1]
        ]
    else:
        varies = model.eigenvalues.any("mode")  # A constant marker has only its counts to show.
        names = model.importance[varies].to_series().nlargest(_MARKERS_IN_OVERVIEW).index
        drawn = [
            importance,
            *(partial(effect if additive else model_plots.beta, marker=name) for name in names),
        ]
    figure, axes = canvas.panels(len(drawn), 3, fill=True)
    for draw, ax in zip(drawn, axes, strict=True):
        draw(model, ax=ax)
    return figure
