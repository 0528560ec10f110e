"""What a report says about a model and a cohort."""

import importlib
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pleass_dask.core.entries import Stored
from pleass_dask.model import comparison, drift_tables, model_summary, summary_tables
from pleass_dask.model.assessment import FOLD
from pleass_dask.model.evaluation import Evaluation
from pleass_dask.model.jackknife import AGAINST, GAIN
from pleass_dask.model.stored_form import fit_options
from pleass_dask.plots import findings, marker_plots, model_plots, subject_plots
from pleass_dask.plots.canvas import Model
from pleass_dask.report.layout import Part, Table, fact_table, number, words
from pleass_dask.report.page import Gallery, Page, Picture, Section
from pleass_dask.windowing.durations import in_words
from pleass_dask.windowing.landmark_times import MOMENT

_MARKERS_DRAWN, _MOST_IN_A_FOREST = 9, 40
_EVENTS_IN_A_GROUP, _MOST_WARNINGS = 10, 30
_CODES_LISTED = 20
_NO_REFERENCE = (
    "This model was saved by an earlier release, and holds no summary of its training data. Fit it "
    "again to compare markers and covariates."
)
_SOURCES = {
    True: "These figures are from the training data, so they flatter the model. Evaluate it on "
    "subjects that it has not seen before you rely on them.",
    None: "This cohort has the size of the training data, and is taken to be it. Figures from the "
    "training data flatter a model.",
    False: "This cohort is not the one that the model was fitted to. The figures are fair if none "
    "of its subjects were in that one.",
}


@dataclass(frozen=True)
class Validated:
    """How a validation was done.

    Attributes:
        method: That, in words.
        split_by: The variable whose values were left out in turn, if there is one.
        n_untested: How many were only learnt from.
        warned: The warnings about the split.
    """

    method: str
    split_by: str | None
    n_untested: int
    warned: tuple[str, ...]


