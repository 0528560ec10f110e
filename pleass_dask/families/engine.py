"""What `Model` asks of either kind of model. Each kind reads its own stored form."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from pleass_dask.core.batch import Ragged
from pleass_dask.core.entries import Entries, Stored
from pleass_dask.design import Design
from pleass_dask.families import FAMILIES, Family, Linear
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.graphs import Block


@dataclass(frozen=True)
class ResultSample:
    """A sample of a partition's usable results. `marker` is None in the paper's model."""

    position: Array
    value: Array
    residual: Array
    marker: Array | None
    subjects: Array
    """How many of the sampled subjects have each marker."""


Prepare = Callable[[Block, Array], tuple[Ragged, ResultSample, Array]]
"""Takes a cleaned block and its centred scalars. Gives the data in the form that the model's
functions take, a sample of the results to compare with training, and each subject's results outside
the domain.
"""
Function = Callable[[Any], dict[str, Array]]
"""From the data that `Prepare` gives, to arrays with a row per subject."""


def log_exposure(data: Any) -> Array | float:
    """(subject, 1): the offset that a count's exposure gives its linear predictor, or else 0."""
    exposure = getattr(data, "exposure", None)
    return 0.0 if exposure is None else np.log(exposure)[:, None]


@dataclass(frozen=True)
class Recalibration:
    """The first cause's linear predictor becomes `shift` + `slope` times itself."""

    shift: float
    slope: float
    variance: float = 0.0
    """The error variance of the new level."""

    def after(self, earlier: "Recalibration | None") -> "Recalibration":
        """The one recalibration that does an `earlier` one and then this."""
        if earlier is None:
            return self
        shift = self.shift + self.slope * earlier.shift
        return Recalibration(shift, self.slope * earlier.slope, self.variance)

    def apply(self, linear: Linear, offset: Array | float) -> Linear:
        """Recalibrate linear predictors, all but the `offset` that they include."""
        is_first = np.arange(linear.eta.shape[1]) == 0
        shift, slope = self.shift * is_first, np.where(is_first, self.slope, 1.0)
        return Linear(
            shift + offset + slope * (linear.eta - offset),
            shift + offset + slope * (linear.centre - offset),
            slope**2 * linear.curves,
            slope**2 * linear.fit + self.variance * is_first,
            None if linear.periods is None else slope[:, None] * linear.periods,
        )

    def of_linear(self, fitted: Callable[[Any], Linear], data: Any) -> Linear:
        """The recalibrated linear predictors of some subjects."""
        return self.apply(fitted(data), log_exposure(data))

    def of_parts(self, fitted: Function, data: Any) -> dict[str, Array]:
        """The recalibrated parts of an explanation. The first, the baseline, takes the shift."""
        parts = self.slope * fitted(data)["parts"]
        parts[:, 0] += self.shift
        return {"parts": parts}

    def save(self) -> Entries:
        """The stored form."""
        return {f"recalibration_{name}": number for name, number in vars(self).items()}

    @classmethod
    def load(cls, stored: Stored) -> "Recalibration | None":
        """The inverse of `save`, or None for a model that is as it was fitted."""
        if "recalibration_slope" not in stored:
            return None
        return cls(*(stored[f"recalibration_{name}"] for name in ("shift", "slope", "variance")))


@dataclass(frozen=True)
class Engine(ABC):
    """A stored model's arithmetic. The functions that it gives are small enough to send."""

    stored: Stored
    design: Design

    @cached_property
    def family(self) -> Family:
        """With what the fit settled about its link and intervals."""
        return FAMILIES[self.stored["family"]].load(self.stored)

    @property
    @abstractmethod
    def freedom(self) -> float:
        """The degrees of freedom of the standard errors."""

    @property
    def covariate_freedom(self) -> Array:
        """The degrees of freedom of each covariate's standard error.

        By Satterthwaite's rule they are more where only a share of the variance comes from
        resampling.
        """
        share = self.stored.get("resampled_share", np.ones(len(self.stored["covariate"])))
        return np.asarray(self.freedom / np.maximum(share, 1e-3) ** 2)

    @property
    def has_band(self) -> bool:
        """Whether beta's errors mean anything."""
        return True

    @property
    @abstractmethod
    def importance(self) -> Array:
        """For each marker, the held-out loss that it saves."""

    @property
    @abstractmethod
    def count_effects(self) -> tuple[list[str], Array]:
        """The kinds of count, and their effects (marker, kind)."""

    @abstractmethod
    def covariance(self, first: int, second: int) -> Array:
        """(node, node): between the curves of two markers."""

    def hinge_effects(self, marker: int, values: Array) -> Array | float:
        """(value, node): what a curve at these values adds beyond its linear effect."""
        return 0.0

    def covariate_hinge_effects(self, column: int, values: Array) -> Array | float:
        """What a covariate's column at these values adds beyond its average slope."""
        return 0.0

    @property
    @abstractmethod
    def prepare(self) -> Prepare:
        """Gives the data that the functions below take."""

    @abstractmethod
    def fitted_linear(self) -> Callable[[Any], Linear]:
        """Gives the linear predictor with its errors, before any recalibration."""

    def linear(self) -> Callable[[Any], Linear]:
        """Gives the linear predictor, with its errors."""
        fitted, recalibration = self.fitted_linear(), Recalibration.load(self.stored)
        return partial(recalibration.of_linear, fitted) if recalibration else fitted

    @abstractmethod
    def scores(self) -> Function:
        """Gives the `scores` on the components."""

    @abstractmethod
    def curves(self, position: Array, grid: Array | None) -> Function:
        """Gives each `curve` (subject, marker, time) and its `variance`. Given the `grid`, it
        gives the `slope` too, and the variance is the slope's."""

    @abstractmethod
    def fitted_parts(self) -> tuple[list[str], Function]:
        """As `parts`, before any recalibration."""

    def parts(self) -> tuple[list[str], Function]:
        """The names of an explanation's parts, and what gives the `parts` (subject, part)."""
        (names, fitted), recalibration = self.fitted_parts(), Recalibration.load(self.stored)
        return names, partial(recalibration.of_parts, fitted) if recalibration else fitted
