"""Pictures of a model at work on subjects."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pleass_dask.cohort.subsets import subset
from pleass_dask.design.source import one_marker
from pleass_dask.errors import InputError
from pleass_dask.families.measures import equal_shares
from pleass_dask.plots import canvas, outcomes
from pleass_dask.plots.models import label_of, on_grid
from pleass_dask.plots.protocol import Model, of, pick

_MOST_PANELS = 36


def reconstructions(
    model: Model,
    cohort: xr.Dataset,
    subjects: Any = None,
    level: float = 0.95,
    *,
    marker: str | None = None,
) -> Figure:
    """Some subjects' curves with their bands and visits. `subjects` is as in `subset`."""
    part = canvas.sample(cohort, 6)[0] if subjects is None else subset(cohort, subjects)
    if not 0 < part.sizes["subject"] <= _MOST_PANELS:
        raise InputError(f"Pick 1 to {_MOST_PANELS} subjects, not {part.sizes['subject']:,}.")
    part, design, shown = part.compute(), model.design, pick(model, marker)
    curves = of(model.reconstruct(part, level=level), shown)
    visits = one_marker(part, shown.name, design.clock, design.landmark)
    figure, axes = canvas.panels(len(visits), 3)
    for row, (ax, (times, values)) in enumerate(zip(axes, visits, strict=True)):
        own, title = curves.isel(subject=row), f"{design.subject} {part['subject'].values[row]}"
        _, grid = on_grid(model, ax, title, label_of(model, shown.name))
        ax.fill_between(
            grid, own["lower"], own["upper"], alpha=0.2, lw=0, label=f"{level:.0%} band"
        )
        ax.plot(grid, own["curve"], label="curve")
        ax.plot(design.clock.shown(times), values, "k.", label="visits")
    axes[0].legend(fontsize="small")
    return figure


def predicted_against_observed(
    model: Model, cohort: xr.Dataset, n_subjects: int = 5_000, ax: Axes | None = None
) -> Axes:
    """A scatter plot; for a yes/no response, the rate of events in each tenth of predicted risk."""
    if model.design.status:
        raise InputError("A censored time cannot be plotted so. Use plots.calibration.")
    part, words = canvas.sample(cohort, n_subjects)
    response = model.design.response
    if response is None:
        raise InputError("This model was fitted without a response, so it predicts none.")
    part, outcome, weight = outcomes.observed(model.design, part)
    predicted, observed = model.predict(part)["prediction"].to_numpy(), outcome[:, 0]
    if not len(observed):
        raise InputError(f"No subject has a value of the response {response.name!r}.")
    label = response.labels[0] if response.levels else label_of(model, response.name)
    ax = canvas.labelled(ax, f"Predictions for {words}", f"predicted {label}", f"observed {label}")
    if response.levels:
        both, groups = np.array([predicted, observed]), equal_shares(predicted, weight, 10)
        ax.plot(*np.transpose([np.average(both[:, g], 1, weight[g]) for g in groups]), "o-")
    else:
        ax.plot(predicted, observed, ".", alpha=min(1, 20 / np.sqrt(len(observed))), mew=0)
    ax.axline((predicted.mean(), predicted.mean()), slope=1, color="grey", linewidth=0.8)
    return ax
