"""The effects that a model has estimated, as labelled results and tables."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtr, stdtrit

from pleass_dask.core.parts import CODES
from pleass_dask.core.process import weights_at
from pleass_dask.core.significance import along
from pleass_dask.errors import InputError
from pleass_dask.families import FAMILIES
from pleass_dask.families.engine import Engine
from pleass_dask.kernels.jit import Array
from pleass_dask.model.curve_estimates import CurveEstimates

_STRONG_CORRELATION = 0.5


def check_level(level: float) -> float:
    """An interval's coverage as a float. Anything but a number between 0 and 1 is refused."""
    if isinstance(level, str) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, like 0.95, not {level!r}.")
    return float(level)


def effect_table(effect: pd.Series, stderr: Array, engine: Engine, level: float) -> pd.DataFrame:
    """The covariates' effects, with intervals and p-values from Student's t.

    Where the fit stored a profile of the test statistic against the distance from the estimate,
    both are read off it. Otherwise the profile is a straight line, which gives Wald's interval,
    effect ± t * stderr.
    """
    straight = np.tile([-1.0, 1.0], (len(effect), 1))
    distances = engine.stored.get("profile_distance", straight)
    scores = engine.stored.get("profile_score", straight)
    rows, freedoms = [], engine.covariate_freedom
    for estimate, error, distance, score, freedom in zip(
        effect, stderr, distances, scores, freedoms, strict=False
    ):
        quantile = stdtrit(freedom, (1 + level) / 2)
        ends = (estimate + error * along(sign * quantile, score, distance) for sign in (-1, 1))
        to_zero = along(-estimate / max(error, 1e-300), distance, score)
        rows.append([estimate, error, *ends, 2 * stdtr(freedom, -abs(to_zero))])
    columns = ["effect", "stderr", "lower", "upper", "p_value"]
    return pd.DataFrame(rows, effect.index, columns, dtype=float)


