"""What happened to the subjects of a small cohort, for pictures that set it against a model.

Pictures of a model of the time to an event, against what happened.

Pictures of a model at work on subjects.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pleass_dask.cohort.schema import Roles
from pleass_dask.cohort.subsets import subset
from pleass_dask.design import Design
from pleass_dask.design.follow_up import FollowUp
from pleass_dask.design.gathering import Source, one_marker
from pleass_dask.design.membership import Membership
from pleass_dask.errors import InputError, require_count
from pleass_dask.families.censored_measures import incidence, incidence_by
from pleass_dask.families.measures import Cells, equal_shares
from pleass_dask.kernels.jit import Array
from pleass_dask.plots import canvas
from pleass_dask.plots.canvas import Model, of, pick
from pleass_dask.plots.findings import calibration_points, survival_curves
from pleass_dask.plots.model_plots import label_of, on_grid


def known_outcomes(design: Design, cohort: xr.Dataset) -> tuple[xr.Dataset, Array, Array]:
    """Those at risk at the landmark whose outcome is known, with it and with their weights."""
    roles = Roles.of(cohort)
    ends = design.outcome_names if design.status else roles.responses if roles.status else ()
    follow_up = FollowUp(next(iter(ends), None), roles.entry, design.status is not None)
    membership = Membership(weight=roles.weight)
    source = Source.of(cohort, design.names, design.clock, may_lack=True)
    arrays = source.arrays(cohort, (*design.outcome_names, *follow_up.names, *membership.names))
    block = {name: np.asarray(array) for name, array in arrays.items()}
    times = {name: source.follow_up(block, block[name].astype(float)) for name in follow_up.names}
    outcome = replace(design, horizon=None).known_outcomes(block)
    if design.status:
        outcome[:, 0] = times[design.outcome_names[0]]
    weight = membership.weights(block)
    causes = follow_up.not_at_risk(times, design.landmark)
    kept = ~np.any([np.isnan(outcome.sum(axis=1)), *causes.values()], axis=0) & (weight > 0)
    return subset(cohort, kept), outcome[kept], weight[kept]


_SUBJECTS = 50_000


def _followed(model: Model, cohort: xr.Dataset, groups: int) -> tuple[xr.Dataset, Array, Array]:
    """A sample of those at risk at the landmark, with their times and status, and their weights."""
    if model.design.status is None:
        raise InputError(f"This picture is for family='cox', and the model's is {model.family!r}.")
    require_count("groups", groups, 1, 20)
    part, outcome, weight = known_outcomes(model.design, canvas.sample(cohort, _SUBJECTS)[0])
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
    part, outcome, weight = known_outcomes(model.design, part)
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
