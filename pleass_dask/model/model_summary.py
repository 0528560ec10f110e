"""A model's summary: the finding first, then its tables, and the settings last."""

import json
import re
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pleass_dask.cohort.schema import Roles
from pleass_dask.design.profiling import COPIES
from pleass_dask.errors import listing
from pleass_dask.families import FAMILIES
from pleass_dask.model import summary_tables
from pleass_dask.model.estimates import Estimates
from pleass_dask.model.stored_form import fit_options
from pleass_dask.report.layout import Part, Summary, Table, fact_table, number, words
from pleass_dask.windowing.durations import in_words

_MOST_ROWS = 40
# One marker is said to matter most only if it leads by this many standard errors.
_CLEAR_LEAD = 2.0
_SETTINGS = (
    *(
        "family",
        "method",
        "smoother",
        "effects",
        "hazards",
        "preset",
        "time",
        "domain",
        "lookback",
        "horizon",
    ),
    *(
        "group",
        "weight",
        "exposure",
        "n_components",
        "cv",
        "design_effect",
        "noise_variance",
        "settings",
    ),
    "converged",
)


def of_model(model: Estimates) -> Summary:
    """The main facts of a model."""
    facts = facts_of(model)
    parts: list[Part] = [f"{task(model, facts)} {finding(model, facts)}".strip()]
    if model.design.response:
        parts.append(summary_tables.marker_effects(model).shortened(_MOST_ROWS))
    elif "response" in facts:
        parts.append(summary_tables.importances(model).shortened(_MOST_ROWS))
    if "n_codes" in facts:
        parts.append(leading_codes(model))
    if "covariate_table" in facts:
        parts.append(summary_tables.covariate_effects(model).shortened(_MOST_ROWS))
    elif "covariate_effects" in facts:
        parts.append(fact_table("Covariates' effects", facts["covariate_effects"]))
    parts += [left_out(facts).shortened(_MOST_ROWS), *remarks(facts), settings(facts)]
    return Summary("PLEASS model", facts, parts)


def facts_of(model: Estimates) -> dict[str, Any]:
    """A model's main facts by name, as JSON values."""
    dataset, design = model.to_dataset(), model.design
    attrs, count = dataset.attrs, model.n_components
    options = fit_options(attrs)
    facts: dict[str, Any] = {"value": list(design.names) if design.several else design.value}
    if design.response:
        facts["response"] = design.response.name
        if levels := design.outcomes[-1].levels:
            facts |= {"event": levels[1]} | ({"competing": list(levels[2:])} if levels[2:] else {})
    elif design.target:
        facts["response"] = design.target
    facts |= {"time": design.time_label, "domain": list(design.domain)}
    known = {
        "landmark": design.landmark,
        "lookback": design.lookback,
        "horizon": design.horizon,
        "gap": design.gap or None,
        **vars(design.membership),
        "preset": options.get("preset"),
        "exposure": design.exposure,
    }
    facts |= {name: value for name, value in known.items() if value is not None}
    facts |= {name: attrs[name] for name in ("n_subjects", "n_visits")}
    facts |= {"n_codes": design.n_codes} if "code_effect" in dataset else {}
    facts |= {"hazards": "varying"} if "period_start" in dataset else {}
    if "n_distinct_subjects" in attrs:
        facts["n_distinct_subjects"] = attrs["n_distinct_subjects"]
    facts |= {"n_events": int(dataset["n_events"][0])} if design.status else {}
    facts |= {name: attrs[name] for name in ("method", "family", "smoother")}
    facts |= {"effects": "additive"} if dataset.sizes.get("knot") else {}
    facts |= {"effects": "boosted"} if "tree_weight" in attrs else {}
    facts |= {} if design.several else {"settings": model.settings}
    facts |= {"converged": model.converged, "n_components": count}
    facts |= {} if design.several else {"noise_variance": model.noise_variance}
    if "response" in facts:
        curve, name = model.cv_error.to_numpy(), f"cv_{FAMILIES[model.family].loss_name}"
        facts |= {
            "cv": attrs["cv"],
            name: float(curve[count]),
            f"{name}_without_curve": float(curve[0]),
        }
    if design.membership.names and "design_effect" in attrs:
        facts["design_effect"] = attrs["design_effect"]
    if "recalibration_slope" in attrs:
        keys = "shift", "slope", "subjects"
        facts["recalibration"] = {key: attrs[f"recalibration_{key}"] for key in keys}
    if "tree_weight" in attrs:
        facts["trees"] = {key: attrs[f"tree_{key}"] for key in ("weight", "rounds", "gain")}
    markers = _markers(model, dataset)
    if any(markers.values()):
        facts["markers"] = markers
    if design.response and design.covariates:
        facts["covariate_effects"] = model.covariate_effects.to_series().to_dict()
        if attrs["format"] >= 2:
            facts["covariate_table"] = _covariates(model)
        if design.covariates[1:] and (
            flagged := [c.name for c in design.covariates if c.is_flagged]
        ):
            facts["stand_ins"] = (
                f"The mean stands in for a missing {listing(flagged, 8)}, so related covariates "
                "take over part of its effect. To read effects, fit with no preset and "
                'incomplete="drop".'
            )
    for key in ("set_aside", "left_out", "unsettled"):
        if recorded := json.loads(attrs[key]):
            facts[key] = recorded
    if advice := json.loads(attrs["scale_advice"]):
        asked = "scale='auto'" if design.several else f"scale={advice[design.value]!r}"
        facts["advice"] = (
            f"{listing(advice, 8)}: far from normal, so {asked} should predict better."
        )
    if design.response and design.names[1:] and options and not options.get("preset"):
        facts["presets"] = (
            'preset="readable" (--preset) also uses scales, counts, latest values and splines, and '
            'preset="best" adds boosted trees. They often predict better.'
        )
    return facts


