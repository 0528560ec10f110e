"""Pictures of cohorts and models.

A function that takes `ax` draws on those axes, or on new ones, and returns them.
"""

from pleass_dask.plots.cohort_plots import cohort_overview, design, trajectories
from pleass_dask.plots.marker_plots import effect, explanation, importance, model_overview, traits
from pleass_dask.plots.model_plots import beta, covariance, cross_validation, eigenfunctions, mean
from pleass_dask.plots.performance import (
    calibration,
    predicted_against_observed,
    reconstructions,
    survival,
)
from pleass_dask.plots.subject_plots import forecast, surface, timeline

__all__ = [
    "beta",
    "calibration",
    "cohort_overview",
    "covariance",
    "cross_validation",
    "design",
    "effect",
    "eigenfunctions",
    "explanation",
    "forecast",
    "importance",
    "mean",
    "model_overview",
    "predicted_against_observed",
    "reconstructions",
    "surface",
    "survival",
    "timeline",
    "traits",
    "trajectories",
]
