"""What all plots share: figures, axes, labels, and picking markers and subjects."""

from typing import Any, Protocol

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pleass_dask.cohort.clock import DAYS_IN, Clock
from pleass_dask.cohort.schema import Landmarking
from pleass_dask.cohort.subsets import subset
from pleass_dask.design import Design, Marker
from pleass_dask.errors import InputError, require_choice
from pleass_dask.families import FAMILIES
from pleass_dask.kernels.jit import Array
from pleass_dask.text import with_unit, without_math
from pleass_dask.windowing.landmark_times import MOMENT


class Evaluated(Protocol):
    """A model or a validation, which gives the plots a `model.evaluation.Evaluation`."""

    def _evaluation(
        self,
        cohort: xr.Dataset | None,
        horizon: Any,
        *,
        by: tuple[str, ...] = ...,
        against: Any = ...,
        risks_for: str = ...,
    ) -> Any: ...


class Model(Protocol):
    """What the plots ask of a `pleass_dask.Model`, which lies in a layer above them."""

    @property
    def design(self) -> Design: ...

    @property
    def family(self) -> str: ...

    @property
    def smoother(self) -> str: ...

    @property
    def n_components(self) -> int: ...

    @property
    def beta(self) -> xr.DataArray: ...

    @property
    def mean(self) -> xr.DataArray: ...

    @property
    def covariance(self) -> xr.DataArray: ...

    @property
    def eigenvalues(self) -> xr.DataArray: ...

    @property
    def eigenfunctions(self) -> xr.DataArray: ...

    @property
    def cv_error(self) -> xr.DataArray: ...

    @property
    def importance(self) -> xr.DataArray: ...

    @property
    def trait_effects(self) -> xr.DataArray: ...

    def _known_outcomes(self, cohort: xr.Dataset) -> tuple[xr.Dataset, Array, Array]: ...

    def _scored(self, cohort: Any, at: Any, outcomes: bool = ...) -> xr.Dataset: ...

    def reasons(self, cohort: Any, top: int | None = ...) -> pd.DataFrame: ...

    def to_dataset(self) -> xr.Dataset: ...

    def covariance_between(self, first: str, second: str) -> xr.DataArray: ...

    def effect(self, marker: str | None = ...) -> xr.DataArray: ...

    def beta_band(self, level: float = ...) -> xr.Dataset: ...

    def predict(self, new: xr.Dataset, level: float = ..., *, at: Any = ...) -> xr.Dataset: ...

    def explain(self, new: xr.Dataset, *, at: Any = ...) -> xr.DataArray: ...

    def risk(
        self, new: xr.Dataset, time: Any, level: float = ..., *, at: Any = ...
    ) -> xr.Dataset: ...

    def forecast(self, new: xr.Dataset, time: Any = ..., level: float = ...) -> xr.Dataset: ...

    def reconstruct(self, new: xr.Dataset, time: Any = ..., level: float = ...) -> xr.Dataset: ...


def evaluation(model: Evaluated, cohort: Any, horizon: Any, at: Any, **options: Any) -> Any:
    """What a plot draws of a validation, or of a model on a cohort or its windows `at` moments."""
    if at is not None:
        if not hasattr(model, "_scored"):
            raise InputError("A validation has its own windows, so it takes no at=.")
        options["at"] = at
    return model._evaluation(cohort, horizon, **options)


def require_markers(model: Model) -> None:
    """Refuse to draw the markers of a model that has none."""
    if not model.design.markers:
        others = "plots.codes draws its codes, and " if model.design.n_codes else ""
        raise InputError(
            f"This picture is of markers, and the model has none. {others}"
            "model.summary() lists its effects."
        )


def per_unit_of_time(design: Design) -> str:
    """What follows "per" in a label: "hour", or "unit of visit" if the time has no known unit."""
    unit = (design.clock.unit or design.time).removesuffix("s")
    return unit if design.clock.unit or f"{unit}s" in DAYS_IN else f"unit of {design.time}"


def in_lines(*lines: str) -> str:
    """A label of several lines, each of which stays text."""
    return "\n".join(map(without_math, lines))


