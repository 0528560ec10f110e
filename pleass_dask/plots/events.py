"""Pictures of a model of the time to an event, against what happened."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pleass_dask.errors import InputError, require_count
from pleass_dask.families.censored import incidence, incidence_by
from pleass_dask.families.measures import Cells, equal_shares
from pleass_dask.kernels.jit import Array
from pleass_dask.plots import canvas
from pleass_dask.plots.findings import calibration_points, survival_curves
from pleass_dask.plots.outcomes import observed
from pleass_dask.plots.protocol import Model

_SUBJECTS = 50_000


def _followed(model: Model, cohort: xr.Dataset, groups: int) -> tuple[xr.Dataset, Array, Array]:
    """A sample of those at risk at the landmark, with their times and status, and their weights."""
    if model.design.status is None:
        raise InputError(f"This picture is for family='cox', and the model's is {model.family!r}.")
    require_count("groups", groups, 1, 20)
    part, outcome, weight = observed(model.design, canvas.sample(cohort, _SUBJECTS)[0])
    if len(weight) < groups:
        raise InputError(f"Only {len(weight)} subjects are followed after the landmark.")
    return part, np.array([outcome[:, 0], np.minimum(outcome[:, 1], 2)]), weight


def calibration(
    model: Model, cohort: xr.Dataset, horizon: Any, groups: int = 5, ax: Axes | None = None
) -> Axes:
    """In groups of predicted risk, the risk by `horizon` that was seen, allowing for censoring."""
    part, outcomes, weight = _followed(model, cohort, groups)
    risk = model.risk(part, horizon)["risk"].isel(time=0)
    end, risks, points = float(risk["time"]), risk.to_numpy(), []
    for rows in equal_shares(risks, weight, groups):
        seen = incidence_by(Cells.of(outcomes[:, rows], weight[None, rows]), end)
        points.append((np.average(risks[rows], weights=weight[rows]), seen))
    return calibration_points(points, f"Calibration at {model.design.time} {horizon}", "risk", ax)


def survival(model: Model, cohort: xr.Dataset, groups: int = 3, ax: Axes | None = None) -> Axes:
    """The share still without the event, in groups of predicted hazard from the lowest."""
    design, (part, outcomes, weight) = model.design, _followed(model, cohort, groups)
    groups_of = equal_shares(model.predict(part)["prediction"].to_numpy(), weight, groups)
    curves = [incidence(Cells.of(outcomes[:, own], weight[None, own])) for own in groups_of]
    sizes = [f": {len(own):,} subjects" for own in groups_of]
    return survival_curves(design, [(times, 1 - seen) for times, seen in curves], ax, sizes)