class Estimates(CurveEstimates):
    """The part of `Model` that gives its effects. It needs no new subjects."""

    @property
    def importance(self) -> xr.DataArray:
        """For each `marker`, what a refit without it adds to the held-out loss, as in `cv_error`.

        So a marker that another one repeats has little. A last row, "(codes)", is for all codes
        together, if the model has any. With trees, it is estimated on a sample, and cannot foresee
        an interaction that only refitted trees would learn.

        Examples:
            >>> import pleass_dask as pleass
            >>> cohort = pleass.simulate(100, markers=2)
            >>> model = pleass.fit(cohort)
            >>> model.importance.to_series().idxmax()
            'm1'
        """
        self._get("cv_error")
        values, names = self._engine.importance, self._markers
        if "code_importance" in self._dataset.attrs:
            values = np.append(values, self._dataset.attrs["code_importance"])
            names = np.append(names, CODES.name)
        return xr.DataArray(values, {"marker": names}, name="importance")

    @property
    def count_effects(self) -> xr.DataArray:
        """The effects of how often each marker was measured, in a model with `visit_counts`.

        Along `count`, "log count" is log(1 + count), and "measured" is having any result.

        Examples:
            >>> import pleass_dask as pleass
            >>> model = pleass.fit(pleass.simulate(100, markers=2), visit_counts=True)
            >>> model.count_effects.dims
            ('marker', 'count')
        """
        self._require_outcome("count_effects")
        kinds, effects = self._engine.count_effects
        coords = {"marker": self._markers, "count": np.array(kinds, object)}
        found: xr.DataArray = self._shaped(xr.DataArray(effects.copy(), coords))
        return found.rename("count_effects")

    @property
    def trait_effects(self) -> xr.DataArray:
        """The effects of each marker's summaries, in a model with `traits`.

        They are its latest, lowest and highest result and their spread, per unit of its scale.
        Where the latest has a hinge spline, its effect is the average slope.

        Examples:
            >>> import pleass_dask as pleass
            >>> model = pleass.fit(pleass.simulate(100, markers=2), traits=True)
            >>> model.trait_effects.dims
            ('marker', 'trait')
        """
        self._require_outcome("trait_effects")
        if "trait_effects" not in self._dataset:
            raise InputError("This model has no traits. Fit it with traits=True (--traits).")
        return self._get("trait_effects")

    def effect(self, marker: str | None = None, value: Any = None) -> xr.DataArray:
        """What a marker's curve, or a numeric covariate, adds to the linear predictor.

        The effect is zero at the mean. A marker's follows `beta` unless the effects are additive.

        Args:
            marker: The name of a marker or a numeric covariate. A model of one marker needs none.
            value: The values, in the user's units. By default they reach two standard deviations
                either side of the mean.

        Returns:
            For a marker, the effect per unit of time (value, time). For a covariate, the effect by
            `value` alone.

        Examples:
            >>> import pleass_dask as pleass
            >>> model = pleass.fit(pleass.simulate(100))
            >>> model.effect(value=[0, 1]).dims
            ('value', 'time')
        """
        self._require_outcome("effect")
        numeric = {covariate.name for covariate in self._design.covariates if not covariate.levels}
        if marker in numeric - set(self._design.names):
            return self._covariate_effect(str(marker), value)
        k = self._place(marker)
        scale, name = self._design.markers[k].scale, self._design.names[k]
        mean, beta = np.atleast_2d(self.mean)[k], np.atleast_2d(self.beta)[k]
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

        Args:
            level: The coverage of the intervals, between 0 and 1.

        Returns:
            A dataset of `lower` and `upper`, each shaped like `beta`.

        Examples:
            >>> import pleass_dask as pleass
            >>> model = pleass.fit(pleass.simulate(100))
            >>> band = model.beta_band(0.9)
            >>> bool((band["lower"] <= model.beta).all())
            True
        """
        if not self._engine.has_band:
            raise InputError("A model from Surfaces has no band: they cannot be resampled.")
        quantile = stdtrit(self._engine.freedom, (1 + check_level(level)) / 2)
        reach = quantile * self._get("beta_stderr")
        return xr.Dataset({"lower": self.beta - reach, "upper": self.beta + reach})

    def covariate_table(self, level: float = 0.95) -> pd.DataFrame:
        """The covariates' effects, with their errors.

        The errors include what beta's error passes on. Under incomplete="keep", a covariate takes
        over part of the effect of a related one that is often missing.

        Args:
            level: The coverage of the intervals, between 0 and 1.

        Returns:
            A row for each covariate or level: `effect`, `stderr`, `lower`, `upper` and `p_value`.
            Where the effect is a logarithm, its odds, rate or hazard ratio follows, with the ends
            of its interval.

        Examples:
            >>> import pleass_dask as pleass
            >>> cohort = pleass.simulate(100)
            >>> cohort["age"] = 50 + cohort["subject"].variable % 30
            >>> model = pleass.fit(cohort, covariates="age")
            >>> model.covariate_table().loc["age"].index.tolist()
            ['effect', 'stderr', 'lower', 'upper', 'p_value']
        """
        self._require_outcome("covariate_table")
        effect = self.covariate_effects.to_series()
        if self._format == 1:
            raise InputError("This model, of format 1, holds no standard errors. Fit it again.")
        stderr = self._dataset["covariate_stderr"].to_numpy()[: len(effect)]
        return self._with_ratios(effect_table(effect, stderr, self._engine, check_level(level)))

    def marker_table(self, level: float = 0.95) -> pd.DataFrame:
        """The effect of each marker's whole curve being one standard deviation higher.

        The standard deviation is the marker's own, whatever the covariates, and the other curves
        are held fixed. `effect_p_value` tests this effect, and so agrees with its interval.
        `p_value` tests the marker's having no effect of any shape, so it may be small where an
        early and a late effect cancel. A model that was stored without these errors gives NaN for
        them.

        Args:
            level: The coverage of the intervals, between 0 and 1.

        Returns:
            A row for each marker, with the columns of `covariate_table`, and then `importance`,
            `effect_p_value`, `effect_alone`, which lets the other curves move with this one, and
            `correlated_with`, which names the markers whose levels correlate with its own by over
            0.5.

        Examples:
            >>> import pleass_dask as pleass
            >>> cohort = pleass.simulate(100, markers=2)
            >>> model = pleass.fit(cohort)
            >>> bool(model.marker_table().loc["m1", "effect"] > 0)
            True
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
        of_effect = 2 * stdtr(self._engine.freedom, -np.abs(effect) / np.maximum(stderr, 1e-300))
        table = table.assign(importance=self._engine.importance, effect_p_value=of_effect)
        # One marker is alone already. Before format 4, a model of several does not hold these.
        alone = stored.get("marker_effect_alone", unknown if names[1:] else effect)
        correlation = np.abs(stored.get("level_correlation", np.eye(len(names)))) - np.eye(
            len(names)
        )
        others = [
            ", ".join(names[k] for k in np.argsort(-row) if row[k] > _STRONG_CORRELATION)
            for row in correlation
        ]
        return table.assign(effect_alone=np.where(varies, alone, np.nan), correlated_with=others)

    def period_table(self, level: float = 0.95) -> pd.DataFrame:
        """How each marker's effect changes over follow-up, in a model with `hazards="varying"`.

        It is the effect of `marker_table`, within each period. The periods are shrunk towards their
        common effect, so with few events they hardly differ.

        Args:
            level: The coverage of the intervals, between 0 and 1.

        Returns:
            A row for each `marker` and `period`: its `n_events` after `start` and up to `end`, on
            the model's clock, and the `effect` with its `stderr`, interval and hazard ratio.

        Examples:
            >>> import pleass_dask as pleass
            >>> windows = pleass.windows(pleass.datasets.pbc_study(), 730, every=365, horizon=1600)
            >>> model = pleass.fit(
            ...     windows, family="cox", event=2, value="bili", scale="log", hazards="varying"
            ... )
            >>> bool((model.period_table().loc["bili", "hazard_ratio"] > 1).all())
            True
        """
        stored, design = self._engine.stored, self._design
        if "period_start" not in stored:
            raise InputError(
                "This model's hazards are proportional. Fit family='cox' with hazards='varying' "
                "(--hazards varying), to events that are spread over follow-up."
            )
        first = design.domain[1] if design.landmark is None else design.landmark
        bounds = np.r_[first, stored["period_end"], stored["follow_up_end"]]
        varies = np.atleast_2d(self.eigenvalues).any(axis=1)
        effect, stderr = np.where(
            varies, [stored["period_effect"], stored["period_stderr"]], np.nan
        )
        reach = stdtrit(self._engine.freedom, (1 + check_level(level)) / 2) * stderr
        periods = {"start": bounds[:-1], "end": bounds[1:], "n_events": stored["period_events"]}
        effects = {
            "effect": effect,
            "stderr": stderr,
            "lower": effect - reach,
            "upper": effect + reach,
        }
        columns = {name: np.tile(values, len(design.names)) for name, values in periods.items()}
        columns |= {name: values.T.ravel() for name, values in effects.items()}
        levels = design.names, range(1, len(bounds))
        index = pd.MultiIndex.from_product(levels, names=["marker", "period"])
        return self._with_ratios(pd.DataFrame(columns, index))

    def code_table(self) -> pd.DataFrame:
        """The effect of having each code, in a model with `codes=True`, with the leading ones
        first.

        The effects come from one ridge regression, so they are shrunk towards zero, a rare code's
        most, and codes that go together share theirs. They describe prediction, and have no
        intervals. Codes lead by how much they move the cohort: by |effect| √(p (1 - p)), where p
        is the share of subjects who have the code.

        Returns:
            A row for each `code`: `n_subjects` who had it in training; its `effect` when it was
            last seen as long ago as is usual; the family's ratio, such as `odds_ratio`; and
            `recency_effect`, which is how much more it counts if seen at the end of the domain than
            at its start.

        Examples:
            >>> import pandas as pd
            >>> import pleass_dask as pleass
            >>> rows = pd.DataFrame({"subject": range(200), "time": [0, 1] * 100})
            >>> rows["code"] = ["cough", "fever", "rash", "fall"] * 50
            >>> rows["days"] = 3 * (rows.code == "fever") + rows.subject % 3
            >>> cohort = pleass.from_dataframe(rows, marker="code", value=None, response="days")
            >>> pleass.fit(cohort, codes=True).code_table().index[0]
            'fever'
        """
        stored = self._engine.stored
        if "code_effect" not in stored:
            raise InputError(
                "This model has no codes. Fit it with codes=True (--codes), to a cohort that has "
                "markers without values."
            )
        count, effect = stored["code_subjects"], stored["code_effect"]
        table = pd.DataFrame(
            {"n_subjects": count, "effect": effect}, pd.Index(stored["code"], name="code")
        )
        if ratio := FAMILIES[self.family].ratio:
            table[ratio] = np.exp(np.minimum(effect, 700))
        table["recency_effect"] = stored["code_recency_effect"]
        share = np.minimum(count / stored["n_subjects"], 1)
        return table.iloc[np.argsort(-(effect**2) * share * (1 - share), kind="stable")]

    def marker_path(self) -> pd.DataFrame:
        """How the held-out loss fell as markers were added, in a model fitted with `max_markers`.

        The losses are those of the additive model, in the units of `cv_error`. The markers were
        chosen to lower them, so they flatter the model: `validate` gives fair figures.

        Returns:
            A row for each `n_markers` from 0, with the `marker` that was added and the `loss`.

        Examples:
            >>> import pleass_dask as pleass
            >>> model = pleass.fit(pleass.simulate(300, markers=3), max_markers=1)
            >>> model.marker_path()["marker"].tolist()
            ['', 'm1']
        """
        stored = self._engine.stored
        if "path_loss" not in stored:
            raise InputError("No markers were chosen. Fit with max_markers= (--max-markers).")
        columns = {"marker": stored["path_marker"], "loss": stored["path_loss"]}
        return pd.DataFrame(columns).rename_axis("n_markers")

    def _with_ratios(self, table: pd.DataFrame) -> pd.DataFrame:
        if ratio := FAMILIES[self.family].ratio:
            ends = table[["effect", "lower", "upper"]].to_numpy()
            table[[ratio, f"{ratio}_lower", f"{ratio}_upper"]] = np.exp(np.minimum(ends, 700))
        return table
