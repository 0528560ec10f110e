"""A fit: the passes over a cohort, in order."""

import warnings
from typing import Any

import dask
import numpy as np
import xarray as xr

from pleass_dask import blas, limits
from pleass_dask.cohort.clock import Clock
from pleass_dask.cohort.partitions import block_arrays
from pleass_dask.cohort.schema import Names
from pleass_dask.errors import ConvergenceWarning, InputError, require_choice, require_count
from pleass_dask.labelling import label_fit
from pleass_dask.model import Model
from pleass_dask.planning import Variables, make_design, make_study
from pleass_dask.regression.basis import METHODS
from pleass_dask.regression.solution import solve
from pleass_dask.smoothers.base import Smoother
from pleass_dask.smoothers.face import Face
from pleass_dask.smoothers.likelihood import Likelihood
from pleass_dask.smoothers.local_linear import LocalLinear
from pleass_dask.survey import check_enough

SMOOTHERS: dict[str, type[Smoother]] = {
    "auto": Likelihood,
    "likelihood": Likelihood,
    "lls": LocalLinear,
    "face": Face,
}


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
    _check_arguments(method, n_components, cv, family, grid_size, variance_fraction, event)
    if not isinstance(smoother, Smoother):
        require_choice("smoother", smoother, SMOOTHERS)
        smoother = SMOOTHERS[smoother]()
    variables = Variables.pick(cohort, value, response, covariates)
    if variables.response is None and (method, family) != ("fpca", "gaussian"):
        raise InputError(
            "The cohort has no response. Name one with response=, or pass method='fpca' to "
            "estimate only the curves and their components."
        )
    own_domain, own_size = smoother.grid()
    domain = own_domain if domain is None else _check_domain(domain, cohort)
    settings = {} if progress is None else {"pleass.progress": progress}

    with dask.config.set(settings), blas.single_threaded():
        arrays = block_arrays(cohort, [variables.value, *variables.scalars])
        survey = variables.surveyor(family, domain).run(arrays)
        check_enough(survey, variables.value, needs_pairs=smoother.refits)
        design = make_design(
            cohort, variables, survey, family, event, domain, int(grid_size or own_size)
        )
        study = make_study(arrays, design, survey, cv, n_components or 0)
        survey.warn()
        estimate = smoother.estimate(study)
        fraction = variance_fraction or (smoother.variance_fraction if design.response else 0.95)
        cap = estimate.moments.process.count_explaining(fraction)
        solution = (
            solve(study, estimate, method, family, cap, n_components) if design.response else None
        )
        count = solution.n_components if solution else cap if n_components is None else n_components
        described = {"method": method, "smoother": smoother.name, "family": family}
        model = Model(label_fit(design, survey, study, estimate, solution, count, described))

    if not model.converged:
        warnings.warn(
            "The fit did not converge, so its results may be off. Allow more steps with "
            "Likelihood(max_iterations=...), or try smoother='lls'.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return model


def _check_arguments(
    method: str,
    n_components: int | None,
    cv: int | str,
    family: str,
    grid_size: int | None,
    variance_fraction: float | None,
    event: Any,
) -> None:
    require_choice("method", method, METHODS)
    require_choice("family", family, ["gaussian", "binomial"])
    if n_components is not None:
        require_count("n_components", n_components, 0, limits.COMPONENTS)
    if cv != "loo":
        require_count("cv, unless 'loo',", cv, 2, limits.FOLDS)
    if grid_size is not None:
        require_count("grid_size", grid_size, 5, limits.GRID_SIZE)
    if variance_fraction is not None and not 0 < variance_fraction <= 1:
        raise InputError(
            f"variance_fraction must be above 0 and at most 1, not {variance_fraction}."
        )
    if event is not None and family != "binomial":
        raise InputError("event applies only to family='binomial'.")


def _check_domain(domain: Any, cohort: xr.Dataset) -> tuple[float, float]:
    ends = Clock.of(cohort["time"].attrs).user_times("domain", domain)
    if ends.shape != (2,) or not np.isfinite(ends).all() or not ends[0] < ends[1]:
        raise InputError(f"domain must be two finite times, the earlier first, not {domain!r}.")
    return float(ends[0]), float(ends[1])
