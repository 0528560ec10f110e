"""Standard errors and p-values for beta, the covariates and the markers, in standard units.

An error starts from the posterior covariance under the ridge, which holds the ridge's bias as well
as the noise (Wahba 1983). The part of it that comes from the data is scaled by the sandwich. What
the estimated curves pass on is then added.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pleass_dask.core import significance
from pleass_dask.core.linear_algebra import inverse
from pleass_dask.core.significance import score_test
from pleass_dask.joint.decay import without_decay
from pleass_dask.joint.outcome_model import OutcomeModel
from pleass_dask.joint.penalty import Penalty
from pleass_dask.joint.population import Population
from pleass_dask.joint.sandwich import Rows, Sandwich
from pleass_dask.joint.tuning import sandwich
from pleass_dask.kernels.jit import Array

# A shrunken beta leaves a covariate part of the effect of the curves that it is correlated with,
# which is known as regularisation-induced confounding. So effects are read under an adaptive ridge,
# with this many times each coefficient's square added to its prior variance. A coefficient that
# shows an effect is then hardly shrunk, and one that shows none adds no noise.
_RELAXATION = 12.0


@dataclass(frozen=True)
class Effects:
    """Estimates of some linear contrasts of the coefficients, with the true curves held fixed."""

    estimates: Array
    stderr: Array
    distances: Array
    """(contrast, step): distances from the estimate along its profile likelihood."""
    scores: Array
    """(contrast, step): the normal score that the likelihood gives each distance."""


@dataclass(frozen=True)
class Inference:
    """All that the tables of effects need."""

    beta_stderr: Array
    p_values: Array
    """For each marker, of its having no effect."""
    covariates: Effects
    markers: Effects
    """The effect of a whole curve that is one standard deviation higher."""
    raised: Array
    """(marker, column): how the columns change with that."""
    alone: Array
    """Each marker's effect when the other curves are not held fixed, but move with it."""
    level_correlation: Array
    """(marker, marker): between the levels of their curves, given the covariates."""


def infer(
    model: OutcomeModel, population: Population, sample: Rows, score_information: list[Array]
) -> Inference:
    """Work out the errors of an outcome model.

    `score_information` is, for each marker, the information that everyone's results hold about its
    scores: the sum of A, as `JointProcess.alone` defines it.
    """
    posterior, terms = _Posterior(model, sample), model.penalty.terms
    contrasts = np.zeros((terms.covariates.stop - 1, len(terms)))
    contrasts[:, 1 : terms.covariates.stop] = np.eye(len(contrasts))
    contrasts[:, terms.scores] = -terms.process.through_curves()
    from_curves = _error_of_curves(
        model, population, score_information, posterior.relaxed, contrasts[:, terms.scores]
    )
    covariates = posterior.effects(contrasts, from_curves, with_profiles=True)

    on_curves = posterior.without_noisy_columns()
    p_values, ratios = on_curves.markers()
    covariance = np.atleast_2d(
        np.cov(sample.columns[:, terms.covariates].T, aweights=sample.weight)
    )
    raised = np.zeros((population.n_markers, len(terms)))
    for k in range(population.n_markers):
        raised[k] = terms.raised(k, covariance)
    # A standard deviation is itself estimated, and so is how much of it is noise.
    revealed = [np.linalg.eigvalsh(each).max(initial=1) for each in score_information]
    from_spread = (raised @ on_curves.relaxed) ** 2 * model.penalty.design_effect / revealed
    markers = on_curves.effects(raised, from_spread, with_profiles=False)
    beta_stderr = posterior.beta_stderr() * np.sqrt(np.maximum(ratios, 1))[:, None]
    # Raising one marker's scores by a raises the expected scores of all markers by R a.
    following = raised[:, terms.scores] @ terms.process.correlation
    products = following @ raised[:, terms.scores].T
    deviations = np.sqrt(np.diag(products)) + 1e-150
    alone = following @ on_curves.relaxed[terms.scores]
    correlation = products / np.outer(deviations, deviations)
    return Inference(beta_stderr, p_values, covariates, markers, raised, alone, correlation)


