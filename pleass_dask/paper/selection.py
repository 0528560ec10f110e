"""Choose the number of components, watching beta as well as the predictions."""

import numpy as np

from pleass_dask.core.losses import Losses
from pleass_dask.kernels.jit import Array

# Each component costs this many subjects' loss, so that a lucky dip does not set the bar.
_COMPONENT_COST = 0.5
# Beta can blow up while predictions gain next to nothing. So a beta that is all noise costs this
# share of the loss that the curve explains.
_NOISE_COST = 0.05
# A larger model must beat a smaller by this many standard errors of the paired difference, and by
# this share of the explained loss.
_STANDARD_ERRORS = 0.5
_LEAST_GAIN = 1e-3


def jackknife_variance(refits: Array) -> Array:
    """The variance of an estimate, from its refits (first axis) without each group."""
    result: Array = (len(refits) - 1) * refits.var(axis=0)
    return result


def choose_components(losses: Losses, betas: Array, refits: Array) -> tuple[int, int]:
    """The fewest components whose charged loss is within noise of the least, and that least.

    `betas` is (node, components), and `refits` has it for each left-out group.
    """
    loss, noise = losses.mean, jackknife_variance(refits).sum(axis=0)
    explained = loss[0] - loss.min()
    noise_share = noise / np.maximum(np.maximum(np.sum(betas**2, axis=0), noise), 1e-300)
    charged = loss * (1 + _COMPONENT_COST * np.arange(len(loss)) / losses.count)
    charged += _NOISE_COST * explained * noise_share
    best = int(np.argmin(charged))
    slack = np.maximum(_STANDARD_ERRORS * losses.stderr_from(best), _LEAST_GAIN * explained)
    return int(np.argmax(charged <= charged[best] + slack)), best
