"""Pictures of cohorts and models.

A function that takes `ax` draws on those axes, or on new ones, and returns them.
"""

from pleass_dask.plots.cohort_plots import cohort_overview, design, trajectories
from pleass_dask.plots.marker_plots import (
    codes,
    effect,
    importance,
    marker_path,
    model_overview,
    periods,
    traits,
)
from pleass_dask.plots.model_plots import beta, covariance, cross_validation, eigenfunctions, mean
from pleass_dask.plots.performance import (
    calibration,
    predicted_against_observed,
    reconstructions,
    survival,
)
from pleass_dask.plots.reason_plots import explanation
from pleass_dask.plots.risk_curves import decision_curve, forest, precision_recall, roc
from pleass_dask.plots.subject_plots import forecast, surface, timeline

__all__ = [
    "beta",
    "calibration",
    "codes",
    "cohort_overview",
    "covariance",
    "cross_validation",
    "decision_curve",
    "design",
    "effect",
    "eigenfunctions",
    "explanation",
    "forecast",
    "forest",
    "importance",
    "marker_path",
    "mean",
    "model_overview",
    "periods",
    "precision_recall",
    "predicted_against_observed",
    "reconstructions",
    "roc",
    "surface",
    "survival",
    "timeline",
    "traits",
    "trajectories",
]
