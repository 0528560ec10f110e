"""Pictures of cohorts and models.

A function that takes `ax` draws on those axes, or on new ones, and returns them.
"""

from pleass_dask.plots.cohorts import cohort_overview, design, trajectories
from pleass_dask.plots.events import calibration, survival
from pleass_dask.plots.forecasts import forecast, surface
from pleass_dask.plots.markers import effect, explanation, importance, model_overview, traits
from pleass_dask.plots.models import (
    beta,
    covariance,
    cross_validation,
    eigenfunctions,
    mean,
)
from pleass_dask.plots.predictions import predicted_against_observed, reconstructions
from pleass_dask.plots.subjects import timeline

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
