"""Cross-validate the outcome model on the sample, without another pass.

The predicted scores never saw an outcome, so only the regression is refitted. A fold's share is
subtracted from everyone's quadratic expansion, and what remains is solved: one Newton step from the
full fit, which is exact for a linear model. The penalty and the columns stay as all outcomes chose
them, so the losses are a little optimistic. `validate` refits everything.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pleass_dask.core.linear_algebra import inverse
from pleass_dask.core.records import BUCKETS, Records
from pleass_dask.core.statistic import Losses
from pleass_dask.families import Family
from pleass_dask.joint.krylov import component_path
from pleass_dask.joint.outcome_model import OutcomeModel
from pleass_dask.joint.penalty import Quadratic
from pleass_dask.joint.sandwich import Rows
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.threads import on_all_cores

FOLDS = 4
"""The folds of the trees and of the codes' ridge, each of which costs a fit of its own."""


def folds_of_buckets(sample: Records) -> Array:
    """Deal the buckets that hold someone out to the `FOLDS`. A group then stays in one.

    They are dealt in a shuffled order, as files often repeat a pattern, such as a case and its
    three controls.
    """
    order, folds = np.random.default_rng(0).permutation(BUCKETS), np.empty(BUCKETS, int)
    folds[order] = np.cumsum(np.bincount(sample.bucket, minlength=BUCKETS)[order] > 0) % FOLDS
    return folds


@dataclass(frozen=True)
class Importance:
    """For each marker, and last for any codes, what a refit without it adds to the mean loss."""

    values: Array
    gap_stderr: float
    """The standard error of the lead that the most important marker has over the next."""

    @classmethod
    def of(cls, rises: Array, sample: Rows, n_markers: int) -> "Importance":
        """From the `rises` (refit, subject) in each subject's held-out loss."""
        shares = rises * sample.weight / sample.weight.sum()
        values = shares.sum(axis=1)
        if n_markers < 2:
            return cls(values, 0.0)
        second, first = np.argsort(values[:n_markers])[-2:]
        gaps = shares[first] - shares[second]
        centred = gaps - gaps.sum() * sample.weight / sample.weight.sum()
        return cls(values, float(np.linalg.norm(np.bincount(sample.bucket, centred))))


@dataclass(frozen=True)
class CrossValidation:
    """Held-out results for the sample. A loss is minus a log likelihood."""

    eta: Array
    """Each subject's linear predictor under the chosen components."""
    losses: Losses
    """For each number of components from none to the chosen number, or to one."""
    changes: Array
    """(marker, subject): how `eta` changes when the model is refitted without a marker. If there
    are codes, a last row is for all of them."""
    importance: Importance


def cross_validate(
    model: OutcomeModel, sample: Rows, cohort_weight: Array, fold: Array, method: str
) -> CrossValidation:
    """Predict each subject of the sample from a fit that left its `fold` out.

    `cohort_weight` is the weight that each had in everyone's sums, which is without the inverse of
    its inclusion probability.
    """
    penalty, chosen = model.penalty, model.components.shape[1]
    family, count = penalty.family, max(chosen, 1)
    origin = family.origin(model.sums, model.coefficients - model.last)

    pulls = _pulls(model)

    def predict(rows: Array) -> tuple[Array, Array]:
        part = Rows(
            sample.columns[rows], sample.outcome[rows], cohort_weight[rows], sample.bucket[rows]
        )
        rest = model.quadratic - share_of_quadratic(part, family, model.last, penalty.dispersion)
        columns = (part.columns - origin).T
        path = component_path(rest, penalty, method, count)[1]
        path = np.pad(path, [(0, 0), (0, count + 1 - path.shape[1])], "edge")
        return path.T @ columns, _without_each_marker(pulls, path[:, chosen]) @ columns

    folds = [np.flatnonzero(fold == number) for number in np.unique(fold)]
    found = on_all_cores([partial(predict, rows) for rows in folds], products=len(origin) ** 3)
    by_count, by_marker = (np.empty((len(eta), len(sample))) for eta in found[0])
    for rows, predicted in zip(folds, found, strict=True):
        by_count[:, rows], by_marker[:, rows] = predicted

    def losses(eta: Array) -> Array:
        return np.asarray(family.best_losses(eta, sample.outcome, sample.weight) * sample.weight)

    without = family.best_losses(by_marker, sample.outcome, sample.weight)
    return CrossValidation(
        by_count[chosen],
        Losses.of(losses(by_count).T),
        by_marker[:-1] - by_marker[-1],
        Importance.of(without[:-1] - without[-1], sample, len(penalty.terms.design.markers)),
    )


def share_of_quadratic(part: Rows, family: Family, at: Array, dispersion: float) -> Quadratic:
    """What some subjects add to everyone's expansion `at` some coefficients."""
    columns, eta, outcome = part.at(at)
    centred, curvature = family.centred(columns, outcome), family.derivatives(eta, outcome)[1]
    root = centred * np.sqrt(part.weight * curvature / dispersion)[:, None]
    gradient = family.score_sums(columns, eta, outcome, part.weight, np.zeros(len(part), int), 1)[0]
    information = root.T @ root
    return Quadratic(information, gradient / dispersion + information @ at, dispersion)


def _pulls(model: OutcomeModel) -> list[tuple[Array, Array]]:
    """For each marker, and for all codes: their columns k, and V[:, k] V[k, k]⁻¹.

    V is the posterior covariance. Leaving a fold out mostly rescales it, which cancels here, so
    the full fit's serves every fold.
    """
    covariance = model.penalty.posterior(model.quadratic)[1]
    return [
        (k, covariance[:, k] @ inverse(covariance[np.ix_(k, k)]))
        for k in model.penalty.terms.predictors
    ]


def _without_each_marker(pulls: list[tuple[Array, Array]], coefficients: Array) -> Array:
    """(marker, column): the refit without each marker or all codes, and last the `coefficients`.

    A refit is the posterior mean given that b_k is zero, which is b - V[:, k] V[k, k]⁻¹ b_k.
    """
    refits = [coefficients - pull @ coefficients[k] for k, pull in pulls]
    return np.array([*refits, coefficients])
