"""Beta's and the covariates' errors, and each marker's p-value. All is in standard units."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pleass_dask.core import significance
from pleass_dask.core.linear_algebra import inverse
from pleass_dask.core.significance import score_test
from pleass_dask.joint.outcome_model import OutcomeModel
from pleass_dask.joint.penalty import Penalty
from pleass_dask.joint.population import Population
from pleass_dask.joint.sandwich import Rows, Sandwich
from pleass_dask.joint.tuning import sandwich
from pleass_dask.kernels.jit import Array

# A shrunken beta would leave a covariate part of the effect of the curves that it follows. So
# effects are read with this many times each coefficient's square added to its prior variance. A
# direction that shows nothing then keeps its ridge, and adds no noise.
_LOOSER = 12.0


@dataclass(frozen=True)
class Effects:
    """Of some contrasts of the coefficients, with the true curves held fixed."""

    estimates: Array
    stderr: Array
    distances: Array
    """(contrast, step), and likewise their normal `scores`: the profiles of `core.profiles`."""
    scores: Array


@dataclass(frozen=True)
class Inference:
    """The errors are a posterior's, so they hold the ridge's bias as well as the noise."""

    beta_stderr: Array
    p_values: Array
    """For each marker."""
    covariates: Effects
    markers: Effects
    """Of a whole curve that is one standard deviation higher."""


def infer(head: OutcomeModel, population: Population, sample: Rows, seen: list[Array]) -> Inference:
    """`seen` is each marker's sum of A over everyone, as `JointProcess.alone` defines it."""
    judge, terms = _Judge(head, sample), head.penalty.terms
    p_values, ratios = judge.markers()
    contrasts = np.zeros((terms.covariates.stop - 1, len(terms)))
    contrasts[:, 1 : terms.covariates.stop] = np.eye(len(contrasts))
    contrasts[:, terms.scores] = -terms.process.through_curves()
    from_curves = _error_of_curves(head, population, seen, judge.loose, contrasts[:, terms.scores])
    beta_stderr = judge.beta_stderr() * np.sqrt(np.maximum(ratios, 1))[:, None]
    raised = np.array([terms.raised(k) for k in range(population.n_markers)])
    # A standard deviation is itself estimated, and so is how much of it is noise.
    revealed = np.array([np.linalg.eigvalsh(own).max(initial=0) for own in seen])
    from_spread = (raised @ judge.loose) ** 2 * head.penalty.design_effect / np.maximum(revealed, 1)
    return Inference(
        beta_stderr,
        p_values,
        judge.effects(contrasts, from_curves, with_profiles=True),
        judge.effects(raised, from_spread, with_profiles=False),
    )


