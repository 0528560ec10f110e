"""The arguments of `fit` that say which model is wanted."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    """The options of a model. Each field but the last is the argument of `fit` of that name."""

    method: str = "pls"
    n_components: int | None = None
    cv: int | str = 10
    variance_fraction: float | None = None
    visit_counts: bool = False
    effects: str = "linear"
    traits: bool = False
    incomplete: str = "drop"
    preset: str | None = None
    hazards: str | None = None
    codes: bool | None = None
    max_markers: int | None = None
    tree_memory: int = 400_000_000
    """The setting `pleass.tree-memory`, in bytes."""
