"""The figures that follow from an evaluation's sums: measures, gains, calibration and decisions."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pleass_dask.core.statistic import Keyed
from pleass_dask.design import Design
from pleass_dask.errors import DataWarning
from pleass_dask.families.measures import Measures
from pleass_dask.families.risk_table import RiskTable, share
from pleass_dask.kernels.jit import Array
from pleass_dask.model.evaluation_pass import EVERYONE, Subgroup
from pleass_dask.model.jackknife import AGAINST, GAIN, interval, intervals, without_each
from pleass_dask.model.subgroups import Split

Figures = dict[str, float]
MODEL, RIVAL = 0, 1
"""The places, among the sums, of what is evaluated and of what it is compared against."""

# A gain is positive where the model is the better: higher in ranking, lower in loss, or nearer to
# a measure's ideal value.
_RANKING = ("auc", "concordance", "average_precision")
_LOSSES = ("brier", "log_loss", "mse", "rmse", "mae", "remspe", "deviance")
_BACKWARDS = 0.4
_FAR_WORSE_THAN_THE_MEAN = 2
_IDEALS = {
    "bias": 0.0,
    "calibration_slope": 1.0,
    "calibration_intercept": 0.0,
    "observed_over_expected": 1.0,
}


@dataclass(frozen=True)
class Rival:
    """What a model is compared against, and whether only its ranking means anything."""

    name: str
    is_variable: bool = False
    only_ranks: bool = False

    def compared(self, model: Figures, rival: Figures) -> Figures:
        """The model's figures, and then the rival's, each with the model's gain over it."""
        found = dict(model)
        for name, value in rival.items():
            if name.startswith(_RANKING):
                gain = model[name] - value
            elif self.only_ranks or name not in (*_LOSSES, *_IDEALS):
                continue
            elif name in _LOSSES:
                gain = value - model[name]
            else:
                gain = abs(value - _IDEALS[name]) - abs(model[name] - _IDEALS[name])
            found |= {name + AGAINST: value, name + GAIN: gain}
        return found


