"""What a model has estimated, as labelled results."""

import json
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtr, stdtrit

from pleass_dask.core.process import weights_at
from pleass_dask.core.significance import along
from pleass_dask.design import Design
from pleass_dask.errors import InputError, require_choice
from pleass_dask.families import FAMILIES
from pleass_dask.families.engine import Engine
from pleass_dask.joint.joint_engine import JointEngine
from pleass_dask.kernels.jit import Array
from pleass_dask.model.stored_form import as_stored, is_joint, upgraded
from pleass_dask.paper.paper_engine import PaperEngine


def check_level(level: float) -> float:
    """Refuse what is no coverage."""
    if isinstance(level, str) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, like 0.95, not {level!r}.")
    return float(level)


def effect_table(effect: pd.Series, stderr: Array, engine: Engine, level: float) -> pd.DataFrame:
    """The covariates' intervals and p-values: from their profiles, if the model has those."""
    straight = np.tile([-1.0, 1.0], (len(effect), 1))
    distances = engine.stored.get("profile_distance", straight)
    scores = engine.stored.get("profile_score", straight)
    rows, each = [], zip(effect, stderr, distances, scores, engine.covariate_freedom, strict=False)
    for estimate, error, distance, score, freedom in each:
        quantile = stdtrit(freedom, (1 + level) / 2)
        ends = (estimate + error * along(sign * quantile, score, distance) for sign in (-1, 1))
        to_zero = along(-estimate / max(error, 1e-300), distance, score)
        rows.append([estimate, error, *ends, 2 * stdtr(freedom, -abs(to_zero))])
    columns = ["effect", "stderr", "lower", "upper", "p_value"]
    return pd.DataFrame(rows, effect.index, columns, dtype=float)


