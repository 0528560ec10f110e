"""Pictures of which markers and codes matter, and how."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from pleass_dask.errors import InputError
from pleass_dask.families import FAMILIES
from pleass_dask.plots import canvas, model_plots, subject_plots
from pleass_dask.plots.canvas import Model, linear_predictor, pick
from pleass_dask.text import with_unit, without_math

_MARKERS_IN_OVERVIEW = 5
_TRAITS = {"latest": "latest result", "lowest": "lowest result", "highest": "highest result"}


def bars(ax: Axes, values: pd.Series, most: int, width: int = 24) -> Axes:
    """Draw the first on top, and those past `most` as one bar. Names are cut to a `width`."""
    if len(values) > most:
        rest = values.iloc[most - 1 :]
        values = pd.concat(
            [values.iloc[: most - 1], pd.Series({f"{len(rest)} others": rest.sum()})]
        )
    places = np.arange(len(values))
    ax.barh(places, values, color=np.where(values < 0, "tab:blue", "tab:red").tolist())
    ax.set_yticks(places, [without_math(name[:width]) for name in values.index], fontsize="small")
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

    Examples:
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> import matplotlib.pyplot as plt
        >>> cohort = pleass.simulate(100, markers=2)
        >>> model = pleass.fit(cohort)
        >>> plots.importance(model).get_title()
        'Importance'
        >>> plt.close()
    """
    if not model.design.n_codes:
        canvas.require_markers(model)
    ax = canvas.labelled(ax, "Importance", "rise in held-out loss without it", "")
    return bars(ax, model.importance.to_series().sort_values(ascending=False), count)


def traits(model: Model, count: int = 14, ax: Axes | None = None) -> Axes:
    """Draw the largest effects of traits, each for one standard deviation of that trait.

    Args:
        model: A fitted model.
        count: The most bars to draw.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> import matplotlib.pyplot as plt
        >>> model = pleass.fit(pleass.simulate(100, markers=2), traits=True)
        >>> plots.traits(model).get_title()
        'Traits'
        >>> plt.close()
    """
    canvas.require_markers(model)
    effects = np.atleast_2d(model.trait_effects) * model.to_dataset()["trait_scale"]
    values = effects.to_series().sort_values(key=abs, ascending=False).iloc[:count]
    values.index = pd.Index(
        [f"{marker[:14]}, {_TRAITS.get(trait, trait)}" for marker, trait in values.index]
    )
    label = f"{linear_predictor(model)} per standard deviation"
    return bars(canvas.labelled(ax, "Traits", label, ""), values, count, 32)


def codes(model: Any, count: int = 14, ax: Axes | None = None) -> Axes:
    """Draw the effects of the leading codes, from `Model.code_table`.

    Args:
        model: A model that was fitted with `codes=True`.
        count: The most bars to draw.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import matplotlib.pyplot as plt
        >>> import pandas as pd
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> rows = pd.DataFrame({"subject": range(200), "time": [0, 1] * 100})
        >>> rows["code"] = ["cough", "fever", "rash", "fall"] * 50
        >>> rows["days"] = 3 * (rows.code == "fever") + rows.subject % 3
        >>> cohort = pleass.from_dataframe(rows, marker="code", value=None, response="days")
        >>> plots.codes(pleass.fit(cohort, codes=True)).get_yticklabels()[0].get_text()
        'fever'
        >>> plt.close()
    """
    effects = model.code_table()["effect"].head(count).sort_values(ascending=False)
    # Codes often share a long prefix, so it is their middle that is left out.
    effects.index = [
        code if len(code) <= 40 else f"{code[:12]}…{code[-27:]}" for code in effects.index
    ]
    return bars(
        canvas.labelled(ax, "Leading codes", linear_predictor(model), ""), effects, count, 40
    )


