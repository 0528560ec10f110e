"""Predict each subject of the sample from a head that left its fold out.

The scores never saw an outcome, so only the head is refitted: by one step from the subtracted sums.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pleass_dask.core.linear_algebra import inverse
from pleass_dask.core.statistic import Losses
from pleass_dask.joint.krylov import component_path
from pleass_dask.joint.outcome_model import OutcomeModel
from pleass_dask.joint.penalty import Quadratic
from pleass_dask.joint.sandwich import Rows
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.threads import on_all_cores


@dataclass(frozen=True)
class CrossValidation:
    """Losses are minus log likelihoods."""

    eta: Array
    """Each subject's linear predictor under the chosen components."""
    losses: Losses
    """From no components to the chosen number, or to one."""
    saved: Array
    """For each marker, how much the loss rises when the head is refitted without it."""


def _share(head: OutcomeModel, part: Rows) -> Quadratic:
    """What some subjects add to everyone's quadratic."""
    family, dispersion = head.penalty.family, head.penalty.dispersion
    columns, eta, outcome = part.at(head.last)
    centred, curvature = family.centred(columns, outcome), family.derivatives(eta, outcome)[1]
    root = centred * np.sqrt(part.weight * curvature / dispersion)[:, None]
    gradient = family.score_sums(columns, eta, outcome, part.weight, np.zeros(len(part), int), 1)[0]
    information = root.T @ root
    return Quadratic(information, gradient / dispersion + information @ head.last, dispersion)


def _without_each_marker(head: OutcomeModel, quadratic: Quadratic) -> Array:
    """(marker and last none, column): the coefficients when a marker's are zero."""
    terms = head.penalty.terms
    mean, covariance = head.penalty.posterior(quadratic)
    refits = np.tile(mean, (len(terms.design.markers) + 1, 1))
    for k in np.unique(terms.marker[terms.marker >= 0]):
        own = np.flatnonzero(terms.marker == k)
        refits[k] -= covariance[:, own] @ (inverse(covariance[np.ix_(own, own)]) @ mean[own])
    return refits


def hold_out(
    head: OutcomeModel, sample: Rows, own_weight: Array, fold: Array, method: str
) -> CrossValidation:
    """Cross-validate the head over the folds of the sample.

    `own_weight` is what each subject had in everyone's sums, without the sampling's.
    """
    penalty, chosen = head.penalty, head.components.shape[1]
    family, count = penalty.family, max(chosen, 1)
    origin = family.origin(head.sums, head.coefficients - head.last)
    along = np.empty((count + 1, len(sample)))
    without = np.empty((len(penalty.terms.design.markers) + 1, len(sample)))

    def predict(own: Array) -> tuple[Array, Array]:
        part = Rows(sample.columns[own], sample.outcome[own], own_weight[own], sample.bucket[own])
        rest, columns = head.quadratic - _share(head, part), (part.columns - origin).T
        path = component_path(rest, penalty, method, count)[1]
        path = np.pad(path, [(0, 0), (0, count + 1 - path.shape[1])], "edge")
        return path.T @ columns, _without_each_marker(head, rest) @ columns

    folds = [np.flatnonzero(fold == group) for group in np.unique(fold)]
    found = on_all_cores([partial(predict, own) for own in folds], products=len(origin) ** 3)
    for own, (by_count, by_marker) in zip(folds, found, strict=True):
        along[:, own], without[:, own] = by_count, by_marker

    def losses(eta: Array) -> Array:
        return np.asarray(family.best_losses(eta, sample.outcome, sample.weight) * sample.weight)

    loss = losses(without).mean(axis=1)
    saved = (loss[:-1] - loss[-1]) * (chosen > 0)
    return CrossValidation(along[chosen], Losses.of(losses(along).T), saved)