@dataclass(frozen=True)
class Evaluation:
    """The sums of a cohort, and the figures that follow from them.

    Attributes:
        rough: The measures of the jackknife's buckets.
        total: What `evaluation_pass.Tally` gives, added over the partitions.
        level: The coverage of the intervals.
        horizon: The time of the risks on the model's clock, for censored times.
        warned: What the user should be told.
        n_censoring_curves: The number of curves by which outcomes were weighted for censoring.
        strata: The splits, "moment" or "fold", within which pairs are also ranked.
    """

    design: Design
    measures: Measures
    rough: Measures
    splits: dict[str, Split]
    total: Keyed
    level: float
    horizon: float | None
    rival: Rival | None
    warned: list[str]
    n_censoring_curves: int
    strata: tuple[str, ...]

    @property
    def response(self) -> str:
        """The name of what is predicted."""
        return self.design.target or self.design.outcome_names[0]

    @property
    def of_windows(self) -> bool:
        """Whether the rows are windows, of which a subject may have many."""
        return self.design.lookback is not None

    def warn(self, stacklevel: int = 3) -> None:
        """Give the warnings, on behalf of the public method that calls this one."""
        for message in self.warned:
            warnings.warn(message, DataWarning, stacklevel=stacklevel)

    def subgroups(self, name: str) -> list[Subgroup]:
        """The subgroups of a variable that have any subjects, in order."""
        return sorted(key for key in self.total["sizes"] if key[0] == name)

    def sums(self, subgroup: Subgroup = EVERYONE, side: int = MODEL) -> Any:
        """The sums of the model, or of its rival."""
        return self.total["sums"][subgroup][side]

    def _without_each(self, subgroup: Subgroup, buckets_of: Subgroup | None = None) -> list[Any]:
        """A subgroup's sums without each bucket, of those that it or another subgroup has."""
        buckets = self.total["buckets"]
        wanted = sorted(buckets[buckets_of or subgroup])
        return without_each([buckets[subgroup].get(bucket) for bucket in wanted])

    def _figures(self, measures: Measures, parts: dict[Subgroup, Keyed | None]) -> Figures:
        """The figures of the first of `parts`. The others are its moments and folds."""
        (_, sums), *strata = parts.items()
        if sums is None:
            return {}
        sides = [measures.figures(total) for total in sums.values()]
        for name in dict.fromkeys(name for (name, _), _ in strata):
            within = [part for (of, _), part in strata if of == name and part is not None]
            for side, figures in enumerate(sides):
                figures |= _ranking_within(name, measures, [part[side] for part in within])
        return self.rival.compared(*sides) if self.rival else sides[MODEL]

    def series(self, subgroup: Subgroup = EVERYONE) -> pd.Series:
        """The counts, the measures, and then the ends of their intervals."""
        size = self.total["sizes"][subgroup]
        figures = {"n_subjects": size}
        if self.of_windows:
            distinct = self.total["subjects"][subgroup].count
            figures |= {"n_windows": size, "n_distinct_subjects": distinct}
        parts = [subgroup]
        if subgroup == EVERYONE:
            parts += [part for name in self.strata for part in self.subgroups(name)]
        figures |= self._figures(self.measures, {part: self.total["sums"][part] for part in parts})
        rests = [self._without_each(part, subgroup) for part in parts]
        replicates = [
            self._figures(self.rough, dict(zip(parts, rest, strict=True)))
            for rest in zip(*rests, strict=True)
        ]
        found = pd.Series(figures | intervals(figures, replicates, self.level), name=self.response)
        if subgroup == EVERYONE:
            found.attrs["left_out"] = dict(self.total["left_out"])
        return found

    def table(self, name: str) -> pd.DataFrame:
        """The measures and their intervals, with a row for each subgroup of a variable."""
        subgroups = self.subgroups(name)
        index = pd.Index([self.splits[name].labels[k] for _, k in subgroups], name=name)
        table = pd.DataFrame([self.series(subgroup) for subgroup in subgroups], index)
        return table.astype({column: int for column in table if column.startswith("n_")})

    def means(self, subgroup: Subgroup = EVERYONE) -> tuple[float, ...]:
        """The mean that was predicted and the one observed, or nothing for a log hazard."""
        if (cells := self.measures.calibration_cells(self.sums(subgroup))) is None:
            return ()
        return cells.sums[1].sum() / cells.sums[0].sum(), self.measures.observed_mean(cells)

    def calibration(self, groups: int) -> Array:
        """(group, 4): the mean prediction, and the observed mean with the ends of its interval.

        The groups are of about equal weight, from the lowest predictions up.
        """
        if (cells := self.measures.calibration_cells(self.sums())) is None:
            return np.empty((0, 4))
        parts = cells.groups(groups)
        # Halfway between the groups, so that rounding moves no cell across.
        tops = np.array([part.predictions.max() for part in parts[:-1]])
        cuts = (tops + [part.predictions.min() for part in parts[1:]]) / 2

        def observed(rest: Any) -> list[float]:
            rough = self.rough.calibration_cells(rest)
            assert rough is not None
            place = np.searchsorted(cuts, rough.predictions)
            return [
                self.rough.observed_mean(rough[place == k]) if k in place else np.nan
                for k in range(len(parts))
            ]

        replicates, rows = self._replicates(observed), []
        name = "observed_risk" if self.risk_table() else "observed_mean"
        for k, part in enumerate(parts):
            mean = self.measures.observed_mean(part)
            ends = interval(name, mean, [values[k] for values in replicates], self.level)
            rows.append([part.sums[1].sum() / part.sums[0].sum(), mean, *ends])
        return np.array(rows)

    def _replicates(self, function: Callable[[Any], Any]) -> list[Any]:
        """A function of the model's sums without each bucket."""
        return [function(rest[MODEL]) for rest in self._without_each(EVERYONE) if rest is not None]

    def risk_table(self, side: int = MODEL) -> RiskTable | None:
        """The cases and controls by predicted risk, if risks are what is predicted."""
        return self.measures.risk_table(self.sums(side=side))

    def curves(self, only_risks: bool = False) -> list[tuple[str, dict[str, Array]]]:
        """The name and the `RiskTable.curves` of the model, and of any rival.

        With `only_risks`, a rival that only ranks is left out.
        """
        names = ["the model"]
        if self.rival and not (only_risks and self.rival.only_ranks):
            names.append(self.rival.name)
        tables = [self.risk_table(side) for side in range(len(names))]
        return [(name, table.curves()) for name, table in zip(names, tables, strict=True) if table]

    def cautions(self) -> list[str]:
        """What to say of a score that runs backwards or is on another scale, which flatters
        gains."""
        if not (self.rival and self.rival.is_variable):
            return []
        if self.risk_table() is None:
            errors = self.measures.figures(self.sums(side=RIVAL))
            if not errors.get("remspe", 0) > _FAR_WORSE_THAN_THE_MEAN:
                return []
            return [
                f"{self.rival.name!r} is taken as a prediction of {self.response!r}, but its "
                f"squared error is {errors['remspe']:,.0f} times that of the mean. If it is a "
                "score on another scale, compare against a model that has it as a covariate."
            ]
        if not self.rival.only_ranks:
            return []
        pairs = self.measures.pairs(self.sums(side=RIVAL))
        if not (ranked := share(next(iter(pairs.values())))) < _BACKWARDS:
            return []
        return [
            f"A higher {self.rival.name!r} is taken to mean a higher risk, but it ranks only "
            f"{ranked:.0%} of pairs rightly. If a lower score is worse, pass its negative."
        ]

    def decisions(self, thresholds: Array) -> pd.DataFrame:
        """A row for each of the sorted thresholds that the risks were summed between."""

        def decide(sums: Any) -> dict[str, Array]:
            table = self.measures.risk_table(sums)
            assert table is not None
            first_flagged = np.searchsorted(table.level, np.arange(len(thresholds)), "right")
            return table.decisions(first_flagged, thresholds)

        found = pd.DataFrame(decide(self.sums()), pd.Index(thresholds, name="threshold"))
        replicates, ends = self._replicates(decide), []
        for k, figures in enumerate(found.to_dict("records")):
            at_k = [{name: values[k] for name, values in rest.items()} for rest in replicates]
            ends.append(intervals(figures, at_k, self.level))
        if self.of_windows:
            alarms = self.total["alarms"].figures()
            if not self.design.status:  # A yes/no label does not say when the event came.
                del alarms["median_warning_time"]
            found = found.assign(**alarms)
        return found.join(pd.DataFrame(ends, found.index))


def _ranking_within(stratum: str, measures: Measures, parts: list[Any]) -> Figures:
    """The ranking measures, counting only the pairs that share a landmark time, or a fold.

    Pairs from two folds are ranked by two models. The one that was fitted without the higher rate
    of events predicts lower, which counts against a weak model most (Parker and others 2007).
    """
    pairs = [measures.pairs(part) for part in parts]
    return {
        f"{name}_within_{stratum}s": share(np.sum([part[name] for part in pairs], axis=0).tolist())
        for name in (pairs[0] if pairs else ())
    }