@dataclass(frozen=True)
class _Judge:
    head: OutcomeModel
    sample: Rows

    @cached_property
    def even(self) -> Penalty:
        """Leaning to the leading directions is a choice, and no evidence that others are empty."""
        head = self.head
        sums = head.penalty.family.finished(head.sums)
        tuned = replace(head.penalty, decay=0.0).tuned(head.last, sums)
        return replace(tuned, dispersion=head.penalty.dispersion)

    @cached_property
    def loose(self) -> Array:
        """The coefficients from which effects are read."""
        if not self.head.components.size:
            return self.head.coefficients
        return self._loosened(self.even).marginals(self.head.quadratic)[0]

    def _loosened(self, penalty: Penalty) -> Penalty:
        return replace(penalty, slack=_LOOSER * penalty.marginals(self.head.quadratic)[0] ** 2)

    @cached_property
    def _sandwich(self) -> Sandwich:
        head = self.head
        return sandwich(head.penalty, head.penalty.family.finished(head.sums), head.buckets)[0]

    @cached_property
    def _events(self) -> tuple[Array, Array]:
        """The sample's centred columns, and how many independent events each row stands for."""
        penalty, (columns, eta, outcome) = self.head.penalty, self.sample.at(self.head.last)
        family = penalty.family.prepared(eta, outcome, self.sample.weight)
        scale = self.head.sums.count / len(self.sample) / penalty.design_effect
        events = scale * self.sample.weight * family.derivatives(eta, outcome)[1]
        return penalty.family.centred(columns, outcome), events

    def _ratio(self, directions: Array) -> float:
        """The robust variance of the score along some directions, over the model's.

        Independent subjects' events have no variance but the one that their chances give.
        """
        penalty = self.head.penalty
        if penalty.family.least_dispersion is None and not penalty.terms.design.membership.names:
            return 1.0
        (centred, events), own = self._events, directions.reshape(len(directions), -1)
        squares = np.sum((centred @ own) ** 2, axis=1)
        # A level that is one group has residuals that sum to nothing, however many they are.
        by_bucket = np.bincount(self.sample.bucket, events * squares)
        concentration = max(events @ squares**2, by_bucket @ by_bucket, 1e-300)
        bearing = (events @ squares) ** 2 / concentration
        return self._sandwich.steady_ratio(own, bearing)

    def markers(self) -> tuple[Array, Array]:
        """For each marker, the chance of so strong a signal if it had no effect given all else;
        and its `_ratio`. It is the score test of a variance component."""
        penalty = self.head.penalty.cautious()
        mean, covariance = penalty.posterior(self.head.quadratic)
        p_values, ratios = np.ones((2, len(penalty.terms.design.markers)))
        for k in np.unique(penalty.terms.marker[penalty.terms.marker >= 0]):
            own = np.flatnonzero(penalty.terms.marker == k)
            precision, root = inverse(covariance[np.ix_(own, own)]), np.sqrt(penalty.shape[own])
            spread = (precision - np.diag(penalty.precision[own])) * np.outer(root, root)
            ratios[k] = self._ratio(covariance[:, own] @ precision * root)
            p_values[k] = score_test(root * (precision @ mean[own]), ratios[k] * spread)
        return p_values, ratios

    def beta_stderr(self) -> Array:
        """(marker, node)."""
        terms, process = self.head.penalty.terms, self.head.penalty.terms.process
        mean, covariance = self.even.cautious().posterior(self.head.quadratic)
        inner = covariance[terms.scores, terms.scores]
        variance = [
            np.sum((process.beta_map(k) @ inner[own, own]) * process.beta_map(k), axis=1)
            for k, own in enumerate(process.blocks)
        ]
        gap = process.as_curves((mean - self.head.coefficients)[terms.scores])
        return np.asarray(np.sqrt(variance + np.mean(gap**2, axis=1, keepdims=True)))

    def effects(self, contrasts: Array, other: Array, *, with_profiles: bool) -> Effects:
        """For rows of `contrasts`, each with some `other` variance beside the head's."""
        widest, family = self._loosened(self.even.cautious()), self.head.penalty.family
        mean, covariance = widest.posterior(self.head.quadratic)
        estimates, eta = contrasts @ self.loose, self.sample.columns @ self.head.coefficients
        other = other + (estimates - contrasts @ mean) ** 2

        def loss(eta: Array) -> float:
            outcome, weight = self.sample.outcome, self.sample.weight
            return float(weight @ family.best_losses(eta, outcome, weight))

        stderr = np.empty(len(contrasts))
        distances, scores = np.tile(significance.STEPS, (2, len(contrasts), 1))
        for j, contrast in enumerate(contrasts):
            direction = covariance @ contrast
            variance, from_data = contrast @ direction, self._sandwich.modelled(direction)
            robust = variance + (self._ratio(direction) - 1) * from_data
            stderr[j] = np.sqrt(robust + other[j])
            if with_profiles and not family.is_linear:
                shift = self.sample.columns @ direction / np.sqrt(variance)
                scores[j] = significance.profile(loss, eta, shift, from_data / variance)
                distances[j] = significance.distances(scores[j], robust, other[j])
        return Effects(estimates, stderr, distances, scores)


def _error_of_curves(
    head: OutcomeModel,
    population: Population,
    seen: list[Array],
    coefficients: Array,
    through: Array,
) -> Array:
    """For each covariate, the variance that its effect inherits from the markers' surfaces.

    An error in how a covariate shifts a marker passes on as far as results do not reveal the
    scores. At a site that never measures the marker it passes on whole, and is the prior's.
    """
    terms, gram = head.penalty.terms, population.gram()
    prior, beta = _prior_of_shifts(population), coefficients[terms.scores]
    measured = population.sample.counts(population.n_markers) > 0
    unequal = np.average(population.sample.weight, weights=population.weighted.weight)
    design_effect, variance = max(head.penalty.design_effect, unequal), np.zeros(len(gram))
    for k in terms.process.varying if len(through) else ():
        block, among = terms.process.blocks[k], population.gram(measured[:, k])
        regression = np.linalg.solve(gram + 1e-6 * prior, among)
        shares, axes = np.linalg.eigh(seen[k] / among[0, 0])
        for share, size in zip(shares.clip(0, 1), (beta[block] @ axes) ** 2, strict=True):
            hidden = np.eye(len(gram)) - share * regression
            error = np.linalg.solve(share * among / design_effect + prior, hidden.T)
            variance += size * np.sum(hidden * error.T, axis=1)
        # The covariance is estimated too, with a variance's relative error.
        variance[1:] += 2 * (through[:, block] @ beta[block]) ** 2 * design_effect / among[0, 0]
    return variance[1:]


def _prior_of_shifts(population: Population) -> Array:
    """The precision of the scalars' shifts of a standard score. Any level may be the odd one, the
    first as well."""
    parts = population.design.given_parts
    together = np.array([[one == other for other in parts] for one in parts], float)
    size = together.sum(axis=1)
    precision = np.eye(len(parts)) - together * (size > 1) / (size + 1)
    precision[0, 0] = 1e-3
    return np.asarray(precision)
