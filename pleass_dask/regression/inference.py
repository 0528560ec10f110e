"""How sure a model of one curve is of beta, of the covariates' effects, and of any effect at
all."""

import numpy as np

from pleass_dask.core.moments import Moments
from pleass_dask.core.study import Study
from pleass_dask.kernels.jit import Array
from pleass_dask.regression.selection import jackknife_variance, score_test


def beta_stderr(betas: Array, refits: Array, chosen: int, best: int) -> Array:
    """Beta's pointwise error, by a jackknife over the groups that cross-validation left out.

    Stopping early is a bias that resampling cannot see. So it includes the gap to a model with one
    component more than the chosen and the best predictor, as far as that stands out from noise.
    """
    larger = min(max(chosen, best) + 1, betas.shape[1] - 1)
    gap = (betas[:, larger] - betas[:, chosen]) ** 2
    gap_noise = jackknife_variance(refits[:, :, larger] - refits[:, :, chosen])
    bias = gap * max(1 - gap_noise.sum() / max(gap.sum(), 1e-300), 0)
    result: Array = np.sqrt(jackknife_variance(refits[:, :, chosen or larger]) + bias)
    return result


def effect_stderr(effects: Array, refits: Array, chosen: int, best: int) -> Array:
    """The errors of `effects` (covariate, components), by a jackknife that refits beta too."""
    return np.sqrt(jackknife_variance(refits[:, :, max(chosen, best)]))


def curve_p_value(study: Study, moments: Moments) -> float:
    """The chance that the sample's response would follow its scores so well with no effect."""
    sample, given = study.sample, study.n_given
    leading = np.eye(len(moments.process.eigenvalues))[:, :10]
    scores = moments.process.predict(sample.less(moments.effects), moments.noise, leading)[0]
    both = np.column_stack([scores, sample.scalars[:, -1]])
    both -= sample.scalars[:, :given] @ np.linalg.lstsq(sample.scalars[:, :given], both)[0]
    products = both.T @ both
    variance = max(products[-1, -1] / max(len(both) - given, 1), 1e-300)
    return score_test(products[-1, :-1] / np.sqrt(variance), products[:-1, :-1])