def pick(model: Model, marker: str | None) -> Marker:
    """The marker of this name, or by default the one that matters most."""
    design = model.design
    require_markers(model)
    if marker is None:
        if not (design.several and (design.response or design.target)):
            return design.markers[0]
        # A last row of the importances may be for the codes.
        return design.markers[int(model.importance.to_numpy()[: len(design.markers)].argmax())]
    require_choice("marker", marker, design.names)
    return design.markers[design.names.index(marker)]


def of(result: Any, marker: Marker) -> Any:
    """One marker's part of a result."""
    return result.sel(marker=marker.name) if "marker" in result.dims else result


def linear_predictor(model: Model) -> str:
    """What the effects add up to, in words."""
    assert model.design.response is not None
    return FAMILIES[model.family].scale_label or model.design.response.name


def new_figure(width: float, height: float) -> Figure:
    """A figure to return, of this size in inches."""
    figure = plt.figure(figsize=(width, height), layout="constrained")
    if "inline" in plt.get_backend():  # A notebook would show it twice.
        plt.close(figure)
    return figure


def panels(count: int, columns: int, fill: bool = False) -> tuple[Figure, list[Axes]]:
    """A figure to return, with this many axes. With `fill`, a short last row stretches."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = new_figure(4.2 * columns, 3.3 * rows)
    lengths = [min(columns, count - row * columns) for row in range(rows)]
    strips = figure.subfigures(rows, squeeze=False)[:, 0]
    return figure, [
        strip.add_subplot(1, length if fill else columns, place + 1)
        for strip, length in zip(strips, lengths, strict=True)
        for place in range(length)
    ]


def labelled(ax: Axes | None, title: str, x: str, y: str) -> Axes:
    """These axes, or new ones, with their labels."""
    ax = ax or plt.figure(layout="constrained").add_subplot()
    ax.set(title=without_math(title), xlabel=without_math(x), ylabel=without_math(y))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def time_name(design: Design) -> str:
    """What a model's times are called."""
    return design.time if design.lookback is None else "time from the moment"


def over_time(ax: Axes | None, title: str, time: str, clock: Clock, y: str | None) -> Axes:
    """Axes with time along the bottom, and up the side too if `y` is None."""
    label = time if clock.on_calendar else with_unit(time, clock.describe())
    ax = labelled(ax, title, label, label if y is None else y)
    for axis in [ax.xaxis, ax.yaxis][: 1 + (y is None)] if clock.on_calendar else []:
        locator: Any = dates.AutoDateLocator(minticks=2, maxticks=7)  # type: ignore[no-untyped-call]
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    return ax


def noun_of(cohort: xr.Dataset) -> str:
    """What a cohort's rows are."""
    return "subjects" if Landmarking.of(cohort) is None else "windows"


def name_of(design: Design, cohort: xr.Dataset, row: int) -> str:
    """A subject's id, and a window's moment."""
    name = f"{design.subject} {cohort['subject'].to_numpy()[row]}"
    if design.lookback is None:
        return name
    moment = Clock.of(cohort[MOMENT].attrs).shown(cohort[MOMENT].to_numpy())[row]
    return f"{name} at {time_in_words(moment)}"


def time_in_words(time: Any) -> str:
    """A number, or a date with its hour and minute if it has any."""
    if isinstance(time, np.datetime64 | pd.Timestamp):
        return f"{pd.Timestamp(time):%Y-%m-%d %H:%M}".removesuffix(" 00:00")
    return f"{time:,.6g}"


def sample(cohort: xr.Dataset, most: int) -> tuple[xr.Dataset, str]:
    """At most this many subjects, in memory, and words that say how many of all they are."""
    size = cohort.sizes["subject"]
    rows = np.sort(np.random.default_rng(0).choice(size, min(most, size), replace=False))
    words = f"{size:,} {noun_of(cohort)}"
    words = f"{most:,} of {words}" if most < size else words
    return subset(cohort, rows).compute(), words


def one_subject(cohort: xr.Dataset, subject: Any) -> xr.Dataset:
    """A cohort of one subject, in memory. `subject` is as in `subset`."""
    part = subset(cohort, subject)
    if part.sizes["subject"] != 1:
        raise InputError(f"Pick one subject, not {part.sizes['subject']:,}.")
    return part.compute()