class Estimates:
    """The part of `Model` that needs no new subjects."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = upgraded(dataset)
        self._format: int = self._dataset.attrs["format"]
        self._design = Design.from_json(dataset.attrs["design"])

    def __getstate__(self) -> dict[str, Any]:
        return {"_dataset": self._dataset}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Estimates.__init__(self, state["_dataset"])

    @cached_property
    def _engine(self) -> Engine:
        kind = JointEngine if is_joint(self._dataset) else PaperEngine
        return kind(as_stored(self._dataset), self._design)

    def _get(self, name: str) -> xr.DataArray:
        if name not in self._dataset:
            raise InputError(f"This model was fitted without a response, so it has no {name}.")
        found: xr.DataArray = self._shaped(self._dataset[name].copy())
        return found

    def _require_outcome(self, name: str) -> None:
        if self._design.target:
            raise InputError(
                f"{name} needs a single outcome, and this model's response is a curve. Use "
                "forecast, evaluate, beta, covariate_effects or importance."
            )
        self._get("beta")

    def _shaped(self, result: Any) -> Any:
        """A model of one marker that was named alone has no dimension for it."""
        alone = "marker" in result.dims and not self._design.several
        return result.squeeze("marker", drop=True) if alone else result

    @property
    def _markers(self) -> Any:
        return np.array(self._design.names, object)

    def _place(self, marker: str | None) -> int:
        names = self._design.names
        if marker is not None or names[1:]:
            require_choice("marker", marker, names)
        return names.index(marker) if marker else 0

    @property
    def beta(self) -> xr.DataArray:
        """The effect of the curve at each time, per unit of value and of time, with the other true
        curves held fixed. It is in log odds, log rate or log hazard where the family has those."""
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
        own = [self.covariance_between(name, name) for name in self._design.names]
        return xr.concat(own, self._dataset["marker"]) if self._design.several else own[0]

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
        """The cross-validated loss for each `n_components` from 0: the mean squared error, log
        loss, Poisson deviance, or minus the log partial likelihood per subject."""
        return self._get("cv_error")

    @property
    def covariate_effects(self) -> xr.DataArray:
        """Each covariate's effect with the curve held fixed: per unit, or against level one."""
        return self._get("covariate_effects")[: len(self._design.covariate_labels)]

    @property
    def noise_variance(self) -> Any:
        """The variance of the measurement error: a number, or one for each `marker`."""
        if self._design.several:
            return self._get("noise_variance")
        return float(np.squeeze(self._engine.stored["noise_variance"]))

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
        """One of "gaussian", "binomial", "poisson", "cox" and "curve"."""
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

    def covariance_between(self, first: str, second: str) -> xr.DataArray:
        """The covariance of one marker's curve at `time` with another's at `time_other`."""
        surface = self._engine.covariance(self._place(first), self._place(second))
        time = self._dataset["time"]
        coords = {name: (name, time.to_numpy(), time.attrs) for name in ("time", "time_other")}
        return xr.DataArray(surface, coords, name="covariance")

    @property
    def importance(self) -> xr.DataArray:
        """For each `marker`, the held-out loss that it saves, in the units of `cv_error`."""
        self._get("cv_error")
        return xr.DataArray(self._engine.importance, {"marker": self._markers}, name="importance")

    @property
    def count_effects(self) -> xr.DataArray:
        """With `visit_counts`, the effects of "log count", which is log(1 + count), and
        "measured"."""
        self._require_outcome("count_effects")
        kinds, effects = self._engine.count_effects
        coords = {"marker": self._markers, "count": np.array(kinds, object)}
        found: xr.DataArray = self._shaped(xr.DataArray(effects.copy(), coords))
        return found.rename("count_effects")

    @property
    def trait_effects(self) -> xr.DataArray:
        """With `traits`, the effects of each marker's latest, lowest and highest result and of
        their spread, per unit of its scale. Where the latest bends, it is the average slope."""
        self._require_outcome("trait_effects")
        if "trait_effects" not in self._dataset:
            raise InputError("This model has no traits. Fit it with traits=True (--traits).")
        return self._get("trait_effects")

    def effect(self, marker: str | None = None, value: Any = None) -> xr.DataArray:
        """What a marker's curve adds to the linear predictor per unit of time, by (value, time).

        It is zero at the marker's mean, and follows `beta` unless the effects are additive.
        `value` is in the user's units, and defaults to two standard deviations around the mean.
        Given a numeric covariate's name, it is what that adds, by `value` alone.
        """
        self._require_outcome("effect")
        numeric = {own.name for own in self._design.covariates if not own.levels}
        if marker in numeric - set(self._design.names):
            return self._covariate_effect(str(marker), value)
        k = self._place(marker)
        scale, name = self._design.markers[k].scale, self._design.names[k]
        mean, beta = (np.atleast_2d(own)[k] for own in (self.mean, self.beta))
        variance = np.diag(self.covariance_between(name, name)).mean() + mean.var()
        values = scale.inverse(mean.mean() + np.sqrt(variance) * np.linspace(-2, 2, 41))
        values = values if value is None else np.atleast_1d(np.asarray(value, float))
        scaled = np.append(scale(values), mean.mean())
        surface = scaled[:, None] * beta + self._engine.hinge_effects(k, scaled)
        coords = {"value": values, "time": self._dataset["time"]}
        return xr.DataArray(surface[:-1] - surface[-1], coords, name="effect")

    def _covariate_effect(self, name: str, value: Any) -> xr.DataArray:
        column, stored = self._design.covariate_labels.index(name), self._engine.stored
        mean = stored["covariate_means"][column]
        if value is None:
            if "covariate_scales" not in stored:
                raise InputError(f"Pass value=: this model does not hold the spread of {name!r}.")
            value = mean + stored["covariate_scales"][column] * np.linspace(-2, 2, 41)
        values = np.append(np.asarray(value, float), mean)
        curve = stored["covariate_effects"][column] * values
        curve += self._engine.covariate_hinge_effects(column, values)
        return xr.DataArray(curve[:-1] - curve[-1], {"value": values[:-1]}, name="effect")

    def beta_band(self, level: float = 0.95) -> xr.Dataset:
        """A pointwise band, `lower` to `upper`, for the part of beta along which the curves vary.

        A part of beta in which no two subjects' curves differ changes no prediction, and no data
        can bound it. With no component, the band is as wide as what faint variation could hide.
        """
        if not self._engine.has_band:
            raise InputError("A model from Surfaces has no band: they cannot be resampled.")
        reach = stdtrit(self._engine.freedom, (1 + check_level(level)) / 2) * self._get(
            "beta_stderr"
        )
        return xr.Dataset({"lower": self.beta - reach, "upper": self.beta + reach})

    def covariate_table(self, level: float = 0.95) -> pd.DataFrame:
        """Each covariate's `effect` with its `stderr`, `lower` and `upper` ends, and `p_value`.

        The errors include what beta's error passes on. Where the effect is a logarithm, its odds,
        rate or hazard ratio follows, with the ends of its interval. Under incomplete="keep", a
        covariate takes over part of the effect of a related one that is often missing.
        """
        self._require_outcome("covariate_table")
        effect = self.covariate_effects.to_series()
        if self._format == 1:
            raise InputError("This model, of format 1, holds no standard errors. Fit it again.")
        stderr = self._dataset["covariate_stderr"].to_numpy()[: len(effect)]
        return self._with_ratios(effect_table(effect, stderr, self._engine, check_level(level)))

    def marker_table(self, level: float = 0.95) -> pd.DataFrame:
        """For each marker, the `effect` of a whole curve that is one standard deviation higher at
        every time, with the other curves held fixed.

        The columns are those of `covariate_table`, and `importance`. The `p_value` is for the
        marker's having no effect of any shape, so it may be small where an early and a late effect
        cancel. A model that was stored without these errors gives NaN for them.
        """
        self._require_outcome("marker_table")
        beta, names, stored = np.atleast_2d(self.beta), self._design.names, self._engine.stored
        unknown = np.full(len(names), np.nan)
        if self._format >= 3:
            effect, stderr = stored["marker_effect"], stored["marker_stderr"]
        else:
            variance = [np.diag(self._engine.covariance(k, k)) for k in range(len(names))]
            higher = np.sqrt(np.maximum(variance, 0))
            effect, stderr = (beta * higher) @ weights_at(self._design.grid), unknown
        # A code, or another marker that is constant, has no higher curve.
        varies = np.atleast_2d(self.eigenvalues).any(axis=1)
        effect, stderr = np.where(varies, [effect, stderr], np.nan)
        reach = stdtrit(self._engine.freedom, (1 + check_level(level)) / 2) * stderr
        columns = {"effect": effect, "stderr": stderr, "lower": effect - reach}
        columns |= {
            "upper": effect + reach,
            "p_value": stored["p_value"] if self._format >= 2 else unknown,
        }
        table = self._with_ratios(pd.DataFrame(columns, pd.Index(names, name="marker")))
        return table.assign(importance=self._engine.importance)

    def _with_ratios(self, table: pd.DataFrame) -> pd.DataFrame:
        if ratio := FAMILIES[self.family].ratio:
            ends = table[["effect", "lower", "upper"]].to_numpy()
            table[[ratio, f"{ratio}_lower", f"{ratio}_upper"]] = np.exp(np.minimum(ends, 700))
        return table
