"""A fit as a labelled dataset in the user's units, which is all that a model is."""

import json

import numpy as np
import xarray as xr

from pleass_dask.core.study import Study
from pleass_dask.design import Design
from pleass_dask.errors import InputError
from pleass_dask.fitting.arguments import Request
from pleass_dask.fitting.survey import OUTSIDE, Survey
from pleass_dask.regression.basis import build_basis
from pleass_dask.regression.solution import Solution
from pleass_dask.smoothers.base import Estimate


def label_fit(
    request: Request,
    design: Design,
    survey: Survey,
    study: Study,
    estimate: Estimate,
    solution: Solution | None,
) -> xr.Dataset:
    """Undo the standard units, and name the axes."""
    units, moments, given = study.units, estimate.moments, study.n_given
    fixed = solution.n_components if solution else request.n_components
    n_components = request.cap(estimate) if fixed is None else fixed
    described = {
        "method": request.method,
        "smoother": request.smoother.name,
        "family": request.family,
    }
    process, span, x_scale = moments.process, units.span, units.value_scale
    centre, z_scale = estimate.gram[0, :given] / estimate.gram[0, 0], units.scalar_scale[1:given]
    basis = build_basis(moments, described["method"], n_components)
    if basis.shape[1] < n_components:
        raise InputError(
            f"n_components={n_components} is too many: the surfaces support {basis.shape[1]}."
        )
    basis = basis / (x_scale * span if described["method"] == "pls" else np.sqrt(span))
    dataset = xr.Dataset(
        {
            "mean": ("time", units.value_centre + x_scale * moments.effects @ centre),
            "covariance": (("time", "time_other"), x_scale**2 * process.covariance),
            "eigenvalues": ("mode", x_scale**2 * span * process.eigenvalues),
            "eigenfunctions": (("mode", "time"), process.eigenfunctions.T / np.sqrt(span)),
            "basis": (("component", "time"), basis.T),
            "covariate_means": ("covariate", units.scalar_centre[1:given] + z_scale * centre[1:]),
            "covariate_curves": (
                ("covariate", "time"),
                (x_scale * moments.effects[:, 1:] / z_scale).T,
            ),
        },
        {
            "time": ("time", np.linspace(*design.domain, design.grid_size), _time_attrs(design)),
            "time_other": (
                "time_other",
                np.linspace(*design.domain, design.grid_size),
                _time_attrs(design),
            ),
            "mode": np.arange(1, len(process.eigenvalues) + 1),
            "component": np.arange(1, n_components + 1),
            "covariate": np.array(design.covariate_labels, object),
        },
    )
    visits, outside = survey.counts["visits"], survey.counts[OUTSIDE]
    dataset.attrs = described | {
        "design": design.to_json(),
        "settings": json.dumps(estimate.settings),
        "cv": "loo" if study.leave_one_out else study.n_folds,
        "n_subjects": study.n_subjects,
        "n_visits": visits,
        "converged": int(estimate.converged and (solution is None or solution.converged)),
        "noise_variance": x_scale**2 * moments.noise,
        "typical_residual": x_scale
        * float(np.abs(study.sample.less(moments.effects).value).mean()),
        "share_outside": outside / (visits + outside),
    }
    return dataset if solution is None else _with_regression(dataset, study, estimate, solution)


def _time_attrs(design: Design) -> dict[str, str]:
    return {"long_name": design.time_label}


def _with_regression(
    dataset: xr.Dataset, study: Study, estimate: Estimate, solution: Solution
) -> xr.Dataset:
    units, given, moments = study.units, study.n_given, estimate.moments
    y_scale, z_scale = float(units.scalar_scale[-1]), units.scalar_scale[1:given]
    per_area = y_scale / (units.value_scale * units.span)
    centre = estimate.gram[0] / estimate.gram[0, 0]
    through_curve = (moments.process.weights * solution.beta) @ moments.effects[:, 1:]
    calibration, losses = solution.calibration, solution.losses
    result = dataset.assign(
        cross_covariance=("time", units.value_scale * y_scale * moments.cross_covariance),
        beta=("time", per_area * solution.beta),
        beta_stderr=("time", per_area * solution.beta_stderr),
        covariate_totals=("covariate", y_scale * solution.baseline[1:] / z_scale),
        covariate_effects=(
            "covariate",
            y_scale * (solution.baseline[1:] - through_curve) / z_scale,
        ),
        cv_error=("n_components", y_scale**2 * losses.mean),
        cv_stderr=("n_components", y_scale**2 * losses.stderr_from(solution.n_components)),
        error_quantile=("level", calibration.quantiles),
    ).assign_coords(n_components=np.arange(len(losses.mean)), level=calibration.levels)
    return result.assign_attrs(
        intercept=float(units.scalar_centre[-1] + y_scale * solution.baseline @ centre[:given]),
        response_mean=float(units.scalar_centre[-1] + y_scale * centre[-1]),
        variance_slope=float(calibration.slope),
        mean_floor=y_scale**2 * float(calibration.mean_floor),
        response_floor=y_scale**2 * float(calibration.response_floor),
    )
