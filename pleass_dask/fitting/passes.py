"""A fit: the passes over a cohort, in order."""

import warnings
from typing import Any

import dask
import xarray as xr

from pleass_dask.cohort.schema import Names
from pleass_dask.errors import ConvergenceWarning
from pleass_dask.fitting.arguments import Request
from pleass_dask.fitting.labels import label_fit
from pleass_dask.fitting.plan import make_design, make_study
from pleass_dask.fitting.survey import run_survey
from pleass_dask.model import Model
from pleass_dask.regression.solution import solve
from pleass_dask.runtime import blas
from pleass_dask.smoothers.base import Smoother

_NOT_CONVERGED = (
    "The fit did not converge, so its results may be off. Allow more steps with "
    "Likelihood(max_iterations=...), or try smoother='lls'."
)


def fit(
    cohort: xr.Dataset,
    method: str = "pls",
    smoother: str | Smoother = "auto",
    n_components: int | None = None,
    cv: int | str = 10,
    covariates: Names = (),
    family: str = "gaussian",
    domain: tuple[Any, Any] | None = None,
    grid_size: int | None = None,
    *,
    value: str | None = None,
    response: str | None = None,
    variance_fraction: float | None = None,
    event: Any = None,
    progress: bool | None = None,
) -> Model:
    """Fit a model to a cohort, on whichever Dask scheduler is active.

    Args:
        cohort: In memory or lazy.
        method: "pls" is the paper's PLEASS. "fpca" is its rival PACE, which also works without a
            response.
        smoother: "auto", "likelihood", "lls" or "face"; or a `Likelihood`, `LocalLinear`, `Face`
            or `Surfaces`.
        n_components: By default, the fewest whose cross-validated error is within noise of the
            least. Without a response, the fewest that explain `variance_fraction`.
        cv: The number of folds of subjects, or "loo" to leave out one subject at a time.
        covariates: The names of per-subject variables to adjust for.
        family: "gaussian", or "binomial" for a yes/no response.
        domain: The first and last time. By default, the range of the times.
        grid_size: The number of equally spaced times at which results are held. By default 201
            for the likelihood smoother and 101 for the others.
        value: The measurement to use, if the cohort has several.
        response: The response to use, if the cohort has several.
        variance_fraction: Cross-validation tries only as many components as there are
            eigenfunctions needed to explain this share of the curves' variance. By default 0.95,
            and no cap for the likelihood smoother with a response.
        event: The value of a yes/no response whose probability is predicted. By default the
            larger number, True, or the label that sorts last.
        progress: Show each pass on stderr. By default, the setting `pleass.progress`.

    Raises:
        InputError: The data or an argument cannot be used.

    Warns:
        DataWarning: Rows or subjects were left out; it counts them.
        ConvergenceWarning: An iterative step stopped early.
    """
    request = Request.check(**locals())
    with dask.config.set(request.settings), blas.single_threaded():
        survey = run_survey(request)
        design = make_design(request, survey)
        study = make_study(request, design, survey)
        survey.warn()
        estimate = request.smoother.estimate(study)
        solution = (
            solve(study, estimate, *request.regression(estimate)) if design.response else None
        )
        model = Model(label_fit(request, design, survey, study, estimate, solution))
    if not model.converged:
        warnings.warn(_NOT_CONVERGED, ConvergenceWarning, stacklevel=2)
    return model
