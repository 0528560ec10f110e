"""Measures of predictions against outcomes, from sums that add over partitions."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import logit, xlogy

from pleass_dask.core.statistic import Keyed
from pleass_dask.families.risk_table import Pairs, RiskTable, calibration_line, ratio, share
from pleass_dask.kernels.jit import Array

__all__ = ["Cells", "Deviances", "Errors", "ErrorsAtVisits", "Measures", "Probabilities", "share"]

WEIGHT = "weight"
"""Beside some subjects' predictions: how many subjects each one stands for."""
LEVEL = "level"
"""Beside their predictions, optionally: the row of a `RiskTable` that each is counted in."""

# Predictions are summed in bins of this width on the link's scale, which bounds the memory. Those
# in one bin count as tied. The fine bins are for a cohort so small that it bounds the memory.
_FINE_BIN, _BIN, _ROUGH_BIN = 1e-9, 0.0015, 0.02
_FINE_UP_TO = 100_000
_LARGEST_LINK = 35.0


def equal_shares(score: Array, weight: Array, groups: int) -> list[Array]:
    """The rows in up to `groups` groups of about equal weight, from the lowest score up.

    >>> [rows.tolist() for rows in equal_shares(np.array([3, 1, 2]), np.array([2, 1, 1]), 2)]
    [[1, 2], [0]]
    """
    place = np.unique(score, return_inverse=True)[1]
    totals = np.bincount(place, weight)
    group = ((np.cumsum(totals) - totals / 2) / totals.sum() * groups).astype(int)[place]
    return [np.flatnonzero(group == k) for k in np.unique(group)]


@dataclass(frozen=True)
class Cells:
    """A sparse table of sums, with a cell for each distinct combination of some keys.

    Attributes:
        keys: (key, cell), sorted. The last key ranks the predictions.
        sums: (sum, cell). The first sum is the subjects' weight, and the second, if there is one,
            the weighted sum of their predictions.
    """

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

    def __getitem__(self, which: Array) -> "Cells":
        return Cells(self.keys[:, which], self.sums[:, which])

    @property
    def predictions(self) -> Array:
        """The mean prediction in each cell."""
        return np.asarray(self.sums[1] / self.sums[0])

    def groups(self, count: int) -> list["Cells"]:
        """Up to `count` groups of about equal weight, from the lowest predictions up."""
        return [self[rows] for rows in equal_shares(self.keys[-1], self.sums[0], count)]


class Measures(ABC):
    """What an evaluation sums for one kind of outcome, and the figures that follow from the sums.

    It takes predictions and outcomes, and does not know which model made the predictions.
    """

    @abstractmethod
    def tally(self, outcome: Array, found: dict[str, Array]) -> Any:
        """The sums for some known outcomes. `found` has their predictions and their `WEIGHT`."""

    @abstractmethod
    def figures(self, total: Any) -> dict[str, float]:
        """The measures by name, from a `total` of tallies."""

    def check(self, total: Any) -> None:
        """Refuse a cohort that cannot give a measure which was asked for."""
        return

    def pairs(self, total: Any) -> dict[str, Pairs]:
        """For each measure that is a share of rightly ranked pairs, the weights of those pairs."""
        return {}

    def risks(self, found: dict[str, Array]) -> Array | None:
        """The predicted risks among `found`, or None if these measures judge no risks."""
        return None

    def cases(self, outcome: Array) -> Array:
        """Which outcomes are the event that `risks` are of."""
        return np.zeros(len(outcome), bool)

    def risk_table(self, total: Any) -> RiskTable | None:
        """The cases and controls by predicted risk, or None if these measures judge no risks."""
        return None

    def calibration_cells(self, total: Any) -> Cells | None:
        """The cells by which calibration is drawn, if there are any."""
        return None

    def observed_mean(self, cells: Cells) -> float:
        """The mean outcome in some of the `calibration_cells`."""
        return float(cells.sums[2].sum() / cells.sums[0].sum())

    def survival(self, total: Any, groups: int) -> list[tuple[Array, Array]]:
        """In groups of the prediction, some times and the share still without the event."""
        return []

    def for_size(self, n_subjects: int) -> Self:
        """These measures, as exact as the size of a cohort allows."""
        return self

    def rough(self) -> Self:
        """These measures from coarser sums, which are good enough for standard errors."""
        return self


