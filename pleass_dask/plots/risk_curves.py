"""Plots of an evaluation: the ROC, precision-recall and decision curves, and a forest plot.

Each takes a model and a cohort, or what `validate` returns and no cohort.
"""

from typing import Any

import xarray as xr
from matplotlib.axes import Axes

from pleass_dask.errors import require_choice
from pleass_dask.plots import canvas, findings
from pleass_dask.plots.canvas import Evaluated


def roc(
    model: Evaluated,
    cohort: xr.Dataset | None = None,
    horizon: Any = None,
    ax: Axes | None = None,
    *,
    against: Any = None,
    at: Any = None,
) -> Axes:
    """Draw the ROC curve: sensitivity against 1 - specificity, over all thresholds of risk.

    Args:
        model: A model of family "binomial" or "cox", or a validation of one.
        cohort: For a model, subjects with known outcomes.
        horizon: For "cox", the time that the risks are for. By default the windows'.
        ax: The axes to draw on. By default a new figure is made.
        against: What to draw beside it, as in `evaluate`.
        at: For a model of windows, the moments to cut the cohort at, as in `Model.predict`.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> import matplotlib.pyplot as plt
        >>> cohort = pleass.simulate(100).compute()
        >>> cohort["response"] = cohort["response"] > 0
        >>> model = pleass.fit(cohort, family="binomial", smoother="face")
        >>> plots.roc(model, cohort).get_title()
        'ROC curve'
        >>> plt.close()
    """
    found = canvas.evaluation(model, cohort, horizon, at, against=against, risks_for="plots.roc")
    return findings.roc_curves(found.curves(), ax)


def precision_recall(
    model: Evaluated,
    cohort: xr.Dataset | None = None,
    horizon: Any = None,
    ax: Axes | None = None,
    *,
    against: Any = None,
    at: Any = None,
) -> Axes:
    """Draw the positive predictive value against sensitivity, over all thresholds of risk.

    Args:
        model: A model of family "binomial" or "cox", or a validation of one.
        cohort: For a model, subjects with known outcomes.
        horizon: For "cox", the time that the risks are for. By default the windows'.
        ax: The axes to draw on. By default a new figure is made.
        against: What to draw beside it, as in `evaluate`.
        at: For a model of windows, the moments to cut the cohort at, as in `Model.predict`.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> import matplotlib.pyplot as plt
        >>> cohort = pleass.simulate(100).compute()
        >>> cohort["response"] = cohort["response"] > 0
        >>> model = pleass.fit(cohort, family="binomial", smoother="face")
        >>> plots.precision_recall(model, cohort).get_title()
        'Precision and recall'
        >>> plt.close()
    """
    found = canvas.evaluation(
        model, cohort, horizon, at, against=against, risks_for="plots.precision_recall"
    )
    return findings.precision_recall_curves(found.curves(), ax)


def decision_curve(
    model: Evaluated,
    cohort: xr.Dataset | None = None,
    horizon: Any = None,
    ax: Axes | None = None,
    *,
    against: Any = None,
    at: Any = None,
) -> Axes:
    """Draw the net benefit at each threshold of risk, beside that of flagging everyone or nobody.

    Args:
        model: A model of family "binomial" or "cox", or a validation of one.
        cohort: For a model, subjects with known outcomes.
        horizon: For "cox", the time that the risks are for. By default the windows'.
        ax: The axes to draw on. By default a new figure is made.
        against: What to draw beside it, as in `evaluate`. A score that is no risk is not drawn.
        at: For a model of windows, the moments to cut the cohort at, as in `Model.predict`.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> import matplotlib.pyplot as plt
        >>> cohort = pleass.simulate(100).compute()
        >>> cohort["response"] = cohort["response"] > 0
        >>> model = pleass.fit(cohort, family="binomial", smoother="face")
        >>> plots.decision_curve(model, cohort).get_title()
        'Decision curve'
        >>> plt.close()
    """
    found = canvas.evaluation(
        model, cohort, horizon, at, against=against, risks_for="plots.decision_curve"
    )
    return findings.decision_curves(found.curves(only_risks=True), ax)


def forest(
    model: Evaluated,
    cohort: xr.Dataset | None = None,
    horizon: Any = None,
    ax: Axes | None = None,
    *,
    by: str = "fold",
    measure: str | None = None,
    at: Any = None,
) -> Axes:
    """Draw a measure with its interval in each subgroup, and a line at its value for everyone.

    Args:
        model: A model, or a validation.
        cohort: For a model, subjects with known outcomes.
        horizon: For "cox", the time that the risks are for. By default the windows'.
        ax: The axes to draw on. By default a new figure is made.
        by: A variable of the subjects, such as the hospital, or for a validation "fold".
        measure: One of `evaluate`'s names. By default "auc", "concordance" or "rmse".
        at: For a model of windows, the moments to cut the cohort at, as in `Model.predict`.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> import matplotlib.pyplot as plt
        >>> checked = pleass.validate(pleass.simulate(150), split=2, smoother="face")
        >>> plots.forest(checked, measure="calibration_slope").get_title()
        'calibration_slope by fold'
        >>> plt.close()
    """
    found = canvas.evaluation(model, cohort, horizon, at, by=(by,))
    overall = found.series()
    offered = [name for name in overall.index if f"{name}_lower" in overall]
    measure = measure or next(name for name in ("auc", "concordance", "rmse") if name in offered)
    require_choice("measure", measure, offered)
    return findings.subgroup_forest(found.table(by), measure, measure, overall[measure], ax)