@dataclass(frozen=True)
class Review:
    """Builds a report's sections from a model, and an evaluation of it or of its validation."""

    model: Any
    evaluation: Evaluation
    training: bool | None = None
    """Whether the cohort is the training data, if the user said."""
    validated: Validated | None = None
    drift: pd.DataFrame | None = None
    """What `Model.drift` gives for the cohort."""

    @cached_property
    def _facts(self) -> dict[str, Any]:
        return model_summary.facts_of(self.model)

    @cached_property
    def _figures(self) -> pd.Series:
        return self.evaluation.series()

    @property
    def stored(self) -> Stored:
        """What the model stores."""
        stored: Stored = self.model._engine.stored
        return stored

    @property
    def horizon(self) -> float | None:
        """The time of the risks, for censored times."""
        return self.evaluation.horizon

    @property
    def _noun(self) -> str:
        return "windows" if self.evaluation.of_windows else "subjects"

    def page(self) -> Page:
        """The whole report."""
        source, is_training = self._source()
        sections = [self._cohort(), self._performance(), self._gains(), self._subgroups()]
        sections += [self._effects(), self._codes(), self._periods(), self._marker_path()]
        sections += [self._differences(), self._warnings(), self._options()]
        return Page(
            f"Predicting {model_summary.outcome(self.model)}",
            model_summary.task(self.model, self._facts),
            source,
            is_training,
            self._headlines(),
            [section for section in sections if section.parts],
            self._notices(),
        )

    def _source(self) -> tuple[str, bool]:
        """Where the figures come from, and whether that is the training data."""
        if self.validated:
            return self.validated.method, False
        size, profile = int(self._figures["n_subjects"]), self.evaluation.total["profile"]
        alike = comparison.looks_like_training(self.stored, size, profile)
        source = self.training if self.training is not None or alike else False
        said = _SOURCES[source]
        if "recalibration" in self._facts:
            said += " Calibration is flattered in the cohort that the model was recalibrated on."
        return said, source is not False

    def _headlines(self) -> list[tuple[str, str, str]]:
        figures, rival, notes = self._figures, self.evaluation.rival, []
        if self.evaluation.of_windows:
            notes.append(f"of {figures['n_distinct_subjects']:,.0f} subjects")
        if "n_events" in figures:
            events = (
                "windows followed by an event" if self.evaluation.of_windows else "with the event"
            )
            notes.append(f"{figures['n_events']:,.0f} {events}")
        keys = summary_tables.leading_measures(figures, 2)
        named = {key: self._name(key) for key in (*keys, "calibration_slope") if key in figures}
        if rival:
            # Pairs from different folds or moments would flatter the gain.
            kinds = (self._main_measure + end for end in ("_within_folds", "_within_moments", ""))
            key = next(kind for kind in kinds if kind in figures) + GAIN
            named[key] = f"{summary_tables.measure_name(key)} over {rival.name}"
        return [(self._noun, f"{figures['n_subjects']:,.0f}", ", ".join(notes))] + [
            (name, number(figures[key]), summary_tables.interval_of(figures, key))
            for key, name in named.items()
        ]

    @property
    def _main_measure(self) -> str:
        return next(key for key in ("auc", "concordance", "rmse") if key in self._figures)

    def _name(self, key: str) -> str:
        by_horizon = self.horizon is not None and key.startswith(("auc", "brier", "calibration"))
        name = summary_tables.measure_name(key)
        return f"{name} {self._by_horizon}" if by_horizon else name

    @property
    def _by_horizon(self) -> str:
        design = self.model.design
        if self.horizon is None:
            return ""
        if design.lookback is not None:
            return f"over {in_words(self.horizon, design.clock)}"
        if design.clock.on_calendar:
            return f"by {str(design.clock.shown(np.array([self.horizon]))[0])[:10]}"
        return f"by {design.time} {words(self.horizon)}"

    def _performance(self) -> Section:
        evaluation, design, figures = self.evaluation, self.model.design, self._figures
        n_events = figures.get("n_events_by_horizon", figures.get("n_events"))
        enough = (figures["n_subjects"] / 3 if n_events is None else n_events) // _EVENTS_IN_A_GROUP
        what = "risk" if evaluation.risk_table() else evaluation.response
        drawn: list[Any] = []
        if len(points := evaluation.calibration(int(np.clip(enough, 3, 10)))):
            title = f"Calibration {self._by_horizon}".strip()
            drawn.append(partial(findings.calibration_points, points, title, what))
        if np.isfinite(figures.get("auc", np.nan)):
            drawn += [
                partial(findings.roc_curves, evaluation.curves()),
                partial(findings.precision_recall_curves, evaluation.curves()),
                partial(findings.decision_curves, evaluation.curves(only_risks=True)),
            ]
        if curves := evaluation.measures.survival(evaluation.sums(), 3):
            drawn.append(partial(findings.survival_curves, design, curves))
        of_model = [
            key
            for key in figures.index
            if not key.startswith("n_") and not key.endswith((GAIN, AGAINST))
        ]
        table = summary_tables.measures(figures[of_model], evaluation.level)
        overall = [
            [f"mean {what} {kind} {self._by_horizon}".strip(), number(value), ""]
            for kind, value in zip(("predicted", "observed"), evaluation.means(), strict=False)
        ]
        gallery = Gallery([Picture.of(draw, (4.0, 3.0)) for draw in drawn])
        table = replace(table, rows=[*table.rows, *overall], note=self._note_on_measures())
        return Section("Performance", [gallery, table])

    def _note_on_measures(self) -> str:
        said = ["A calibrated model has a slope of 1 and an intercept of 0."]
        if self.horizon is not None:
            said.append(f"All but the concordance are for the risk {self._by_horizon}.")
            if (count := self.evaluation.n_censoring_curves) > 1:
                said.append(
                    "Censoring depends on the predicted risk or the covariates, so it is weighted "
                    f"for within {count} strata."
                )
        if self.evaluation.of_windows:
            said.append(
                "Pairs from different moments flatter a ranking, so judge the model's own ranking "
                "within moments."
            )
        if self.evaluation.rival and f"{self._main_measure}_within_folds" in self._figures:
            said.append(
                "The headline gain is within folds, where one fit scores both members of a pair."
            )
        return " ".join(said)

    def _gains(self) -> Section:
        if not (rival := self.evaluation.rival):
            return Section("Gain", [])
        table = summary_tables.gains(self._figures, rival.name, self.evaluation.level)
        return Section(f"Gain over {rival.name}", [table])

    def _subgroups(self) -> Section:
        evaluation = self.evaluation
        parts: list[Part | Gallery] = []
        for name in evaluation.splits:
            by_subgroup = evaluation.table(name)
            if self.validated and name == FOLD:
                by_subgroup = by_subgroup.rename_axis(self.validated.split_by or FOLD)
            if not parts and name != MOMENT and 1 < len(by_subgroup) <= _MOST_IN_A_FOREST:
                parts.append(self._forests(by_subgroup))
            table = summary_tables.measures_by(by_subgroup, 2)
            means = [evaluation.means(subgroup) for subgroup in evaluation.subgroups(name)]
            rows = [[*row, *map(number, pair)] for row, pair in zip(table.rows, means, strict=True)]
            header = [*table.header, *(("predicted", "observed") if means[0] else ())]
            parts.append(Table(table.title, header, rows))
        about = (
            f"Intervals are at {100 * evaluation.level:g}%. The last two columns are the mean that "
            f"was predicted and the one observed {self._by_horizon}"
        )
        return Section("Subgroups", [f"{about.strip()}.", *parts] if parts else [])

    def _forests(self, table: pd.DataFrame) -> Gallery:
        """The main measure and calibration in each subgroup, about their values for everyone."""
        level = next(k for k in ("observed_over_expected", "bias") if k in table)
        pictures = []
        for key in (self._main_measure, "calibration_slope", level):
            name = summary_tables.measure_name(key)
            name, overall = name[0].upper() + name[1:], self._figures[key]
            draw = partial(findings.subgroup_forest, table, key, name, overall)
            pictures.append(Picture.of(draw, (4.0, 1.2 + len(table) / 5.5)))
        return Gallery(pictures)

    def _forest(self, table: pd.DataFrame, title: str) -> Picture:
        table, ratio = table.iloc[:_MOST_IN_A_FOREST], summary_tables.ratio_name(self.model)
        names, ends = list(table.index), table[summary_tables.ENDS].to_numpy()
        draw = partial(findings.forest, names, ends, title, ratio or "effect", bool(ratio))
        return Picture.of(draw, (4.8, 1.2 + len(table) / 5.5))

    def _effects(self) -> Section:
        model, level, facts = self.model, self.evaluation.level, self._facts
        fitted = "the fit to everyone" if self.validated else "the fit"
        lead = f"These come from {fitted}. {model_summary.finding(model, facts)}"
        if model.design.target:
            names = model.importance.to_series().nlargest(_MARKERS_DRAWN).index
            surfaces = [Picture.of(partial(subject_plots.surface, model, name)) for name in names]
            return Section("Markers", [lead, summary_tables.importances(model), Gallery(surfaces)])
        ranked = summary_tables.ranked_markers(model, level)
        title = "Markers, one standard deviation higher"
        forests = [self._forest(ranked, title)] if len(ranked) else []
        listed: list[Part] = [summary_tables.marker_effects(model, level)]
        if "covariate_table" in facts:
            forests.append(
                self._forest(summary_tables.readable_covariates(model, level), "Covariates")
            )
            listed.append(summary_tables.covariate_effects(model, level))
        parts = [lead, *model_summary.about_trees(facts), Gallery(forests), *listed]
        heading = "Markers and covariates" if model.design.markers else "Covariates"
        return Section(heading, [*parts, *_curves(model, ranked, level, facts)])

    def _codes(self) -> Section:
        if "n_codes" not in self._facts:
            return Section("Codes", [])
        picture = Picture.of(partial(marker_plots.codes, self.model), (5.6, 3.4))
        table = model_summary.leading_codes(self.model, _CODES_LISTED)
        lead = (
            f"The model has {model_summary.counted(self._facts['n_codes'], 'code')}. Those that "
            "move the cohort's predictions most come first in the table."
        )
        return Section("Codes", [lead, Gallery([picture]), table])

    def _periods(self) -> Section:
        title, level = "Effects over follow-up", self.evaluation.level
        if "hazards" not in self._facts:
            return Section(title, [])
        if not (table := summary_tables.period_effects(self.model, level)).rows:
            return Section(title, [])
        picture = Picture.of(partial(marker_plots.periods, self.model, level=level), (4.8, 3.2))
        return Section(title, [Gallery([picture]), table.shortened(_MOST_IN_A_FOREST)])

    def _marker_path(self) -> Section:
        if "path_loss" not in self.stored:
            return Section("Choice of markers", [])
        path = self.model.marker_path()
        rows = [[f"{k}: {name or 'none'}", number(loss, 4)] for k, name, loss in path.itertuples()]
        note = "The markers were chosen to lower these losses, so they flatter the model."
        picture = Picture.of(partial(marker_plots.marker_path, self.model), (4.8, 3.2))
        table = Table("", ("marker added", "held-out loss"), rows, note)
        return Section("Choice of markers", [Gallery([picture]), table])

    def _cohort(self) -> Section:
        """Who was included and left out, and how many had the event."""
        total, figures, noun = self.evaluation.total, self._figures, self._noun
        size, n_untested = figures["n_subjects"], self.validated.n_untested if self.validated else 0
        rows = [(f"{noun} given", size + total["left_out"].total() + n_untested)]
        rows += [(f"{noun} used only for fitting", n_untested)] if n_untested else []
        rows += [(f"left out: {cause}", count) for cause, count in total["left_out"].items()]
        rows.append((f"{noun} evaluated", size))
        events = "windows followed by an event" if self.evaluation.of_windows else "events"
        counts = {
            "n_distinct_subjects": "subjects that those windows are of",
            "n_events": events,
            "n_events_by_horizon": f"{events} {self._by_horizon}",
            "n_results": "results that were forecast",
        }
        rows += [(name, figures[key]) for key, name in counts.items() if key in figures]
        if profile := total["profile"]:
            rows += [
                ("results used", profile["n_used"]),
                ("results outside the model's times", profile["n_outside"]),
                ("values set aside as extreme", profile["n_set_aside"]),
            ]
        table = Table("", ("This cohort", "count"), [(name, words(int(n))) for name, n in rows])
        return Section("The cohort", [table, model_summary.left_out(self._facts)])

    def _differences(self) -> Section:
        title = "Differences from training"
        if self.validated:
            return Section(title, [])
        size, profile = int(self._figures["n_subjects"]), self.evaluation.total["profile"]
        sizes = drift_tables.sizes(self.model.design, self.stored, size, profile)
        if self.drift is None:
            return Section(title, [sizes, _NO_REFERENCE])
        return Section(title, [sizes, drift_tables.differences(self.drift)])

    def _notices(self) -> list[Part]:
        """What a reader must see first: a recalibration, and what has drifted."""
        flags = [] if self.drift is None else [drift_tables.flags(self.drift)]
        return [*model_summary.about_recalibration(self._facts), *(t for t in flags if t.rows)]

    def _warnings(self) -> Section:
        warned = [*(self.validated.warned if self.validated else ()), *self.evaluation.warned]
        found = [*model_summary.cautions(self._facts), *warned[:_MOST_WARNINGS]]
        if rest := warned[_MOST_WARNINGS:]:
            found.append(f"And {len(rest):,} more, which were given when this report was made.")
        return Section("Warnings", found or ["There are none."])

    def _options(self) -> Section:
        options = fit_options(self.stored)
        given = {name: value for name, value in options.items() if value is not None}
        versions = {
            "the model": self.stored["version"],
            "this report": importlib.import_module("pleass_dask").__version__,
        }
        parts = [model_summary.settings(self._facts), fact_table("Options of the fit", given)]
        return Section("Options", [*parts, fact_table("Version of pleass-dask", versions)])


def _curves(
    model: Model, ranked: pd.DataFrame, level: float, facts: dict[str, Any]
) -> list[Part | Gallery]:
    """The leading markers' effects over time. A constant marker has only its counts."""
    varies = np.abs(np.atleast_2d(model.eigenvalues)).sum(axis=1) > 0
    names = [name for name in ranked.index if varies[model.design.names.index(name)]]
    draw = marker_plots.effect if "effects" in facts else partial(model_plots.beta, level=level)
    pictures = [Picture.of(partial(draw, model, marker=name)) for name in names[:_MARKERS_DRAWN]]
    which = f"the {_MARKERS_DRAWN} leading markers" if names[_MARKERS_DRAWN:] else "each marker"
    said = f"Below is how much a value of {which} matters, by when it was seen."
    return [said, Gallery(pictures)] if pictures else []
