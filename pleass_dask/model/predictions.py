"""What a model says of new subjects: predictions, risks, explanations and curves."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from pleass_dask.cohort.schema import Names, as_names
from pleass_dask.core.scales import Scale
from pleass_dask.design import Design
from pleass_dask.errors import InputError, require_choice
from pleass_dask.families import Family, Linear
from pleass_dask.families.engine import Function
from pleass_dask.families.hazards import Hazards
from pleass_dask.joint.forecasting.forecaster import COLUMNS, Forecaster
from pleass_dask.joint.joint_engine import JointEngine
from pleass_dask.kernels.jit import Array
from pleass_dask.model.drift import Expectation
from pleass_dask.model.estimates import Estimates, check_level
from pleass_dask.model.new_tables import as_cohort
from pleass_dask.model.scored_windows import as_scored, times_ahead
from pleass_dask.model.scores import score
from pleass_dask.model.scoring import Scorer

OUTPUTS = ("curve", "stderr", "lower", "upper")
FromLinear = Callable[[Linear], dict[str, Array]]


@dataclass(frozen=True)
class Curves:
    """Reconstructed curves in the user's units, from those on the markers' scales.

    With g the inverse of a scale, a curve's band is g(curve ± z * stderr). Standard errors and
    slopes are multiplied by g'(curve), which is the delta method.
    """

    on_scales: Function
    scales: tuple[Scale, ...]
    level: float

    def __call__(self, data: Any) -> dict[str, Array]:
        found, parts = self.on_scales(data), []
        for k, scale in enumerate(self.scales):
            curve, error = found["curve"][:, k], np.sqrt(np.maximum(found["variance"][:, k], 0))
            stretch, reach = scale.slope(curve), ndtri((1 + self.level) / 2) * error
            if "slope" in found:
                centre, lower, upper = (
                    stretch * (found["slope"][:, k] + s * reach) for s in (0, -1, 1)
                )
            else:
                centre, lower, upper = (scale.inverse(curve + sign * reach) for sign in (0, -1, 1))
            parts.append((centre, stretch * error, lower, upper))
        return {
            key: np.stack(arrays, axis=1)
            for key, arrays in zip(OUTPUTS, zip(*parts, strict=True), strict=True)
        }


@dataclass(frozen=True)
class _FromLinearPredictor:
    """The arrays of several functions of the linear predictor, which is found once."""

    linear: Callable[[Any], Linear]
    functions: tuple[FromLinear, ...]

    def __call__(self, data: Any) -> dict[str, Array]:
        linear = self.linear(data)
        return {name: array for apply in self.functions for name, array in apply(linear).items()}


def _predict(family: Family, level: float, wald: bool, linear: Linear) -> dict[str, Array]:
    return family.predict(linear[:, 0], level, wald)


def _within(design: Design, time: Any, domain: str) -> Array:
    """The `time` argument on the model's clock, checked to lie in the `domain` that errors name."""
    times = design.grid if time is None else design.clock.user_times("time", time)
    if not ((design.reach[0] <= times) & (times <= design.reach[1])).all():
        raise InputError("time must lie within {}, {:g} to {:g}.".format(domain, *design.domain))
    return times


