"""What the paper's surfaces cannot see: extreme values that are real, and separation.

Both are judged after the fit, from its predictions for the stratified sample.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pleass_dask.core import significance
from pleass_dask.core.count_columns import extreme_columns
from pleass_dask.core.entries import Entries
from pleass_dask.core.newton import Derivatives, minimise
from pleass_dask.core.scales import Scaling
from pleass_dask.design.gathering import EXTREMES
from pleass_dask.families import Family
from pleass_dask.kernels.jit import Array
from pleass_dask.paper.paper_engine import SIDES, PaperEngine, prepare
from pleass_dask.paper.paper_fit import Solution
from pleass_dask.runtime.graphs import Block

# The prior standard deviations of an extreme value's effect that are weighed, in standard units.
# Together they have the same prior probability as no effect at all.
_SIZES = (0.25, 0.5, 1.0, 2.0, 4.0)


@dataclass(frozen=True)
class Drawn:
    """The stratified sample."""

    block: Block
    scalars: Array
    """In the user's units, with NaN for a subject who is left out."""
    inclusion: Array
    """The inclusion probability of each subject who is not left out."""


def refine(engine: PaperEngine, drawn: Drawn, solution: Solution, scaling: Scaling) -> Entries:
    """What to store of the effects of extreme values, and of the covariates' profile
    likelihoods.
    """
    family, extremes = engine.family, drawn.block[EXTREMES]
    wants_profiles = solution.link_covariance is not None and bool(engine.design.covariates)
    if not (extremes.size or wants_profiles):
        return {}
    kept = ~np.isnan(drawn.scalars).any(axis=1)
    given = np.nan_to_num(drawn.scalars[:, :-1] - np.append(0, engine.stored["covariate_means"]))
    residuals = prepare(engine.design, engine.moments.effects, None, drawn.block, given)[0]
    centre, unit = scaling.centre[-1], scaling.scale[-1]
    eta = (engine.linear()(residuals).eta[kept, 0] - centre) / unit
    outcome, entries = (drawn.scalars[kept, -1:] - centre) / unit, {}
    if extremes.size:
        columns = extreme_columns(extremes, residuals.visits[:, None], SIDES)[kept]
        noise = np.mean((outcome[:, 0] - eta) ** 2) if family.is_linear else 1.0
        some = columns.any(axis=1)
        effects = _averaged_effects(family, columns[some], eta[some], outcome[some], noise)
        entries["extreme_effects"] = ("extreme", unit * effects)
    if wants_profiles:
        standard = (drawn.scalars[kept, :-1] - scaling.centre[:-1]) / scaling.scale[:-1]
        entries |= _profiles(family, solution, standard, eta, outcome, 1 / drawn.inclusion)
    return entries


def _averaged_effects(
    family: Family, columns: Array, eta: Array, outcome: Array, noise: float
) -> Array:
    """The posterior mean of the columns' effects beside `eta`, by Laplace's approximation.

    It averages the posterior modes under no effect and under each normal prior of `_SIZES`,
    weighted by their marginal likelihoods (Bayesian model averaging).
    """
    width = columns.shape[1]

    def penalised_loss(size: float, effects: Array) -> Derivatives:
        moved = eta + columns @ effects
        residual, curvature = family.derivatives(moved, outcome)
        value = family.losses(moved, outcome).sum() / noise + effects @ effects / size**2 / 2
        gradient = effects / size**2 - residual @ columns / noise
        hessian = (columns.T * curvature) @ columns / noise + np.eye(width) / size**2
        return float(value), gradient, hessian

    found, evidence = [np.zeros(width)], [-family.losses(eta, outcome).sum() / noise]
    for size in _SIZES:
        effects, hessian, _ = minimise(partial(penalised_loss, size), np.zeros(width))
        occam = np.linalg.slogdet(hessian * size**2)[1] / 2 + np.log(len(_SIZES))
        found.append(effects)
        evidence.append(-penalised_loss(size, effects)[0] - occam)
    return np.asarray(np.average(found, 0, np.exp(evidence - np.max(evidence))))


def _profiles(
    family: Family, solution: Solution, given: Array, eta: Array, outcome: Array, weight: Array
) -> Entries:
    """The stored profile likelihood of each covariate's effect on a yes/no response."""
    covariance, prior = solution.link_covariance, solution.link_prior
    assert covariance is not None
    assert prior is not None
    distances, scores = np.empty((2, given.shape[1] - 1, len(significance.STEPS)))
    for j, stderr in enumerate(solution.effect_stderr):
        direction, variance = covariance[j + 1], covariance[j + 1, j + 1]
        scores[j] = significance.profile(
            lambda eta: float(weight @ family.losses(eta, outcome)),
            eta,
            given @ direction[:-1] / np.sqrt(variance),
            exact=1 - direction @ prior @ direction / variance,
        )
        distances[j] = significance.distances(scores[j], variance, max(stderr**2 - variance, 0))
    resampled = 1 - np.diag(covariance)[1:-1] / solution.effect_stderr**2
    return significance.save(distances, scores) | {"resampled_share": ("covariate", resampled)}
