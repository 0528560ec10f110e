"""A fitted model: labelled results, and what can be done with them."""

import json
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from pleass_dask.design import Design, slack
from pleass_dask.errors import InputError, require_choice
from pleass_dask.model import evaluation, summaries
from pleass_dask.model.contents import read_calibration, read_moments
from pleass_dask.model.drift import Expectation
from pleass_dask.model.scoring import Scorer
from pleass_dask.regression.predictor import PREDICTIONS, Predictor, predict_curves, predict_scores
from pleass_dask.storage.places import Options, Path
from pleass_dask.storage.store import open_store, write_store

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Model:
    """What `fit` and `load_model` return. All results are in the units of the data.

    With covariates, `mean` is at their means, and the covariances and all that follows from them
    describe what the covariates leave unexplained.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset
        self._design = Design.from_json(dataset.attrs["design"])

    def _get(self, name: str) -> xr.DataArray:
        if name not in self._dataset:
            raise InputError(f"This model was fitted without a response, so it has no {name}.")
        return self._dataset[name].copy()

    @property
    def beta(self) -> xr.DataArray:
        """The effect of the curve at each time, per unit of value and of time (in log odds for a
        yes/no response)."""
        return self._get("beta")

    @property
    def mean(self) -> xr.DataArray:
        """The mean curve."""
        return self._get("mean")

    @property
    def cross_covariance(self) -> xr.DataArray:
        """The covariance of the response with the curve at each time."""
        return self._get("cross_covariance")

    @property
    def covariance(self) -> xr.DataArray:
        """The covariance of the curves (time, time_other), with negative eigenvalues clipped."""
        return self._get("covariance")

    @property
    def eigenvalues(self) -> xr.DataArray:
        """The covariance's positive eigenvalues (mode), largest first."""
        return self._get("eigenvalues")

    @property
    def eigenfunctions(self) -> xr.DataArray:
        """Its eigenfunctions (mode, time), orthonormal over the domain."""
        return self._get("eigenfunctions")

    @property
    def basis(self) -> xr.DataArray:
        """The functions that beta is built from (component, time): for "pls" the Krylov basis,
        whose scores have variance 1, and for "fpca" the leading eigenfunctions."""
        return self._get("basis")

    @property
    def cv_error(self) -> xr.DataArray:
        """The cross-validated mean squared error, or log loss, for each `n_components` from 0."""
        return self._get("cv_error")

    @property
    def covariate_effects(self) -> xr.DataArray:
        """Each covariate's effect with the curve held fixed: per unit, or against level one."""
        return self._get("covariate_effects")

    @property
    def noise_variance(self) -> float:
        """The variance of the measurement error."""
        return float(self._dataset.attrs["noise_variance"])

    @property
    def n_components(self) -> int:
        """The number of components used."""
        return self._dataset.sizes["component"]

    @property
    def method(self) -> str:
        """Either "pls" or "fpca"."""
        return str(self._dataset.attrs["method"])

    @property
    def smoother(self) -> str:
        """The smoother used: "likelihood", "lls", "face", or "given" for `Surfaces`."""
        return str(self._dataset.attrs["smoother"])

    @property
    def family(self) -> str:
        """Either "gaussian" or "binomial"."""
        return str(self._dataset.attrs["family"])

    @property
    def settings(self) -> dict[str, Any]:
        """What the smoother chose: bandwidths, penalties, or the basis size and iterations."""
        return dict(json.loads(self._dataset.attrs["settings"]))

    @property
    def converged(self) -> bool:
        """Whether every iterative step of the fit reached its optimum."""
        return bool(self._dataset.attrs["converged"])

    @property
    def design(self) -> Design:
        """The names of the columns, the levels, the domain, and the times' origin and unit."""
        return self._design

    def to_dataset(self) -> xr.Dataset:
        """A copy of everything in the model."""
        return self._dataset.copy(deep=True)

    def beta_band(self, level: float = 0.95) -> xr.Dataset:
        """A pointwise band for beta, as `lower` and `upper`, from a jackknife over the folds."""
        if self.smoother == "given":
            raise InputError("A model from Surfaces has no band: they cannot be resampled.")
        attrs = self._dataset.attrs
        groups = attrs["n_subjects"] if attrs["cv"] == "loo" else attrs["cv"]
        reach = stdtrit(groups - 1, (1 + _level(level)) / 2) * self._get("beta_stderr")
        return xr.Dataset({"lower": self.beta - reach, "upper": self.beta + reach})

    def _scorer(self) -> Scorer:
        attrs, means = self._dataset.attrs, self._dataset["covariate_means"].to_numpy()
        expectation = Expectation(self._design, attrs["typical_residual"], attrs["share_outside"])
        return Scorer(self._design, read_moments(self._dataset).effects, means, expectation)

    def _predictor(self, level: float, interval: str) -> Predictor:
        require_choice("interval", interval, ["calibrated", "wald"])
        parts = read_moments(self._dataset), self.beta.to_numpy(), read_calibration(self._dataset)
        return Predictor(*parts, self.family == "binomial", _level(level), interval == "wald")

    def predict(
        self, new: xr.Dataset, level: float = 0.95, interval: str = "calibrated"
    ) -> xr.Dataset:
        """Predict each subject's response. A lazy cohort gives a lazy result.

        Args:
            new: A cohort with the model's value and covariates.
            level: The intervals' coverage.
            interval: "calibrated", or "wald" for the paper's.

        Returns:
            For every subject, in order: `prediction`; the paper's `stderr`; `mean_lower` and
                `mean_upper` for the mean response; `response_lower` and `response_upper` for the
                response itself; and the counts of visits `n_used` and `n_outside` the domain.
        """
        scored = self._scorer().map("predict", new, self._predictor(level, interval), PREDICTIONS)
        return scored.assign_attrs(level=level, interval=interval)

    def transform(self, new: xr.Dataset) -> xr.DataArray:
        """Each subject's predicted scores (subject, component) on `basis`. Lazy in, lazy out."""
        function = partial(predict_scores, read_moments(self._dataset), self.basis.to_numpy().T)
        axis = self._dataset["component"]
        return self._scorer().map("transform", new, function, ("scores",), axis)["scores"]

    def reconstruct(self, new: xr.Dataset, time: Any = None, level: float = 0.95) -> xr.Dataset:
        """Each subject's `curve` (subject, time), with its `stderr` and a band `lower` to `upper`.

        The band is pointwise, is for the curve without noise, and takes the surfaces as known.
        `time` defaults to the model's grid. Lazy in, lazy out.
        """
        grid, design = self._dataset["time"], self._design
        times = grid.to_numpy() if time is None else design.clock.user_times("time", time)
        (first, last), margin = design.domain, slack(design.domain)
        if not ((first - margin <= times) & (times <= last + margin)).all():
            raise InputError(f"time must lie within the model's domain, {first:g} to {last:g}.")
        position = np.clip((times - first) / (last - first), 0, 1) * (grid.size - 1)
        function = partial(predict_curves, read_moments(self._dataset), position, _level(level))
        axis = xr.DataArray(times, {"time": ("time", times, grid.attrs)})
        outputs = "curve", "stderr", "lower", "upper"
        return self._scorer().map("reconstruct", new, function, outputs, axis)

    def evaluate(
        self, cohort: xr.Dataset, level: float = 0.95, interval: str = "calibrated"
    ) -> pd.Series:
        """Errors and coverage on held-out subjects, in one pass.

        Returns:
            `n_subjects`; `mse`, `rmse` and `mae`, or for a yes/no response `brier`, `log_loss` and
                `auc`; `remspe`, the squared error over that of the training mean; `bias`; the
                response interval's `coverage`; and the average `response_width` and `mean_width`.
        """
        predictor, mean = self._predictor(level, interval), self._dataset.attrs["response_mean"]
        return evaluation.evaluate(self._scorer(), predictor, cohort, mean)

    def save(self, path: Path, overwrite: bool = False, *, storage_options: Options = None) -> None:
        """Write the model as a zarr store, to a folder or an fsspec URL."""
        write_store(self._dataset, "model", path, overwrite, storage_options)

    def plot(self) -> "Figure":
        """An overview: the mean, covariance, eigenfunctions, beta, and cross-validation."""
        from pleass_dask.plots import model_overview

        return model_overview(self)

    def summary(self) -> summaries.Summary:
        """The model's main facts, which print as text or as a table in a notebook."""
        return summaries.of_model(self._dataset, self._design)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _level(level: float) -> float:
    if isinstance(level, str) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, like 0.95, not {level!r}.")
    return float(level)


def load_model(path: Path, *, storage_options: Options = None) -> Model:
    """Read a saved model from a folder or an fsspec URL.

    Raises:
        StoreError: The store is missing, unfinished, damaged or too new.
    """
    store = open_store("model", path, storage_options)
    dataset = store.dataset({name: array.load() for name, array in store.arrays.items()})
    return Model(dataset.assign_coords({name: dataset.variables[name] for name in dataset.coords}))
