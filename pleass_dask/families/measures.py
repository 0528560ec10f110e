"""Measures of predictions, from sums that add over partitions."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import logit, xlogy

from pleass_dask.core.statistic import Keyed
from pleass_dask.kernels.jit import Array

WEIGHT = "weight"
"""Among what was found for some subjects: how many each one stands for."""
Pairs = tuple[float, float]
"""The weight of the pairs that are ranked rightly, and of all that can be ranked."""

# The AUC comes from a histogram of the log odds, whose bins count as ties.
_BINS, _ROUGH_BINS, _REACH = 20_000, 1_500, 15.0


def share(pairs: Pairs) -> float:
    """Of the pairs that are ranked rightly."""
    return float(pairs[0] / pairs[1]) if pairs[1] > 0 else np.nan


def equal_shares(score: Array, weight: Array, groups: int) -> list[Array]:
    """The rows in up to so many groups of about equal weight, from the lowest score up.

    >>> [own.tolist() for own in equal_shares(np.array([3, 1, 2]), np.array([2, 1, 1]), 2)]
    [[1, 2], [0]]
    """
    place = np.unique(score, return_inverse=True)[1]
    totals = np.bincount(place, weight)
    group = ((np.cumsum(totals) - totals / 2) / totals.sum() * groups).astype(int)[place]
    return [np.flatnonzero(group == k) for k in np.unique(group)]


@dataclass(frozen=True)
class Cells:
    """`keys` is (key, cell), in order. `sums` is (sum, cell), with the subjects' weight first."""

    keys: Array
    sums: Array

    @classmethod
    def of(cls, keys: Array, sums: Array) -> "Cells":
        """Merge the columns that have equal keys."""
        if not keys.size:
            return cls(keys, sums)
        order = np.lexsort(keys[::-1])
        keys = keys[:, order]
        starts = np.flatnonzero(np.append(True, (keys[:, 1:] != keys[:, :-1]).any(axis=0)))
        return cls(keys[:, starts], np.add.reduceat(sums[:, order], starts, axis=1))

    def __add__(self, other: "Cells") -> "Cells":
        return Cells.of(np.hstack([self.keys, other.keys]), np.hstack([self.sums, other.sums]))

    def groups(self, count: int) -> list["Cells"]:
        """By the last key, from the lowest, in groups of about equal weight."""
        parts = equal_shares(self.keys[-1], self.sums[0], count)
        return [Cells(self.keys[:, own], self.sums[:, own]) for own in parts]


class Measures(ABC):
    """What `Model.evaluate` sums, and what it makes of the sums."""

    @abstractmethod
    def tally(self, outcome: Array, found: dict[str, Array]) -> Any:
        """The sums for some subjects' known outcomes. `found` has their scores and `WEIGHT`."""

    @abstractmethod
    def figures(self, total: Any) -> dict[str, float]:
        """The measures by name."""

    def check(self, total: Any) -> None:
        """Refuse a cohort that cannot give a measure which was asked for."""
        return

    def pairs(self, total: Any) -> dict[str, Pairs]:
        """For each measure that ranks pairs of subjects, what it is the ratio of."""
        return {}

    def calibration(self, total: Any, groups: int) -> list[tuple[float, float]]:
        """The mean that was predicted and the one observed, in groups of the prediction."""
        return []

    def survival(self, total: Any, groups: int) -> list[tuple[Array, Array]]:
        """In such groups, some times and the share still without the event."""
        return []

    def rough(self) -> Self:
        """The same from smaller sums, which are good enough for standard errors."""
        return self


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

    def bins(self, prediction: Array) -> Array:
        """Predictions in order, rounded so that they take a bounded number of values."""
        mantissa, exponent = np.frexp(prediction - self.training_mean)
        return np.asarray(np.ldexp(np.round(32 * mantissa), exponent))

    def tally(self, outcome: Array, found: dict[str, Array]) -> Keyed:
        response, weight, prediction = outcome[:, 0], found[WEIGHT], found["prediction"]
        usual = found.get("usual", self.training_mean)
        terms = self.terms(response, found) | {"null": (response - usual) ** 2}
        sums = np.array([weight, weight * prediction, weight * response])
        return Keyed(
            terms=Keyed({name: weight @ term for name, term in terms.items()}),
            cells=Cells.of(self.bins(prediction)[None], sums),
        )

    def figures(self, total: Keyed) -> dict[str, float]:
        weight = total["cells"].sums[0].sum()
        means = {name: own / weight for name, own in total["terms"].items()}
        squared, null = means.pop("mse"), means.pop("null")
        errors = {"mse": squared, "rmse": np.sqrt(squared), "mae": means.pop("mae")}
        return errors | {"remspe": squared / null if null else np.nan} | means

    def calibration(self, total: Keyed, groups: int) -> list[tuple[float, float]]:
        sums = (cells.sums.sum(axis=1) for cells in total["cells"].groups(groups))
        return [(predicted / weight, observed / weight) for weight, predicted, observed in sums]


@dataclass(frozen=True)
class ErrorsAtVisits(Errors):
    """For a curve, of which a subject has several results."""

    def tally(self, outcome: Array, found: dict[str, Array]) -> Keyed:
        return Keyed(super().tally(outcome, found), results=len(outcome))

    def figures(self, total: Keyed) -> dict[str, float]:
        return {"n_results": total["results"], **super().figures(total)}


@dataclass(frozen=True)
class Probabilities(Errors):
    """For a yes/no outcome: the Brier score, the log loss and the AUC."""

    n_bins: int = _BINS

    def terms(self, response: Array, found: dict[str, Array]) -> dict[str, Array]:
        terms = super().terms(response, found)
        return terms | {"log_loss": -np.log(np.maximum(1 - terms["mae"], 1e-15))}

    def bins(self, prediction: Array) -> Array:
        odds = np.clip(logit(prediction), -_REACH, _REACH)
        return np.asarray(np.floor(odds * (self.n_bins / (2 * _REACH))))

    def pairs(self, total: Keyed) -> dict[str, Pairs]:
        weight, _, events = total["cells"].sums
        others = weight - events
        return {"auc": (events @ (np.cumsum(others) - others / 2), events.sum() * others.sum())}

    def figures(self, total: Keyed) -> dict[str, float]:
        found, auc = super().figures(total), share(self.pairs(total)["auc"])
        del found["rmse"], found["mae"]
        return {"brier": found.pop("mse"), "log_loss": found.pop("log_loss"), "auc": auc} | found

    def rough(self) -> Self:
        return replace(self, n_bins=_ROUGH_BINS)


class Deviances(Errors):
    """For a count: the errors, and the Poisson deviance."""

    def terms(self, response: Array, found: dict[str, Array]) -> dict[str, Array]:
        mean = found["prediction"]
        deviance = 2 * (xlogy(response, response / mean) - response + mean)
        return super().terms(response, found) | {"deviance": deviance}
