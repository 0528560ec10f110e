"""Probabilities for a yes/no response.

For Gaussian curves, the linear regression's beta points the same way as the logistic one (Stein's
lemma). What remains is a link: an intercept, the covariates' effects and beta's scale, fitted by
likelihood to held-out predictions, and averaged over what the visits leave unknown.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import logit

from pleass_dask.core.newton import Step, damped_newton
from pleass_dask.core.statistic import Losses, Statistic
from pleass_dask.families.binomial import Binomial, averaged_log_odds
from pleass_dask.kernels.jit import Array
from pleass_dask.paper.held_out_errors import HeldOut, Validation

_MOST_STEPS = 50
# Prior standard deviations in log odds: of the intercept, and of a standardised covariate.
_INTERCEPT_PRIOR, _COVARIATE_PRIOR = 10.0, 2.5
# The most that any step, and that the last step, may move a covariate's effect.
_LONGEST_STEP, _LAST_STEP = 1.5, 0.25


@dataclass(frozen=True)
class _LinkScore(Statistic):
    losses: Losses
    gradient: Array
    information: Array


_Point = tuple[Array, _LinkScore]
"""The coefficients of every link, and their score."""


def _score(links: Array, held_out: HeldOut) -> _LinkScore:
    """Each link's log loss, gradient and Fisher information on some held-out predictions."""
    event = held_out.scalars[:, -1] > 0.5
    given = np.ascontiguousarray(held_out.scalars[:, :-1].T)
    jacobian = np.empty((len(given) + 1, len(event)))
    losses, gradient, information = [], [], []
    for link, term, variance in zip(links, held_out.curve_term.T, held_out.variance.T, strict=True):
        log_odds, by_centre, by_variance = averaged_log_odds(
            link[:-1] @ given + link[-1] * term, link[-1] ** 2 * variance
        )
        probability = np.clip(1 / (1 + np.exp(-np.maximum(log_odds, -500))), 1e-15, 1 - 1e-15)
        np.multiply(given, by_centre, out=jacobian[:-1])
        jacobian[-1] = term * by_centre + 2 * link[-1] * variance * by_variance
        losses.append(-np.log(np.abs(probability - ~event)))
        gradient.append(jacobian @ (event - probability))
        information.append((jacobian * (probability * (1 - probability))) @ jacobian.T)
    return _LinkScore(Losses.of(np.array(losses).T), np.array(gradient), np.array(information))


@dataclass(frozen=True)
class Links:
    """One link for each number of components."""

    coefficients: Array
    """(components, the constant and the covariates, then the curve's term)."""
    covariances: Array
    """The posterior covariance of each link's coefficients."""
    priors: Array
    """The prior precision of each link's coefficients."""
    losses: Losses
    converged: bool


def fit_links(validation: Validation, gram: Array) -> Links:
    """Fit a link for each number of components, by Fisher scoring with a normal prior.

    It converges on the sample, and then on every subject. All links step together, so that they
    share each pass. `gram` is the Gram matrix of the scalars, the last of which is the response,
    0 or 1.
    """
    moments = gram / gram[0, 0]
    centre, rate = moments[0, :-1], moments[0, -1]
    # With a weak signal the link's slope is that of expit at the base rate, inverted.
    slope = 1 / (rate * (1 - rate))
    guess = np.r_[logit(rate), np.zeros(len(centre) - 1), slope]
    between = np.outer(centre, centre)
    precision = np.pad(
        (moments[:-1, :-1] - between) / _COVARIATE_PRIOR**2 + between / _INTERCEPT_PRIOR**2, (0, 1)
    )
    precision[-1, -1] = 1 / (2 * slope) ** 2

    def priors(score: _LinkScore) -> Array:
        information = np.diagonal(score.information, axis1=1, axis2=2)
        steadying = np.array(
            [Binomial().separation_precision(diagonal) for diagonal in information]
        )
        steadying[:, [0, -1]] = 0.0
        return np.asarray(precision + steadying[:, None] * np.eye(len(precision)))

    def advance(links: Array, score: _LinkScore) -> tuple[Array, float, float]:
        """The next links, the most that one gains, and the longest move of a covariate's effect."""
        prior = priors(score)
        gradient = score.gradient - np.einsum("kij,kj->ki", prior, links - guess)
        normal = score.information + prior
        # Held-out noise can make a useless curve look harmful; its scale then stays at zero.
        pinned = (links[:, -1] <= 0) & (gradient[:, -1] < 0)
        gradient[pinned, -1] = normal[pinned, -1, :-1] = normal[pinned, :-1, -1] = 0
        step = np.linalg.solve(normal, gradient[..., None])[..., 0]
        gain, longest = np.sum(step * gradient, axis=1) / 2, np.abs(step[:, 1:-1]).max(1, initial=0)
        # No step moves the log odds by more than about 1 on average.
        excess = np.maximum(np.sqrt(2 * gain / normal[:, 0, 0]), longest / _LONGEST_STEP)
        links = links + step / np.maximum(excess, 1)[:, None]
        links[:, -1] = np.maximum(links[:, -1], 0)
        return links, float(gain.max()), float(longest.max())

    def converge(
        score_at: Callable[[Array], _LinkScore], start: Array, tolerance: float, last_step: float
    ) -> Step[_Point, _LinkScore]:
        """Step until no link gains `tolerance`, and no covariate's effect moves by `last_step`."""

        def propose(here: _Point, _: _LinkScore | None) -> Step[_Point, _LinkScore]:
            links, score = here
            goal, gain, longest = advance(links, score)
            is_last = gain < tolerance and longest < last_step
            return Step(goal, is_last, partial(penalised_loss, priors(score)), score)

        return damped_newton(
            lambda links: (links, score_at(links)), propose, start, most_evaluations=_MOST_STEPS
        )

    def penalised_loss(prior: Array, point: _Point) -> float:
        links, score = point
        penalty = np.einsum("ki,kij,kj->", links - guess, prior, links - guess) / 2
        return float(score.losses.sums.sum() + penalty)

    def on_everyone(links: Array) -> _LinkScore:
        return validation.reduce(partial(_score, links))

    start = np.tile(guess, (validation.sample.variance.shape[1], 1))
    start = converge(partial(_score, held_out=validation.sample), start, 1e-4, np.inf).goal
    # The error left after a step is of second order, so a small last step needs no further pass.
    tolerance = max(2e-3 * gram[0, 0] * min(rate, 1 - rate), 0.01)
    last = converge(on_everyone, start, tolerance, _LAST_STEP)
    score = last.fitted
    covariances = np.linalg.inv(score.information + priors(score))
    return Links(last.goal, covariances, priors(score), score.losses, bool(last.is_last))
