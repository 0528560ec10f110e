"""Predict each subject of the sample from a head that left its fold out.

The scores never saw an outcome, so only the head is refitted: by one step from the subtracted sums.
"""

from dataclasses import dataclass

import numpy as np

from pleass_dask.core.losses import Losses
from pleass_dask.joint.head import Head
from pleass_dask.joint.krylov import component_path
from pleass_dask.joint.penalty import Quadratic
from pleass_dask.kernels.jit import Array


@dataclass(frozen=True)
class HeldOutHead:
    """Losses are minus log likelihoods."""

    eta: Array
    """Each subject's linear predictor under the chosen components."""
    losses: Losses
    """From no components to the chosen number, or to one."""
    saved: Array
    """For each marker, how much the loss rises when the head is refitted without it."""


def hold_out(head: Head, rows: Array, outcome: Array, fold: Array, method: str) -> HeldOutHead:
    """Cross-validate the head over the folds of the sample."""
    penalty, chosen = head.penalty, head.components.shape[1]
    family, marker, count = penalty.family, penalty.terms.marker, max(chosen, 1)
    residual, weight = family.prepared(rows @ head.last, outcome).derivatives(
        rows @ head.last, outcome
    )
    # With no intercept of its own, Cox's information is that of the centred columns.
    centre = weight @ rows / weight.sum() * (not head.quadratic.information[0, 0])
    along, without = (
        np.empty((count + 1, len(rows))),
        np.empty((len(penalty.terms.design.markers) + 1, len(rows))),
    )
    for group in np.unique(fold):
        own = np.flatnonzero(fold == group)
        part = rows[own] - centre
        information = (part.T * weight[own]) @ part / penalty.dispersion
        target = residual[own] @ part / penalty.dispersion + information @ head.last
        rest = head.quadratic - Quadratic(information, target, penalty.dispersion)
        path = component_path(rest, penalty, method, count)[1]
        along[:, own] = np.pad(path, [(0, 0), (0, count + 1 - path.shape[1])], "edge").T @ part.T
        mean, covariance = penalty.posterior(rest)
        refits = np.tile(mean, (len(without), 1))
        for k in range(len(without) - 1):
            dropped = np.flatnonzero(marker == k)
            refits[k] -= covariance[:, dropped] @ np.linalg.solve(
                covariance[np.ix_(dropped, dropped)], mean[dropped]
            )
        without[:, own] = refits @ part.T
    loss = family.losses(without, outcome).mean(axis=1)
    losses = Losses.of(family.losses(along, outcome).T)
    return HeldOutHead(along[chosen], losses, (loss[:-1] - loss[-1]) * (chosen > 0))
