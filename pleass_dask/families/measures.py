"""Measures of predictions, from sums that add over partitions."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logit, xlogy

from pleass_dask.core.statistic import Keyed
from pleass_dask.kernels.jit import Array

# The AUC comes from a histogram of the log odds, whose bins count as ties.
_BINS, _REACH = 20_000, 15.0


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


class Chances(Errors):
    def terms(self, response: Array, found: dict[str, Array]) -> dict[str, Array]:
        terms = super().terms(response, found)
        return terms | {"log_loss": -np.log(np.maximum(1 - terms["mae"], 1e-15))}

    def tally(self, outcome: Array, found: dict[str, Array]) -> Keyed:
        odds = np.clip(logit(found["prediction"]), -_REACH, _REACH)
        histogram = [
            np.histogram(odds[outcome[:, 0] == k], _BINS, (-_REACH, _REACH))[0] for k in (0, 1)
        ]
        return Keyed(super().tally(outcome, found), histogram=np.array(histogram))

    def figures(self, total: Keyed) -> dict[str, float]:
        found: dict[str, Any] = super().figures(total)
        others, events = found.pop("histogram")
        pairs = others.sum() * events.sum()
        auc = events @ (np.cumsum(others) - others / 2) / pairs if pairs else np.nan
        del found["rmse"], found["mae"]
        return {"brier": found.pop("mse"), "log_loss": found.pop("log_loss"), "auc": auc} | found


class Deviances(Errors):
    def terms(self, response: Array, found: dict[str, Array]) -> dict[str, Array]:
        mean = found["prediction"]
        deviance = 2 * (xlogy(response, response / mean) - response + mean)
        return super().terms(response, found) | {"deviance": deviance}
