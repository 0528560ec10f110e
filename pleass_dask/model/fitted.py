"""A fitted model: labelled results, and what can be done with them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pleass_dask.cohort.schema import Names, as_names
from pleass_dask.engine import Function
from pleass_dask.errors import DataWarning, InputError, require_choice
from pleass_dask.families import Family, Linear
from pleass_dask.families.hazards import Hazards
from pleass_dask.kernels.jit import Array
from pleass_dask.model import summaries
from pleass_dask.model.curves import OUTPUTS, Curves
from pleass_dask.model.drift import Expectation
from pleass_dask.model.estimates import Estimates, check_level
from pleass_dask.model.evaluation import EVERYONE, Evaluation
from pleass_dask.model.moments import as_scored, times_ahead
from pleass_dask.model.scoring import Scorer
from pleass_dask.report.layout import Summary
from pleass_dask.storage.outputs import check_file
from pleass_dask.storage.places import Options, Path, Place
from pleass_dask.storage.store import open_store, write_store

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_SUBGROUPS = 6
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

    A model of windows scores windows of its own lookback. Given `at`, as in `windows`, each method
    cuts them from a cohort itself. Results then have a row per window, with its `moment`.
    """

    def _scorer(self, cohort: xr.Dataset, unusable: str) -> Scorer:
        engine = self._engine
        typical = np.atleast_1d(engine.stored["typical_residual"])
        # A model of one curve is fitted to those who have it. Older ones of several did not count.
        measured = engine.stored.get(
            "share_measured", np.full(len(typical), float(len(typical) == 1))
        )
        expectation = Expectation(self._design, typical, engine.stored["share_outside"], measured)
        parts = engine.prepare, engine.stored["covariate_means"], expectation
        return Scorer.of(cohort, self._design, *parts, unusable=unusable)

    def _map(
        self, name: str, new: xr.Dataset, at: Any, unusable: str, *what: Any, flag: bool = False
    ) -> xr.Dataset:
        new, flag = as_scored(self._design, new, at), flag and "options" in self._dataset.attrs
        found = self._scorer(new, unusable).map(name, new, *what, flag=flag)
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
        at: Any = None,
    ) -> xr.Dataset:
        """Predict each subject's response. A lazy cohort gives a lazy result.

        Args:
            new: A cohort with the model's covariates, and at least one of its markers.
            level: The intervals' coverage.
            interval: "calibrated", or "wald" for the paper's.
            unusable: For a subject with a missing covariate or an unseen level, "refuse" raises,
                and "skip" gives NaN and counts such subjects in a warning.
            at: For a model of windows, the moments: times, dates, "last", "visits", or a table.

        Returns:
            For every subject, in order: `prediction`; the paper's `stderr`; `mean_lower` and
                `mean_upper` for the mean response; `response_lower` and `response_upper` for the
                response itself; and the counts `n_used`, `n_outside` the domain, and `n_set_aside`
                as gross errors. For "cox" the prediction is the log of the relative hazard, and
                the response has no interval. If the cohort has follow-up, `at_risk` says who was
                followed at the landmark.
        """
        function = self._through(self._predictor(level, interval))
        columns = self._engine.family.columns
        scored = self._map("predict", new, at, unusable, function, columns, flag=True)
        return scored.assign_attrs(level=level, interval=interval)

    def _risks(self, name: str, time: Any, level: float) -> tuple[Any, FromLinear]:
        self._get("beta")
        design, times = self._design, times_ahead(self._design, name, time)
        function = self._engine.family.risks(name, times, check_level(level))
        last = self._dataset.attrs["follow_up_end"]
        first = -np.inf if design.landmark is None else design.landmark
        if not (len(times) and ((first <= times) & (times <= last)).all()):
            start = "" if design.landmark is None else f"from the landmark, {first:g}, "
            counts = "It is a time on the visits' clock, and not a length from the landmark."
            raise InputError(
                f"{name} must lie {start}up to the last follow-up in training, {last:g}. "
                + (counts if design.lookback is None else "It counts from the moment.")
            )
        return times, function

    def risk(
        self,
        new: xr.Dataset,
        time: Any,
        level: float = 0.95,
        *,
        unusable: str = "refuse",
        at: Any = None,
    ) -> xr.Dataset:
        """Each subject's `risk` (subject, time) of the event by given times, `lower` to `upper`.

        It is for a subject still followed at the landmark, and with competing events is the
        cumulative incidence. Times are on the visits' clock. The interval holds the error of the
        fit and what the visits leave unknown. For windows, times count from the moment, and may be
        durations such as "1 year". Lazy in, lazy out.
        """
        times, function = self._risks("time", time, level)
        what = self._through(function), ("risk", "lower", "upper"), self._axis(times)
        return self._map("risk", new, at, unusable, *what, flag=True)

    def time_left(
        self, new: xr.Dataset, *, horizon: Any = None, unusable: str = "refuse", at: Any = None
    ) -> xr.Dataset:
        """Each subject's `median` and `restricted_mean` time to the event. Lazy in, lazy out.

        Both count from the landmark, which for a window is its moment. With no landmark they count
        from time zero, or on the calendar from the last visit in training. The median is when
        `risk` reaches a half. If it does not by `horizon`, which defaults to the last follow-up in
        training, the median is infinite and `median_beyond` is true. The restricted mean is the
        integral of 1 - `risk` up to then, so time after a competing event counts as free of this
        one. The attributes `counts_from` and `restricted_to` hold the two ends.
        """
        design = self._design
        if design.status is None:
            raise InputError(f"time_left applies to family='cox', and this is {self.family!r}.")
        end = float(self._dataset.attrs["follow_up_end"])
        end = end if horizon is None else self._horizon(horizon, 0.95)[0]
        hazards, start = Hazards.load(self._engine.stored), design.landmark
        if start is None:
            start = design.domain[1] if design.clock.on_calendar else min(0.0, hazards.times[0])
        what = self._through(partial(hazards.time_left, start, end)), ("median", "restricted_mean")
        found = self._map("time_left", new, at, unusable, *what, flag=True)
        found["median_beyond"] = found["median"].variable == np.inf
        return found.assign_attrs(counts_from=float(start), restricted_to=end)

    def _horizon(self, horizon: Any, level: float) -> tuple[float, FromLinear]:
        times, function = self._risks("horizon", horizon, level)
        return self._design.clock.one_time("horizon", times), function

    def explain(self, new: xr.Dataset, *, unusable: str = "refuse", at: Any = None) -> xr.DataArray:
        """Each subject's linear predictor in parts (subject, term). Lazy in, lazy out.

        The terms are "(baseline)", for an average subject; each marker's curve; with
        `visit_counts`, each marker's visits; and each covariate.
        """
        self._get("beta")
        names, function = self._engine.parts()
        axis = xr.DataArray(np.arange(len(names)), {"term": np.array(names, object)})
        return self._map("explain", new, at, unusable, function, ("parts",), axis)["parts"]

    def transform(
        self, new: xr.Dataset, *, unusable: str = "refuse", at: Any = None
    ) -> xr.DataArray:
        """Each subject's predicted scores (subject, component) on `basis`. Lazy in, lazy out."""
        what = self._engine.scores(), ("scores",), self._dataset["component"]
        return self._map("transform", new, at, unusable, *what)["scores"]

    def reconstruct(
        self,
        new: xr.Dataset,
        time: Any = None,
        level: float = 0.95,
        *,
        derivative: int = 0,
        unusable: str = "refuse",
        at: Any = None,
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
            "reconstruct", new, at, unusable, function, OUTPUTS, markers, self._axis(times)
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
        at: Any = None,
        by: str | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Errors and coverage on held-out subjects, in one pass, with the cohort's weights.

        Those who were not at risk at the landmark are left out. With `by`, which names a variable
        of the subjects or "moment", the result is a table with a row for each subgroup.

        Returns:
            `n_subjects`; `mse`, `rmse` and `mae`, or for a yes/no response `brier`, `log_loss` and
                `auc`; `remspe`, the squared error over that of the training mean; `bias`; the
                response interval's `coverage`; the average `response_width` and `mean_width`; and
                for counts the `deviance`. For "cox": `n_subjects` and `n_events` after the
                landmark, Harrell's `concordance`, and by a `horizon` the `auc` and `brier` score,
                weighted for censoring. For windows, `concordance_within_moments` and
                `auc_within_moments` compare only those at one moment. Last come the ends of the
                measures' intervals, such as `auc_lower`, which allow for the cohort's groups.
        """
        if not (by is None or isinstance(by, str)):
            raise InputError(f"by names one variable of the subjects, not {by!r}.")
        split = (by,) if by else ()
        found = self._evaluation(cohort, at, level, interval, horizon, unusable, split)
        found.measures.check(found.total["sums"][EVERYONE])
        return found.table(by) if by else found.series()

    def report(
        self,
        path: Path,
        cohort: xr.Dataset,
        *,
        horizon: Any = None,
        at: Any = None,
        by: Names = None,
        level: float = 0.95,
        training: bool | None = None,
        ids: bool = False,
        overwrite: bool = False,
        storage_options: Options = None,
    ) -> None:
        """Write one HTML file, which needs no network, on how the model does on a cohort.

        Args:
            path: A file or an fsspec URL.
            cohort: With known outcomes. Subjects who cannot be scored are left out and counted.
            horizon: For "cox", the time of the risks. By default it is the windows' horizon, or
                else the middle one of the times of events in training.
            at: As in `predict`.
            by: The variables whose subgroups are shown. By default, the first six covariates.
            level: The intervals' coverage.
            training: Whether the cohort is the training data. By default its size tells.
            ids: Whether the warnings in the report may name subjects.
            overwrite: Whether a file that is there is replaced.
            storage_options: Passed to fsspec.
        """
        from pleass_dask.model.review import Review

        check_file(place := Place.of(path, storage_options), overwrite)
        design, stored = self._design, self._engine.stored
        if design.status and horizon is None:
            middle = stored["event_time"][len(stored["event_time"]) // 2]
            horizon = stored["follow_up_end"] if design.horizon else middle
            horizon = float(min(horizon, cohort.attrs.get("pleass_horizon", np.inf)))
        names = [own.name for own in design.covariates][:_SUBGROUPS] if by is None else by
        options = {"compare": True, "names_subjects": ids}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            found = self._evaluation(
                cohort, at, level, "calibrated", horizon, "skip", as_names(names), **options
            )
        distinct = {str(own.message): own.category for own in caught}
        for message, category in distinct.items():
            warnings.warn(message, category, stacklevel=2)
        warned = [message for message, kind in distinct.items() if issubclass(kind, DataWarning)]
        end = None if horizon is None else self._horizon(horizon, level)[0]
        Review(self, stored, found, end, warned, training).page().write(place, overwrite)

    def _evaluation(
        self,
        cohort: xr.Dataset,
        at: Any,
        level: float,
        interval: str,
        horizon: Any,
        unusable: str,
        by: tuple[str, ...],
        *,
        compare: bool = False,
        names_subjects: bool = True,
    ) -> Evaluation:
        functions, end = [self._predictor(level, interval)], None
        design, engine = self._design, self._engine
        cohort = as_scored(
            design, cohort, at, (*(() if design.status else design.outcome_names), *by)
        )
        scorer = replace(self._scorer(cohort, unusable), names_subjects=names_subjects)
        if horizon is not None:
            end, risks = self._horizon(horizon, level)
            functions.append(risks)
            if end > (scorer.horizon or np.inf):
                raise InputError(
                    f"These windows are censored at {scorer.horizon:g}, before {end:g}."
                )
        measures = engine.family.measures(engine.stored, cohort.sizes["subject"], end)
        return Evaluation.of(
            scorer, self._through(*functions), measures, cohort, level, by, compare
        )

    def save(self, path: Path, overwrite: bool = False, *, storage_options: Options = None) -> None:
        """Write the model as a zarr store, to a folder or an fsspec URL."""
        write_store(self._dataset, "model", path, overwrite, storage_options)

    def plot(self) -> "Figure":
        """An overview of one marker's surfaces and beta, or of the markers that matter most."""
        from pleass_dask.plots import model_overview

        return model_overview(self)

    def summary(self) -> Summary:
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
