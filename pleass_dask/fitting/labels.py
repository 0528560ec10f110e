"""A fit as a labelled dataset in the user's units, which is all that a model is."""

import json

import numpy as np
import xarray as xr

from pleass_dask.core.process import Process, weights_at
from pleass_dask.core.study import Study
from pleass_dask.design import Design
from pleass_dask.design.survey import OUTSIDE, Survey
from pleass_dask.errors import InputError
from pleass_dask.fitting.arguments import Request
from pleass_dask.fitting.reading import Census
from pleass_dask.kernels.jit import Array
from pleass_dask.regression.basis import build_basis
from pleass_dask.regression.solution import Solution
from pleass_dask.smoothers.base import Estimate


def label_model(
    dataset: xr.Dataset,
    request: Request,
    design: Design,
    survey: Survey,
    census: Census,
    advice: dict[str, str],
) -> xr.Dataset:
    """Add what every model records."""
    outside, grid = survey.counts[OUTSIDE], (design.grid, {"long_name": design.time_label})
    if design.status and design.response:
        dataset = dataset.assign_attrs(follow_up_end=survey.extents[design.response.name].highest)
    times = {name: (name, *grid) for name in ("time", "time_other") if name in dataset.dims}
    return dataset.assign_coords(times).assign_attrs(
        method=request.method,
        smoother=request.smoother.name,
        family=request.family,
        design=design.to_json(),
        n_subjects=census.subjects,
        n_visits=census.visits,
        share_outside=outside / (survey.counts["visits"] + outside),
        set_aside=json.dumps(dict(sorted(census.set_aside.counts.items()))),
        scale_advice=json.dumps(advice),
    )


def per_time(design: Design, weights: Array) -> Array:
    """What turns a function that `weights` integrate into one per unit of the user's time."""
    span = design.domain[1] - design.domain[0]
    return weights / weights_at(design.grid) if design.nodes else np.full(len(weights), 1 / span)


def in_users_time(design: Design, process: Process) -> Process:
    """The covariance, with eigenfunctions that are orthonormal over the user's domain."""
    weights, span = weights_at(design.grid), design.domain[1] - design.domain[0]
    if design.nodes:
        process = Process.from_covariance(process.covariance, weights / span)
    return Process(span * process.eigenvalues, process.eigenfunctions / np.sqrt(span), weights)


def label_curve(
    design: Design,
    study: Study,
    estimate: Estimate,
    solution: Solution | None,
    method: str,
    n_components: int,
) -> xr.Dataset:
    """Undo the standard units of a model of one curve, and name the axes."""
    units, moments, given = study.units, estimate.moments, study.n_given
    process, x_scale = in_users_time(design, moments.process), units.value_scale
    centre, z_scale = estimate.gram[0, :given] / estimate.gram[0, 0], units.scalar_scale[1:given]
    basis = build_basis(moments, method, n_components).T * per_time(design, moments.process.weights)
    if len(basis) < n_components:
        raise InputError(
            f"n_components={n_components} is too many: the surfaces support {len(basis)}."
        )
    dataset = xr.Dataset(
        {
            "mean": ("time", units.value_centre + x_scale * moments.effects @ centre),
            "covariance": (("time", "time_other"), x_scale**2 * moments.process.covariance),
            "eigenvalues": ("mode", x_scale**2 * process.eigenvalues),
            "eigenfunctions": (("mode", "time"), process.eigenfunctions.T),
            "basis": (
                ("component", "time"),
                basis * (1 / x_scale if method == "pls" else np.sqrt(units.span)),
            ),
            "covariate_means": ("covariate", units.scalar_centre[1:given] + z_scale * centre[1:]),
            "covariate_curves": (
                ("covariate", "time"),
                (x_scale * moments.effects[:, 1:] / z_scale).T,
            ),
        },
        {
            "mode": np.arange(1, len(process.eigenvalues) + 1),
            "component": np.arange(1, n_components + 1),
            "covariate": np.array(design.given_labels, object),
        },
    )
    dataset.attrs = {
        "settings": json.dumps(estimate.settings),
        "cv": "loo" if study.leave_one_out else study.n_folds,
        "converged": int(estimate.converged and (solution is None or solution.converged)),
        "noise_variance": x_scale**2 * moments.noise,
        "typical_residual": x_scale
        * float(np.abs(study.sample.less(moments.effects).value).mean()),
    }
    return (
        dataset
        if solution is None
        else _with_regression(dataset, design, study, estimate, solution)
    )


def _with_regression(
    dataset: xr.Dataset, design: Design, study: Study, estimate: Estimate, solution: Solution
) -> xr.Dataset:
    units, given, moments = study.units, study.n_given, estimate.moments
    y_scale, z_scale = float(units.scalar_scale[-1]), units.scalar_scale[1:given]
    per_area = y_scale / units.value_scale * per_time(design, moments.process.weights)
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
        covariate_stderr=("covariate", y_scale * solution.effect_stderr / z_scale),
        cv_error=("n_components", y_scale**2 * losses.mean),
        cv_stderr=("n_components", y_scale**2 * losses.stderr_from(solution.n_components)),
        error_quantile=("level", calibration.quantiles),
    ).assign_coords(n_components=np.arange(len(losses.mean)), level=calibration.levels)
    return result.assign_attrs(
        intercept=float(units.scalar_centre[-1] + y_scale * solution.baseline @ centre[:given]),
        response_mean=float(units.scalar_centre[-1] + y_scale * centre[-1]),
        p_value=solution.p_value,
        variance_slope=float(calibration.slope),
        mean_floor=y_scale**2 * float(calibration.mean_floor),
        response_floor=y_scale**2 * float(calibration.response_floor),
    )