def periods(model: Any, count: int = 5, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw how the leading markers' hazard ratios change over follow-up, from `Model.period_table`.

    Args:
        model: A model that was fitted with `hazards="varying"`.
        count: The most markers to draw, by their importance.
        level: The coverage of the intervals, between 0 and 1.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import matplotlib.pyplot as plt
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> windows = pleass.windows(pleass.datasets.pbc_study(), 730, every=365, horizon=1600)
        >>> model = pleass.fit(
        ...     windows, family="cox", event=2, value="bili", scale="log", hazards="varying"
        ... )
        >>> plots.periods(model).get_title()
        'Effects over follow-up'
        >>> plt.close()
    """
    canvas.require_markers(model)
    table, design = model.period_table(level).dropna(), model.design
    if table.empty:
        raise InputError("No marker of this model varies, so none has a hazard ratio to draw.")
    ranked = model.importance.to_series().sort_values(ascending=False).index
    names = [name for name in ranked if name in table.index][:count]
    when = (
        design.time_label if design.lookback is None else with_unit("time ahead", design.clock.unit)
    )
    ax = canvas.labelled(ax, "Effects over follow-up", when, "hazard ratio per standard deviation")
    for place, name in enumerate(names):
        rows, colour = table.loc[name], f"C{place}"
        bounds = [*rows["start"], rows["end"].iloc[-1]]
        ax.stairs(
            rows["hazard_ratio"], bounds, baseline=None, color=colour, label=without_math(name)
        )
        middle = rows["start"] + (rows["end"] - rows["start"]) * (place + 1) / (len(names) + 1)
        ax.vlines(middle, rows["hazard_ratio_lower"], rows["hazard_ratio_upper"], colour, alpha=0.5)
    ax.axhline(1, color="grey", linewidth=0.5)
    ax.set_yscale("log", base=2)
    ax.yaxis.set_major_formatter("{x:g}")
    # Given its handles, a legend also shows names that begin with an underscore.
    labels = [without_math(name[:20]) for name in names]
    ax.legend(ax.patches, labels, frameon=False, fontsize="small", loc=(1.01, 0.3))
    return ax


def marker_path(model: Any, ax: Axes | None = None) -> Axes:
    """Draw the held-out loss against the number of markers, from `Model.marker_path`.

    Args:
        model: A model that was fitted with `max_markers`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import matplotlib.pyplot as plt
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> model = pleass.fit(pleass.simulate(300, markers=3), max_markers=2)
        >>> plots.marker_path(model).get_title()
        'Markers in the order chosen'
        >>> plt.close()
    """
    path, loss = model.marker_path(), f"held-out {FAMILIES[model.family].loss_label}"
    ax = canvas.labelled(ax, "Markers in the order chosen", "", loss)
    ax.plot(path.index, path["loss"], "o-")
    added = [
        f"{count}: {without_math(name[:16]) or 'none'}" for count, name in path["marker"].items()
    ]
    ax.set_xticks(path.index, added, rotation=45, ha="right", fontsize="small")
    return ax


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

    Examples:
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
        ax.yaxis.set_major_formatter("{x:g}")
    label = canvas.in_lines(
        f"change in {linear_predictor(model)} for each",
        f"{canvas.per_unit_of_time(design)} spent at this value",
    )
    bar = ax.figure.colorbar(mesh, ax=ax, label=label)
    bar.ax.ticklabel_format(axis="y", scilimits=(-2, 4))
    return ax


def model_overview(model: Model) -> Figure:
    """Draw an overview of a model.

    Args:
        model: A fitted model.

    Returns:
        A figure. For one marker it has the mean, covariance, eigenfunctions, beta and
        cross-validation. For several it has their importance, and the effects of the leading ones.

    Examples:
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
    if not (design.markers or design.n_codes):
        canvas.require_markers(model)
    if design.target:
        names = model.importance.to_series().nlargest(_MARKERS_IN_OVERVIEW).index
        drawn = [importance, *(partial(subject_plots.surface, marker=name) for name in names)]
    elif len(design.markers) == 1 and not design.n_codes:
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
        # A constant marker has only its counts to show.
        varies = np.ravel(np.atleast_2d(model.eigenvalues).any(axis=1))[: len(design.names)]
        of_markers = model.importance.to_series().iloc[: len(design.names)]
        names = of_markers[varies].nlargest(_MARKERS_IN_OVERVIEW - bool(design.n_codes)).index
        drawn = [
            importance,
            *([codes] if design.n_codes else []),
            *(partial(effect if additive else model_plots.beta, marker=name) for name in names),
        ]
    figure, axes = canvas.panels(len(drawn), 3, fill=True)
    for draw, ax in zip(drawn, axes, strict=True):
        draw(model, ax=ax)
    return figure
