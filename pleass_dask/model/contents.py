"""Read the numerical values back from a model's labelled dataset, as one of two engines."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from pleass_dask.core.batch import Batch
from pleass_dask.core.joint import JointProcess
from pleass_dask.core.moments import Moments
from pleass_dask.core.process import Process, weights_at
from pleass_dask.core.results import Results
from pleass_dask.design import Design
from pleass_dask.kernels.jit import Array
from pleass_dask.model.drift import Seen
from pleass_dask.regression import joint_predictor as joint
from pleass_dask.regression import predictor as single
from pleass_dask.regression.calibration import Calibration
from pleass_dask.regression.columns import Columns
from pleass_dask.runtime.graphs import Block

Function = Callable[[Any], dict[str, Array]]
"""From what an engine's `prepare` gives, to arrays with a row per subject."""
Prepare = Callable[[Block, Array], tuple[Batch | Results, Seen, Array]]
"""From a cleaned block and its centred scalars, to its data, a look at it, and what is outside."""
BASELINE = "(baseline)"
_SUBJECTS_LOOKED_AT = 2_000


@dataclass(frozen=True)
class _Engine:
    dataset: xr.Dataset
    design: Design

    def __getitem__(self, name: str) -> Array:
        return self.dataset[name].to_numpy()

    @property
    def calibration(self) -> Calibration:
        """Of the intervals, in the user's units."""
        slope, mean, response = (
            self.dataset.attrs[n] for n in ("variance_slope", "mean_floor", "response_floor")
        )
        return Calibration(slope, mean, response, self["level"], self["error_quantile"])

    def _terms(self, counted: bool) -> tuple[list[str], list[int]]:
        """The terms of an explanation, and those of the constant and the covariates' columns."""
        design = self.design
        names = [BASELINE, *design.names, *(f"{name}: visits" for name in design.names if counted)]
        own = [len(names) + k for k, scalar in enumerate(design.covariates) for _ in scalar.labels]
        return [*names, *(scalar.name for scalar in design.covariates)], [0, *own]


class OneCurve(_Engine):
    """The paper's model."""

    @cached_property
    def moments(self) -> Moments:
        """In the user's units, for covariates less their means."""
        data: dict[Any, Any] = {name: self[str(name)] for name in self.dataset}
        totals = data.get("covariate_totals", 0 * data["covariate_means"])
        return Moments(
            np.column_stack([data["mean"], data["covariate_curves"].T]),
            Process(data["eigenvalues"], data["eigenfunctions"].T, weights_at(self["time"])),
            self.dataset.attrs["noise_variance"],
            data.get("cross_covariance", 0 * data["mean"]),
            np.append(self.dataset.attrs.get("intercept", 0.0), totals),
        )

    @property
    def prepare(self) -> Prepare:
        """Gives residuals from the mean."""
        return partial(_as_residuals, self.design, self.moments.effects)

    @property
    def typical_residual(self) -> Array:
        """For each marker, in training."""
        return np.array([self.dataset.attrs["typical_residual"]])

    def predictor(self, level: float, wald: bool) -> Function:
        """Gives the columns of `predict`."""
        binomial = self.dataset.attrs["family"] == "binomial"
        return single.Predictor(self.moments, self["beta"], self.calibration, binomial, level, wald)

    def scores(self) -> Function:
        """Gives the `scores` on the components."""
        return partial(single.predict_scores, self.moments, self["basis"].T)

    def curves(self, position: Array, grid: Array | None) -> Function:
        """Gives what `predict_curves` does."""
        return partial(single.predict_curves, self.moments, position, grid)

    def parts(self) -> tuple[list[str], Function]:
        """The terms, and what gives their `parts`."""
        names, terms = self._terms(bool(self.design.counts))
        return names, partial(
            single.predict_parts,
            self.moments,
            self["beta"],
            np.array(terms + [2] * len(self.design.counts)),
        )


def _as_residuals(
    design: Design, effects: Array, block: Block, scalars: Array
) -> tuple[Batch, Seen, Array]:
    batch, outside = design.place(block, scalars)
    residuals = batch.less(effects)
    subjects = np.array([np.count_nonzero(batch.visits)])
    return residuals, Seen(batch.position, batch.value, residuals.value, None, subjects), outside


class Joint(_Engine):
    """The model of several markers. Its methods are those of `OneCurve`."""

    @cached_property
    def columns(self) -> Columns:
        """For covariates less their means and over their scales."""
        slopes = self["covariate_curves"].mT * self["covariate_scales"]
        effects = np.concatenate([self["mean"][..., None], slopes], axis=2)
        parts = (
            np.ascontiguousarray(self["factor"].mT),
            self["rank"],
            self["noise_variance"],
            self["correlation"],
        )
        return Columns(
            JointProcess(effects, *parts), self["spread"], self["count_centre"], self["hinges"]
        )

    @property
    def heads(self) -> joint.Heads:
        """The regressions."""
        names = "coefficients", "coefficient_covariance", "centre", "attenuation"
        return joint.Heads(self.columns, *(self[name] for name in names))

    @property
    def prepare(self) -> Prepare:
        return partial(
            _as_results, self.design, self.columns.process, np.append(1, self["covariate_scales"])
        )

    @property
    def typical_residual(self) -> Array:
        return self["typical_residual"]

    def predictor(self, level: float, wald: bool) -> Function:
        return joint.JointPredictor(
            self.heads, self.dataset.attrs["family"], self.calibration, self["link"], level, wald
        )

    def risks(self, times: Array, level: float) -> Function:
        """Gives the `risk` by these times, from `lower` to `upper`."""
        return joint.Risks(
            self.heads, self["event_time"], self["hazard"], self["hazard_variance"], times, level
        )

    def scores(self) -> Function:
        return partial(joint.joint_components, self.columns, self["components"])

    def curves(self, position: Array, grid: Array | None) -> Function:
        return partial(joint.joint_curves, self.columns, position, grid)

    def parts(self) -> tuple[list[str], Function]:
        columns = self.columns
        names, given = self._terms(bool(columns.count_centre.size))
        terms = np.append(given, 1 + columns.marker[columns.ends[0] :])
        terms[columns.counts] += len(columns.spread)
        return names, partial(joint.joint_parts, self.heads, terms, len(names))


def _as_results(
    design: Design, process: JointProcess, scales: Array, block: Block, scalars: Array
) -> tuple[Results, Seen, Array]:
    results, outside = design.results(block, scalars / scales)
    few = results.every(len(results) // _SUBJECTS_LOOKED_AT + 1)
    residual = process.residuals(few).value * np.sqrt(process.noise)[few.marker]
    subjects = np.count_nonzero(few.counts(len(process.rank)), axis=0)
    return results, Seen(few.position, few.value, residual, few.marker, subjects), outside


def read_engine(dataset: xr.Dataset, design: Design) -> OneCurve | Joint:
    """Whichever the dataset holds."""
    return (Joint if "correlation" in dataset else OneCurve)(dataset, design)
