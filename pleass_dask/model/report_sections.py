"""What a report says about a model and a cohort."""

import importlib
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pleass_dask.core.entries import Stored
from pleass_dask.model import comparison, model_summary, summary_tables
from pleass_dask.model.evaluation import EVERYONE, Evaluation
from pleass_dask.model.stored_form import fit_options
from pleass_dask.plots import findings, marker_plots, model_plots, subject_plots
from pleass_dask.plots.canvas import Model
from pleass_dask.report.layout import Part, Table, fact_table, number, words
from pleass_dask.report.page import Gallery, Page, Picture, Section
from pleass_dask.windowing.durations import in_words

_MARKERS_DRAWN, _MOST_IN_A_FOREST = 9, 40
_EVENTS_IN_A_GROUP, _MOST_WARNINGS = 10, 30
_SOURCES = {
    True: "These figures are from the training data, so they flatter the model. Evaluate it on "
    "subjects that it has not seen before you rely on them.",
    None: "This cohort has the size of the training data, and is taken to be it. Figures from the "
    "training data flatter a model.",
    False: "This cohort is not the one that the model was fitted to. The figures are fair if none "
    "of its subjects were in that one.",
}


@dataclass(frozen=True)
class Review:
    """Builds a report's sections from a model and its evaluation on a cohort."""

    model: Any
    stored: Stored
    evaluation: Evaluation
    horizon: float | None
    warned: list[str]
    training: bool | None
    """Whether the cohort is the training data, if the user said."""

    @cached_property
    def _facts(self) -> dict[str, Any]:
        return model_summary.facts_of(self.model)

    @cached_property
    def _figures(self) -> pd.Series:
        return self.evaluation.series()

    @property
    def _noun(self) -> str:
        return "windows" if self.evaluation.of_windows else "subjects"

    def page(self) -> Page:
        """The whole report."""
        figures, size = self._figures, int(self._figures["n_subjects"])
        alike = comparison.looks_like_training(self.stored, size, self.evaluation.total["profile"])
        source = self.training if self.training is not None or alike else False
        events = f"with {figures['n_events']:,.0f} events" if "n_events" in figures else ""
        headlines = [(self._noun, f"{size:,}", events)] + [
            (self._name(key), number(figures[key]), summary_tables.interval_of(figures, key))
            for key in summary_tables.leading_measures(figures, 3)
        ]
        sections = [self._performance(), self._effects(), self._subgroups(), self._cohort()]
        sections += [self._differences(), self._warnings(), self._options()]
        return Page(
            f"Predicting {model_summary.outcome(self.model)}",
            model_summary.task(self.model, self._facts),
            _SOURCES[source],
            source is not False,
            headlines,
            [section for section in sections if section.parts],
        )

    def _name(self, key: str) -> str:
        by_horizon = self.horizon is not None and key.startswith(("auc", "brier"))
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
        enough = figures.get("n_events", figures["n_subjects"] / 3) // _EVENTS_IN_A_GROUP
        what = "risk" if any(outcome.levels for outcome in design.outcomes) else evaluation.response
        drawn: list[Any] = []
        if points := evaluation.calibration(int(np.clip(enough, 3, 10))):
            title = f"Calibration {self._by_horizon}".strip()
            drawn.append(partial(findings.calibration_points, points, title, what))
        if curves := evaluation.measures.survival(evaluation.total["sums"][EVERYONE], 3):
            drawn.append(partial(findings.survival_curves, design, curves))
        table = summary_tables.measures(figures, evaluation.level)
        overall = [
            [f"mean {what} {kind} {self._by_horizon}".strip(), number(value), ""]
            for point in evaluation.calibration(1)
            for kind, value in zip(("predicted", "observed"), point, strict=True)
        ]
        note = "On the grey line, what was predicted is what was observed."
        if self.horizon is not None:
            note += f" The AUC and the Brier score are for the risk {self._by_horizon}."
        if evaluation.of_windows:
            note += (
                " Pairs from different moments flatter a ranking, so trust those within moments."
            )
        rows = [row for row in table.rows if row[0] not in ("subjects", "events")] + overall
        gallery = Gallery([Picture.of(draw, (4.8, 3.0)) for draw in drawn])
        return Section("Performance", [gallery, replace(table, rows=rows, note=note)])

    def _subgroups(self) -> Section:
        evaluation, parts = self.evaluation, []
        for name in evaluation.splits:
            table = summary_tables.measures_by(evaluation.table(name), 2)
            means = [evaluation.calibration(1, subgroup) for subgroup in evaluation.subgroups(name)]
            header = [self._noun if title == "subjects" else title for title in table.header]
            rows = [
                [*row, *(number(x) for point in points for x in point)]
                for row, points in zip(table.rows, means, strict=True)
            ]
            if means[0]:
                header += ["predicted", "observed"]
            parts.append(Table(table.title, header, rows))
        about = (
            f"Intervals are at {100 * evaluation.level:g}%. The last two columns are the mean that "
            f"was predicted and the one observed {self._by_horizon}"
        )
        return Section("Subgroups", [f"{about.strip()}.", *parts] if parts else [])

    def _forest(self, table: pd.DataFrame, title: str) -> Picture:
        table, ratio = table.iloc[:_MOST_IN_A_FOREST], summary_tables.ratio_name(self.model)
        names, ends = list(table.index), table[summary_tables.ENDS].to_numpy()
        draw = partial(findings.forest, names, ends, title, ratio or "effect", bool(ratio))
        return Picture.of(draw, (4.8, 1.2 + len(table) / 5.5))

    def _effects(self) -> Section:
        model, level, facts = self.model, self.evaluation.level, self._facts
        lead = f"These come from the fit. {model_summary.finding(model, facts)}"
        if model.design.target:
            names = model.importance.to_series().nlargest(_MARKERS_DRAWN).index
            surfaces = [Picture.of(partial(subject_plots.surface, model, name)) for name in names]
            return Section("Markers", [lead, summary_tables.importances(model), Gallery(surfaces)])
        ranked = summary_tables.ranked_markers(model, level)
        forests = [self._forest(ranked, "Markers, one standard deviation higher")]
        listed: list[Part] = [summary_tables.marker_effects(model, level)]
        if "covariate_table" in facts:
            forests.append(
                self._forest(summary_tables.readable_covariates(model, level), "Covariates")
            )
            listed.append(summary_tables.covariate_effects(model, level))
        parts = [lead, *model_summary.about_trees(facts), Gallery(forests), *listed]
        return Section("Markers and covariates", [*parts, *_curves(model, ranked, level, facts)])

    def _cohort(self) -> Section:
        total, size = self.evaluation.total, int(self._figures["n_subjects"])
        profile = total["profile"]
        rows = [
            (f"{self._noun} given", size + total["left_out"].total()),
            *((f"left out: {cause}", count) for cause, count in total["left_out"].items()),
            (f"{self._noun} evaluated", size),
            ("results used", profile["n_used"]),
            ("results outside the model's times", profile["n_outside"]),
            ("values set aside as extreme", profile["n_set_aside"]),
        ]
        table = Table("", ("This cohort", "count"), [(name, words(n)) for name, n in rows])
        return Section("The cohort", [table, model_summary.left_out(self._facts)])

    def _differences(self) -> Section:
        design, profile = self.model.design, self.evaluation.total["profile"]
        parts = [
            comparison.sizes(design, self.stored, int(self._figures["n_subjects"]), profile),
            comparison.markers(design, self.stored, profile),
            comparison.covariates(design, self.stored, profile),
        ]
        return Section("Differences from training", parts)

    def _warnings(self) -> Section:
        found = [*model_summary.cautions(self._facts), *self.warned[:_MOST_WARNINGS]]
        if rest := self.warned[_MOST_WARNINGS:]:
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