def _markers(model: Estimates, dataset: xr.Dataset) -> dict[str, dict[str, Any]]:
    """Each marker's scale, and the evidence that it matters, with the most important first."""
    found: dict[str, dict[str, Any]] = {marker.name: {} for marker in model.design.markers}
    if model.design.response and dataset.attrs["format"] >= 2:
        for name, row in model.marker_table().to_dict("index").items():
            found[name] = {key: row[key] for key in ("importance", "p_value")}
            found[name] |= {"effect": row["effect"]} if np.isfinite(row["effect"]) else {}
            if np.isfinite(row["stderr"]):
                found[name] |= _effect(model, row)
    for marker in model.design.markers:
        found[marker.name] |= {"scale": marker.scale.kind} if marker.scale.kind else {}
    return dict(sorted(found.items(), key=lambda item: -item[1].get("importance", 0)))


def _effect(model: Estimates, row: dict[str, float]) -> dict[str, Any]:
    ratio = FAMILIES[model.family].ratio
    ends = [row[f"{ratio}_{end}" if ratio else end] for end in ("lower", "upper")]
    found = {"effect": row["effect"], "stderr": row["stderr"]}
    return found | ({ratio: row[ratio]} if ratio else {}) | {"95%": ends, "p_value": row["p_value"]}


def _covariates(model: Estimates) -> dict[str, dict[str, Any]]:
    rows = model.covariate_table().to_dict("index")
    return {label: _effect(model, row) for label, row in rows.items()}


def counted(count: int, noun: str) -> str:
    """A number with its noun.

    >>> counted(1, "event"), counted(1200, "event")
    ('1 event', '1,200 events')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def outcome(model: Estimates) -> str:
    """What a model predicts, in words."""
    design = model.design
    if design.target:
        return f"the curve of {design.target}"
    last = design.outcomes[-1]
    if design.status:
        # Such a status was made from the date of the event, which then has the better name.
        if last.name == Roles.derived_status(design.outcome_names[0]):
            return f"the time to the event '{design.outcome_names[0]}'"
        return f"the time until {last.name} is '{last.levels[1]}'"
    return f"the chance that {last.name} is '{last.levels[1]}'" if last.levels else last.name


def task(model: Estimates, facts: dict[str, Any]) -> str:
    """Sentences on what a model predicts, from what, and what it was fitted to."""
    design = model.design
    sources = [counted(len(design.names), "marker")] if design.names[1:] else [*design.names]
    sources += [counted(design.n_codes, "code")] if design.n_codes else []
    source = " and ".join(sources) or "no marker"
    if design.lookback is not None:
        source += f" in the {in_words(design.lookback, design.clock)} before a moment"
    elif design.landmark is not None:
        landmark = design.clock.shown(np.array([design.landmark]))[0]
        day = str(landmark)[:10] if design.clock.on_calendar else words(design.landmark)
        source += f" up to {design.time} {day}"
    if design.covariates:
        source += f", and {counted(len(design.covariates), 'covariate')}"
    said = f"Describes the curves of {source}."
    if design.response:
        column = f" (the times are in {design.response.name!r})" if design.status else ""
        said = f"Predicts {outcome(model)}{column} from {source}."
    elif "response" in facts:
        said = f"Forecasts {outcome(model)} from {source}, for subjects who stay in follow-up."
    if "competing" in facts:
        said += f" The status {' or '.join(facts['competing'])} competes."
    size = counted(facts["n_subjects"], "subject" if design.lookback is None else "window")
    if design.lookback is not None and "n_distinct_subjects" in facts:
        size += f" of {counted(facts['n_distinct_subjects'], 'subject')},"
    events = ""
    if "n_events" in facts and design.lookback is None:
        events = f" and {counted(facts['n_events'], 'event')}"
    elif "n_events" in facts:
        events = (
            f". An event follows {facts['n_events']:,} of the windows (one event can follow "
            "several, so this is not the number of events)"
        )
    return f"{said} Fitted to {size} with {counted(facts['n_visits'], 'result')}{events}."


def finding(model: Estimates, facts: dict[str, Any]) -> str:
    """How much the markers help on held-out subjects, and which one most."""
    if "response" not in facts:
        return ""
    family = FAMILIES[model.family]
    loss, without = (facts[f"cv_{family.loss_name}{end}"] for end in ("", "_without_curve"))
    if "n_codes" in facts:
        saved = float(model.importance[-1])
        of_codes = f"the codes lower it by {number(saved)}" if saved > 0 else "no code lowers it"
        return f"The held-out {family.loss_label} is {number(loss, 4)}, and {of_codes}."
    if not (facts["n_components"] and loss < without):
        return f"No curve lowers the held-out {family.loss_label}, which is {number(loss, 4)}."
    change = f"the held-out {family.loss_label} from {number(without, 4)} to {number(loss, 4)}"
    if not model.design.names[1:]:
        return f"The marker lowers {change}."
    leading = model.importance.to_series().nlargest(2)
    stderr = model.to_dataset().attrs.get("importance_gap_stderr", np.inf)
    if leading.iloc[0] - leading.iloc[1] > _CLEAR_LEAD * stderr:
        return f"The markers lower {change}, and {leading.index[0]} matters most."
    return f"The markers lower {change}."


def leading_codes(model: Estimates, count: int = 10) -> Table:
    """The codes that move the cohort's predictions most."""
    table = model.code_table().head(count)
    shown = FAMILIES[model.family].ratio or "effect"
    rows = [
        [str(code), words(int(size)), number(effect)]
        for code, size, effect in zip(table.index, table["n_subjects"], table[shown], strict=True)
    ]
    noun = "subjects" if model.design.lookback is None else "windows"
    note = "The effects are shrunk towards none, a rare code's most."
    return Table("Leading codes", ("code", noun, shown.replace("_", " ")), rows, note)


