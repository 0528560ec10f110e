"""Short descriptions of models, as text and as HTML."""

import html
import json
from typing import Any

import numpy as np
import xarray as xr

from pleass_dask.errors import listing
from pleass_dask.families import FAMILIES
from pleass_dask.model.estimates import Estimates
from pleass_dask.text import printable

_A_ROW_EACH = ("markers", "covariate_table", "values", "distributions", "suspected_errors")


class Summary(dict[str, Any]):
    """Facts by name. They are JSON values, and print as a small table."""

    def __init__(self, title: str, facts: dict[str, Any]) -> None:
        super().__init__(facts)
        self.title = title

    def rows(self) -> list[tuple[str, str]]:
        """Each fact's name and value as text that is safe for a terminal."""
        rows = []
        for key, value in self.items():
            if key in _A_ROW_EACH:
                rows += [
                    (key.replace("_", " "), ""),
                    *((f"  {n}", _words(v)) for n, v in value.items()),
                ]
            elif key != "covariate_effects" or "covariate_table" not in self:
                rows.append((key.replace("_", " "), _words(value)))
        return [(printable(name), printable(text)) for name, text in rows]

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


def of_model(model: Estimates) -> Summary:
    """The main facts of a model."""
    dataset, design = model.to_dataset(), model.design
    attrs, count = dataset.attrs, model.n_components
    facts: dict[str, Any] = {"value": list(design.names) if design.several else design.value}
    if design.response:
        facts["response"] = design.response.name
        if levels := design.outcomes[-1].levels:
            facts |= {"event": levels[1]} | ({"competing": list(levels[2:])} if levels[2:] else {})
    facts |= {"time": design.time_label, "domain": list(design.domain)}
    facts |= {} if design.landmark is None else {"landmark": design.landmark}
    facts |= {name: attrs[name] for name in ("n_subjects", "n_visits")}
    facts |= {"n_events": int(dataset["n_events"][0])} if design.status else {}
    facts |= {name: attrs[name] for name in ("method", "family", "smoother")}
    facts |= {"effects": "additive"} if dataset.sizes.get("knot") else {}
    facts |= {} if design.several else {"settings": model.settings}
    facts |= {"converged": model.converged, "n_components": count}
    facts |= {} if design.several else {"noise_variance": model.noise_variance}
    if design.response:
        curve, name = model.cv_error.to_numpy(), f"cv_{FAMILIES[model.family].loss_name}"
        facts |= {
            "cv": attrs["cv"],
            name: float(curve[count]),
            f"{name}_without_curve": float(curve[0]),
        }
    facts |= {"markers": markers} if any((markers := _markers(model, dataset)).values()) else {}
    if design.response and design.covariates:
        facts["covariate_effects"] = model.covariate_effects.to_series().to_dict()
        if "covariate_stderr" in dataset:
            facts["covariate_table"] = _covariates(model)
    facts |= {"set_aside": aside} if (aside := json.loads(attrs.get("set_aside", "{}"))) else {}
    if advice := json.loads(attrs.get("scale_advice", "{}")):
        asked = "scale='auto'" if design.several else f"scale={advice[design.value]!r}"
        facts["advice"] = (
            f"{listing(advice, 8)}: far from normal, so {asked} should predict better."
        )
    return Summary("PLEASS model", facts)


def _markers(model: Estimates, dataset: xr.Dataset) -> dict[str, dict[str, Any]]:
    """Each marker's scale, and the evidence that it matters, with the most important first."""
    found: dict[str, dict[str, Any]] = {marker.name: {} for marker in model.design.markers}
    p_values = np.atleast_1d(dataset.get("p_value", dataset.attrs.get("p_value", [])))
    for name, p_value in zip(found, p_values, strict=False):
        found[name] = {
            "importance": float(model.importance.sel(marker=name)),
            "p_value": float(p_value),
        }
    for marker in model.design.markers:
        found[marker.name] |= {"scale": marker.scale.kind} if marker.scale.kind else {}
    return dict(sorted(found.items(), key=lambda item: -item[1].get("importance", 0)))


def _covariates(model: Estimates) -> dict[str, dict[str, Any]]:
    ratio = FAMILIES[model.family].ratio
    return {
        label: {"effect": row["effect"], "stderr": row["stderr"]}
        | ({ratio: row[ratio]} if ratio else {})
        | {
            "95%": [row[f"{ratio}_{end}" if ratio else end] for end in ("lower", "upper")],
            "p_value": row["p_value"],
        }
        for label, row in model.covariate_table().to_dict("index").items()
    }
