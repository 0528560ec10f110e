"""The paper's fit (its Section 2): smooth, cross-validate, choose the components, find errors."""

from dataclasses import dataclass

import numpy as np

from pleass_dask import limits
from pleass_dask.core.moments import Moments
from pleass_dask.core.options import Options
from pleass_dask.core.process import weights_at
from pleass_dask.core.statistic import Losses
from pleass_dask.core.study import Study
from pleass_dask.design import Design
from pleass_dask.errors import InputError
from pleass_dask.families import Family
from pleass_dask.families.gaussian import HeldOutResponses
from pleass_dask.families.residual_quantiles import ResidualQuantiles
from pleass_dask.kernels.jit import Array
from pleass_dask.paper.components import (
    beta_path,
    build_basis,
    choose_components,
    jackknife_variance,
)
from pleass_dask.paper.held_out_errors import (
    Candidates,
    Validation,
    missed_variance,
    squared_errors,
)
from pleass_dask.paper.logistic import fit_links
from pleass_dask.paper.standard_errors import LeadingScores, effect_stderr, steadied_stderr
from pleass_dask.smoothers.base import Estimate, Smoother

# With this many subjects the noise in the losses is far below the least gain that earns a
# component.
_MOST_VALIDATED = 1_000_000
# At least this share of the unexplained variance is the response's own noise.
_LEAST_RESPONSE_NOISE = 0.05


@dataclass(frozen=True)
class Solution:
    """The chosen model, in the study's standard units, or in log odds for a yes/no response."""

    n_components: int
    beta: Array
    beta_stderr: Array
    baseline: Array
    effect_stderr: Array
    whole_curve: tuple[float, float]
    """The effect of a curve that is one standard deviation higher, and its standard error."""
    p_value: float
    """The p-value of the hypothesis that the curve has no effect."""
    losses: Losses
    spread: ResidualQuantiles
    missed: float
    """The variance that estimation adds to the mean response."""
    converged: bool
    link_covariance: Array | None = None
    """For a yes/no response, the posterior covariance of the link's coefficients."""
    link_prior: Array | None = None
    """For a yes/no response, the prior precision of the link's coefficients."""
    held_out: HeldOutResponses | None = None
    """For a numeric response, what shows the shape of its errors."""


