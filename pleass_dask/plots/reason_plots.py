"""The picture of one subject's reasons."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from pleass_dask.cohort.subsets import subset
from pleass_dask.core.parts import CODES
from pleass_dask.design import Design
from pleass_dask.errors import InputError, require_count
from pleass_dask.plots import canvas
from pleass_dask.plots.canvas import Model
from pleass_dask.plots.marker_plots import bars
from pleass_dask.report.layout import number
from pleass_dask.windowing.durations import in_words
from pleass_dask.windowing.landmark_times import MOMENT

_LONGEST_NAME, _LONGEST_LABEL = 28, 70


def explanation(
    model: Model,
    cohort: xr.Dataset,
    subject: Any = 0,
    count: int = 14,
    ax: Axes | None = None,
    *,
    at: Any = None,
    horizon: Any = None,
) -> Axes:
    """Draw one subject's leading reasons, from `Model.reasons`, with their latest values.

    The title gives the subject's risk or prediction, beside the mean of the training cohort.

    Args:
        model: A fitted model.
        cohort: A cohort with the model's markers and covariates.
        subject: One subject, picked as in `cohort.pleass.subset`: a number is a position.
        count: The most bars to draw. The smallest are summed in the last.
        ax: The axes to draw on. By default a new figure is made.
        at: For a model of windows, the moment, as in `Model.predict`. Of several, the latest is
            drawn.
        horizon: For "cox", the time that the risk is for. By default it is the windows' horizon.
            With none, the title gives the hazard ratio.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> import matplotlib.pyplot as plt
        >>> cohort = pleass.simulate(100, markers=2)
        >>> model = pleass.fit(cohort)
        >>> ax = plots.explanation(model, cohort, subject=3)
        >>> sorted(label.get_text()[:4] for label in ax.get_yticklabels())
        ['m1 =', 'm2 =']
        >>> plt.close()
    """
    require_count("count", count, 1, 200)
    design, part = model.design, model._scored(canvas.one_subject(cohort, subject), at).compute()
    if not part.sizes["subject"]:
        raise InputError("This subject has no window at that moment. Pass another at=.")
    if part.sizes["subject"] > 1:
        part = subset(part, int(part[MOMENT].to_numpy().argmax())).compute()
    reasons = model.reasons(part, None)
    labels = [_label(design, row) for _, row in reasons.iterrows()]
    side = f"{canvas.linear_predictor(model)}, against an average subject"
    ax = canvas.labelled(ax, "", side, "")
    title = canvas.in_lines(canvas.name_of(design, part, 0), _prediction(model, part, horizon))
    ax.set_title(title, fontsize="medium")
    return bars(ax, pd.Series(reasons["contribution"].to_numpy(), labels), count, _LONGEST_LABEL)


def _label(design: Design, reason: pd.Series) -> str:
    """A reason's name, with its latest value and when that was."""
    name, value, time = reason["name"], reason["latest_value"], reason["latest_time"]
    if name == CODES.name:
        return "the rest of the history of codes"
    label = name if len(name) <= _LONGEST_NAME else f"{name[:8]}…{name[9 - _LONGEST_NAME :]}"
    if reason.get("level"):
        return f"{label} = {reason['level']}"
    if not np.isnan(value):
        shown = f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"
        label = f"{label} = {shown} {design.units.get(name, '')}".rstrip()
    if not pd.isna(time):
        clock = "" if isinstance(time, pd.Timestamp) else f"{design.time} "
        return f"{label} ({clock}{canvas.time_in_words(time)})"
    is_expected = name in (*design.names, *(covariate.name for covariate in design.covariates))
    return f"{label}: none recorded" if is_expected and np.isnan(value) else label


def _prediction(model: Model, subject: xr.Dataset, horizon: Any) -> str:
    """One subject's prediction in words, beside the training cohort's."""
    design, dataset = model.design, model.to_dataset()
    horizon = design.horizon if horizon is None else horizon
    if design.status and horizon is not None:
        risks = model.risk(subject, horizon)
        time = float(risks["time"][0])
        when = f"within {in_words(time, design.clock)}"
        if design.lookback is None:
            when = (
                f"by {design.time} {canvas.time_in_words(design.clock.shown(np.array([time]))[0])}"
            )
        said = f"risk {when}: {risks['risk'].item():.1%}"
        if "cohort_risk" not in dataset or "recalibration_slope" in dataset.attrs:
            return said
        mean = np.interp(time, dataset["cohort_risk_time"], dataset["cohort_risk"])
        return f"{said} (training cohort: {mean:.1%})"
    prediction = model.predict(subject)["prediction"].item()
    if design.status:
        return f"hazard: {number(np.exp(prediction))} times that of an average subject"
    outcome, usual = design.outcomes[0], dataset.attrs.get("response_mean")
    show: Any = "{:.1%}".format if outcome.levels else number
    said = f"{'risk of' if outcome.levels else 'predicted'} {outcome.labels[0]}: {show(prediction)}"
    return said if usual is None else f"{said} (training cohort: {show(usual)})"