def left_out(facts: dict[str, Any]) -> Table:
    """What the fit did not use, and why."""
    rows = [
        (
            "duplicate rows (same subject, marker, time and value)" if cause == COPIES else cause,
            words(count),
        )
        for cause, count in facts.get("left_out", {}).items()
    ]
    rows += [
        (f"values of {name!r} set aside as extreme", words(count))
        for name, count in facts.get("set_aside", {}).items()
    ]
    return Table("", ("Left out of the fit", "count"), rows)


def cautions(facts: dict[str, Any]) -> list[str]:
    """What may be wrong with the fit."""
    found = [facts["advice"]] if "advice" in facts else []
    found += [facts["stand_ins"]] if "stand_ins" in facts else []
    if not facts["converged"]:
        unsettled = f": {', '.join(facts['unsettled'])}" if "unsettled" in facts else ""
        found.insert(0, f"The fit did not converge{unsettled}.")
    return found


def about_trees(facts: dict[str, Any]) -> list[str]:
    """What boosted trees added, if there are any."""
    if not (trees := facts.get("trees")):
        return []
    if not trees["weight"]:
        return ["Boosted trees added nothing on held-out subjects, so they are not used."]
    return [
        f"Boosted trees ({counted(int(trees['rounds']), 'round')}, with a weight of "
        f"{trees['weight']:.2g}) lower the held-out loss by a further {number(trees['gain'])}. "
        "Beta and the tables of effects describe the additive part alone."
    ]


def about_recalibration(facts: dict[str, Any]) -> list[str]:
    """How the model was recalibrated, if it was."""
    if not (found := facts.get("recalibration")):
        return []
    level = (
        "a new baseline hazard" if "n_events" in facts else f"a shift of {number(found['shift'])}"
    )
    size = counted(int(found["subjects"]), "window" if "lookback" in facts else "subject")
    return [
        f"The model was recalibrated on {size}, with a slope of {number(found['slope'])} and "
        f"{level}. Predictions use that. The effects and the losses are those of the original fit."
    ]


def remarks(facts: dict[str, Any]) -> list[str]:
    """The paragraphs after the tables: on recalibration, trees, cautions, and presets."""
    return [
        *about_recalibration(facts),
        *about_trees(facts),
        *cautions(facts),
        facts.get("presets", ""),
    ]


def settings(facts: dict[str, Any]) -> Table:
    """How the model was fitted."""
    names = {"n_components": "components", "cv": "inner folds", "settings": "smoother's choices"}
    shown = {names.get(key, key): facts[key] for key in _SETTINGS if key in facts}
    # A column that is named after its unit, as in "days (days)", says it once.
    shown["time"] = re.sub(r"^(.+) \(\1\)$", r"\1", shown["time"])
    notes = []
    if isinstance(facts["value"], list) and "response" in facts:
        notes.append(
            "Components are the solver's, of all columns together, and not scores per marker."
        )
    if "cv" in facts:
        notes.append("Inner folds tune the fit, and are not those of a validation.")
    if "design_effect" in facts:
        notes.append(
            "The design effect is the factor by which weights, or the likeness of a group's or a "
            "subject's rows, raise the variance over that of independent rows."
        )
    return replace(fact_table("Settings", shown), note=" ".join(notes))
