"""A fitted model: labelled results, and what can be done with them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pleass_dask.engine import Function
from pleass_dask.errors import InputError, require_choice
from pleass_dask.families import Family, Linear
from pleass_dask.kernels.jit import Array
from pleass_dask.model import evaluation, summaries
from pleass_dask.model.curves import OUTPUTS, Curves
from pleass_dask.model.drift import Expectation
from pleass_dask.model.estimates import Estimates, check_level
from pleass_dask.model.scoring import Scorer
from pleass_dask.storage.places import Options, Path
from pleass_dask.storage.store import open_store, write_store

if TYPE_CHECKING:
    from matplotlib.figure import Figure


FromLinear = Callable[[Linear], dict[str, Array]]


@dataclass(frozen=True)
class _Through:
    """The arrays of several functions of the linear predictor, which is found once."""

    linear: Callable[[Any], Linear]
    functions: tuple[FromLinear, ...]

    def __call__(self, data: Any) -> dict[str, Array]:
        linear = self.linear(data)
        return {name: own for apply in self.functions for name, own in apply(linear).items()}


def _predict(family: Family, level: float, wald: bool, linear: Linear) -> dict[str, Array]:
    return family.predict(linear[:, 0], level, wald)


class Model(Estimates):
    """What `fit` and `load_model` return. All results are in the units of the data.

    With covariates, `mean` is at their means, and the covariances and all that follows from them
    describe what the covariates leave unexplained. With a `scale`, they and beta are on that scale.
    With several markers, a result that belongs to one has a first dimension `marker`.
    """

    def _scorer(self, cohort: xr.Dataset, unusable: str) -> Scorer:
        engine = self._engine
        typical = np.atleast_1d(engine.stored["typical_residual"])
        expectation = Expectation(self._design, typical, engine.stored["share_outside"])
        parts = engine.prepare, engine.stored["covariate_means"], expectation
        return Scorer.of(cohort, self._design, *parts, unusable=unusable)

    def _map(self, name: str, new: xr.Dataset, unusable: str, *what: Any) -> xr.Dataset:
        found = self._scorer(new, unusable).map(name, new, *what)
        # A model of format 1 has no fences, and keeps the columns that it had.
        return found if "set_aside" in self._dataset.attrs else found.drop_vars("n_set_aside")

    def _predictor(self, level: float, interval: str) -> FromLinear:
        require_choice("interval", interval, ["calibrated", "wald"])
        self._get("beta")
        return partial(_predict, self._engine.family, check_level(level), interval == "wald")

    def _through(self, *functions: FromLinear) -> Function:
        return _Through(self._engine.linear(), functions)

    def predict(
        self,
        new: xr.Dataset,
        level: float = 0.95,
        interval: str = "calibrated",
        *,
        unusable: str = "refuse",
    ) -> xr.Dataset:
        """Predict each subject's response. A lazy cohort gives a lazy result.

        Args:
            new: A cohort with the model's covariates, and at least one of its markers.
            level: The intervals' coverage.
            interval: "calibrated", or "wald" for the paper's.
            unusable: For a subject with a missing covariate or an unseen level, "refuse" raises,
                and "skip" gives NaN and counts such subjects in a warning.

        Returns:
            For every subject, in order: `prediction`; the paper's `stderr`; `mean_lower` and
                `mean_upper` for the mean response; `response_lower` and `response_upper` for the
                response itself; and the counts `n_used`, `n_outside` the domain, and `n_set_aside`
                as gross errors. For "cox" the prediction is the log of the relative hazard, and
                the response has no interval.
        """
        function = self._through(self._predictor(level, interval))
        scored = self._map("predict", new, unusable, function, self._engine.family.columns)
        return scored.assign_attrs(level=level, interval=interval)

    def _risks(self, name: str, time: Any, level: float) -> tuple[Any, FromLinear]:
        self._get("beta")
        design, times = self._design, self._design.clock.user_times(name, time)
        function = self._engine.family.risks(name, times, check_level(level))
        last = self._dataset.attrs["follow_up_end"]
        first = -np.inf if design.landmark is None else design.landmark
        if not (len(times) and ((first <= times) & (times <= last)).all()):
            start = "" if design.landmark is None else f"from the landmark, {first:g}, "
            raise InputError(
                f"{name} must lie {start}up to the last follow-up in training, {last:g}. It is a "
                "time on the visits' clock, and not a length from the landmark."
            )
        return times, function

    def risk(
        self, new: xr.Dataset, time: Any, level: float = 0.95, *, unusable: str = "refuse"
    ) -> xr.Dataset:
        """Each subject's `risk` (subject, time) of the event by given times, `lower` to `upper`.

        It is for a subject still followed at the landmark, and with competing events is the
        cumulative incidence. Times are on the visits' clock. The interval holds the error of the
        fit and what the visits leave unknown. Lazy in, lazy out.
        """
        times, function = self._risks("time", time, level)
        return self._map(
            "risk",
            new,
            unusable,
            self._through(function),
            ("risk", "lower", "upper"),
            self._axis(times),
        )

    def explain(self, new: xr.Dataset, *, unusable: str = "refuse") -> xr.DataArray:
        """Each subject's linear predictor in parts (subject, term). Lazy in, lazy out.

        The terms are "(baseline)", for an average subject; each marker's curve; with
        `visit_counts`, each marker's visits; and each covariate.
        """
        self._get("beta")
        names, function = self._engine.parts()
        axis = xr.DataArray(np.arange(len(names)), {"term": np.array(names, object)})
        return self._map("explain", new, unusable, function, ("parts",), axis)["parts"]

    def transform(self, new: xr.Dataset, *, unusable: str = "refuse") -> xr.DataArray:
        """Each subject's predicted scores (subject, component) on `basis`. Lazy in, lazy out."""
        axis = self._dataset["component"]
        return self._map("transform", new, unusable, self._engine.scores(), ("scores",), axis)[
            "scores"
        ]

    def reconstruct(
        self,
        new: xr.Dataset,
        time: Any = None,
        level: float = 0.95,
        *,
        derivative: int = 0,
        unusable: str = "refuse",
    ) -> xr.Dataset:
        """Each subject's `curve` (subject, time), with its `stderr` and a band `lower` to `upper`.

        It is in the user's units, whatever the scale, and each marker borrows from the others. The
        band is pointwise, is for the curve without noise, and takes the surfaces as known. `time`
        defaults to the model's grid. With `derivative=1` the curve is the change per unit of time.
        Lazy in, lazy out.
        """
        require_choice("derivative", derivative, [0, 1])
        design, (first, last) = self._design, self._design.reach
        times = design.grid if time is None else design.clock.user_times("time", time)
        if not ((first <= times) & (times <= last)).all():
            raise InputError(
                "time must lie within the model's domain, {:g} to {:g}.".format(*design.domain)
            )
        on_scales = self._engine.curves(
            design.positions(times), design.grid if derivative else None
        )
        function = Curves(on_scales, tuple(m.scale for m in design.markers), check_level(level))
        markers = xr.DataArray(
            np.arange(len(design.names)), {"marker": np.array(design.names, object)}
        )
        found = self._map(
            "reconstruct", new, unusable, function, OUTPUTS, markers, self._axis(times)
        )
        shaped: xr.Dataset = self._shaped(found.transpose("marker", ...))
        return shaped

    def _axis(self, times: Any) -> xr.DataArray:
        return xr.DataArray(times, {"time": ("time", times, self._dataset["time"].attrs)})

    def evaluate(
        self,
        cohort: xr.Dataset,
        level: float = 0.95,
        interval: str = "calibrated",
        *,
        horizon: Any = None,
        unusable: str = "refuse",
    ) -> pd.Series:
        """Errors and coverage on held-out subjects, in one pass.

        Returns:
            `n_subjects`; `mse`, `rmse` and `mae`, or for a yes/no response `brier`, `log_loss` and
                `auc`; `remspe`, the squared error over that of the training mean; `bias`; the
                response interval's `coverage`; the average `response_width` and `mean_width`; and
                for counts the `deviance`. For "cox": `n_subjects` and `n_events` after the
                landmark, Harrell's `concordance`, and by a `horizon` the `auc` and `brier` score,
                weighted for censoring.
        """
        functions, end = [self._predictor(level, interval)], None
        scorer, engine = self._scorer(cohort, unusable), self._engine
        if horizon is not None:
            end = self._design.clock.one_time("horizon", horizon)
            functions.append(self._risks("horizon", end, level)[1])
        measures = engine.family.measures(engine.stored, cohort.sizes["subject"], end)
        return evaluation.evaluate(scorer, self._through(*functions), measures, cohort)

    def save(self, path: Path, overwrite: bool = False, *, storage_options: Options = None) -> None:
        """Write the model as a zarr store, to a folder or an fsspec URL."""
        write_store(self._dataset, "model", path, overwrite, storage_options)

    def plot(self) -> "Figure":
        """An overview of one marker's surfaces and beta, or of the markers that matter most."""
        from pleass_dask.plots import model_overview

        return model_overview(self)

    def summary(self) -> summaries.Summary:
        """The model's main facts, which print as text or as a table in a notebook."""
        return summaries.of_model(self)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def load_model(path: Path, *, storage_options: Options = None) -> Model:
    """Read a saved model from a folder or an fsspec URL.

    Raises:
        StoreError: The store is missing, unfinished, damaged or too new.
    """
    store = open_store("model", path, storage_options)
    dataset = store.dataset({name: array.load() for name, array in store.arrays.items()})
    return Model(dataset.assign_coords({name: dataset.variables[name] for name in dataset.coords}))