@dataclass(frozen=True)
class Errors(Measures):
    """For a number: the mean errors, the intervals' coverage and widths, and calibration."""

    training_mean: float

    def terms(self, response: Array, found: dict[str, Array]) -> dict[str, Array]:
        """By the name of a measure, what it is the mean of."""
        error = response - found["prediction"]
        terms = {"mse": error**2, "mae": np.abs(error), "bias": -error}
        if "response_lower" in found:
            lower, upper = found["response_lower"], found["response_upper"]
            terms["coverage"] = (lower <= response) & (response <= upper)
            terms["response_width"] = upper - lower
        if "mean_lower" in found:
            terms["mean_width"] = found["mean_upper"] - found["mean_lower"]
        return terms

    def bins(self, prediction: Array) -> Array:
        """Keys in the order of the predictions, rounded to a bounded number of values."""
        mantissa, exponent = np.frexp(prediction - self.training_mean)
        return np.asarray(np.ldexp(np.round(32 * mantissa), exponent))

    def tally(self, outcome: Array, found: dict[str, Array]) -> Keyed:
        response, weight, prediction = outcome[:, 0], found[WEIGHT], found["prediction"]
        usual = found.get("usual", self.training_mean)
        terms = self.terms(response, found) | {"null": (response - usual) ** 2}
        sums = np.array([weight, weight * prediction, weight * response])
        keys = found[LEVEL] if LEVEL in found else self.bins(prediction)
        # Centre first: raw products lose every digit when the values sit far from zero.
        x, y = prediction - self.training_mean, response - self.training_mean
        return Keyed(
            terms=Keyed({name: weight @ term for name, term in terms.items()}),
            cells=Cells.of(keys[None], sums),
            moments=np.array([x, y, x * x, x * y]) @ weight,
            count=len(response),
            positive=int(np.count_nonzero(response > 0)),
        )

    def figures(self, total: Keyed) -> dict[str, float]:
        weight = total["cells"].sums[0].sum()
        means = {name: summed / weight for name, summed in total["terms"].items()}
        squared, null = means.pop("mse"), means.pop("null")
        errors = {"mse": squared, "rmse": np.sqrt(squared), "mae": means.pop("mae")}
        errors["remspe"] = float(ratio(squared, null))
        return errors | means | self.calibration(total)

    def calibration(self, total: Keyed) -> dict[str, float]:
        """The least-squares slope of outcomes on predictions, and their mean difference."""
        x, y, xx, xy = total["moments"] / total["cells"].sums[0].sum()
        variance = xx - x * x
        slope = (xy - x * y) / variance if variance > 1e-12 * xx else np.nan
        return {"calibration_slope": slope, "calibration_intercept": y - x}

    def calibration_cells(self, total: Keyed) -> Cells:
        cells: Cells = total["cells"]
        return cells


@dataclass(frozen=True)
class ErrorsAtVisits(Errors):
    """For a curve: the errors at each of a subject's results."""

    def figures(self, total: Keyed) -> dict[str, float]:
        return {"n_results": total["count"], **super().figures(total)}


@dataclass(frozen=True)
class _ErrorsWithLink(Errors):
    """For a family whose calibration is judged on the scale of its link."""

    bin_width: float = _BIN
    link: ClassVar[np.ufunc]

    def bins(self, prediction: Array) -> Array:
        linked = self.link(np.maximum(prediction, 1e-300)).clip(-_LARGEST_LINK, _LARGEST_LINK)
        return np.asarray(np.round(linked / self.bin_width))

    def for_size(self, n_subjects: int) -> Self:
        return replace(self, bin_width=_FINE_BIN if n_subjects <= _FINE_UP_TO else _BIN)

    def rough(self) -> Self:
        return replace(self, bin_width=_ROUGH_BIN)


class Probabilities(_ErrorsWithLink):
    """For a yes/no outcome: the log loss, and the measures of a `RiskTable`."""

    link = logit

    def terms(self, response: Array, found: dict[str, Array]) -> dict[str, Array]:
        terms = super().terms(response, found)
        return terms | {"log_loss": -np.log(np.maximum(1 - terms["mae"], 1e-15))}

    def risks(self, found: dict[str, Array]) -> Array:
        return found["prediction"]

    def cases(self, outcome: Array) -> Array:
        return np.asarray(outcome[:, 0] == 1)

    def risk_table(self, total: Keyed) -> RiskTable:
        (level,), (weight, predicted, cases) = total["cells"].keys, total["cells"].sums
        return RiskTable(level, weight, predicted, cases, weight - cases, total["terms"]["mse"])

    def pairs(self, total: Keyed) -> dict[str, Pairs]:
        return {"auc": self.risk_table(total).pairs()}

    def calibration(self, total: Keyed) -> dict[str, float]:
        return self.risk_table(total).figures()

    def figures(self, total: Keyed) -> dict[str, float]:
        found = super().figures(total)
        del found["mse"], found["rmse"], found["mae"]
        leading = {name: found.pop(name) for name in ("brier", "log_loss", "auc")}
        return {"n_events": total["positive"]} | leading | found


class Deviances(_ErrorsWithLink):
    """For a count: the errors, the Poisson deviance, and calibration on the log scale."""

    link = np.log

    def terms(self, response: Array, found: dict[str, Array]) -> dict[str, Array]:
        mean = np.maximum(found["prediction"], 1e-15)
        deviance = 2 * (xlogy(response, response / mean) - response + mean)
        return super().terms(response, found) | {"deviance": deviance}

    def calibration(self, total: Keyed) -> dict[str, float]:
        weight, predicted, observed = total["cells"].sums
        log_mean = np.log(np.maximum(predicted / weight, 1e-15))
        line = calibration_line(log_mean, weight, observed, is_count=True)
        return line | {"observed_over_expected": float(ratio(observed.sum(), predicted.sum()))}
