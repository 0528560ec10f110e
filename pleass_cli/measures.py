"""What `evaluate` and `fit --validate` print: a model's measures, and its gains over a rival."""

import math
from typing import Any

import pandas as pd

import pleass_dask as pleass
from pleass_cli.inputs import is_store
from pleass_dask.model import summary_tables
from pleass_dask.model.jackknife import AGAINST, GAIN
from pleass_dask.report.layout import Part, Summary


def rival(against: str | None) -> tuple[pleass.Model | str | None, tuple[str, ...]]:
    """What the flag --against names, a saved model or a column, and the variables that it reads."""
    if not against:
        return None, ()
    if not is_store([against]):
        return against, (against,)
    model = pleass.load_model(against)
    return model, tuple(covariate.name for covariate in model.design.covariates)


def as_json(row: pd.Series) -> dict[str, Any]:
    """Figures as JSON has them: a count is whole, and there is no NaN."""
    found = {}
    for name, value in row.items():
        if isinstance(value, float) and not math.isfinite(value):
            value = None
        elif str(name).startswith("n_"):
            value = int(value)
        found[str(name)] = value
    return found


def summary(
    title: str, figures: pd.Series, subgroups: dict[str, Any], against: Any, level: float
) -> Summary:
    """What `evaluate` gave for everyone, and by each variable of `subgroups`."""
    facts = as_json(figures)
    plain = [
        key
        for key in figures.index
        if not key.removesuffix("_lower").removesuffix("_upper").endswith((GAIN, AGAINST))
    ]
    parts: list[Part] = [summary_tables.measures(figures[plain], level)]
    if against is not None:
        name = "the other model" if isinstance(against, pleass.Model) else against
        name = "the covariates alone" if isinstance(against, pleass.Validation) else name
        parts.append(summary_tables.gains(figures, name, level))
        facts["against"] = name
    for name, table in subgroups.items():
        parts.append(summary_tables.measures_by(table, 1))
        rows = {str(label): as_json(row) for label, row in table.iterrows()}
        facts.setdefault("by", {})[name] = rows
    return Summary(title, facts, parts)
