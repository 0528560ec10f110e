"""A joint fit as a labelled dataset: results in the user's units, and what scoring needs."""

import json
from typing import Any

import numpy as np
import xarray as xr

from pleass_dask.core.counts import KINDS
from pleass_dask.core.process import Process, trapezoid_weights
from pleass_dask.core.results import Results
from pleass_dask.design import Design
from pleass_dask.errors import InputError
from pleass_dask.fitting.labels import in_users_time, per_time
from pleass_dask.fitting.reading import Reader
from pleass_dask.kernels.jit import Array
from pleass_dask.regression.calibration import Calibration, calibrate, calibrate_counts
from pleass_dask.regression.columns import Columns
from pleass_dask.regression.cox import Cox
from pleass_dask.regression.families import Binomial, Gaussian, Poisson, bounded_exp
from pleass_dask.regression.head import Head
from pleass_dask.regression.held_out import HeldOutHead
from pleass_dask.regression.joint_inference import Inference, on_curves
from pleass_dask.regression.krylov import principal_axes
from pleass_dask.regression.logistic import bend_link

_CALIBRATING_CELLS = 600_000


def label_curves(
    design: Design,
    reader: Reader,
    columns: Columns,
    sample: Results,
    settings: list[dict[str, Any]],
) -> xr.Dataset:
    """What needs no response."""
    process, given, weights = columns.process, columns.ends[0], trapezoid_weights(design.grid_size)
    values, functions = np.zeros(process.factor.shape[::2]), np.zeros(process.factor.shape)
    for k in process.varying:
        own = weights @ process.own(k) ** 2
        found = in_users_time(design, Process(own, process.own(k) / np.sqrt(own), weights))
        size = min(len(own), len(found.eigenvalues))
        values[k, :size], functions[k, :, :size] = (
            found.eigenvalues[:size],
            found.eigenfunctions[:, :size],
        )
    residuals, count = process.residuals(sample), len(process.rank)
    sums = (np.bincount(sample.marker, own, count) for own in (np.abs(residuals.value), None))
    variables = {
        "mean": (("marker", "time"), process.effects[:, :, 0]),
        "covariate_curves": (
            ("marker", "covariate", "time"),
            (process.effects[:, :, 1:] / reader.scale[1:given]).mT,
        ),
        "eigenvalues": (("marker", "mode"), values),
        "eigenfunctions": (("marker", "mode", "time"), functions.mT),
        "noise_variance": ("marker", process.noise),
        "typical_residual": (
            "marker",
            next(sums) / np.maximum(next(sums), 1) * np.sqrt(process.noise),
        ),
        "covariate_means": ("covariate", reader.centre[1:given]),
        "covariate_scales": ("covariate", reader.scale[1:given]),
        "factor": (("marker", "mode", "time"), process.factor.mT),
        "rank": ("marker", process.rank),
        "correlation": (("score", "score_other"), process.correlation),
        "spread": ("marker", columns.spread),
        "count_centre": (("marker", "count"), columns.count_centre),
        "hinges": (("marker", "knot", "hinge"), columns.hinges),
    }
    coords = {
        "marker": np.array(design.names, object),
        "mode": np.arange(1, len(values.T) + 1),
        "covariate": np.array(design.covariate_labels, object),
        "count": np.array(KINDS[: columns.count_centre.shape[1]], object),
    }
    chosen = dict(zip(design.names, settings, strict=True)) if design.several else settings[0]
    return xr.Dataset(variables, coords, {"settings": json.dumps(chosen)})


def _per_time(design: Design) -> Array:
    return per_time(design, trapezoid_weights(design.grid_size))


def _with_components(
    dataset: xr.Dataset, design: Design, columns: Columns, components: Array
) -> xr.Dataset:
    basis = on_curves(columns, components).mT * _per_time(design)
    return dataset.assign(
        components=(("column", "component"), components),
        basis=(("marker", "component", "time"), basis),
    ).assign_coords(component=np.arange(1, len(components.T) + 1))


def label_principal(
    dataset: xr.Dataset, design: Design, columns: Columns, fixed: int | None
) -> xr.Dataset:
    """Without a response, the components are the principal ones of all curves together."""
    axes = principal_axes(columns)
    variances = np.cumsum(np.sum(axes * (columns.process.correlation @ axes), axis=0))
    count = int(np.searchsorted(variances, 0.95 * variances[-1])) + 1 if fixed is None else fixed
    if count > len(axes):
        raise InputError(f"n_components={count} is too many: the markers support {len(axes)}.")
    components = np.zeros((columns.ends[-1], count))
    components[columns.scores] = axes[:, :count]
    return _with_components(dataset, design, columns, components)


