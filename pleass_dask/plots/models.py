"""Pictures of a model."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pleass_dask.kernels.jit import Array
from pleass_dask.plots import canvas
from pleass_dask.plots.results import Model
from pleass_dask.text import with_unit, without_math


def label_of(model: Model, name: str) -> str:
    """A variable's name with its unit."""
    return with_unit(name, model.design.units.get(name))


def on_grid(model: Model, ax: Axes | None, title: str, y: str | None) -> tuple[Axes, Array]:
    """Axes over the model's time, and its grid as they show it."""
    time, clock = model.design.time, model.design.clock
    return canvas.over_time(ax, title, time, clock, y), clock.shown(model.mean["time"].to_numpy())


def mean(model: Model, ax: Axes | None = None) -> Axes:
    """The mean curve, and the curves' spread around it."""
    ax, time = on_grid(
        model, ax, "Mean ± 1 standard deviation", label_of(model, model.design.value)
    )
    centre, spread = model.mean.to_numpy(), np.sqrt(np.diag(model.covariance))
    ax.fill_between(time, centre - spread, centre + spread, alpha=0.2, linewidth=0)
    ax.plot(time, centre)
    return ax


def covariance(model: Model, ax: Axes | None = None) -> Axes:
    """The covariance between each two times."""
    ax, time = on_grid(model, ax, "Covariance", None)
    surface = model.covariance.to_numpy()
    mesh = ax.pcolormesh(time, time, surface, cmap="RdBu_r", norm=CenteredNorm(), rasterized=True)
    label = f"{label_of(model, model.design.value)}, squared"
    ax.figure.colorbar(mesh, ax=ax, label=without_math(label))
    return ax


def eigenfunctions(model: Model, count: int = 3, ax: Axes | None = None) -> Axes:
    """The leading eigenfunctions, with their shares of the variance."""
    ax, time = on_grid(model, ax, "Eigenfunctions", "unit norm")
    shares = model.eigenvalues.to_numpy() / float(model.eigenvalues.sum())
    for mode, function in enumerate(model.eigenfunctions.to_numpy()[:count]):
        ax.plot(time, function, label=f"{mode + 1}: {shares[mode]:.0%}")
    ax.axhline(0, color="grey", linewidth=0.5)
    ax.legend(fontsize="small")
    return ax


def beta(model: Model, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Beta, with its band if the model has one."""
    curve, design = model.beta.to_numpy(), model.design
    assert design.response is not None
    outcome = "log odds" if model.family == "binomial" else design.response.name
    per = f"{design.value} \N{MULTIPLICATION SIGN} {design.clock.unit or design.time}"
    banded = model.smoother != "given"
    title = f"Beta, with a {level:.0%} band" if banded else "Beta"
    ax, time = on_grid(model, ax, title, f"{outcome} per ({per})")
    if banded:
        band = model.beta_band(level)
        ax.fill_between(time, band["lower"], band["upper"], alpha=0.2, linewidth=0)
    ax.axhline(0, color="grey", linewidth=0.5)
    ax.plot(time, curve)
    ax.ticklabel_format(axis="y", scilimits=(-3, 4))
    return ax


def cross_validation(model: Model, ax: Axes | None = None) -> Axes:
    """The cross-validated error, with the standard error of its gap to the chosen model's."""
    error, chosen = model.cv_error.to_numpy(), model.n_components
    loss = "log loss" if model.family == "binomial" else "mean squared error"
    ax = canvas.labelled(ax, "Cross-validation", "components", loss)
    ax.errorbar(np.arange(len(error)), error, model.to_dataset()["cv_stderr"], marker=".")
    ax.plot(chosen, error[chosen], "o", markersize=10, fillstyle="none", label="chosen")
    # Too many components can be wrong by orders of magnitude, which would hide the rest.
    ax.set_ylim(top=min(ax.get_ylim()[1], 2 * max(error[0], error[chosen])))
    ax.set_ylim(bottom=max(ax.get_ylim()[0], 0))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(fontsize="small")
    return ax


def model_overview(model: Model) -> Figure:
    """The mean, the covariance and the eigenfunctions; then beta and the cross-validation."""
    figure, axes = canvas.panels(5 if model.design.response else 3, 3, fill=True)
    for draw, ax in zip(
        (mean, covariance, eigenfunctions, beta, cross_validation), axes, strict=False
    ):
        draw(model, ax=ax)  # type: ignore[operator]
    return figure
