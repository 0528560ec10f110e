"""The statistics that `Model.drift` compares. Each is the mean of one number per subject."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.core.parts import CODES
from pleass_dask.design import Design, Scalar
from pleass_dask.design.gathering import CODE, CODE_ROWS, CODE_TIME, VALUE, by_marker
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.graphs import Block
from pleass_dask.windowing.landmark_times import MOMENT

PREDICTION = "(prediction)"
MEASURED, MISSING = "share measured", "share missing"
# Single precision must not turn a value that many share into a different one.
_SAME_VALUE = 2e-7


class Statistic(NamedTuple):
    """One `aspect` of a marker, a code, a covariate or the prediction, as `kind` says."""

    kind: str
    name: str
    aspect: str

    @property
    def is_share(self) -> bool:
        """Whether each subject's number is 0 or 1."""
        return self.aspect.startswith("share")


def monitored_covariates(design: Design) -> list[Scalar]:
    """The covariates but a window's moment, which is bound to move on."""
    return [c for c in design.covariates if design.lookback is None or c.name != MOMENT]


def results_by_marker(design: Design, block: Block) -> Iterator[tuple[Array, Array, Array]]:
    """For each marker of a gathered block: the owner, time and value of its results.

    They are those within the model's times, in the user's units, and extreme ones too.
    """
    (first, last), time, value = design.reach, block["time"], block[VALUE]
    owner = np.repeat(np.arange(len(block["rowsize"])), block["rowsize"])
    is_used = (first <= time) & (time <= last) & ~np.isnan(value)
    for rows in by_marker(block, len(design.markers)):
        rows = rows[is_used[rows]]
        yield owner[rows], time[rows], value[rows]


def rows_of_codes(design: Design, block: Block) -> tuple[Array, Array, Array]:
    """The owner, time and code of the rows of codes that the model uses. Some have no time."""
    (first, last), time = design.reach, block[CODE_TIME]
    owner = np.repeat(np.arange(len(block["rowsize"])), block[CODE_ROWS])
    is_used = ~((time < first) | (time > last))
    return owner[is_used], time[is_used], block[CODE][is_used]


def normal_scores(values: Array, quantiles: Array) -> Array:
    """Values as normal scores of their mid-ranks among some quantiles. NaN stays NaN.

    >>> normal_scores(np.array([-1e9, 2.0, 3.0]), np.array([1.0, 2.0, 3.0])).round(2).tolist()
    [-1.15, 0.0, 0.67]
    """
    margin = _SAME_VALUE * np.abs(values)
    below = np.searchsorted(quantiles, values - margin)
    rank = (below + np.searchsorted(quantiles, values + margin, "right")) / 2
    return np.where(np.isnan(values), np.nan, ndtri((rank + 0.5) / (len(quantiles) + 1)))


@dataclass(frozen=True)
class Monitored:
    """What is compared with training, and how each subject's numbers are found.

    Attributes:
        design: The model's.
        quantiles: (variable, quantile), of the markers and then the numeric covariates in training.
        codes: The places of the codes that are common enough to compare.
        code_names: Their names.
        leaves_out_unmeasured: Whether the fit left out those with no result, as that of one curve
            does unless visit counts predict.
    """

    design: Design
    quantiles: Array
    codes: Array
    code_names: tuple[str, ...]
    leaves_out_unmeasured: bool

    @classmethod
    def load(cls, design: Design, stored: Stored) -> Self:
        """From what a model stores."""
        codes = stored["drift_code"]
        names = tuple(str(stored["code"][k]) for k in codes)
        keeps_all = "correlation" in stored or bool(design.counts)
        return cls(design, stored["drift_quantiles"], codes, names, not keeps_all)

    def numbers(
        self, block: Block, prediction: Array, at_risk: Array, can_be_scored: Array
    ) -> dict[Statistic, Array]:
        """Each statistic's number for each subject of a gathered block.

        It is NaN where it does not apply, and for those whom a fit would have left out. The aspect
        "value" is only shown, and is not tested.
        """
        design, found = self.design, dict[Statistic, Array]()
        is_usable, quantiles = at_risk & can_be_scored, iter(self.quantiles)
        is_compared = is_usable
        for name, results in zip(design.names, results_by_marker(design, block), strict=True):
            aspects = _of_marker(*results, next(quantiles), len(is_usable))
            if self.leaves_out_unmeasured:
                is_compared = is_usable & (aspects[MEASURED] > 0)
            for aspect, numbers in aspects.items():
                found[Statistic("marker", name, aspect)] = np.where(is_usable, numbers, np.nan)

        def add(kind: str, name: str, aspect: str, numbers: Array) -> None:
            found[Statistic(kind, name, aspect)] = np.where(is_compared, numbers, np.nan)

        for name, aspect, numbers in self._of_codes(block) if design.n_codes else ():
            add("code", name, aspect, numbers)
        is_complete = np.ones(len(is_usable), bool)
        for covariate in monitored_covariates(design):
            is_missing, aspects = _of_covariate(covariate, block, quantiles)
            if covariate.fill:
                add("covariate", covariate.name, MISSING, is_missing)
            else:  # A fit counts such subjects among everyone, by the first that they lack.
                found[Statistic("covariate", covariate.name, MISSING)] = is_missing & is_complete
                is_complete &= ~is_missing
            for aspect, numbers in aspects.items():
                add("covariate", covariate.name, aspect, np.where(is_missing, np.nan, numbers))
        if design.response:
            add("prediction", PREDICTION, "mean", prediction)
        return found

    def _of_codes(self, block: Block) -> Iterator[tuple[str, str, Array]]:
        owner, _, code = rows_of_codes(self.design, block)
        size, n_codes = len(block["rowsize"]), self.design.n_codes
        holder, held = np.divmod(np.unique(owner * n_codes + code), n_codes)
        for place, name in zip(self.codes, self.code_names, strict=True):
            yield name, MEASURED, np.bincount(holder[held == place], minlength=size)
        yield CODES.name, "number of rows", np.log1p(np.bincount(owner, minlength=size))
        yield CODES.name, "number of codes", np.log1p(np.bincount(holder, minlength=size))


