"""A model's effects and a cohort's measures, as tables that a reader can take in."""

from itertools import pairwise

import numpy as np
import pandas as pd

from pleass_dask.families import FAMILIES
from pleass_dask.model.estimates import Estimates
from pleass_dask.model.jackknife import AGAINST, GAIN
from pleass_dask.report.layout import Table, number, p_value, span, subgroup_label, words
from pleass_dask.text import with_unit

_MOST_CORRELATED = 6
ENDS = ["effect", "lower", "upper"]
_NAMES = {
    "n_subjects": "subjects",
    "n_windows": "windows",
    "n_distinct_subjects": "subjects",
    "n_events": "events",
    "n_events_by_horizon": "events by the horizon",
    "n_results": "results",
    "mse": "mean squared error",
    "rmse": "root mean squared error",
    "mae": "mean absolute error",
    "remspe": "relative squared error",
    "auc": "AUC",
    "auc_within_moments": "AUC within moments",
    "auc_within_folds": "AUC within folds",
    "brier": "Brier score",
    "coverage": "response interval's coverage",
    "response_width": "response interval's width",
    "mean_width": "mean interval's width",
}
_LEADING = (
    "concordance_within_moments",
    "concordance",
    "auc_within_moments",
    "auc",
    "brier",
    "rmse",
    "remspe",
)


def ratio_name(model: Estimates) -> str:
    """What the exponential of an effect is called, or ""."""
    return (FAMILIES[model.family].ratio or "").replace("_", " ")


def effect_cells(row: pd.Series, as_ratio: bool) -> list[str]:
    """An effect or its ratio, and its interval. A ratio has the digits to tell it from 1."""
    ends, digits = row[ENDS].to_numpy(float), 3
    if np.isnan(ends[0]):  # A marker that is constant has no higher curve.
        return [number(np.nan)] * 2
    if as_ratio:
        size = np.nanmax([*np.abs(ends), 0]) or 1.0
        digits, ends = int(np.clip(2 - np.floor(np.log10(size)), 3, 8)), np.exp(ends.clip(max=700))
    return [number(ends[0], digits), span(ends[1], ends[2], digits)]


def ranked_markers(model: Estimates, level: float = 0.95) -> pd.DataFrame:
    """`marker_table`, with the most important first."""
    return model.marker_table(level).sort_values("importance", ascending=False, kind="stable")


def _about_importance(model: Estimates) -> str:
    loss = FAMILIES[model.family].loss_label
    noun = "subject" if model.design.lookback is None else "window"
    return f"Importance is how much the marker lowers the held-out loss ({loss}, per {noun})."


def marker_effects(model: Estimates, level: float = 0.95) -> Table:
    """The markers' effects. Where some are strongly correlated, also each one's effect alone."""
    ratio, scales = ratio_name(model), {m.name: m.scale for m in model.design.markers}
    table = ranked_markers(model, level)
    correlated = {
        name: others for name, others in table.get("correlated_with", {}).items() if others
    }
    rows = []
    for name, row in table.iterrows():
        cells = [scales[name].label(name), *effect_cells(row, bool(ratio))]
        cells.append(p_value(row["effect_p_value"]))
        if correlated:
            alone = row["effect_alone"]
            cells.append(number(np.exp(min(alone, 700)) if ratio else alone))
        rows.append([*cells, p_value(row["p_value"]), number(row["importance"], 2)])
    header = ["marker", ratio or "effect", f"{100 * level:g}% interval", "p"]
    header += ["alone"] * bool(correlated) + ["p, any shape", "importance"]
    note = (
        "The first p tests this effect. The second tests for an effect of any shape, such as that "
        f"of a rise. {_about_importance(model)}"
    )
    if "count_effects" in model.to_dataset():
        note += (
            " How often a marker was measured counts too, and can alone make the second p small."
        )
    if correlated:
        pairs, said = [], set[tuple[str, str]]()
        for name, others in correlated.items():
            if new := [other for other in others.split(", ") if (other, name) not in said]:
                pairs.append(f"{name} with {', '.join(new)}")
                said |= {(name, other) for other in new}
        more = "; and others" if pairs[_MOST_CORRELATED:] else ""
        note += (
            f" Some markers are strongly correlated ({'; '.join(pairs[:_MOST_CORRELATED])}{more}), "
            "so they share their effects, and one can even change sign. The column 'alone' gives "
            "each one's effect when the other markers are not held fixed."
        )
    return Table("Markers, for a whole curve one standard deviation higher", header, rows, note)


def period_effects(model: Estimates, level: float = 0.95) -> Table:
    """The markers' hazard ratios in each period of follow-up, with the most important first."""
    table = model.period_table(level).dropna()
    names = [name for name in ranked_markers(model, level).index if name in table.index]
    if not names:
        return Table("", (), [])
    periods, clock = table.loc[names[0]], model.design.clock
    bounds = clock.shown(np.append(periods["start"], periods["end"].iloc[-1]))
    ends = [str(bound)[:10] if clock.on_calendar else words(float(bound)) for bound in bounds]
    rows = [
        [
            name,
            *("{} ({})".format(*effect_cells(row, True)) for _, row in table.loc[name].iterrows()),
        ]
        for name in names
    ]
    counted = "(events)" if model.design.lookback is None else "(windows followed by an event)"
    events = [counted, *(words(int(count)) for count in periods["n_events"])]
    header = "marker", *(f"{start} to {end}" for start, end in pairwise(ends))
    time = model.design.time_label
    if model.design.lookback is not None:
        time = with_unit("the time after the moment", clock.unit)
    note = (
        f"The periods are of {time}, and the intervals are at {100 * level:g}%. The periods are "
        "shrunk towards their common effect."
    )
    return Table("Hazard ratios by period of follow-up", header, [events, *rows], note)


