"""Plots that set a model's predictions against what was observed in a cohort."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pleass_dask.cohort.subsets import subset
from pleass_dask.design.gathering import one_marker
from pleass_dask.errors import InputError, require_count
from pleass_dask.families.censored_measures import Ranking
from pleass_dask.families.measures import WEIGHT, equal_shares
from pleass_dask.kernels.jit import Array
from pleass_dask.plots import canvas
from pleass_dask.plots.canvas import Evaluated, Model, of, pick
from pleass_dask.plots.findings import calibration_points, survival_curves
from pleass_dask.plots.model_plots import label_of, on_grid

_SUBJECTS = 50_000
_MOST_PANELS = 36


def _followed(model: Model, cohort: xr.Dataset, groups: int) -> tuple[xr.Dataset, Array, Array]:
    """A sample of those at risk at the landmark, with their times and status, and their weights."""
    if model.design.status is None:
        raise InputError(f"This picture is for family='cox', and the model's is {model.family!r}.")
    require_count("groups", groups, 1, 20)
    part, outcome, weight = model._known_outcomes(canvas.sample(cohort, _SUBJECTS)[0])
    if len(weight) < groups:
        raise InputError(f"Only {len(weight)} subjects are followed after the landmark.")
    return part, outcome, weight


def calibration(
    model: Evaluated,
    cohort: xr.Dataset | None = None,
    horizon: Any = None,
    groups: int = 5,
    ax: Axes | None = None,
    *,
    at: Any = None,
) -> Axes:
    """Draw what was observed against what was predicted, in groups, with 95% intervals.

    For "cox" the observed risk allows for censoring and for competing events.

    Args:
        model: A model, or a validation.
        cohort: Subjects with known outcomes, or None for a validation.
        horizon: For "cox", the time that the risks are for, as in `Model.risk`. It is None for
            other families, and for the windows' own horizon.
        groups: The number of groups, of about equal weight, from 1 to 20.
        ax: The axes to draw on. By default a new figure is made.
        at: For a model of windows, the moments to cut the cohort at, as in `Model.predict`.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> import matplotlib.pyplot as plt
        >>> cohort = pleass.datasets.pbc_study()
        >>> model = pleass.fit(
        ...     cohort, family="cox", event=2, landmark=1096, value="bili", scale="log"
        ... )
        >>> plots.calibration(model, cohort, 2922).get_title()
        'Calibration at day 2922'
        >>> plt.close()
    """
    require_count("groups", groups, 1, 20)
    found = canvas.evaluation(model, cohort, horizon, at)
    if not len(points := found.calibration(groups)):
        raise InputError("plots.calibration needs the time that the risks are for. Pass horizon=.")
    title = "Calibration" if horizon is None else f"Calibration at {found.design.time} {horizon}"
    return calibration_points(points, title, "risk" if found.risk_table() else found.response, ax)


def survival(
    model: Model, cohort: xr.Dataset, groups: int = 3, ax: Axes | None = None, *, at: Any = None
) -> Axes:
    """Draw the share still without the event, in groups of predicted hazard from the lowest.

    Args:
        model: A model of family="cox".
        cohort: Subjects with known follow-up. At most 50,000 are used, picked at random.
        groups: The number of groups, of about equal weight, from 1 to 20.
        ax: The axes to draw on. By default a new figure is made.
        at: For a model of windows, the moments to cut the cohort at, as in `Model.predict`.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> import matplotlib.pyplot as plt
        >>> cohort = pleass.datasets.pbc_study()
        >>> model = pleass.fit(
        ...     cohort, family="cox", event=2, landmark=1096, value="bili", scale="log"
        ... )
        >>> plots.survival(model, cohort).get_title()
        'Survival by group of risk'
        >>> plt.close()
    """
    part, outcome, weight = _followed(model, model._scored(cohort, at, outcomes=True), groups)
    prediction = model.predict(part)["prediction"].to_numpy()
    measures = Ranking(horizon=None, event_times=np.empty(0), rounding=None)
    sums = measures.tally(outcome, {"prediction": prediction, WEIGHT: weight})
    noun = canvas.noun_of(cohort)
    sizes = [f": {len(rows):,} {noun}" for rows in equal_shares(prediction, weight, groups)]
    return survival_curves(model.design, measures.survival(sums, groups), ax, sizes)


def reconstructions(
    model: Model,
    cohort: xr.Dataset,
    subjects: Any = None,
    level: float = 0.95,
    *,
    marker: str | None = None,
    at: Any = None,
) -> Figure:
    """Draw some subjects' estimated curves, with their bands and visits.

    Args:
        model: A fitted model.
        cohort: A cohort with the model's markers and covariates.
        subjects: Up to 36 subjects, picked as in `cohort.pleass.subset`. By default six are picked
            at random.
        level: The coverage of the intervals, between 0 and 1.
        marker: The marker's name. By default it is the one that matters most.
        at: For a model of windows, the moments to cut the cohort at, as in `Model.predict`.

    Returns:
        A figure with a panel for each subject.

    Examples:
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> import matplotlib.pyplot as plt
        >>> cohort = pleass.simulate(100)
        >>> model = pleass.fit(cohort)
        >>> figure = plots.reconstructions(model, cohort, [3, 4])
        >>> figure.axes[0].get_title()
        'subject 3'
        >>> plt.close(figure)
    """
    if subjects is None:
        part = canvas.sample(model._scored(cohort, at), 6)[0]
    else:
        part = model._scored(subset(cohort, subjects), at)
    if not 0 < part.sizes["subject"] <= _MOST_PANELS:
        raise InputError(
            f"Pick 1 to {_MOST_PANELS} {canvas.noun_of(part)}, not {part.sizes['subject']:,}."
        )
    part, design, shown = part.compute(), model.design, pick(model, marker)
    curves = of(model.reconstruct(part, level=level), shown)
    visits = one_marker(part, shown.name, design.clock, design.landmark)
    figure, axes = canvas.panels(len(visits), 3)
    for row, (ax, (times, values)) in enumerate(zip(axes, visits, strict=True)):
        curve, title = curves.isel(subject=row), canvas.name_of(design, part, row)
        _, grid = on_grid(model, ax, title, label_of(model, shown.name))
        ax.fill_between(
            grid, curve["lower"], curve["upper"], alpha=0.2, lw=0, label=f"{level:.0%} band"
        )
        ax.plot(grid, curve["curve"], label="curve")
        ax.plot(design.clock.shown(times), values, "k.", label="visits")
    axes[0].legend(fontsize="small")
    return figure


def predicted_against_observed(
    model: Model,
    cohort: xr.Dataset,
    n_subjects: int = 5_000,
    ax: Axes | None = None,
    *,
    at: Any = None,
) -> Axes:
    """Draw each subject's response against its prediction.

    For a yes/no response, it draws the rate of events in each tenth of predicted risk.

    Args:
        model: A fitted model.
        cohort: Subjects with known responses.
        n_subjects: The most subjects to use. They are picked at random.
        ax: The axes to draw on. By default a new figure is made.
        at: For a model of windows, the moments to cut the cohort at, as in `Model.predict`.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> import matplotlib.pyplot as plt
        >>> cohort = pleass.simulate(100)
        >>> model = pleass.fit(cohort)
        >>> plots.predicted_against_observed(model, cohort).get_title()
        'Predictions for 100 subjects'
        >>> plt.close()
    """
    if model.design.status:
        raise InputError("A censored time cannot be plotted so. Use plots.calibration.")
    response = model.design.response
    if response is None:
        raise InputError("This model was fitted without a response, so it predicts none.")
    part, words = canvas.sample(model._scored(cohort, at, outcomes=True), n_subjects)
    part, outcome, weight = model._known_outcomes(part)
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
