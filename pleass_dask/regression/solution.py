"""The regression's steps in order: refit, cross-validate, choose, calibrate."""

from dataclasses import dataclass

import numpy as np

from pleass_dask import limits
from pleass_dask.core.study import Study
from pleass_dask.kernels.jit import Array
from pleass_dask.regression.basis import beta_path
from pleass_dask.regression.calibration import Calibration, calibrate, missed_variance
from pleass_dask.regression.inference import beta_stderr, curve_p_value, effect_stderr
from pleass_dask.regression.logistic import fit_links
from pleass_dask.regression.selection import choose_components
from pleass_dask.regression.validation import Candidates, Losses, Validation, squared_errors
from pleass_dask.smoothers.base import Estimate


@dataclass(frozen=True)
class Solution:
    """The chosen model, in the study's standard units, or in log odds for a yes/no response."""

    n_components: int
    beta: Array
    beta_stderr: Array
    baseline: Array
    effect_stderr: Array
    p_value: float
    """Of the curve's having no effect."""
    losses: Losses
    calibration: Calibration
    converged: bool


def solve(
    study: Study, estimate: Estimate, method: str, family: str, cap: int, fixed: int | None
) -> Solution:
    """Try up to `cap` components and keep the best number, or else the `fixed` one."""
    count = min(max(cap, fixed or 0), limits.COMPONENTS)
    moments, betas = estimate.moments, beta_path(estimate.moments, method, count)
    validation = Validation(study, estimate.without, method, count)
    links = fit_links(validation, estimate.gram) if family == "binomial" else None
    losses = links.losses if links else validation.reduce(squared_errors)
    chosen, best = choose_components(losses, betas, validation.betas)
    chosen = chosen if fixed is None else fixed

    beta, held_out = betas[:, chosen], validation.sample
    stderr = beta_stderr(betas, validation.betas, chosen, best)
    if rivals := [beta_path(rival, method, chosen)[:, -1] for rival in estimate.rivals]:
        stderr = np.hypot(stderr, rivals[-1] - rivals[0])
    missed = missed_variance(study, Candidates(moments, beta[:, None]), losses.evidence(chosen))
    calibration = calibrate(held_out.errors[:, chosen], held_out.variance[:, chosen], missed)
    effects, p_value = Candidates(moments, betas).covariate_effects, curve_p_value(study, moments)
    errors = effect_stderr(effects, validation.effects, chosen, best)
    if links is None:
        return Solution(
            chosen, beta, stderr, moments.baseline, errors, p_value, losses, calibration, True
        )

    baseline, scale = links.coefficients[chosen, :-1], float(links.coefficients[chosen, -1])
    stderr = np.sqrt((scale * stderr) ** 2 + links.variances[chosen, -1] * beta**2)
    through = effect_stderr(
        effects - effects[:, :1], validation.effects - validation.effects[..., :1], chosen, best
    )
    errors = np.sqrt(links.variances[chosen, 1:-1] + (scale * through) ** 2)
    floor = scale**2 * calibration.mean_floor
    in_log_odds = Calibration(1.0, floor, floor, calibration.levels, calibration.quantiles)
    return Solution(
        chosen,
        scale * beta,
        stderr,
        baseline,
        errors,
        p_value,
        losses,
        in_log_odds,
        links.converged,
    )
