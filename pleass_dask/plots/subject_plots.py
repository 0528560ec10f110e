"""Plots of prediction over time: forecasts of a curve, and one subject's timeline."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from pleass_dask.cohort.clock import Clock
from pleass_dask.design.gathering import one_marker
from pleass_dask.errors import InputError, require_count
from pleass_dask.plots import canvas, model_plots
from pleass_dask.plots.canvas import Model, of, pick
from pleass_dask.plots.model_plots import label_of
from pleass_dask.text import without_math
from pleass_dask.windowing.durations import in_words


def _response(model: Model) -> str:
    if model.design.target is None:
        raise InputError(f"This picture is for family='curve', and the model is {model.family!r}.")
    return model.design.target


def surface(model: Model, marker: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw beta of a forecast, over a marker's time and the response's.

    Args:
        model: A model of family="curve".
        marker: The marker's name. By default it is the one that matters most.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> import matplotlib.pyplot as plt
        >>> cohort = pleass.simulate(100, markers=2)
        >>> model = pleass.fit(cohort, family="curve", response="m1", landmark=0.5)
        >>> plots.surface(model, "m1").get_title()
        'Beta of m1'
        >>> plt.close()
    """
    response, shown, clock = _response(model), pick(model, marker), model.design.clock
    beta = of(model.beta, shown)
    ax, time = model_plots.on_grid(model, ax, f"Beta of {shown.name}", None)
    ax.set_ylabel(f"{ax.get_ylabel()} at which {without_math(response)} is forecast")
    later = clock.shown(beta["response_time"].to_numpy())
    options: dict[str, Any] = {"cmap": "RdBu_r", "norm": CenteredNorm(), "rasterized": True}
    bar = ax.figure.colorbar(ax.pcolormesh(time, later, beta.to_numpy().T, **options), ax=ax)
    bar.ax.ticklabel_format(axis="y", scilimits=(-2, 4))
    return ax


def forecast(
    model: Model, cohort: xr.Dataset, subject: Any = 0, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draw one subject's results of the response, and its forecast with intervals.

    Args:
        model: A model of family="curve".
        cohort: A cohort with the model's markers and covariates.
        subject: One subject, picked as in `cohort.pleass.subset`: a number is a position.
        level: The coverage of the intervals, between 0 and 1.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> import matplotlib.pyplot as plt
        >>> cohort = pleass.simulate(100, markers=2)
        >>> model = pleass.fit(cohort, family="curve", response="m1", landmark=0.5)
        >>> plots.forecast(model, cohort, 3).get_title()
        'subject 3'
        >>> plt.close()
    """
    name, design, part = _response(model), model.design, canvas.one_subject(cohort, subject)
    found = model.forecast(part, level=level).isel(subject=0)
    title, clock = f"{design.subject} {found['subject'].item()}", design.clock
    ax = canvas.over_time(ax, title, design.time, clock, model_plots.label_of(model, name))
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


def timeline(
    model: Model,
    cohort: xr.Dataset,
    subject: Any = 0,
    *,
    horizon: Any = None,
    at: Any = "visits",
    count: int = 3,
    level: float = 0.95,
) -> Figure:
    """Draw one subject's prediction at each moment, above the markers that drive it.

    Args:
        model: A model of windows.
        cohort: Whole subjects, and not their windows.
        subject: One subject, picked as in `cohort.pleass.subset`: a number is a position.
        horizon: For the time to an event, the length of time that the risk is for. By default it is
            that of the model's windows.
        at: For a model of windows, the moments (landmark times) to predict at: times, dates,
            "last", "visits", or a table.
        count: The most markers to draw, from 0 to 12.
        level: The coverage of the intervals, between 0 and 1.

    Returns:
        A figure: the prediction with its band, and under it a panel for each marker.

    Examples:
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> import matplotlib.pyplot as plt
        >>> cohort = pleass.datasets.pbc_study()
        >>> windows = pleass.windows(cohort, 730, at=[730, 1460], horizon=1096)
        >>> model = pleass.fit(windows, family="cox", event=2, value="bili", scale="log")
        >>> figure = plots.timeline(model, cohort, 1, at=[730, 1460])
        >>> figure.axes[0].get_title()
        'id 2'
        >>> plt.close(figure)
    """
    design, part = model.design, canvas.one_subject(cohort, subject)
    require_count("count", count, 0, 12)
    parts = model.explain(part, at=at).compute()
    if not parts.sizes["subject"]:
        raise InputError("This subject has no result, and so no moment to draw.")
    if design.status:
        horizon = design.horizon if horizon is None else horizon
        if horizon is None:
            raise InputError("Pass horizon=, the length of time that the risk is for.")
        risks = model.risk(part, horizon, level, at=at).isel(time=0)
        lines = [risks[name].to_numpy() for name in ("risk", "lower", "upper")]
        label = f"risk within {in_words(float(risks['time']), design.clock)}"
    else:
        scores = model.predict(part, level, at=at)
        lines = [scores[name].to_numpy() for name in ("prediction", "mean_lower", "mean_upper")]
        label = f"predicted {design.outcomes[0].labels[0]}"

    clock, names = Clock.of(part["time"].attrs), _drivers(design.names, parts)[:count]
    figure = canvas.new_figure(7.0, 2.8 + 1.3 * len(names))
    heights = [2, *[1] * len(names)]
    axes = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    title = f"{design.subject} {part['subject'].to_numpy()[0]}"
    top = canvas.over_time(axes[0], title, design.time, clock, label)
    moments = clock.shown(parts["moment"].to_numpy())
    centre, lower, upper = lines
    top.fill_between(moments, lower, upper, step="post", alpha=0.2, lw=0, label=f"{level:.0%} band")
    top.step(moments, centre, ".-", where="post")
    top.legend(fontsize="small")
    for ax, name in zip(axes[1:], names, strict=True):
        ((times, values),) = one_marker(part, name)
        values = np.ones(len(times)) if name in design.events else values
        known = ~np.isnan(times + values)
        canvas.over_time(ax, "", design.time, clock, label_of(model, name))
        ax.plot(clock.shown(times[known]), values[known], ".-", color="0.25", linewidth=0.7)
    for ax in axes[:-1]:
        ax.set_xlabel("")
    return figure


def _drivers(names: tuple[str, ...], parts: xr.DataArray) -> list[str]:
    """The markers, ordered by the most that their terms ever add to or take from the score."""
    terms = [str(term) for term in parts["term"].to_numpy()]

    def reach(name: str) -> float:
        belongs = [term == name or term.rpartition(": ")[0] == name for term in terms]
        return float(np.abs(parts.to_numpy()[:, belongs].sum(axis=1)).max())

    return sorted(names, key=reach, reverse=True)