class Predictions(Estimates):
    """The part of `Model` that scores subjects, whose outcomes it does not need."""

    def read(
        self,
        new: Any,
        subjects: Any = None,
        *,
        outcomes: bool = False,
        variables: Names = (),
        at: Any = None,
        **options: Any,
    ) -> xr.Dataset:
        """A cohort from tables that are laid out as the training data was.

        `predict` and the other methods do this themselves. Call it to read once for several of
        them, or to pass options.

        Args:
            new: The results: a pandas, Dask, Polars or Arrow table, a dict of columns, or the paths
                of files. A cohort is returned as it is, and a stored one is opened.
            subjects: A second table or file, with a row for each subject.
            outcomes: Whether to read the outcome too, and the group and the weight, as an
                evaluation needs. Otherwise follow-up is read only if it is there, for `at_risk`.
            variables: Further columns with one value per subject.
            at: For a model of windows, the moments that it will be scored at. A variable that a
                table of moments holds is not looked for in the other tables.
            **options: Arguments of `read_table` or `from_dataframe`, such as `missing=`. They
                replace those of training.

        Returns:
            The cohort of whole subjects, which is lazy if the tables are large files or lazy.

        Examples:
            >>> import pleass_dask as pleass
            >>> model = pleass.fit(pleass.simulate(100))
            >>> patient = {"subject": 7, "time": [0.2, 0.6], "value": [1.5, 0.5]}
            >>> model.read(patient)["rowsize"].values.tolist()
            [2]
            >>> model.predict(patient)["n_used"].item()
            2
        """
        codes, more = self._engine.stored.get("code", ()), as_names(variables)
        return as_cohort(self._design, codes, new, subjects, at, outcomes, more, options)

    def _scorer(self, cohort: xr.Dataset, unusable: str) -> Scorer:
        engine = self._engine
        typical = np.atleast_1d(engine.stored["typical_residual"])
        # Where the share was not recorded, only a model's sole marker is known to be common.
        recorded = np.atleast_1d(engine.stored["share_measured"])
        measured = np.nan_to_num(recorded, nan=float(len(typical) == 1))
        expectation = Expectation(self._design, typical, engine.stored["share_outside"], measured)
        means = engine.stored["covariate_means"]
        return Scorer.of(
            cohort,
            self._design,
            engine.prepare,
            means,
            expectation,
            unusable,
            engine.stored.get("code", ()),
        )

    def _map(
        self,
        name: str,
        new: Any,
        subjects: Any,
        at: Any,
        unusable: str,
        function: Function,
        outputs: tuple[str, ...],
        *axes: xr.Variable,
        flag: bool = False,
    ) -> xr.Dataset:
        """Score a cohort, or its windows `at` some moments, as `scores.score` describes."""
        new = as_scored(self._design, self.read(new, subjects, at=at), at)
        # An old model keeps its columns: `n_set_aside` came with format 2, and `at_risk` with 3.
        flag = flag and self._format >= 3
        found = score(self._scorer(new, unusable), name, new, function, outputs, *axes, flag=flag)
        return found if self._format >= 2 else found.drop_vars("n_set_aside")

    def _predictor(self, level: float, interval: str) -> FromLinear:
        require_choice("interval", interval, ["calibrated", "wald"])
        self._require_outcome("predict")
        return partial(_predict, self._engine.family, check_level(level), interval == "wald")

    def _through(self, *functions: FromLinear) -> Function:
        """One function of a partition, which applies these to its linear predictor."""
        return _FromLinearPredictor(self._engine.linear(), functions)

    def predict(
        self,
        new: Any,
        level: float = 0.95,
        interval: str = "calibrated",
        *,
        unusable: str = "refuse",
        at: Any = None,
        subjects: Any = None,
    ) -> xr.Dataset:
        """Predict each subject's response. A lazy cohort gives a lazy result.

        Args:
            new: A cohort with the model's covariates and at least one of its markers; or a frame,
                a dict of columns or files, laid out as the training data was (see `read`).
            level: The intervals' coverage.
            interval: "calibrated", or "wald" for the paper's.
            unusable: For a subject with a missing covariate or an unseen level, "refuse" raises,
                and "skip" gives NaN and counts such subjects in a warning.
            at: For a model of windows, the moments: times, dates, "now", "last", "visits", or a
                table.
            subjects: Beside a table of results, a second one with a row for each subject.

        Returns:
            For every subject, in order: `prediction`; the paper's `stderr`; `mean_lower` and
                `mean_upper` for the mean response; `response_lower` and `response_upper` for the
                response itself; and the counts `n_used`, `n_outside` the domain, `n_set_aside`
                as gross errors, `n_unknown` of markers that the model never saw, and `n_unusual`,
                far outside those of training. For "cox" the prediction is the log of the relative
                hazard, and the response has no interval. If the cohort has follow-up, `at_risk`
                says who was followed at the landmark.

        Examples:
            >>> import pleass_dask as pleass
            >>> cohort = pleass.simulate(100)
            >>> model = pleass.fit(cohort)
            >>> scores = model.predict(pleass.simulate(5, seed=1)).compute()
            >>> scores["prediction"].shape
            (5,)
        """
        function = self._through(self._predictor(level, interval))
        columns = self._engine.family.columns
        scored = self._map("predict", new, subjects, at, unusable, function, columns, flag=True)
        scored.attrs.update(level=level, interval=interval)
        return scored

    def _risks(self, name: str, time: Any, level: float) -> tuple[Any, FromLinear]:
        """Check the times in the argument `name`. Return them, and the function for their risks."""
        self._require_outcome("risk")
        design, times = self._design, times_ahead(self._design, name, time)
        function = self._engine.family.risks(name, times, check_level(level))
        last = self._dataset.attrs["follow_up_end"]
        first = -np.inf if design.landmark is None else design.landmark
        if not (len(times) and ((first <= times) & (times <= last)).all()):
            start = "" if design.landmark is None else f"from the landmark, {first:g}, "
            learnt = (
                "recalibration" if "recalibration_subjects" in self._dataset.attrs else "training"
            )
            counts = "It is a time on the visits' clock, and not a length from the landmark."
            raise InputError(
                f"{name} must lie {start}up to the last follow-up in {learnt}, {last:g}. "
                + (counts if design.lookback is None else "It counts from the moment.")
            )
        return times, function

    def risk(
        self,
        new: Any,
        time: Any = None,
        level: float = 0.95,
        *,
        unusable: str = "refuse",
        at: Any = None,
        subjects: Any = None,
    ) -> xr.Dataset:
        """Each subject's risk of the event by given times. A lazy cohort gives a lazy result.

        It is for a subject still followed at the landmark, and with competing events is the
        cumulative incidence. The interval holds the error of the fit and what the visits leave
        unknown.

        Args:
            new: A cohort with the model's covariates and at least one of its markers; or a frame,
                a dict of columns or files, laid out as the training data was (see `read`).
            time: One or more times on the visits' clock. For windows they count from the moment,
                and may be durations such as "1 year". By default it is the windows' horizon.
            level: The coverage of the intervals, between 0 and 1.
            unusable: For a subject with a missing covariate or an unseen level, "refuse" raises an
                error, and "skip" gives NaN and counts such subjects in a warning.
            at: For a model of windows, the moments (landmark times) to predict at: times, dates,
                "now", "last", "visits", or a table.
            subjects: Beside a table of results, a second one with a row for each subject.

        Returns:
            `risk` (subject, time) with its interval, `lower` to `upper`, and the counts and
            `at_risk` as in `predict`.

        Examples:
            >>> import pleass_dask as pleass
            >>> cohort = pleass.datasets.pbc_study()
            >>> model = pleass.fit(
            ...     cohort, family="cox", event=2, landmark=1096, value="bili", scale="log"
            ... )
            >>> risk = model.risk(cohort, [1826, 2922])["risk"]
            >>> bool((risk.sel(time=1826) <= risk.sel(time=2922)).all())
            True
        """
        if time is None and self._design.status:
            if self._design.horizon is None:
                raise InputError("Say by when with time=: this model has no horizon of windows.")
            time = self._design.horizon
        times, function = self._risks("time", 0 if time is None else time, level)
        outputs, axis = ("risk", "lower", "upper"), self._axis(times)
        return self._map(
            "risk", new, subjects, at, unusable, self._through(function), outputs, axis, flag=True
        )

    def time_left(
        self,
        new: Any,
        *,
        horizon: Any = None,
        unusable: str = "refuse",
        at: Any = None,
        subjects: Any = None,
    ) -> xr.Dataset:
        """Each subject's median and restricted mean time to the event.

        Both count from the landmark, which for a window is its moment. With no landmark they count
        from time zero, or on the calendar from the last visit in training. A lazy cohort gives a
        lazy result.

        Args:
            new: A cohort with the model's covariates and at least one of its markers; or a frame,
                a dict of columns or files, laid out as the training data was (see `read`).
            horizon: The last time considered. By default it is the last follow-up in training.
            unusable: For a subject with a missing covariate or an unseen level, "refuse" raises an
                error, and "skip" gives NaN and counts such subjects in a warning.
            at: For a model of windows, the moments (landmark times) to predict at: times, dates,
                "now", "last", "visits", or a table.
            subjects: Beside a table of results, a second one with a row for each subject.

        Returns:
            `median`, the time when `risk` reaches a half. If it does not by `horizon`, the median
            is infinite and `median_beyond` is true. `restricted_mean`, the integral of 1 - `risk`
            up to `horizon`, so time after a competing event counts as free of this one. The
            attributes `counts_from` and `restricted_to` hold the two ends.

        Examples:
            >>> import pleass_dask as pleass
            >>> cohort = pleass.datasets.pbc_study()
            >>> model = pleass.fit(
            ...     cohort, family="cox", event=2, landmark=1096, value="bili", scale="log"
            ... )
            >>> left = model.time_left(cohort, horizon=2922)
            >>> bool((left["restricted_mean"] <= 2922 - 1096).all())
            True
        """
        design = self._design
        if design.status is None:
            raise InputError(f"time_left applies to family='cox', and this is {self.family!r}.")
        end = float(self._dataset.attrs["follow_up_end"])
        end = end if horizon is None else self._horizon(horizon, 0.95)[0]
        hazards, start = Hazards.load(self._engine.stored), design.landmark
        if start is None:
            start = design.domain[1] if design.clock.on_calendar else min(0.0, hazards.times[0])
        function = self._through(partial(hazards.time_left, start, end))
        outputs = ("median", "restricted_mean")
        found = self._map("time_left", new, subjects, at, unusable, function, outputs, flag=True)
        found["median_beyond"] = found["median"].variable == np.inf
        return found.assign_attrs(counts_from=float(start), restricted_to=end)

    def _horizon(self, horizon: Any, level: float) -> tuple[float, FromLinear]:
        """A single horizon on the model's clock, and the function for the risks by then."""
        times, function = self._risks("horizon", horizon, level)
        return self._design.clock.one_time("horizon", times), function

    def explain(
        self, new: Any, *, unusable: str = "refuse", at: Any = None, subjects: Any = None
    ) -> xr.DataArray:
        """Each subject's linear predictor in parts. A lazy cohort gives a lazy result.

        Args:
            new: A cohort with the model's covariates and at least one of its markers; or a frame,
                a dict of columns or files, laid out as the training data was (see `read`).
            unusable: For a subject with a missing covariate or an unseen level, "refuse" raises an
                error, and "skip" gives NaN and counts such subjects in a warning.
            at: For a model of windows, the moments (landmark times) to predict at: times, dates,
                "now", "last", "visits", or a table.
            subjects: Beside a table of results, a second one with a row for each subject.

        Returns:
            An array (subject, term) that sums to the linear predictor. The terms are "(baseline)",
            for an average subject; each marker's curve; with `visit_counts`, each marker's visits;
            and each covariate.

        Examples:
            >>> import pleass_dask as pleass
            >>> cohort = pleass.simulate(100)
            >>> model = pleass.fit(cohort)
            >>> model.explain(cohort)["term"].values.tolist()
            ['(baseline)', 'value']
        """
        self._require_outcome("explain")
        names, function = self._engine.parts()
        axis = xr.Variable("term", np.array(names, object))
        return self._map("explain", new, subjects, at, unusable, function, ("parts",), axis)[
            "parts"
        ]

    def _forecaster(self) -> Forecaster:
        if not (isinstance(self._engine, JointEngine) and self._engine.forecaster):
            raise InputError(f"forecast applies to family='curve', and this is {self.family!r}.")
        return self._engine.forecaster

    def forecast(
        self,
        new: Any,
        time: Any = None,
        level: float = 0.95,
        *,
        unusable: str = "refuse",
        subjects: Any = None,
    ) -> xr.Dataset:
        """For family="curve", each subject's later curve of the response.

        It is in the user's units, and for a subject who stays in follow-up. A lazy cohort gives a
        lazy result.

        Args:
            new: A cohort with the model's covariates and at least one of its markers; or a frame,
                a dict of columns or files, laid out as the training data was (see `read`).
            time: The times to forecast. By default they are the response's grid.
            level: The coverage of the intervals, between 0 and 1.
            unusable: For a subject with a missing covariate or an unseen level, "refuse" raises an
                error, and "skip" gives NaN and counts such subjects in a warning.
            subjects: Beside a table of results, a second one with a row for each subject.

        Returns:
            `curve` (subject, time); `lower` to `upper`, a band for the true curve; and
            `response_lower` to `response_upper`, an interval for a new measurement.

        Examples:
            >>> import pleass_dask as pleass
            >>> cohort = pleass.simulate(100, markers=2)
            >>> model = pleass.fit(cohort, family="curve", response="m1", landmark=0.5)
            >>> model.forecast(cohort, [0.6, 0.8])["curve"].shape
            (100, 2)
        """
        forecaster = self._forecaster()
        times = _within(forecaster.design, time, "the times that the model forecasts")
        function = partial(forecaster.at_times, times, check_level(level))
        found = self._map(
            "forecast", new, subjects, None, unusable, function, COLUMNS, self._axis(times)
        )
        return found.assign_attrs(level=level)

    def transform(
        self, new: Any, *, unusable: str = "refuse", at: Any = None, subjects: Any = None
    ) -> xr.DataArray:
        """Each subject's predicted scores on `basis`. A lazy cohort gives a lazy result.

        Args:
            new: A cohort with the model's covariates and at least one of its markers; or a frame,
                a dict of columns or files, laid out as the training data was (see `read`).
            unusable: For a subject with a missing covariate or an unseen level, "refuse" raises an
                error, and "skip" gives NaN and counts such subjects in a warning.
            at: For a model of windows, the moments (landmark times) to predict at: times, dates,
                "now", "last", "visits", or a table.
            subjects: Beside a table of results, a second one with a row for each subject.

        Returns:
            An array (subject, component).

        Examples:
            >>> import pleass_dask as pleass
            >>> cohort = pleass.simulate(100)
            >>> model = pleass.fit(cohort)
            >>> model.transform(cohort).dims
            ('subject', 'component')
        """
        function, axis = self._engine.scores(), self._dataset.variables["component"]
        return self._map("transform", new, subjects, at, unusable, function, ("scores",), axis)[
            "scores"
        ]

    def reconstruct(
        self,
        new: Any,
        time: Any = None,
        level: float = 0.95,
        *,
        derivative: int = 0,
        unusable: str = "refuse",
        at: Any = None,
        subjects: Any = None,
    ) -> xr.Dataset:
        """Each subject's curves, estimated from its visits by best linear unbiased prediction.

        They are in the user's units, whatever the scale, and each marker borrows from the others. A
        lazy cohort gives a lazy result.

        Args:
            new: A cohort with the model's covariates and at least one of its markers; or a frame,
                a dict of columns or files, laid out as the training data was (see `read`).
            time: Times within the model's domain. By default they are its grid.
            level: The coverage of the intervals, between 0 and 1.
            derivative: 0 for the curve, or 1 for its change per unit of time.
            unusable: For a subject with a missing covariate or an unseen level, "refuse" raises an
                error, and "skip" gives NaN and counts such subjects in a warning.
            at: For a model of windows, the moments (landmark times) to predict at: times, dates,
                "now", "last", "visits", or a table.
            subjects: Beside a table of results, a second one with a row for each subject.

        Returns:
            `curve` (subject, time), its `stderr`, and a band from `lower` to `upper`. The band is
            pointwise, is for the curve without noise, and takes the mean and covariance as known.

        Examples:
            >>> import pleass_dask as pleass
            >>> cohort = pleass.simulate(100)
            >>> model = pleass.fit(cohort)
            >>> model.reconstruct(cohort, [0.25, 0.5, 0.75])["curve"].shape
            (100, 3)
        """
        require_choice("derivative", derivative, [0, 1])
        design, times = self._design, _within(self._design, time, "the model's domain")
        on_scales = self._engine.curves(
            design.positions(times), design.grid if derivative else None
        )
        function = Curves(on_scales, tuple(m.scale for m in design.markers), check_level(level))
        markers = xr.Variable("marker", np.array(design.names, object))
        found = self._map(
            "reconstruct",
            new,
            subjects,
            at,
            unusable,
            function,
            OUTPUTS,
            markers,
            self._axis(times),
        )
        shaped: xr.Dataset = self._shaped(found.transpose("marker", ...))
        return shaped

    def _axis(self, times: Any) -> xr.Variable:
        return xr.Variable("time", times, self._dataset.variables["time"].attrs)
