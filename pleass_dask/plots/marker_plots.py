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
    """Draw the held-out loss that each marker saves.

    Args:
        model: A fitted model.
        count: The most bars to draw. The smallest are summed in the last.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Example:
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> import matplotlib.pyplot as plt
        >>> cohort = pleass.simulate(100, markers=2)
        >>> model = pleass.fit(cohort)
        >>> plots.importance(model).get_title()
        'Importance'
        >>> plt.close()
    """
    ax = canvas.labelled(ax, "Importance", "held-out loss saved", "")
    return _bars(ax, model.importance.to_series().sort_values(ascending=False), count)


def explanation(
    model: Model, cohort: xr.Dataset, subject: Any = 0, count: int = 14, ax: Axes | None = None
) -> Axes:
    """Draw the largest parts of one subject's linear predictor, from `Model.explain`.

    Args:
        model: A fitted model.
        cohort: A cohort with the model's markers and covariates.
        subject: One subject, picked as in `cohort.pleass.subset`: a number is a position.
        count: The most bars to draw. The smallest are summed in the last.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Example:
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> import matplotlib.pyplot as plt
        >>> cohort = pleass.simulate(100, markers=2)
        >>> model = pleass.fit(cohort)
        >>> ax = plots.explanation(model, cohort, subject=3)
        >>> sorted(label.get_text() for label in ax.get_yticklabels())
        ['m1', 'm2']
        >>> plt.close()
    """
    parts = model.explain(canvas.one_subject(cohort, subject))
    terms, name = parts[0].to_series(), parts["subject"].to_numpy()[0]
    title = (
        f"{model.design.subject} {name}: {terms.sum():.3g}, from a baseline of {terms.iloc[0]:.3g}"
    )
    ax = canvas.labelled(ax, title, linear_predictor(model), "")
    return _bars(ax, terms.iloc[1:].sort_values(key=abs, ascending=False), count)


def traits(model: Model, count: int = 14, ax: Axes | None = None) -> Axes:
    """Draw the largest effects of traits, each for one standard deviation of that trait.

    Args:
        model: A fitted model.
        count: The most bars to draw.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Example:
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> import matplotlib.pyplot as plt
        >>> model = pleass.fit(pleass.simulate(100, markers=2), traits=True)
        >>> plots.traits(model).get_title()
        'Traits'
        >>> plt.close()
    """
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
    """Draw what a marker's curve adds to the linear predictor, by its value and time.

    Args:
        model: A fitted model.
        marker: A marker or a numeric covariate. By default it is the marker that matters most.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Example:
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> import matplotlib.pyplot as plt
        >>> model = pleass.fit(pleass.simulate(100))
        >>> plots.effect(model).get_title()
        'Effect of value'
        >>> plt.close()
    """
    if marker in {covariate.name for covariate in model.design.covariates} - set(
        model.design.names
    ):
        return _covariate_effect(model, str(marker), ax)
    shown, design = pick(model, marker), model.design
    surface = model.effect(shown.name)
    ax, time = model_plots.on_grid(
        model, ax, f"Effect of {shown.name}", model_plots.label_of(model, shown.name)
    )
    options: dict[str, Any] = {
        "cmap": "RdBu_r",
        "norm": CenteredNorm(),
        "shading": "gouraud",
        "rasterized": True,
    }
    mesh = ax.pcolormesh(time, surface["value"].to_numpy(), surface.to_numpy(), **options)
    if shown.scale.kind and surface["value"][-1] > 20 * surface["value"][0] > 0:
        ax.set_yscale("log")
    label = f"{linear_predictor(model)} per {design.clock.unit or design.time}"
    bar = ax.figure.colorbar(mesh, ax=ax, label=without_math(label))
    bar.ax.ticklabel_format(axis="y", scilimits=(-2, 4))
    return ax


def model_overview(model: Model) -> Figure:
    """Draw an overview of a model.

    Args:
        model: A fitted model.

    Returns:
        A figure. For one marker it has the mean, covariance, eigenfunctions, beta and
        cross-validation. For several it has their importance, and the effects of the leading ones.

    Example:
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> import matplotlib.pyplot as plt
        >>> cohort = pleass.simulate(100, markers=2)
        >>> model = pleass.fit(cohort)
        >>> figure = plots.model_overview(model)
        >>> figure.axes[0].get_title()
        'Importance'
        >>> plt.close(figure)
    """
    design, additive = model.design, bool(model.to_dataset().sizes.get("knot"))
    drawn: list[Any]
    if design.target:
        names = model.importance.to_series().nlargest(_MARKERS_IN_OVERVIEW).index
        drawn = [importance, *(partial(subject_plots.surface, marker=name) for name in names)]
    elif len(design.markers) == 1:
        drawn = [model_plots.mean, model_plots.covariance, model_plots.eigenfunctions]
        if design.response:
            effects = [model_plots.beta, effect] if additive else [model_plots.beta]
            drawn += [*effects, model_plots.cross_validation]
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