def importances(model: Estimates) -> Table:
    """The markers by importance alone, for a model whose effects are no single numbers."""
    ranked = model.importance.to_series().sort_values(ascending=False)
    rows = [[name, number(saved, 2)] for name, saved in ranked.items()]
    return Table("", ("marker", "importance"), rows, _about_importance(model))


def readable_covariates(model: Estimates, level: float = 0.95) -> pd.DataFrame:
    """`covariate_table`, rescaled for a reader.

    Where a ratio per unit would be nearly 1, or huge, it is per a power of ten, which its label
    gives.
    """
    table, labels = model.covariate_table(level), []
    numeric = {covariate.name for covariate in model.design.covariates if not covariate.levels}
    for label, size in table[ENDS].abs().max(axis=1).items():
        if ratio_name(model) and label in numeric and (0 < size < 0.01 or size > 10):
            step = 10.0 ** -(np.floor(np.log10(size)) + 1)
            table.loc[label, [*ENDS, "stderr"]] *= step
            label = f"{label} (per {words(float(step))})"
        labels.append(label)
    return table.set_axis(labels)[[*ENDS, "stderr", "p_value"]]


def covariate_effects(model: Estimates, level: float = 0.95) -> Table:
    """The covariates' effects."""
    ratio = ratio_name(model)
    rows = []
    for label, row in readable_covariates(model, level).iterrows():
        shown, interval = effect_cells(row, bool(ratio))
        cells = [str(label), number(row["effect"]), number(row["stderr"])]
        if ratio:
            cells.append(shown)
        rows.append([*cells, interval, p_value(row["p_value"])])
    ratio_column = [ratio] if ratio else []
    header = "covariate", "effect", "stderr", *ratio_column, f"{100 * level:g}% interval"
    return Table("Covariates, with the curves held fixed", (*header, "p"), rows)


def measure_name(key: str) -> str:
    """One of `evaluate`'s names, in words."""
    for ending, phrase in ((GAIN, "gain in {}"), (AGAINST, "{} of the rival")):
        if key.endswith(ending):
            return phrase.format(measure_name(key.removesuffix(ending)))
    return _NAMES.get(key, key.replace("_", " "))


def _name_among(key: str, figures: pd.Series) -> str:
    """`measure_name`, but for windows it says that they are what is counted, and not events."""
    name = measure_name(key)
    if "n_windows" in figures and key.startswith("n_events"):
        return name.replace("events", "windows followed by an event")
    return name


def shown_measures(figures: pd.Series) -> list[str]:
    """The names of the counts and measures that mean something to a reader of this family's table.

    For windows, `n_subjects` is `n_windows` under another name. A yes/no has no useful interval.
    """
    hidden = ["n_subjects"] if "n_windows" in figures else []
    if "log_loss" in figures:
        hidden += ["coverage", "response_width", "mean_width", "remspe", "bias"]
    return [
        key
        for key in figures.index
        if not key.endswith(("_lower", "_upper"))
        and key.removesuffix(GAIN).removesuffix(AGAINST) not in hidden
    ]


def leading_measures(figures: pd.Series, most: int) -> list[str]:
    """The few of `evaluate`'s names that say the most."""
    found = [key for key in _LEADING if key in figures and f"{key}_within_moments" not in figures]
    return (found or [key for key in figures.index if f"{key}_lower" in figures])[:most]


def interval_of(figures: pd.Series, key: str) -> str:
    """A measure's interval, or ""."""
    if f"{key}_lower" not in figures:
        return ""
    return span(figures[f"{key}_lower"], figures[f"{key}_upper"])


def measures(figures: pd.Series, level: float) -> Table:
    """What `evaluate` gives, each measure beside its interval."""
    rows = [
        [
            _name_among(key, figures),
            f"{figures[key]:,.0f}" if key.startswith("n_") else number(figures[key]),
            interval_of(figures, key),
        ]
        for key in shown_measures(figures)
    ]
    return Table("", ("measure", "value", f"{100 * level:g}% interval"), rows)


def gains(figures: pd.Series, rival: str, level: float) -> Table:
    """Each measure of the model and of its rival, with the gain and its interval."""
    keys = [key.removesuffix(GAIN) for key in shown_measures(figures) if key.endswith(GAIN)]
    rows = [
        [
            measure_name(key),
            *(number(figures[key + ending]) for ending in ("", AGAINST, GAIN)),
            interval_of(figures, key + GAIN),
        ]
        for key in keys
    ]
    header = "measure", "the model", rival, "gain", f"{100 * level:g}% interval"
    note = (
        "A positive gain favours the model: a higher ranking, a lower loss, or calibration nearer "
        "to the ideal. Both are judged on the same subjects, and the interval is that of the pair."
    )
    return Table("", header, rows, note)


def measures_by(table: pd.DataFrame, most: int) -> Table:
    """What `evaluate` gives with `by`: the counts, and the `most` leading measures."""
    keys = leading_measures(table.iloc[0], most)
    counts = [key for key in shown_measures(table.iloc[0]) if key.startswith("n_")]
    # Where follow-up ends at the horizon, all events come by then, and one column says it.
    if "n_events_by_horizon" in table and table["n_events_by_horizon"].equals(table["n_events"]):
        counts.remove("n_events_by_horizon")
    rows = [
        [
            subgroup_label(label),
            *(f"{row[key]:,.0f}" for key in counts),
            *(f"{number(row[key])} ({interval_of(row, key)})".removesuffix(" (-)") for key in keys),
        ]
        for label, row in table.iterrows()
    ]
    name = str(table.index.name)
    return Table(
        f"By {name}", [name, *(_name_among(key, table.iloc[0]) for key in counts + keys)], rows
    )
