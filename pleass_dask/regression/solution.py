"""The regression's steps in order: refit, cross-validate, choose, calibrate."""

from dataclasses import dataclass

import numpy as np

from pleass_dask import limits
from pleass_dask.core.study import Study
from pleass_dask.kernels.jit import Array
from pleass_dask.regression.basis import beta_path
from pleass_dask.regression.calibration import Calibration, calibrate, missed_variance
from pleass_dask.regression.inference import LeadingScores, effect_stderr
from pleass_dask.regression.logistic import fit_links
from pleass_dask.regression.selection import choose_components
from pleass_dask.regression.validation import Candidates, Losses, Validation, squared_errors
from pleass_dask.smoothers.base import Estimate

# With this many subjects the noise in the losses is far below the least gain that earns a
# component.
_MOST_VALIDATED = 1_000_000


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
    losses = links.losses if links else validation.reduce(squared_errors, _MOST_VALIDATED)
    chosen = choose_components(losses, betas, validation.betas)[0]
    chosen = chosen if fixed is None else fixed

    beta, held_out = betas[:, chosen], validation.sample
    rivals = [beta_path(rival, method, chosen)[:, -1] for rival in estimate.rivals] or [beta]
    leading = LeadingScores.of(study, moments)
    stderr = leading.beta_stderr(beta, validation.betas[:, :, chosen], rivals[-1] - rivals[0])
    missed = missed_variance(study, Candidates(moments, beta[:, None]), losses.evidence(chosen))
    calibration = calibrate(held_out.errors[:, chosen], held_out.variance[:, chosen], missed)
    effects, p_value = Candidates(moments, betas).covariate_effects, leading.p_value()
    errors = effect_stderr(effects, validation.effects, chosen)
    if links is None:
        return Solution(
            chosen, beta, stderr, moments.baseline, errors, p_value, losses, calibration, True
        )

    baseline, scale = links.coefficients[chosen, :-1], float(links.coefficients[chosen, -1])
    # The link's scale comes from held-out predictions, whose noise shrinks it. What is in doubt is
    # judged at no less than the scale that a weak signal would have.
    rate = estimate.gram[0, -1] / estimate.gram[0, 0]
    nominal, variances = max(scale, 1 / (rate * (1 - rate))), links.variances[chosen]
    stderr = np.sqrt((nominal * stderr) ** 2 + variances[-1] * beta**2)
    through = effect_stderr(
        effects - effects[:, :1], validation.effects - validation.effects[..., :1], chosen
    )
    withheld = (nominal - scale) * (effects[:, chosen] - effects[:, 0])
    errors = np.sqrt(
        variances[1:-1] + ((scale if chosen else nominal) * through) ** 2 + withheld**2
    )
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
