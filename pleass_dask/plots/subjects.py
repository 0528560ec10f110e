"""The picture of one subject over time."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pleass_dask.cohort.clock import Clock
from pleass_dask.design.source import one_marker
from pleass_dask.errors import InputError, require_count
from pleass_dask.plots import canvas
from pleass_dask.plots.models import label_of
from pleass_dask.plots.protocol import Model
from pleass_dask.windowing.lengths import in_words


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
    """One subject's prediction at each moment, with its band, above the markers that drive it.

    The model is one of windows, and `subject` is as in `subset`. For the time to an event, the
    prediction is the risk within `horizon`, which defaults to that of the model's windows.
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
    """The markers, by the most that each with all its aspects ever adds or takes away."""
    terms = [str(term) for term in parts["term"].to_numpy()]

    def reach(name: str) -> float:
        own = [term == name or term.rpartition(": ")[0] == name for term in terms]
        return float(np.abs(parts.to_numpy()[:, own].sum(axis=1)).max())

    return sorted(names, key=reach, reverse=True)