@dataclass(frozen=True)
class _Posterior:
    """The posterior of one outcome model, under the priors that suit inference."""

    model: OutcomeModel
    sample: Rows

    def without_noisy_columns(self) -> "_Posterior":
        """The posterior of the model without raw results, such as a marker's latest one.

        Those carry measurement error. Beside them, a marker that merely follows the one that
        matters helps to correct that error, and so would seem to have an effect of its own.
        """
        model = self.model
        noisy = np.array([column.is_noisy for column in model.penalty.terms.columns])
        if not noisy.any():
            return self
        sums = model.penalty.family.finished(model.sums)
        tuned = replace(model.penalty.with_variance_floor(), omitted=noisy).tuned(model.last, sums)
        penalty = replace(tuned, dispersion=model.penalty.dispersion)
        return _Posterior(replace(model, penalty=penalty), self.sample)

    @cached_property
    def without_decay(self) -> Penalty:
        """The penalty with no decay, as a decay is no evidence that faint scores are idle."""
        return without_decay(self.model.penalty, self.model.quadratic)

    @cached_property
    def relaxed(self) -> Array:
        """The coefficients under the relaxed ridge, from which effects are read."""
        if not self.model.components.size:
            return self.model.coefficients
        return self._relaxed_penalty(self.without_decay).marginals(self.model.quadratic)[0]

    def _relaxed_penalty(self, penalty: Penalty) -> Penalty:
        return replace(
            penalty, extra_variance=_RELAXATION * penalty.marginals(self.model.quadratic)[0] ** 2
        )

    @cached_property
    def _sandwich(self) -> Sandwich:
        model = self.model
        return sandwich(model.penalty, model.penalty.family.finished(model.sums), model.buckets)[0]

    @cached_property
    def _events(self) -> tuple[Array, Array]:
        """The sample's centred columns, and how many independent events each row stands for."""
        penalty, (columns, eta, outcome) = self.model.penalty, self.sample.at(self.model.last)
        family = penalty.family.prepared(eta, outcome, self.sample.weight)
        scale = self.model.sums.count / len(self.sample) / penalty.design_effect
        events = scale * self.sample.weight * family.derivatives(eta, outcome)[1]
        return penalty.family.centred(columns, outcome), events

    def _ratio(self, directions: Array) -> float:
        """The robust variance of the score along some directions, over the model's.

        Independent subjects' events have no variance but the one that their chances give.
        """
        penalty = self.model.penalty
        if penalty.family.least_dispersion is None and not penalty.terms.design.membership.names:
            return 1.0
        (centred, events), along = self._events, directions.reshape(len(directions), -1)
        squares = np.sum((centred @ along) ** 2, axis=1)
        # A level that is one group has residuals that sum to nothing, however many they are.
        by_bucket = np.bincount(self.sample.bucket, events * squares)
        concentration = max(events @ squares**2, by_bucket @ by_bucket, 1e-300)
        effective_events = (events @ squares) ** 2 / concentration
        return self._sandwich.shrunk_ratio(along, effective_events)

    def markers(self) -> tuple[Array, Array]:
        """Each marker's p-value for having no effect given all else, and its sandwich `_ratio`.

        It is the score test that the prior variance of the marker's coefficients is zero (Goeman,
        van de Geer and van Houwelingen 2006).
        """
        penalty = self.model.penalty.with_variance_floor()
        mean, covariance = penalty.posterior(self.model.quadratic)
        p_values, ratios = np.ones((2, len(penalty.terms.design.markers)))
        omitted = np.zeros(len(mean), bool) if penalty.omitted is None else penalty.omitted
        for k in np.unique(penalty.terms.marker[(penalty.terms.marker >= 0) & ~omitted]):
            tested = np.flatnonzero((penalty.terms.marker == k) & ~omitted)
            precision, root = (
                inverse(covariance[np.ix_(tested, tested)]),
                np.sqrt(penalty.shape[tested]),
            )
            spread = (precision - np.diag(penalty.precision[tested])) * np.outer(root, root)
            ratios[k] = self._ratio(covariance[:, tested] @ precision * root)
            p_values[k] = score_test(root * (precision @ mean[tested]), ratios[k] * spread)
        return p_values, ratios

    def beta_stderr(self) -> Array:
        """(marker, node): the posterior's error, with the gap from its mean to the fitted beta."""
        terms, process = self.model.penalty.terms, self.model.penalty.terms.process
        mean, covariance = self.without_decay.with_variance_floor().posterior(self.model.quadratic)
        inner = covariance[terms.scores, terms.scores]
        variance = [
            np.sum((process.beta_map(k) @ inner[block, block]) * process.beta_map(k), axis=1)
            for k, block in enumerate(process.blocks)
        ]
        gap = process.as_curves((mean - self.model.coefficients)[terms.scores])
        return np.asarray(
            np.sqrt(np.reshape(variance, gap.shape) + np.mean(gap**2, 1, keepdims=True))
        )

    def effects(self, contrasts: Array, other: Array, *, with_profiles: bool) -> Effects:
        """Estimate each row of `contrasts`. `other` is its variance from outside the outcome
        model."""
        widest, family = (
            self._relaxed_penalty(self.without_decay.with_variance_floor()),
            self.model.penalty.family,
        )
        mean, covariance = widest.posterior(self.model.quadratic)
        estimates, eta = contrasts @ self.relaxed, self.sample.columns @ self.model.coefficients
        other = other + (estimates - contrasts @ mean) ** 2

        def loss(eta: Array) -> float:
            outcome, weight = self.sample.outcome, self.sample.weight
            return float(weight @ family.best_losses(eta, outcome, weight))

        stderr = np.empty(len(contrasts))
        distances, scores = np.tile(significance.STEPS, (2, len(contrasts), 1))
        for j, contrast in enumerate(contrasts):
            direction = covariance @ contrast
            variance = contrast @ direction
            from_data = direction @ self.model.quadratic.information @ direction
            robust = variance + (self._ratio(direction) - 1) * from_data
            stderr[j] = np.sqrt(robust + other[j])
            if with_profiles and not family.is_linear:
                shift = self.sample.columns @ direction / np.sqrt(variance)
                scores[j] = significance.profile(loss, eta, shift, from_data / variance)
                distances[j] = significance.distances(scores[j], robust, other[j])
        return Effects(estimates, stderr, distances, scores)


