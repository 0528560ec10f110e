"""Errors and coverage on a cohort with known responses, by map-reduce."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logit, xlogy

from pleass_dask.cohort.partitions import Checked
from pleass_dask.core.statistic import Statistic
from pleass_dask.design import Design
from pleass_dask.errors import DataWarning, InputError
from pleass_dask.kernels.jit import Array
from pleass_dask.model.contents import Function
from pleass_dask.model.scoring import Scorer
from pleass_dask.runtime import graphs
from pleass_dask.runtime.graphs import Block

# The AUC comes from a histogram of the log odds, whose bins count as ties.
_BINS, _REACH = 20_000, 15.0


@dataclass(frozen=True)
class _Sums(Statistic):
    count: int
    terms: Array
    histogram: Array


def warn_left_out(count: int, design: Design) -> None:
    """Count the subjects who could not be evaluated."""
    if count:
        names = " or ".join(map(repr, design.outcome_names))
        message = f"Left out of the evaluation: {count:,} subjects with a missing {names}"
        warnings.warn(f"{message}, a gross error in it, or no score.", DataWarning, stacklevel=4)


@dataclass(frozen=True)
class _Evaluate:
    scorer: Scorer
    predictor: Function
    family: str
    training_mean: float

    def __call__(self, block: Block) -> _Sums:
        response, scores = (
            self.scorer.design.known_outcomes(block)[:, 0],
            self.scorer.apply(self.predictor, block),
        )
        known = ~np.isnan(response + scores["prediction"])
        y, found = response[known], {name: values[known] for name, values in scores.items()}
        error, histogram = y - found["prediction"], np.zeros((2, 0))
        size = np.abs(error)
        if self.family == "binomial":
            size = -np.log(np.maximum(1 - size, 1e-15))
            odds = np.clip(logit(found["prediction"]), -_REACH, _REACH)
            histogram = np.array(
                [np.histogram(odds[y == k], _BINS, (-_REACH, _REACH))[0] for k in (0, 1)]
            )
        terms = [
            error**2,
            (y - self.training_mean) ** 2,
            size,
            -error,
            (found["response_lower"] <= y) & (y <= found["response_upper"]),
            found["response_upper"] - found["response_lower"],
            found["mean_upper"] - found["mean_lower"],
            2 * (xlogy(y, y / found["prediction"]) - error) if self.family == "poisson" else 0 * y,
        ]
        return _Sums(len(y), np.array([term.sum() for term in terms]), histogram)


def evaluate(
    scorer: Scorer, predictor: Function, cohort: xr.Dataset, family: str, training_mean: float
) -> pd.Series:
    """The figures of `Model.evaluate`."""
    assert scorer.design.response is not None
    name = scorer.design.response.name
    arrays = scorer.arrays(cohort, name)
    task = _Evaluate(scorer, predictor, family, training_mean)
    sums = graphs.reduce_partitions("evaluate", Checked(task), arrays)
    if not sums.count:
        raise InputError(f"No subject has a value of the response {name!r}.")
    warn_left_out(cohort.sizes["subject"] - sums.count, scorer.design)
    squared, null, size, bias, *intervals, deviance = sums.terms / sums.count
    figures = {"mse": squared, "rmse": np.sqrt(squared), "mae": size}
    if family == "binomial":
        others, events = sums.histogram.astype(float)
        pairs = others.sum() * events.sum()
        auc = events @ (np.cumsum(others) - others / 2) / pairs if pairs else np.nan
        figures = {"brier": squared, "log_loss": size, "auc": auc}
    figures |= {"remspe": squared / null if null else np.nan, "bias": bias}
    figures |= dict(zip(["coverage", "response_width", "mean_width"], intervals, strict=True))
    figures |= {"deviance": deviance} if family == "poisson" else {}
    return pd.Series({"n_subjects": sums.count, **figures}, name=name)
