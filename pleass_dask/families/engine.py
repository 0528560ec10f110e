"""What `Model` asks of either kind of model. Each kind reads its own stored form."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pleass_dask.core.batch import Ragged
from pleass_dask.core.entries import Stored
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
    def linear(self) -> Callable[[Any], Linear]:
        """Gives the linear predictor, with its errors."""

    @abstractmethod
    def scores(self) -> Function:
        """Gives the `scores` on the components."""

    @abstractmethod
    def curves(self, position: Array, grid: Array | None) -> Function:
        """Gives each `curve` (subject, marker, time) and its `variance`. Given the `grid`, it
        gives the `slope` too, and the variance is the slope's."""

    @abstractmethod
    def parts(self) -> tuple[list[str], Function]:
        """The names of an explanation's parts, and what gives the `parts` (subject, part)."""
