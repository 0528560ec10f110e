"""What a model says of new subjects: predictions, risks, explanations and curves."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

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
from pleass_dask.model.scored_windows import as_scored, times_ahead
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
        new: xr.Dataset,
        at: Any,
        unusable: str,
        function: Function,
        outputs: tuple[str, ...],
        *axes: xr.DataArray,
        flag: bool = False,
    ) -> xr.Dataset:
        """Score a cohort, or its windows `at` some moments, as `Scorer.map` describes."""
        new = as_scored(self._design, new, at)
        # An old model keeps its columns: `n_set_aside` came with format 2, and `at_risk` with 3.
        flag = flag and self._format >= 3
        found = self._scorer(new, unusable).map(name, new, function, outputs, *axes, flag=flag)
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

        Example:
            >>> import pleass_dask as pleass
            >>> cohort = pleass.simulate(100)
            >>> model = pleass.fit(cohort)
            >>> scores = model.predict(pleass.simulate(5, seed=1)).compute()
            >>> scores["prediction"].shape
            (5,)
        """
        function = self._through(self._predictor(level, interval))
        columns = self._engine.family.columns
        scored = self._map("predict", new, at, unusable, function, columns, flag=True)
        return scored.assign_attrs(level=level, interval=interval)

    def _risks(self, name: str, time: Any, level: float) -> tuple[Any, FromLinear]:
        """Check the times in the argument `name`. Return them, and the function for their risks."""
        self._require_outcome("risk")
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
        time: Any = None,
        level: float = 0.95,
        *,
        unusable: str = "refuse",
        at: Any = None,
    ) -> xr.Dataset:
        """Each subject's risk of the event by given times. A lazy cohort gives a lazy result.

        It is for a subject still followed at the landmark, and with competing events is the
        cumulative incidence. The interval holds the error of the fit and what the visits leave
        unknown.

        Args:
            new: A cohort with the model's covariates, and at least one of its markers.
            time: One or more times on the visits' clock. For windows they count from the moment,
                and may be durations such as "1 year". By default it is the windows' horizon.
            level: The coverage of the intervals, between 0 and 1.
            unusable: For a subject with a missing covariate or an unseen level, "refuse" raises an
                error, and "skip" gives NaN and counts such subjects in a warning.
            at: For a model of windows, the moments (landmark times) to predict at: times, dates,
                "last", "visits", or a table.

        Returns:
            `risk` (subject, time) with its interval, `lower` to `upper`, and the counts and
            `at_risk` as in `predict`.

        Example:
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
            time = self._dataset.attrs["follow_up_end"]
        times, function = self._risks("time", 0 if time is None else time, level)
        outputs, axis = ("risk", "lower", "upper"), self._axis(times)
        return self._map(
            "risk", new, at, unusable, self._through(function), outputs, axis, flag=True
        )

    def time_left(
        self, new: xr.Dataset, *, horizon: Any = None, unusable: str = "refuse", at: Any = None
    ) -> xr.Dataset:
        """Each subject's median and restricted mean time to the event.

        Both count from the landmark, which for a window is its moment. With no landmark they count
        from time zero, or on the calendar from the last visit in training. A lazy cohort gives a
        lazy result.

        Args:
            new: A cohort with the model's covariates, and at least one of its markers.
            horizon: The last time considered. By default it is the last follow-up in training.
            unusable: For a subject with a missing covariate or an unseen level, "refuse" raises an
                error, and "skip" gives NaN and counts such subjects in a warning.
            at: For a model of windows, the moments (landmark times) to predict at: times, dates,
                "last", "visits", or a table.

        Returns:
            `median`, the time when `risk` reaches a half. If it does not by `horizon`, the median
            is infinite and `median_beyond` is true. `restricted_mean`, the integral of 1 - `risk`
            up to `horizon`, so time after a competing event counts as free of this one. The
            attributes `counts_from` and `restricted_to` hold the two ends.

        Example:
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
        found = self._map("time_left", new, at, unusable, function, outputs, flag=True)
        found["median_beyond"] = found["median"].variable == np.inf
        return found.assign_attrs(counts_from=float(start), restricted_to=end)

    def _horizon(self, horizon: Any, level: float) -> tuple[float, FromLinear]:
        """A single horizon on the model's clock, and the function for the risks by then."""
        times, function = self._risks("horizon", horizon, level)
        return self._design.clock.one_time("horizon", times), function

    def explain(self, new: xr.Dataset, *, unusable: str = "refuse", at: Any = None) -> xr.DataArray:
        """Each subject's linear predictor in parts. A lazy cohort gives a lazy result.

        Args:
            new: A cohort with the model's covariates, and at least one of its markers.
            unusable: For a subject with a missing covariate or an unseen level, "refuse" raises an
                error, and "skip" gives NaN and counts such subjects in a warning.
            at: For a model of windows, the moments (landmark times) to predict at: times, dates,
                "last", "visits", or a table.

        Returns:
            An array (subject, term) that sums to the linear predictor. The terms are "(baseline)",
            for an average subject; each marker's curve; with `visit_counts`, each marker's visits;
            and each covariate.

        Example:
            >>> import pleass_dask as pleass
            >>> cohort = pleass.simulate(100)
            >>> model = pleass.fit(cohort)
            >>> model.explain(cohort)["term"].values.tolist()
            ['(baseline)', 'value']
        """
        self._require_outcome("explain")
        names, function = self._engine.parts()
        axis = xr.DataArray(np.arange(len(names)), {"term": np.array(names, object)})
        return self._map("explain", new, at, unusable, function, ("parts",), axis)["parts"]

    def _forecaster(self) -> Forecaster:
        if not (isinstance(self._engine, JointEngine) and self._engine.forecaster):
            raise InputError(f"forecast applies to family='curve', and this is {self.family!r}.")
        return self._engine.forecaster

    def forecast(
        self, new: xr.Dataset, time: Any = None, level: float = 0.95, *, unusable: str = "refuse"
    ) -> xr.Dataset:
        """For family="curve", each subject's later curve of the response.

        It is in the user's units, and for a subject who stays in follow-up. A lazy cohort gives a
        lazy result.

        Args:
            new: A cohort with the model's covariates, and at least one of its markers.
            time: The times to forecast. By default they are the response's grid.
            level: The coverage of the intervals, between 0 and 1.
            unusable: For a subject with a missing covariate or an unseen level, "refuse" raises an
                error, and "skip" gives NaN and counts such subjects in a warning.

        Returns:
            `curve` (subject, time); `lower` to `upper`, a band for the true curve; and
            `response_lower` to `response_upper`, an interval for a new measurement.

        Example:
            >>> import pleass_dask as pleass
            >>> cohort = pleass.simulate(100, markers=2)
            >>> model = pleass.fit(cohort, family="curve", response="m1", landmark=0.5)
            >>> model.forecast(cohort, [0.6, 0.8])["curve"].shape
            (100, 2)
        """
        forecaster = self._forecaster()
        times = _within(forecaster.design, time, "the times that the model forecasts")
        function = partial(forecaster.at_times, times, check_level(level))
        found = self._map("forecast", new, None, unusable, function, COLUMNS, self._axis(times))
        return found.assign_attrs(level=level)

    def transform(
        self, new: xr.Dataset, *, unusable: str = "refuse", at: Any = None
    ) -> xr.DataArray:
        """Each subject's predicted scores on `basis`. A lazy cohort gives a lazy result.

        Args:
            new: A cohort with the model's covariates, and at least one of its markers.
            unusable: For a subject with a missing covariate or an unseen level, "refuse" raises an
                error, and "skip" gives NaN and counts such subjects in a warning.
            at: For a model of windows, the moments (landmark times) to predict at: times, dates,
                "last", "visits", or a table.

        Returns:
            An array (subject, component).

        Example:
            >>> import pleass_dask as pleass
            >>> cohort = pleass.simulate(100)
            >>> model = pleass.fit(cohort)
            >>> model.transform(cohort).dims
            ('subject', 'component')
        """
        function, axis = self._engine.scores(), self._dataset["component"]
        return self._map("transform", new, at, unusable, function, ("scores",), axis)["scores"]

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
        """Each subject's curves, estimated from its visits by best linear unbiased prediction.

        They are in the user's units, whatever the scale, and each marker borrows from the others. A
        lazy cohort gives a lazy result.

        Args:
            new: A cohort with the model's covariates, and at least one of its markers.
            time: Times within the model's domain. By default they are its grid.
            level: The coverage of the intervals, between 0 and 1.
            derivative: 0 for the curve, or 1 for its change per unit of time.
            unusable: For a subject with a missing covariate or an unseen level, "refuse" raises an
                error, and "skip" gives NaN and counts such subjects in a warning.
            at: For a model of windows, the moments (landmark times) to predict at: times, dates,
                "last", "visits", or a table.

        Returns:
            `curve` (subject, time), its `stderr`, and a band from `lower` to `upper`. The band is
            pointwise, is for the curve without noise, and takes the mean and covariance as known.

        Example:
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
