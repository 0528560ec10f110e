"""Plots of a model's estimates: mean, covariance, eigenfunctions, beta and cross-validation."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.ticker import MaxNLocator

from pleass_dask.design import Marker
from pleass_dask.errors import InputError
from pleass_dask.families import FAMILIES
from pleass_dask.kernels.jit import Array
from pleass_dask.plots import canvas
from pleass_dask.plots.canvas import Model, linear_predictor, of, pick
from pleass_dask.text import with_unit, without_math


def label_of(model: Model, name: str) -> str:
    """A variable's name with its unit."""
    return with_unit(name, model.design.units.get(name))


def on_grid(model: Model, ax: Axes | None, title: str, y: str | None) -> tuple[Axes, Array]:
    """Axes over the model's time, and its grid as they show it."""
    time, clock = canvas.time_name(model.design), model.design.clock
    return canvas.over_time(ax, title, time, clock, y), clock.shown(model.mean["time"].to_numpy())


def scaled_label(model: Model, marker: Marker) -> str:
    """A marker's name with its scale, or else its unit."""
    return marker.scale.label(marker.name) if marker.scale.kind else label_of(model, marker.name)


def mean(model: Model, ax: Axes | None = None, *, marker: str | None = None) -> Axes:
    """Draw a marker's mean curve, with one standard deviation either side.

    Args:
        model: A fitted model.
        ax: The axes to draw on. By default a new figure is made.
        marker: The marker's name. By default it is the one that matters most.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> import matplotlib.pyplot as plt
        >>> model = pleass.fit(pleass.simulate(100))
        >>> plots.mean(model).get_title()
        'Mean ± 1 standard deviation'
        >>> plt.close()
    """
    shown = pick(model, marker)
    ax, time = on_grid(model, ax, "Mean ± 1 standard deviation", scaled_label(model, shown))
    centre = of(model.mean, shown).to_numpy()
    spread = np.sqrt(np.diag(model.covariance_between(shown.name, shown.name)))
    ax.fill_between(time, centre - spread, centre + spread, alpha=0.2, linewidth=0)
    ax.plot(time, centre)
    return ax


def covariance(model: Model, ax: Axes | None = None, *, marker: str | None = None) -> Axes:
    """Draw the covariance of a marker's curve between each two times.

    Args:
        model: A fitted model.
        ax: The axes to draw on. By default a new figure is made.
        marker: The marker's name. By default it is the one that matters most.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> import matplotlib.pyplot as plt
        >>> model = pleass.fit(pleass.simulate(100))
        >>> plots.covariance(model).get_title()
        'Covariance'
        >>> plt.close()
    """
    shown = pick(model, marker)
    ax, time = on_grid(model, ax, "Covariance", None)
    surface = model.covariance_between(shown.name, shown.name).to_numpy()
    mesh = ax.pcolormesh(time, time, surface, cmap="RdBu_r", norm=CenteredNorm(), rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=without_math(f"{scaled_label(model, shown)}, squared"))
    return ax


def eigenfunctions(
    model: Model, count: int = 3, ax: Axes | None = None, *, marker: str | None = None
) -> Axes:
    """Draw a marker's leading eigenfunctions, with their shares of the variance.

    Args:
        model: A fitted model.
        count: The most eigenfunctions to draw.
        ax: The axes to draw on. By default a new figure is made.
        marker: The marker's name. By default it is the one that matters most.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> import matplotlib.pyplot as plt
        >>> model = pleass.fit(pleass.simulate(100))
        >>> plots.eigenfunctions(model).get_title()
        'Eigenfunctions'
        >>> plt.close()
    """
    shown = pick(model, marker)
    ax, time = on_grid(model, ax, "Eigenfunctions", "unit norm")
    values = of(model.eigenvalues, shown).to_numpy()
    for mode, function in enumerate(of(model.eigenfunctions, shown).to_numpy()[values > 0][:count]):
        ax.plot(time, function, label=f"{mode + 1}: {values[mode] / values.sum():.0%}")
    ax.axhline(0, color="grey", linewidth=0.5)
    ax.legend(fontsize="small")
    return ax


def beta(
    model: Model, level: float = 0.95, ax: Axes | None = None, *, marker: str | None = None
) -> Axes:
    """Draw a marker's coefficient function, with its band if the model has one.

    Args:
        model: A fitted model.
        level: The coverage of the intervals, between 0 and 1.
        ax: The axes to draw on. By default a new figure is made.
        marker: The marker's name. By default it is the one that matters most.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> import matplotlib.pyplot as plt
        >>> model = pleass.fit(pleass.simulate(100))
        >>> plots.beta(model).get_title()
        'Beta, with a 95% band'
        >>> plt.close()
    """
    shown, design = pick(model, marker), model.design
    if design.target:
        raise InputError("Beta is a surface where the response is a curve. Use plots.surface.")
    curve, banded = of(model.beta, shown).to_numpy(), model.smoother != "given"
    title = f"Beta of {shown.name}" if design.several else "Beta"
    if banded:
        title += f", with a {level:.0%} band"
    ax, time = on_grid(model, ax, title, "")
    ax.set_ylabel(
        canvas.in_lines(
            f"change in {linear_predictor(model)} if {shown.scale.label(shown.name)}",
            f"is 1 higher for one {canvas.per_unit_of_time(design)}",
        )
    )
    if banded:
        band = of(model.beta_band(level), shown)
        ax.fill_between(time, band["lower"], band["upper"], alpha=0.2, linewidth=0)
    ax.axhline(0, color="grey", linewidth=0.5)
    ax.plot(time, curve)
    ax.ticklabel_format(axis="y", scilimits=(-3, 4))
    return ax


def cross_validation(model: Model, ax: Axes | None = None) -> Axes:
    """Draw the cross-validated loss against the number of components.

    Each bar is the standard error of the difference from the chosen model's loss.

    Args:
        model: A fitted model.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> import matplotlib.pyplot as plt
        >>> model = pleass.fit(pleass.simulate(100))
        >>> plots.cross_validation(model).get_title()
        'Cross-validation'
        >>> plt.close()
    """
    error, chosen = model.cv_error.to_numpy(), model.n_components
    loss = FAMILIES[model.family].loss_label
    ax = canvas.labelled(ax, "Cross-validation", "components", loss)
    ax.errorbar(np.arange(len(error)), error, model.to_dataset()["cv_stderr"], marker=".")
    ax.plot(chosen, error[chosen], "o", markersize=10, fillstyle="none", label="chosen")
    # Too many components can be wrong by orders of magnitude, which would hide the rest.
    ax.set_ylim(top=min(ax.get_ylim()[1], 2 * max(error[0], error[chosen])))
    ax.set_ylim(bottom=max(ax.get_ylim()[0], 0))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(fontsize="small")
    return ax
