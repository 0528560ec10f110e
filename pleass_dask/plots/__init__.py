"""Pictures of cohorts and models, which need the `plot` extra.

A function that takes `ax` draws on those axes, or on new ones, and returns them.
"""

from pleass_dask.errors import optional_import

optional_import("matplotlib", "plot")

from pleass_dask.plots.cohorts import cohort_overview, design, trajectories  # noqa: E402
from pleass_dask.plots.events import calibration, survival  # noqa: E402
from pleass_dask.plots.markers import effect, explanation, importance, model_overview  # noqa: E402
from pleass_dask.plots.models import (  # noqa: E402
    beta,
    covariance,
    cross_validation,
    eigenfunctions,
    mean,
)
from pleass_dask.plots.predictions import predicted_against_observed, reconstructions  # noqa: E402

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
    "importance",
    "mean",
    "model_overview",
    "predicted_against_observed",
    "reconstructions",
    "survival",
    "trajectories",
]