def _error_of_curves(
    model: OutcomeModel,
    population: Population,
    score_information: list[Array],
    coefficients: Array,
    through: Array,
) -> Array:
    """For each covariate, the variance that its effect inherits from the markers' surfaces.

    An error in how a covariate shifts a marker passes on as far as results do not reveal the
    scores. At a site that never measures the marker it passes on whole, and is the prior's.
    """
    terms, gram = model.penalty.terms, population.gram()
    prior, beta = _prior_of_shifts(population), coefficients[terms.scores]
    measured = population.sample.counts(population.n_markers) > 0
    unequal = np.average(population.sample.weight, weights=population.weighted.weight)
    design_effect, variance = max(model.penalty.design_effect, unequal), np.zeros(len(gram))
    for k in terms.process.varying if len(through) else ():
        block, among = terms.process.blocks[k], population.gram(measured[:, k])
        regression = np.linalg.solve(gram + 1e-6 * prior, among)
        shares, axes = np.linalg.eigh(score_information[k] / among[0, 0])
        for share, size in zip(shares.clip(0, 1), (beta[block] @ axes) ** 2, strict=True):
            hidden = np.eye(len(gram)) - share * regression
            error = np.linalg.solve(share * among / design_effect + prior, hidden.T)
            variance += size * np.sum(hidden * error.T, axis=1)
        # The covariance is estimated too, with a variance's relative error.
        variance[1:] += 2 * (through[:, block] @ beta[block]) ** 2 * design_effect / among[0, 0]
    return variance[1:]


def _prior_of_shifts(population: Population) -> Array:
    """The prior precision of how far the constant and each covariate shift a standard score.

    A covariate's levels are exchangeable, the reference level among them.
    """
    parts = population.design.given_parts
    together = np.array([[one == other for other in parts] for one in parts], float)
    size = together.sum(axis=1)
    precision = np.eye(len(parts)) - together * (size > 1) / (size + 1)
    precision[0, 0] = 1e-3
    return np.asarray(precision)
