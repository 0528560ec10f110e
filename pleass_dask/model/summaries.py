"""Short descriptions of models and cohorts, as text and as HTML."""

import html
import json
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pleass_dask.cohort import partitions, schema
from pleass_dask.cohort.clock import Clock
from pleass_dask.core.extent import Extent
from pleass_dask.design import Design, factorize, is_text
from pleass_dask.runtime import graphs
from pleass_dask.runtime.graphs import Block
from pleass_dask.text import printable


class Summary(dict[str, Any]):
    """Facts by name. They are JSON values, and print as a small table."""

    def __init__(self, title: str, facts: dict[str, Any]) -> None:
        super().__init__(facts)
        self.title = title

    def rows(self) -> list[tuple[str, str]]:
        """Each fact's name and value as text that is safe for a terminal."""
        return [(printable(key.replace("_", " ")), printable(_words(v))) for key, v in self.items()]

    def __repr__(self) -> str:
        width = max(len(name) for name, _ in self.rows())
        return "\n".join(
            [self.title, *(f"  {name:<{width}}  {text}" for name, text in self.rows())]
        )

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(repr(self))

    def _repr_html_(self) -> str:
        def cell(tag: str, text: str) -> str:
            return f'<{tag} style="text-align: left">{html.escape(text)}</{tag}>'

        rows = "".join(f"<tr>{cell('th', n)}{cell('td', text)}</tr>" for n, text in self.rows())
        # The classes keep MathJax away from dollar signs in users' names.
        table = '<table class="tex2jax_ignore mathjax_ignore">'
        return f"{table}<caption>{html.escape(self.title)}</caption>{rows}</table>"


def _words(value: Any) -> str:
    if isinstance(value, dict):
        inner = {
            k: f"({_words(v)})" if isinstance(v, dict) else _words(v) for k, v in value.items()
        }
        return ", ".join(f"{key}: {text}" for key, text in inner.items())
    if isinstance(value, list):
        return (" to " if value and isinstance(value[0], float) else ", ").join(map(_words, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:.4g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def of_model(dataset: xr.Dataset, design: Design) -> Summary:
    """The main facts of a model."""
    attrs, count = dataset.attrs, dataset.sizes["component"]
    facts: dict[str, Any] = {"value": design.value}
    if design.response:
        facts["response"] = design.response.name
        facts |= {"event": design.response.levels[1]} if design.response.levels else {}
    facts |= {"time": design.time_label, "domain": list(design.domain)}
    facts |= {
        name: attrs[name] for name in ("n_subjects", "n_visits", "method", "family", "smoother")
    }
    facts |= {"settings": json.loads(attrs["settings"]), "converged": bool(attrs["converged"])}
    facts |= {"n_components": count, "noise_variance": attrs["noise_variance"]}
    if design.response:
        curve = dataset["cv_error"].to_numpy()
        name = "cv_log_loss" if design.response.levels else "cv_mse"
        facts |= {
            "cv": attrs["cv"],
            name: float(curve[count]),
            f"{name}_without_curve": float(curve[0]),
        }
        if design.covariates:
            facts["covariate_effects"] = dataset["covariate_effects"].to_series().to_dict()
    return Summary("PLEASS model", facts)


@dataclass(frozen=True)
class _Tally:
    extents: dict[str, Extent]
    missing: dict[str, int]

    def __add__(self, other: "_Tally") -> "_Tally":
        return _Tally(
            {name: extent + other.extents[name] for name, extent in self.extents.items()},
            {name: count + other.missing[name] for name, count in self.missing.items()},
        )


def _tally(names: list[str], block: Block) -> _Tally:
    tally = _Tally({}, {})
    for name in names:
        array = block[name]
        if is_text(array):
            codes, labels = factorize(array)
            blank = np.array([not label for label in labels])[codes]
            tally.extents[name] = Extent() + Extent(levels=frozenset(labels) - {""})
        else:
            blank = np.isnan(array := array.astype(float))
            known = array[~blank]
            tally.extents[name] = Extent(known.min(initial=np.inf), known.max(initial=-np.inf))
        tally.missing[name] = int(blank.sum())
    return tally


def of_cohort(cohort: xr.Dataset) -> Summary:
    """The sizes of a cohort and the range of each variable, in one pass."""
    schema.check_layout(cohort)
    roles, clock = schema.Roles.of(cohort), Clock.of(cohort["time"].attrs)
    names = ["rowsize", "time", *roles.values, *roles.per_subject]
    arrays = partitions.block_arrays(cohort, names)
    tally = graphs.reduce_partitions(
        "summarise", partitions.Checked(partial(_tally, names)), arrays
    )

    def describe(name: str) -> dict[str, Any]:
        extent, missing = tally.extents[name], tally.missing[name]
        found: dict[str, Any] = {"levels": sorted(extent.levels)[:12]} if extent.levels else {}
        if extent.lowest <= extent.highest:
            found["range"] = [float(extent.lowest), float(extent.highest)]
        return found | ({"missing": missing} if missing else {})

    facts: dict[str, Any] = {
        "n_subjects": cohort.sizes["subject"],
        "n_visits": cohort.sizes["obs"],
        "visits_per_subject": describe("rowsize").get("range", []),
        "n_partitions": arrays["rowsize"].npartitions,
        "time": {
            "name": roles.time,
            **({"in": clock.describe()} if clock.describe() else {}),
            **describe("time"),
        },
    }
    for role in ("values", "responses", "covariates"):
        if named := getattr(roles, role):
            facts[role] = {name: describe(name) for name in named}
    return Summary("PLEASS cohort", facts)
