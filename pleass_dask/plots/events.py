"""Pictures of a model of the time to an event, against what happened."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pleass_dask.cohort.subsets import subset
from pleass_dask.design.source import Source
from pleass_dask.errors import InputError, require_count
from pleass_dask.families.censored import Cells, incidence
from pleass_dask.kernels.jit import Array
from pleass_dask.plots import canvas
from pleass_dask.plots.protocol import Model

_SUBJECTS = 50_000


def _followed(model: Model, cohort: xr.Dataset, groups: int) -> tuple[xr.Dataset, Array]:
    """A sample of the subjects who are followed after the landmark, and their times and status."""
    design, part = model.design, canvas.sample(cohort, _SUBJECTS)[0]
    if design.status is None:
        raise InputError(f"This picture is for family='cox', and the model's is {model.family!r}.")
    require_count("groups", groups, 1, 20)
    source = Source.of(part, design.names, design.clock, may_lack=True)
    block = {
        name: np.asarray(array) for name, array in source.arrays(part, design.outcome_names).items()
    }
    time, status = design.known_outcomes(block).T
    time = source.follow_up(block, time)
    kept = ~np.isnan(status) & (time > (-np.inf if design.landmark is None else design.landmark))
    if kept.sum() < groups:
        raise InputError(f"Only {kept.sum()} subjects are followed after the landmark.")
    return subset(part, kept), np.array([time, np.minimum(status, 2)])[:, kept]


def _observed(outcomes: Array) -> tuple[Array, Array]:
    return incidence(Cells.of(outcomes, np.ones((1, outcomes.shape[1]))))


def calibration(
    model: Model, cohort: xr.Dataset, horizon: Any, groups: int = 5, ax: Axes | None = None
) -> Axes:
    """In groups of predicted risk, the risk by `horizon` that was seen, allowing for censoring."""
    part, outcomes = _followed(model, cohort, groups)
    risk = model.risk(part, horizon)["risk"].isel(time=0)
    end, risks, points = float(risk["time"]), risk.to_numpy(), []
    for rows in np.array_split(np.argsort(risks), groups):
        times, seen = _observed(outcomes[:, rows])
        points.append(
            (risks[rows].mean(), np.append(0, seen)[np.searchsorted(times, end, "right")])
        )
    ax = canvas.labelled(
        ax, f"Calibration at {model.design.time} {horizon}", "predicted risk", "observed risk"
    )
    ax.plot(*np.transpose(points), "o-")
    ax.axline((0, 0), slope=1, color="grey", linewidth=0.8)
    return ax


def survival(model: Model, cohort: xr.Dataset, groups: int = 3, ax: Axes | None = None) -> Axes:
    """The share still without the event, in groups of predicted hazard from the lowest."""
    design, (part, outcomes) = model.design, _followed(model, cohort, groups)
    start = min(outcomes[0].min(), design.domain[1] if design.landmark is None else design.landmark)
    ax = canvas.over_time(
        ax, "Survival by group of risk", design.time, design.clock, "without the event"
    )
    order = np.argsort(model.predict(part)["prediction"].to_numpy())
    for number, rows in enumerate(np.array_split(order, groups), start=1):
        times, seen = _observed(outcomes[:, rows])
        label = f"{number}{' (lowest)' * (number == 1)}: {len(rows):,} subjects"
        ax.step(
            design.clock.shown(np.append(start, times)),
            np.append(1, 1 - seen),
            where="post",
            label=label,
        )
    ax.set_ylim(0, 1.02)
    ax.legend(fontsize="small")
    return ax