def _of_marker(
    owner: Array, time: Array, value: Array, quantiles: Array, size: int
) -> dict[str, Array]:
    count, scores = np.bincount(owner, minlength=size), normal_scores(value, quantiles)
    divisor = np.where(count > 0, count, np.nan)
    terms = {"level": scores, "spread": np.abs(scores), "timing": time, "value": value}
    means = {aspect: np.bincount(owner, term, size) / divisor for aspect, term in terms.items()}
    return {MEASURED: count > 0} | means | {"number of results": np.log(divisor)}


def _of_covariate(
    covariate: Scalar, block: Block, quantiles: Iterator[Array]
) -> tuple[Array, dict[str, Array]]:
    """Who lacks a covariate or has an unseen level, and its aspects."""
    if covariate.levels:
        places = covariate.places(block)
        return places < 0, {
            f"share of {level!r}": places == k for k, level in enumerate(covariate.levels)
        }
    values = block[covariate.name].astype(float)
    scores = normal_scores(values, next(quantiles))
    return np.isnan(values), {"level": scores, "spread": np.abs(scores), "value": values}


@dataclass(frozen=True)
class Sampled:
    """For each statistic, what a sample of subjects shows.

    With weights w that sum to 1, and W their sums by group, a mean has the variance
    σ² ((1 - r) Σw² + r ΣW²), where r is the correlation within groups.

    Attributes:
        mean: The weighted mean; or for the aspect "value", the median.
        variance: σ², between subjects.
        subjects: The effective number of subjects, 1 / Σw².
        groups: The effective number of groups, 1 / ΣW².
        correlation: r. It is 1 where the sample cannot show it.
    """

    mean: Array
    variance: Array
    subjects: Array
    groups: Array
    correlation: Array

    @classmethod
    def of(cls, numbers: dict[Statistic, Array], weight: Array, ids: Array) -> Self:
        """From `Monitored.numbers`, and each subject's weight and the id of its group."""
        group = pd.factorize(ids, use_na_sentinel=False)[0]
        rows: list[tuple[float, ...]] = []
        for statistic, column in numbers.items():
            known = ~np.isnan(column) & (weight > 0)
            if not known.any():
                rows.append((0.0, 0.0, 0.0, 0.0, 1.0))
                continue
            values = column[known].astype(float)
            mean, *rest = _moments(values, weight[known] / weight[known].sum(), group[known])
            rows.append((np.median(values) if statistic.aspect == "value" else mean, *rest))
        return cls(*np.reshape(rows, (len(rows), 5)).T)

    def save(self) -> Entries:
        """The stored form."""
        return {f"drift_{name}": ("drift_statistic", array) for name, array in vars(self).items()}

    @classmethod
    def load(cls, stored: Stored) -> Self:
        """The inverse of `save`."""
        return cls(*(stored[f"drift_{field.name}"] for field in fields(cls)))


def _moments(values: Array, weight: Array, group: Array) -> tuple[float, ...]:
    """The fields of `Sampled`, for one statistic."""
    mean = values[0] + weight @ (values - values[0])  # A constant stays exact.
    errors = weight * (values - mean)
    variance, by_group = errors @ (values - mean), np.bincount(group, errors)
    of_subjects, of_groups = weight @ weight, np.sum(np.bincount(group, weight) ** 2)
    correlation = 1.0
    if variance > 0 and of_subjects * (1 + 1e-9) < of_groups < 1 - 1e-9:
        # Errors about the sample's own mean are too small, by the factor 1 - ΣW².
        inflation = by_group @ by_group / (1 - of_groups) / variance
        correlation = np.clip((inflation - of_subjects) / (of_groups - of_subjects), 0, 1)
    return mean, variance, 1 / of_subjects, 1 / of_groups, correlation
