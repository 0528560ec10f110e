"""Set up an evaluation: of a model on a cohort, or of the models of a validation's folds."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pleass_dask.cohort import schema
from pleass_dask.cohort.partitions import Checked
from pleass_dask.design.membership import Membership
from pleass_dask.design.profiling import unremarkable
from pleass_dask.errors import InputError
from pleass_dask.families.censoring_strata import CensoringStrata
from pleass_dask.kernels.jit import Array
from pleass_dask.model.estimates import check_level
from pleass_dask.model.evaluation import Evaluation, Rival
from pleass_dask.model.evaluation_pass import EVERYONE, NO_RESULT, Eligibility, Tally
from pleass_dask.model.predictions import Predictions
from pleass_dask.model.predictors import (
    ColumnPredictor,
    HeldOutPredictor,
    ModelPredictor,
    Predictor,
    names_on_obs,
)
from pleass_dask.model.scored_windows import as_scored, censoring_horizon
from pleass_dask.model.scoring import Scorer
from pleass_dask.model.subgroups import Split, find_splits, sampled_share
from pleass_dask.model.targets import Outcomes, Target, Visits
from pleass_dask.runtime import graphs
from pleass_dask.windowing.landmark_times import MOMENT

FOLD = "fold"
AT_LAST = (
    "These windows end at each subject's last visit (at='last'), which is often the last because "
    "of the outcome. Figures from them say nothing of how a model does in use. Judge it at moments "
    "that were known in advance: at='visits', every=, or fixed times."
)
# Past this many subjects, standard errors come from rough sums.
_ROUGH_FROM = 5_000
_SUBGROUPS_REPORTED = 6


@dataclass(frozen=True)
class FoldModels:
    """The models of a validation. The cohort's `variable` holds each subject's place among them."""

    variable: str
    labels: tuple[Any, ...]
    models: tuple[Predictions, ...]


@dataclass(frozen=True)
class Scoring:
    """How predictions are made for an evaluation. The fields are arguments of `Model.evaluate`."""

    level: float = 0.95
    interval: str = "calibrated"
    horizon: Any = None
    unusable: str = "skip"
    names_subjects: bool = True
    """Whether a warning may hold an id."""


def is_at_last(cohort: xr.Dataset) -> bool:
    """Whether a cohort holds windows whose moments the outcome may have chosen."""
    landmarking = schema.Landmarking.of(cohort)
    return landmarking is not None and landmarking.moments == "last"


@dataclass(frozen=True)
class Assessment:
    """A cohort with known outcomes, and what predicts them.

    Attributes:
        model: Reads the outcomes and says who counts. It also predicts, unless there are `folds`.
        cohort: The subjects, or for a model of windows the windows.
        folds: The models that each predict the subjects whom they did not see.
    """

    model: Predictions
    cohort: xr.Dataset
    folds: FoldModels | None = None

    @classmethod
    def of(
        cls, model: Predictions, cohort: xr.Dataset, at: Any, by: schema.Names, against: Any
    ) -> "Assessment":
        """Cut any windows. A table of moments may hold the variables of `by` and `against`."""
        design = model.design
        if not design.target:
            model._require_outcome("evaluate")
        more = [*(() if design.status else design.outcome_names), *schema.as_names(by)]
        if isinstance(against, Predictions):
            more += [covariate.name for covariate in against.design.covariates]
        elif isinstance(against, str):
            more.append(against)
        return cls(model, as_scored(design, cohort, at, tuple(more)))

    def evaluate(
        self, scoring: Scoring, by: schema.Names, against: Any
    ) -> pd.Series | pd.DataFrame:
        """What `Model.evaluate` gives."""
        names = schema.as_names(by)
        found = self.run(scoring, names, against)
        if scoring.horizon is not None:
            found.measures.check(found.sums())
        found.warn(stacklevel=4)
        if not names:
            return found.series()
        if isinstance(by, str):
            return found.table(by)
        tables = {name: found.table(name).rename_axis(None) for name in names}
        as_labels = {name: t.set_axis(t.index.astype(object)) for name, t in tables.items()}
        return pd.concat(as_labels, names=["variable", "subgroup"])

    def thresholds(self, thresholds: Any, scoring: Scoring) -> pd.DataFrame:
        """What `Model.thresholds` gives."""
        given = _checked_thresholds(thresholds)
        self.require_risks("thresholds", scoring.horizon)
        distinct = np.unique(given)
        found = self.run(scoring, thresholds=distinct)
        found.measures.check(found.sums())
        found.warn(stacklevel=4)
        return found.decisions(distinct).loc[given]

    def for_plot(
        self, horizon: Any, by: tuple[str, ...], against: Any, risks_for: str
    ) -> Evaluation:
        """The evaluation behind a plot. `risks_for` is the plot's name, if it needs risks."""
        if risks_for:
            self.require_risks(risks_for, horizon)
        found = self.run(Scoring(horizon=horizon), by, against)
        if risks_for:
            found.measures.check(found.sums())
        found.warn(stacklevel=5)
        return found

    def require_risks(self, name: str, horizon: Any) -> None:
        """Refuse what is called `name`, unless the predictions are risks."""
        design = self.model.design
        if not any(outcome.levels for outcome in design.outcomes):
            raise InputError(
                f"{name} needs risks, which family='binomial' and 'cox' give. This model's family "
                f"is {self.model.family!r}."
            )
        if design.status and horizon is None and self._windows_horizon() is None:
            raise InputError(f"{name} needs the time that the risks are for. Pass horizon=.")

    def for_report(self, scoring: Scoring, by: schema.Names, against: Any) -> Evaluation:
        """The evaluation behind a report, with a report's default horizon and subgroups."""
        design = self.model.design
        if design.status and scoring.horizon is None and self._windows_horizon() is None:
            times = self.model._engine.stored["event_time"]
            latest = self._last_follow_up() if design.horizon else times[len(times) // 2]
            ends = latest, self._last_follow_up(), censoring_horizon(self.cohort)
            scoring = replace(scoring, horizon=float(min(ends)))
        if by is None:
            # The covariate that a validation splits by is not in its folds' models.
            covariates = (self.folds.models[0] if self.folds else self.model).design.covariates
            by = [covariate.name for covariate in covariates][:_SUBGROUPS_REPORTED]
        first = (FOLD,) if self.folds and self.folds.labels[1:] else ()
        found = self.run(scoring, (*first, *schema.as_names(by)), against)
        found.warn(stacklevel=4)
        return found

    def run(
        self,
        scoring: Scoring,
        by: tuple[str, ...] = (),
        against: Any = None,
        *,
        thresholds: Array | None = None,
    ) -> Evaluation:
        """Sum the measures over the cohort. The warnings are returned, and not given."""
        against = None if against is False else against
        if against is not None and not isinstance(against, str):
            assessment, against = self._with_rival(against)
            return assessment._run(scoring, by, against, thresholds)
        return self._run(scoring, by, against, thresholds)

    def _run(
        self,
        scoring: Scoring,
        by: tuple[str, ...],
        against: "str | Assessment | None",
        thresholds: Array | None,
    ) -> Evaluation:
        model, cohort, design = self.model, self.cohort, self.model.design
        scorer, level = model._scorer(cohort, scoring.unusable), check_level(scoring.level)
        end = self._windows_horizon()
        if scoring.horizon is not None:
            end = model._horizon(scoring.horizon, level)[0]
            if end > (scorer.horizon or np.inf):
                raise InputError(
                    f"These windows are censored at {scorer.horizon:g}, before {end:g}."
                )
        scoring, size = replace(scoring, horizon=end), cohort.sizes["subject"]
        measures = model._engine.family.measures(model._engine.stored, size, end).for_size(size)
        rough = measures.rough() if size > _ROUGH_FROM and thresholds is None else measures

        eligibility, splits = self.eligibility(), self._splits(by)
        predictor, arrays = self.predictor(partial(self.target, scoring), scoring)
        predictors, rival = [predictor], None
        if against is not None:
            rival, rival_predictor, rival_arrays = self._rival(against, scoring)
            predictors.append(rival_predictor)
            arrays |= rival_arrays
        more = (*eligibility.membership.names, *(split.variable or split.name for split in splits))
        arrays |= eligibility.target.arrays(scorer, cohort, *more)

        task = Tally(eligibility, tuple(predictors), measures, rough, splits, thresholds)
        if end is not None:
            task = replace(task, strata=_censoring_strata(task, cohort, arrays, end))
        total = graphs.reduce_partitions("evaluate", Checked(task), arrays)
        warned = self._review(scorer, total)
        n_curves = len(task.strata.cuts) + 1 if task.strata else 1
        by_name = {split.name: split for split in splits}
        found = Evaluation(
            design,
            measures,
            rough,
            by_name,
            total,
            level,
            end,
            rival,
            warned,
            n_curves,
            self._strata,
        )
        warned += found.cautions()
        return found

    def eligibility(self) -> Eligibility:
        """What finds the subjects of a partition who count."""
        roles, scorer = schema.Roles.of(self.cohort), self.model._scorer(self.cohort, "skip")
        membership, target = (
            Membership(roles.group, roles.weight),
            self.target(Scoring(), self.model),
        )
        return Eligibility(scorer, target, membership, names_on_obs(self.cohort))

    def target(self, scoring: Scoring, model: Predictions) -> Target:
        """The observations, and how `model` predicts them. The horizon is on this model's clock."""
        if model.design.target:
            return Visits.of(model._forecaster(), self.cohort, scoring.level)
        functions = [model._predictor(scoring.level, scoring.interval)]
        if scoring.horizon is not None:
            if scoring.horizon > (last := self._last_follow_up()):
                raise InputError(
                    f"horizon={scoring.horizon:g} is after {last:g}, the last follow-up that one "
                    "of the models was fitted to. Pass an earlier horizon=."
                )
            functions.append(model._horizon(scoring.horizon, scoring.level)[1])
        return Outcomes(model.design.outcome_names, model._through(*functions))

    def predictor(self, target_of: Any, scoring: Scoring) -> tuple[Predictor, dict[str, Any]]:
        """What predicts a partition, and the arrays that it reads.

        `target_of` gives the `Target` of the model, or of each fold's model.
        """
        predictors = []
        arrays: dict[str, Any] = {}
        for model in self.folds.models if self.folds else (self.model,):
            scorer = model._scorer(self.cohort, scoring.unusable)
            read = scorer.arrays(self.cohort)
            scorer = replace(scorer.of_arrays(read), names_subjects=scoring.names_subjects)
            mean = float(model._engine.stored.get("response_mean", np.nan))
            predictors.append(ModelPredictor(tuple(read), scorer, target_of(model), mean))
            arrays = read | arrays
        if not self.folds:
            return predictors[0], arrays
        required = tuple(c for c in self.model.design.covariates if c.levels and not c.fill)
        names = self.folds.variable, *(covariate.name for covariate in required)
        arrays |= predictors[0].scorer.arrays(self.cohort, *names)
        held_out = HeldOutPredictor(tuple(arrays), names[0], tuple(predictors), required)
        return held_out, arrays

    def _last_follow_up(self) -> float:
        """The latest time that all the models give risks for."""
        models = (self.model, *(self.folds.models if self.folds else ()))
        return min(float(model._dataset.attrs["follow_up_end"]) for model in models)

    def _windows_horizon(self) -> float | None:
        """The default horizon: where the windows are censored, if the models reach that far."""
        if not self.model.design.status:
            return None
        horizon = self.model._scorer(self.cohort, "skip").horizon
        return horizon if horizon is not None and horizon <= self._last_follow_up() else None

    @property
    def _strata(self) -> tuple[str, ...]:
        """The splits within which pairs are also ranked: moments, and several folds."""
        moments = () if self.model.design.lookback is None else (MOMENT,)
        return (*moments, FOLD) if self.folds and self.folds.labels[1:] else moments

    def _splits(self, by: tuple[str, ...]) -> tuple[Split, ...]:
        """The subgroups of each variable, and of the strata."""
        names = tuple(dict.fromkeys((*by, *self._strata)))
        if not (self.folds and FOLD in names):
            return find_splits(self.cohort, names)
        labels = self.folds.labels
        by_fold = Split(FOLD, np.arange(len(labels)), labels, self.folds.variable)
        return by_fold, *find_splits(self.cohort, tuple(name for name in names if name != FOLD))

    def _with_rival(self, against: Any) -> tuple["Assessment", "Assessment"]:
        """This assessment and a rival's, on one cohort that holds the folds of both."""
        if isinstance(against, Predictions):
            against = Assessment(against, as_scored(against.design, self.cohort, None))
        if not isinstance(against, Assessment):
            raise InputError(
                "against takes another model, or the name of a variable that holds a score, and "
                f"not a {type(against).__name__}."
            )
        _check_same_outcome(self.model, against.model)
        if not against.folds:
            return self, against
        folds = replace(against.folds, variable=f"{against.folds.variable} of the rival")
        cohort = self.cohort.assign(
            {folds.variable: against.cohort[against.folds.variable].variable}
        )
        return replace(self, cohort=cohort), Assessment(against.model, cohort, folds)

    def _rival(
        self, against: "str | Assessment", scoring: Scoring
    ) -> tuple[Rival, Predictor, dict[str, Any]]:
        """What is compared against, its predictor, and the arrays that it reads."""
        design = self.model.design
        if isinstance(against, Assessment):
            if scoring.horizon is not None:
                end = design.clock.convert(np.array(scoring.horizon), against.model.design.clock)
                scoring = replace(scoring, horizon=float(end))
            has_markers = against.model.design.markers or against.model.design.n_codes
            name = "the other model" if has_markers else "the covariates alone"
            return Rival(name), *against.predictor(partial(against.target, scoring), scoring)
        if design.target:
            raise InputError("A curve is not one score. With family='curve', against= is a model.")
        of_risk = any(outcome.levels for outcome in design.outcomes)
        column = ColumnPredictor.of(self.cohort, against, of_risk, design.status is not None)
        arrays = self.model._scorer(self.cohort, "skip").arrays(self.cohort, against)
        return Rival(against, is_variable=True, only_ranks=column.ranks is not None), column, arrays

    def _review(self, scorer: Scorer, total: Any) -> list[str]:
        """Refuse sums that are of nobody, word their counts for windows, and return the
        warnings."""
        design = self.model.design
        response = design.target or design.outcome_names[0]
        follow_up = replace(scorer.follow_up, end=response)
        follow_up.refuse_open_ends(total["ends"])
        prefix = "" if design.lookback is None else "windows of "
        routine = [prefix + cause for cause in (*unremarkable(scorer.follow_up), NO_RESULT)]
        left_out = Counter({prefix + cause: n for cause, n in total["left_out"].items() if n})
        total["left_out"] = left_out
        if EVERYONE not in total["sizes"]:
            followed = " and is followed after the landmark" if design.status else ""
            causes = f" Left out: {_in_words(left_out)}." if left_out else ""
            raise InputError(
                f"No subject has a value of the response {response!r}{followed}.{causes}"
            )
        warned = [AT_LAST] if is_at_last(self.cohort) else []
        warned += [follow_up.unit_warning(total["ends"]["overrun"]), *total["warned"]]
        if remarkable := {cause: n for cause, n in left_out.items() if cause not in routine}:
            warned.append(f"Left out of the evaluation: {_in_words(remarkable)}.")
        return [message for message in warned if message]


def _censoring_strata(
    task: Tally, cohort: xr.Dataset, arrays: dict[str, Any], horizon: float
) -> CensoringStrata | None:
    """Model the censoring of a sample, given the predicted risk and the covariates."""
    draw = Checked(partial(task.censoring_sample, sampled_share(cohort)))
    sample = graphs.reduce_partitions("censoring", draw, arrays)
    variables, outcome, weight, bucket = map(np.concatenate, sample.values())
    return CensoringStrata.fit(variables, outcome, weight, bucket, horizon)


def _check_same_outcome(model: Predictions, rival: Predictions) -> None:
    """Refuse a rival whose predictions are of something else."""

    def facts(of: Predictions) -> dict[str, Any]:
        design = of.design
        return {
            "family": of.family,
            "response": design.target or design.outcome_names,
            "event": [outcome.levels[1] for outcome in design.outcomes if outcome.levels],
            "landmark": design.landmark if design.status or design.target else None,
        }

    for name, theirs in facts(rival).items():
        if theirs != (ours := facts(model)[name]):
            raise InputError(
                f"against= must predict the same outcome, but its {name} is {theirs!r}, and this "
                f"model's is {ours!r}."
            )


def _checked_thresholds(thresholds: Any) -> Array:
    try:
        given = np.atleast_1d(np.asarray(thresholds, float))
    except (TypeError, ValueError):
        given = np.empty(0)
    if given.ndim != 1 or not len(given) or not ((given >= 0) & (given <= 1)).all():
        raise InputError(
            f"thresholds must be risks between 0 and 1, like [0.1, 0.2], not {thresholds!r}."
        )
    return given


def _in_words(causes: dict[str, int]) -> str:
    return "; ".join(f"{count:,} {cause}" for cause, count in causes.items())
