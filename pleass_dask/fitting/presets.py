"""Sets of options that go well together."""

from collections.abc import Mapping
from typing import Any

from pleass_dask.core.options import Options
from pleass_dask.errors import require_choice

_READABLE = {"visit_counts": True, "traits": True, "effects": "additive", "incomplete": "keep"}
PRESETS = {"readable": _READABLE, "best": _READABLE | {"effects": "boosted"}}
"""Each also has scale="auto"."""


def with_preset(given: dict[str, Any], markers: tuple[str, ...]) -> dict[str, Any]:
    """The arguments of `fit`, with the preset's values for those that are at their defaults."""
    if given["preset"] is None:
        return given
    require_choice("preset", given["preset"], PRESETS)
    preset = PRESETS[given["preset"]]
    unset = {name: own for name, own in preset.items() if given[name] == getattr(Options, name)}
    if given["scale"] is None or isinstance(given["scale"], Mapping):
        unset["scale"] = dict.fromkeys(markers, "auto") | dict(given["scale"] or {})
    return given | unset
