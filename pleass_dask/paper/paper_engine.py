"""The stored form of the paper's model, and prediction from it, in the user's units.

`label` turns a fit into named arrays, and `PaperEngine` reads them to score new subjects.
"""

import json
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pleass_dask.core.batch import Batch
from pleass_dask.core.count_columns import extreme_columns
from pleass_dask.core.entries import Entries
from pleass_dask.core.moments import Moments
from pleass_dask.core.parts import LINK, membership
from pleass_dask.core.process import Process, interpolate, slopes, weights_at
from pleass_dask.core.study import Study
from pleass_dask.design import Design
from pleass_dask.design.design import in_users_time, per_time
from pleass_dask.design.gathering import EXTREMES
from pleass_dask.families import Family, Linear
from pleass_dask.families.engine import Engine, Function, Prepare, ResultSample
from pleass_dask.kernels.jit import Array
from pleass_dask.paper.paper_fit import Fit, Solution
from pleass_dask.runtime.graphs import Block
from pleass_dask.smoothers.base import Estimate

SIDES = np.arange(2)
"""The lower and upper side of the one marker's fences, as `extreme_columns` takes them."""


@dataclass(frozen=True)
class Residuals(Batch):
    """Visits less the mean curve."""

    added: Array
    """What each subject's extreme values add to the linear predictor."""

    _per_subject = (*Batch._per_subject, "added")


def prepare(
    design: Design, effects: Array, extreme_effects: Array | None, block: Block, scalars: Array
) -> tuple[Residuals, ResultSample, Array]:
    """A block's residuals, its results for the input checks, and its visits outside the domain."""
    batch, outside = design.place(block, scalars)
    added = np.zeros(len(batch))
    if extreme_effects is not None and block[EXTREMES].size:
        added = extreme_columns(block[EXTREMES], batch.visits[:, None], SIDES) @ extreme_effects
    residuals = Residuals(**vars(batch.less(effects)), added=added)
    subjects = np.array([np.count_nonzero(batch.visits)])
    return (
        residuals,
        ResultSample(batch.position, batch.value, residuals.value, None, subjects),
        outside,
    )


def predict_scores(moments: Moments, basis: Array, residuals: Batch) -> dict[str, Array]:
    """The BLUP of each curve's integral against each basis function."""
    process = moments.process
    return {"scores": process.predict(residuals, moments.noise, process.loadings(basis))[0]}


def predict_curves(
    moments: Moments, position: Array, grid: Array | None, residuals: Batch
) -> dict[str, Array]:
    """(subject, 1, time): the BLUP of each `curve` at `position` grid steps, and its `variance`.

    Given the `grid`, also its `slope`, and the variance is the slope's.
    """
    found, tables = {}, {"curve": (moments.process.factor, moments.effects)}
    if grid is not None:
        tables["slope"] = slopes(moments.process.factor, grid), slopes(moments.effects, grid)
    for key, (factor, effects) in tables.items():
        loadings = interpolate(factor, position).T
        estimate, found["variance"], _ = moments.process.predict(residuals, moments.noise, loadings)
        found[key] = estimate + residuals.scalars @ interpolate(effects, position).T
    return {key: array[:, None] for key, array in found.items()}


@dataclass(frozen=True)
class Predictor:
    """The linear predictor: a baseline from the covariates, and the BLUP of ∫ beta X.

    Without covariates this is the paper's equation 19.
    """

    moments: Moments
    beta: Array
    family: Family
    missed: float
    """The variance that estimation adds."""

    def _integral(self, residuals: Batch) -> tuple[Array, Array]:
        process = self.moments.process
        loadings = process.loadings(self.beta[:, None])
        return process.predict(residuals, self.moments.noise, loadings)[:2]

    def __call__(self, residuals: Residuals) -> Linear:
        integral, variance = self._integral(residuals)
        centre = (residuals.scalars @ self.moments.baseline)[:, None] + integral
        eta = self.family.averaged(centre, variance) + residuals.added[:, None]
        centre += residuals.added[:, None]
        return Linear(eta, centre, variance, np.broadcast_to(self.missed, centre.shape))

    def parts(self, belongs: Array, has_link: bool, residuals: Residuals) -> dict[str, Array]:
        """(subject, part), given the part that each scalar is in.

        Part 1 is the curve's, and gets what the covariates do through the mean curve. With
        `has_link`, the last takes what averaging over the unseen part of the curve adds.
        """
        moments = self.moments
        through = (moments.process.weights * self.beta) @ moments.effects
        through[0] = 0.0
        parts = residuals.scalars @ ((moments.baseline - through)[:, None] * belongs)
        parts[:, 1] += residuals.scalars @ through + self._integral(residuals)[0][:, 0]
        parts[:, 1] += residuals.added
        if has_link:
            parts[:, -1] = self(residuals).eta[:, 0] - parts.sum(axis=1)
        return {"parts": parts}


