"""Measures of predictions, from sums that add over partitions."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from pleass_dask.core.statistic import Keyed
from pleass_dask.kernels.jit import Array


class Measures(ABC):
    """What `Model.evaluate` sums, and what it makes of the sums."""

    @abstractmethod
    def tally(self, outcome: Array, found: dict[str, Array]) -> Any:
        """The sums for some subjects' known outcomes, and what was predicted for them."""

    @abstractmethod
    def figures(self, total: Any) -> dict[str, float]:
        """The measures by name."""


@dataclass(frozen=True)
class Errors(Measures):
    """Means of the errors, and of the intervals' coverage and widths."""

    training_mean: float

    def terms(self, response: Array, found: dict[str, Array]) -> dict[str, Array]:
        """What is averaged."""
        error = response - found["prediction"]
        terms = {"mse": error**2, "mae": np.abs(error), "bias": -error}
        if "response_lower" in found:
            lower, upper = found["response_lower"], found["response_upper"]
            terms["coverage"] = (lower <= response) & (response <= upper)
            terms["response_width"] = upper - lower
        return terms | {"mean_width": found["mean_upper"] - found["mean_lower"]}

    def tally(self, outcome: Array, found: dict[str, Array]) -> Keyed:
        response = outcome[:, 0]
        terms = self.terms(response, found) | {"null": (response - self.training_mean) ** 2}
        return Keyed({name: term.sum() for name, term in terms.items()}, count=len(response))

    def figures(self, total: Keyed) -> dict[str, float]:
        means = {name: own / total["count"] for name, own in total.items() if name != "count"}
        squared, null = means.pop("mse"), means.pop("null")
        errors = {"mse": squared, "rmse": np.sqrt(squared), "mae": means.pop("mae")}
        return errors | {"remspe": squared / null if null else np.nan} | means