def solve(
    study: Study, estimate: Estimate, method: str, family: type[Family], cap: int, fixed: int | None
) -> Solution:
    """Try up to `cap` components and keep the best number, or else the `fixed` one."""
    count = min(max(cap, fixed or 0), limits.COMPONENTS)
    moments, betas = estimate.moments, beta_path(estimate.moments, method, count)
    validation = Validation(study, estimate.without, method, count)
    links = None if family.is_linear else fit_links(validation, estimate.gram)
    losses = links.losses if links else validation.reduce(squared_errors, _MOST_VALIDATED)
    chosen = choose_components(losses, betas, validation.betas)[0]
    chosen = chosen if fixed is None else fixed

    beta, held_out = betas[:, chosen], validation.sample
    rivals = [beta_path(rival, method, chosen)[:, -1] for rival in estimate.rivals] or [beta]
    leading = LeadingScores.of(study, moments)
    stderr = leading.beta_stderr(beta, validation.betas[:, :, chosen], rivals[-1] - rivals[0])
    missed = missed_variance(study, Candidates(moments, beta[:, None]), losses.evidence(chosen))
    spread = ResidualQuantiles.of(held_out.errors[:, chosen], held_out.variance[:, chosen])
    missed = min(missed, (1 - _LEAST_RESPONSE_NOISE) * spread.floor)
    effects, p_value = Candidates(moments, betas).covariate_effects, leading.p_value()
    errors = effect_stderr(effects, validation.effects, chosen)
    whole, whole_error = _whole_curve(study, moments, betas, validation.betas, chosen)
    if links is None:
        return Solution(
            chosen,
            beta,
            stderr,
            moments.baseline,
            steadied_stderr(errors, study, estimate.gram, float(losses.mean[chosen])),
            (whole, whole_error),
            p_value,
            losses,
            spread,
            missed,
            True,
            held_out=HeldOutResponses(
                held_out.scalars[:, -1],
                held_out.baseline + held_out.curve_term[:, chosen],
                held_out.variance[:, chosen],
            ),
        )

    baseline, scale = links.coefficients[chosen, :-1], float(links.coefficients[chosen, -1])
    # The link's scale comes from held-out predictions, whose noise shrinks it. So uncertainty is
    # judged at no less than the scale that a weak signal would have.
    rate = estimate.gram[0, -1] / estimate.gram[0, 0]
    nominal, variances = max(scale, 1 / (rate * (1 - rate))), np.diag(links.covariances[chosen])
    stderr = np.sqrt((nominal * stderr) ** 2 + variances[-1] * beta**2)
    through = effect_stderr(
        effects - effects[:, :1], validation.effects - validation.effects[..., :1], chosen
    )
    withheld = (nominal - scale) * (effects[:, chosen] - effects[:, 0])
    errors = np.sqrt(
        variances[1:-1] + ((scale if chosen else nominal) * through) ** 2 + withheld**2
    )
    return Solution(
        chosen,
        scale * beta,
        stderr,
        baseline,
        errors,
        (scale * whole, float(np.hypot(nominal * whole_error, np.sqrt(variances[-1]) * whole))),
        p_value,
        losses,
        spread,
        scale**2 * missed,
        links.converged,
        links.covariances[chosen],
        links.priors[chosen],
    )


def _whole_curve(
    study: Study, moments: Moments, betas: Array, refits: Array, chosen: int
) -> tuple[float, float]:
    """The effect of a curve that is one standard deviation higher throughout, and its error.

    That standard deviation includes what the covariates explain.
    The variance adds the jackknife's, that of the estimated standard deviation, and the square
    of what one more component would change.
    """
    given = np.atleast_2d(np.cov(study.sample.scalars[:, : study.n_given].T))
    explained = np.sum((moments.effects @ given) * moments.effects, axis=1)
    raised = moments.process.weights * np.sqrt(np.sum(moments.process.factor**2, 1) + explained)
    effects, noise = raised @ betas, jackknife_variance(raised @ refits)
    withheld = effects[min(chosen + 1, len(effects) - 1)] - effects[chosen]
    variance = noise[max(chosen, 1)] + withheld**2 + effects[chosen] ** 2 / study.n_subjects / 2
    return float(effects[chosen]), float(np.sqrt(variance))


@dataclass(frozen=True)
class Fit:
    """The paper's model in standard units, before it is labelled."""

    estimate: Estimate
    basis: Array
    """(node, component)."""
    solution: Solution | None


def fit_one_curve(
    study: Study, design: Design, smoother: Smoother, family: type[Family], options: Options
) -> Fit:
    """Smooth the surfaces, and then build and cross-validate beta.

    The number of components is capped by the fraction of variance explained (equation 23).
    """
    estimate, fixed = smoother.estimate(study), options.n_components
    if design.nodes and options.method == "fpca":  # Eigenfunctions depend on how time is weighted.
        estimate = estimate.reweighted(weights_at(design.grid) / study.units.span)
    fraction = options.variance_fraction or (
        smoother.variance_fraction if design.response else 0.95
    )
    cap = estimate.moments.process.count_explaining(fraction)
    solution, count = None, cap if fixed is None else fixed
    if design.response:
        solution = solve(study, estimate, options.method, family, cap, fixed)
        count = solution.n_components
    basis = build_basis(estimate.moments, options.method, count)
    if basis.shape[1] < count:
        raise InputError(
            f"n_components={count} is too many: the surfaces support {basis.shape[1]}."
        )
    return Fit(estimate, basis, solution)