def label(fit: Fit, design: Design, study: Study, method: str) -> Entries:
    """Name a fit's arrays, and undo the study's standard units."""
    estimate, units, given = fit.estimate, study.units, study.n_given
    moments, x_scale, z_scale = estimate.moments, units.value_scale, units.scalar_scale[1:given]
    process = in_users_time(design, moments.process)
    centre = estimate.gram[0, :given] / estimate.gram[0, 0]
    basis = fit.basis.T * per_time(design, moments.process.weights)
    basis *= 1 / x_scale if method == "pls" else np.sqrt(units.span)
    residuals = study.sample.less(moments.effects).value
    unconverged = [] if estimate.converged else [f"the curve of {design.value!r}"]
    if fit.solution and not fit.solution.converged:
        unconverged.append("the link from the curve and the covariates to the chance")
    entries = {
        "mode": ("mode", np.arange(1, len(process.eigenvalues) + 1)),
        "component": ("component", np.arange(1, len(basis) + 1)),
        "covariate": ("covariate", np.array(design.given_labels, object)),
        "mean": ("time", units.value_centre + x_scale * moments.effects @ centre),
        "covariance": (("time", "time_other"), x_scale**2 * moments.process.covariance),
        "eigenvalues": ("mode", x_scale**2 * process.eigenvalues),
        "eigenfunctions": (("mode", "time"), process.eigenfunctions.T),
        "basis": (("component", "time"), basis),
        "covariate_means": ("covariate", units.scalar_centre[1:given] + z_scale * centre[1:]),
        "covariate_curves": (("covariate", "time"), (x_scale * moments.effects[:, 1:] / z_scale).T),
        "settings": json.dumps(estimate.settings),
        "unsettled": json.dumps(unconverged),
        "noise_variance": x_scale**2 * moments.noise,
        "typical_residual": x_scale * float(np.abs(residuals).mean()),
    }
    return entries | (_regression(design, study, estimate, fit.solution) if fit.solution else {})


def _regression(design: Design, study: Study, estimate: Estimate, solution: Solution) -> Entries:
    """The stored entries that only a model with a response has, in the user's units."""
    units, given, moments = study.units, study.n_given, estimate.moments
    y_centre, y_scale = float(units.scalar_centre[-1]), float(units.scalar_scale[-1])
    per_area = y_scale / units.value_scale * per_time(design, moments.process.weights)
    per_unit = y_scale / units.scalar_scale[1:given]
    centre, losses = estimate.gram[0] / estimate.gram[0, 0], solution.losses
    through_curve = (moments.process.weights * solution.beta) @ moments.effects[:, 1:]
    intervals = solution.spread.save(y_scale)
    if solution.held_out:
        intervals |= solution.held_out.departures(solution.spread, y_centre, y_scale)
    return intervals | {
        "cross_covariance": ("time", units.value_scale * y_scale * moments.cross_covariance),
        "beta": ("time", per_area * solution.beta),
        "beta_stderr": ("time", per_area * solution.beta_stderr),
        "covariate_totals": ("covariate", per_unit * solution.baseline[1:]),
        "covariate_effects": ("covariate", per_unit * (solution.baseline[1:] - through_curve)),
        "covariate_stderr": ("covariate", per_unit * solution.effect_stderr),
        "marker_effect": ("whole_marker", [y_scale * solution.whole_curve[0]]),
        "marker_stderr": ("whole_marker", [y_scale * solution.whole_curve[1]]),
        "n_components": ("n_components", np.arange(len(losses.mean))),
        "cv_error": ("n_components", y_scale**2 * losses.mean),
        "cv_stderr": ("n_components", y_scale**2 * losses.stderr_from(solution.n_components)),
        "intercept": float(y_centre + y_scale * solution.baseline @ centre[:given]),
        "response_mean": float(y_centre + y_scale * centre[-1]),
        "p_value": solution.p_value,
        "mean_floor": y_scale**2 * float(solution.missed),
    }


class PaperEngine(Engine):
    """Scores subjects with the paper's model, from the entries that `label` wrote."""

    @cached_property
    def moments(self) -> Moments:
        """The surfaces in the user's units, for covariates less their means."""
        stored = self.stored
        totals = stored.get("covariate_totals", np.zeros_like(stored["covariate_means"]))
        return Moments(
            np.column_stack([stored["mean"], stored["covariate_curves"].T]),
            Process(stored["eigenvalues"], stored["eigenfunctions"].T, weights_at(stored["time"])),
            stored["noise_variance"],
            stored.get("cross_covariance", np.zeros_like(stored["mean"])),
            np.append(stored.get("intercept", 0.0), totals),
        )

    @property
    def freedom(self) -> float:
        """The degrees of freedom of the jackknife errors: the number of refits, less one."""
        return float(self.stored["n_subjects" if self.stored["cv"] == "loo" else "cv"] - 1)

    @property
    def has_band(self) -> bool:
        return bool(self.stored["smoother"] != "given")

    @property
    def importance(self) -> Array:
        error = self.stored["cv_error"]
        return np.array([error[0] - error[len(self.stored["component"])]])

    @property
    def count_effects(self) -> tuple[list[str], Array]:
        effects = self.stored["covariate_effects"][None, len(self.design.covariate_labels) :]
        return list(self.design.counts), effects

    def covariance(self, first: int, second: int) -> Array:
        return np.array(self.stored["covariance"])

    @property
    def prepare(self) -> Prepare:
        extremes = self.stored.get("extreme_effects")
        return partial(prepare, self.design, self.moments.effects, extremes)

    def fitted_linear(self) -> Predictor:
        beta, missed = self.stored["beta"], self.stored["mean_floor"]
        return Predictor(self.moments, beta, self.family, missed)

    def scores(self) -> Function:
        return partial(predict_scores, self.moments, self.stored["basis"].T)

    def curves(self, position: Array, grid: Array | None) -> Function:
        return partial(predict_curves, self.moments, position, grid)

    def fitted_parts(self) -> tuple[list[str], Function]:
        # A model of format 1 or 2 keeps the parts that it had.
        has_link = self.stored["format"] >= 3 and not self.family.is_linear
        parts = self.design.given_parts
        names, belongs = membership(parts + [LINK] * has_link, self.design.names)
        return names, partial(self.fitted_linear().parts, belongs[: len(parts)], has_link)