def label_heads(
    dataset: xr.Dataset,
    design: Design,
    reader: Reader,
    sample: Results,
    rows: Array,
    heads: list[Head],
    inferences: list[Inference],
    held_out: HeldOutHead,
) -> xr.Dataset:
    """Add the regression. Effects are those of the true curves, so their attenuation is undone."""
    head, inference, columns = heads[0], inferences[0], heads[0].penalty.columns
    family, given, process = head.penalty.family, columns.ends[0], columns.process
    y_centre, y_scale, outcome = (
        reader.centre[given],
        reader.scale[given],
        sample.scalars[:, given:],
    )
    coefficients = np.array([own.coefficients for own in heads])
    step = rows[:, columns.scores].size // _CALIBRATING_CELLS + 1
    few, eta = sample.every(step), rows[::step] @ coefficients.T
    variances = process.predict(process.residuals(few), coefficients[:, columns.scores])[1]
    shown = np.array(
        [
            h.penalty.family.attenuation(variances[:, k].mean(), eta[:, k], outcome[::step])
            for k, h in enumerate(heads)
        ]
    )
    calibration = _calibration(family, outcome[::step, 0], held_out.eta[::step], variances[:, 0])
    coefficients = y_scale * coefficients
    coefficients[:, 0] += y_centre
    unit, loss_unit = (
        y_scale / shown[0],
        2 * y_scale**2 if isinstance(family, Gaussian | Poisson) else 1.0,
    )
    losses, count = held_out.losses, head.components.shape[1]
    components = head.components * (columns.marker >= 0)[:, None]
    components /= np.maximum((rows @ components).std(axis=0), 1e-300)
    linear = process.correlation @ coefficients[0, columns.scores]
    dataset = _with_components(dataset, design, columns, components).assign(
        beta=(("marker", "time"), unit * on_curves(columns, head.coefficients) * _per_time(design)),
        beta_stderr=(("marker", "time"), unit * inference.beta_stderr * _per_time(design)),
        cross_covariance=(
            ("marker", "time"),
            [process.own(k) @ linear[b] for k, b in enumerate(process.blocks)],
        ),
        covariate_effects=("covariate", unit * inference.effects / reader.scale[1:given]),
        covariate_stderr=("covariate", unit * inference.effect_stderr / reader.scale[1:given]),
        count_effects=(
            ("marker", "count"),
            unit * head.coefficients[columns.counts].reshape(columns.count_centre.shape),
        ),
        importance=("marker", loss_unit * held_out.saved),
        p_value=("marker", inference.p_values),
        cv_error=("n_components", loss_unit * losses.mean),
        cv_stderr=("n_components", loss_unit * losses.stderr_from(count)),
        error_quantile=("level", calibration.quantiles),
        coefficients=(("cause", "column"), coefficients),
        coefficient_covariance=(
            ("cause", "column", "column_other"),
            y_scale**2 * np.array([i.covariance for i in inferences]),
        ),
        centre=(("cause", "column"), np.zeros_like(coefficients)),
        attenuation=("cause", shown),
        link=(
            "link_term",
            bend_link(held_out.eta, outcome[:, 0]) if isinstance(family, Binomial) else np.zeros(4),
        ),
    )
    dataset = dataset.assign_coords(
        n_components=np.arange(len(losses.mean)), level=calibration.levels
    ).assign_attrs(
        converged=int(dataset.attrs["converged"] and all(own.converged for own in heads)),
        response_mean=float(y_centre + y_scale * outcome[:, 0].mean()),
        variance_slope=float(calibration.slope),
        mean_floor=0.0,
        response_floor=float(y_scale**2 * calibration.response_floor),
    )
    return _with_hazards(dataset, heads) if design.status else dataset


def _calibration(family: object, response: Array, eta: Array, variance: Array) -> Calibration:
    if isinstance(family, Gaussian):
        return calibrate(response - eta, variance, 0.0)
    if isinstance(family, Poisson):
        return calibrate_counts(response, bounded_exp(eta), variance)
    return Calibration(1.0, 0.0, 0.0, np.empty(0), np.empty(0))


def _with_hazards(dataset: xr.Dataset, heads: list[Head]) -> xr.Dataset:
    found, edges = [], np.empty(0)
    for head in heads:
        family = head.penalty.family
        assert isinstance(family, Cox)
        edges = family.edges
        hazard, variance, means = family.baseline(head.sums, head.coefficients - head.last)
        found.append((hazard, variance, hazard @ means / max(hazard.sum(), 1e-300)))
    hazards, variances, centres = map(np.array, zip(*found, strict=True))
    return dataset.assign(
        hazard=(("cause", "event_time"), hazards),
        hazard_variance=(("cause", "event_time"), variances),
        centre=(("cause", "column"), centres),
        n_events=("cause", [int(head.sums.bins[1, :, -1].sum()) for head in heads]),
    ).assign_coords(event_time=edges)
