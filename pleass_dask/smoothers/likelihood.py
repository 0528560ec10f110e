"""Surfaces by maximum likelihood, which weights each subject's visits by their covariance.

The steps are: choose the number of splines on the sample, converge there, take one warm-up step
on a share of the cohort, and finish with passes over everyone. `mixed_model` has the model.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import ClassVar

import numpy as np

from pleass_dask import limits
from pleass_dask.core.batch import Batch
from pleass_dask.core.moments import Moments, regress_response
from pleass_dask.core.process import LEAST_NOISE, Process, trapezoid_weights
from pleass_dask.core.statistic import Statistic
from pleass_dask.core.study import Study
from pleass_dask.errors import require_count
from pleass_dask.kernels.jit import Array
from pleass_dask.smoothers.base import Estimate, Smoother
from pleass_dask.smoothers.binned import tuned_curve
from pleass_dask.smoothers.bins import Binned, ValueBins
from pleass_dask.smoothers.fisher_scoring import Prior, ScoringResult, Step, maximise, propose
from pleass_dask.smoothers.mixed_model import MixedModel, Score
from pleass_dask.smoothers.splines import orthonormal_splines

# Entries of the covariance that end at zero are free under AIC, yet they add noise to beta.
# So the criterion's penalty is at least this much for each parameter.
_LEAST_PENALTY = 1.5
# The prior: its weight in subjects, its Matérn range as a share of the domain, and its noise
# variance as a share of the total.
_PRIOR_SUBJECTS = 2.0
_PRIOR_RANGE = 0.25
_PRIOR_NOISE = 0.05
# A fit to the sample has converged when a step would gain less log likelihood than this.
_TOLERANCE = 0.01
# The error left after a step is at most about a tenth of its length. So the last step may be this
# many standard errors long.
_LAST_STEP = 7.0
# The warm-up step reads this share of the cohort, and at least this many subjects.
_WARM_UP_SHARE, _FEWEST_IN_WARM_UP = 1 / 8, 200_000


@dataclass(frozen=True)
class Likelihood(Smoother):
    """A Gaussian mixed model on cubic splines, fitted by penalised Fisher scoring.

    Args:
        n_basis: The number of splines. By default AIC picks from 4 to 27.
        max_iterations: The most scoring steps in one stage. A fit that needs more says so with a
            `ConvergenceWarning`.

    Examples:
        >>> import pleass_dask as pleass
        >>> model = pleass.fit(pleass.simulate(100), smoother=pleass.Likelihood(n_basis=5))
        >>> len(model.eigenvalues)  # Five splines give five eigenfunctions.
        5
    """

    n_basis: int | None = None
    max_iterations: int = 100

    name: ClassVar[str] = "likelihood"
    grid_size: ClassVar[int] = 201
    variance_fraction: ClassVar[float] = 1.0
    _sizes: ClassVar[tuple[int, ...]] = (4, 5, 6, 7, 8, 10, 12, 15, 18, 22, 27)
    _always_tried: ClassVar[int] = 12
    """A small basis can miss a fast oscillation altogether, so the search gets this far."""
    _patience: ClassVar[int] = 2
    _search_tolerance: ClassVar[float] = 0.2
    """The search's tolerance, in log likelihood."""
    _final_up_to: ClassVar[float] = 1_500
    """Up to this size each refit runs to convergence. Past it a fold moves the estimate so little
    that one step from the subtracted scores is as good, and a pass by fold gives those."""

    def __post_init__(self) -> None:
        if self.n_basis is not None:
            require_count("n_basis", self.n_basis, 4, limits.N_BASIS)
        require_count("max_iterations", self.max_iterations, 1)

    @property
    def follows_visits(self) -> bool:
        """True, as the grid's nodes may always be denser where visits crowd.

        Examples:
            >>> import pleass_dask as pleass
            >>> pleass.Likelihood().follows_visits
            True
        """
        return True

    def for_many(self) -> Smoother:
        return _Brisk(self.n_basis, self.max_iterations)

    def estimate(self, study: Study) -> Estimate:
        # The mean may be rougher than the basis that suits the covariance.
        if study.sample_is_all:
            study.steadied(study.sample.scalars.T @ study.sample.scalars)
        offset = _offset(ValueBins.collect(study.sample, study.n_folds, study.grid_size))
        fit, prior, rivals = self._on_sample(study, offset)
        passes: list[Score] = []

        def on_everyone(model: MixedModel) -> tuple[Score, Array]:
            collect = partial(model.score_by_fold, study.n_folds)
            passes[:] = [study.reduce("likelihood", collect)]
            return passes[0].total(), _information(model, study, passes[0].total())

        iterations, model, gram = fit.iterations, fit.model, fit.score.gram
        is_final = study.sample_is_all and study.n_subjects <= self._final_up_to
        if not study.sample_is_all:
            model, gram, is_final = self._warmed_up(fit, prior, study)
            iterations += 1
        if not is_final:
            tolerance = _LAST_STEP**2 * fit.step.freedom(fit.information) / 2
            fit = maximise(model, prior, on_everyone, tolerance, self.max_iterations)
            model, gram = fit.model, fit.score.gram
            study.steadied(gram)
            iterations += fit.iterations
            if not np.array_equal(passes[0].total().deviance, fit.score.deviance):
                on_everyone(fit.last)

        def without(group: int) -> Moments:
            if passes and not study.leave_one_out:
                score = fit.score - passes[0].fold(group)
                information = fit.information * score.gram[0, 0] / study.n_subjects
                model = propose(fit.last, prior, score, information).apply(fit.last)
                return _moments(model, score.gram, study.n_given)
            refit = self._maximise(fit.model, prior, study.sample_without(group), _TOLERANCE)
            return _moments(refit.model, refit.score.gram, study.n_given)

        moments = _moments(model, gram, study.n_given)
        settings = {"n_basis": len(prior.root), "iterations": iterations}
        return Estimate(moments, without, gram, settings, fit.converged, rivals)

    def _on_sample(self, study: Study, offset: Array) -> tuple[ScoringResult, Prior, list[Moments]]:
        """The sample's fit on the best basis, its prior, and `Estimate.rivals`."""
        scores, tried, priors = zip(*self._search(study, offset), strict=True)
        best = int(np.argmin(scores))
        rivals = [_moments(f.model, f.score.gram, study.n_given) for f in tried[best : best + 2]]
        return (
            self._maximise(tried[best].model, priors[best], study.sample, _TOLERANCE),
            priors[best],
            rivals,
        )

    def _warmed_up(
        self, fit: ScoringResult, prior: Prior, study: Study
    ) -> tuple[MixedModel, Array, bool]:
        """The model after the warm-up step, its subjects' Gram matrix, and whether it is final."""
        information = fit.model.score_and_information(study.sample)[1]
        model, _, gram = _warm_up(fit.model, prior, study, information)
        return model, gram, False

    def _maximise(
        self, model: MixedModel, prior: Prior, batch: Batch, tolerance: float
    ) -> ScoringResult:
        evaluate = partial(MixedModel.score_and_information, batch=batch)
        return maximise(model, prior, evaluate, tolerance, self.max_iterations)

    def _search(self, study: Study, offset: Array) -> Iterator[tuple[float, ScoringResult, Prior]]:
        """Fit larger and larger bases to the sample, and yield each one's criterion, fit and
        prior.

        The criterion is Takeuchi's form of AIC, deviance + 2 tr(H⁻¹J), with H the curvature and
        J the scatter of the subjects' gradients. It does not mistake heavy tails for structure.
        """
        sample, weights = study.sample, trapezoid_weights(study.grid_size)
        variance = max(float(np.mean(sample.less(offset[:, None]).value ** 2)), 1e-12)
        model, scores, ridges = None, [], study.ridges(sample.scalars.shape[1])
        for size in [self.n_basis] if self.n_basis else self._basis_sizes(study):
            basis = orthonormal_splines(study.grid_size, size)
            project = basis.T * weights
            target = variance * project @ _matern(study.grid_size) @ project.T
            least_noise = variance * (_PRIOR_NOISE + LEAST_NOISE * len(sample.value))
            prior = Prior(np.linalg.cholesky(target), least_noise, _PRIOR_SUBJECTS, ridges)
            if model is None:
                start = np.zeros((size, sample.scalars.shape[1])), prior.root, variance / 4
            else:
                factor = project @ model.factor
                root = np.linalg.cholesky(factor @ factor.T + 0.1 * target)
                start = project @ model.basis @ model.coefficients, root, model.noise
            fit = self._maximise(
                MixedModel(offset, basis, *start), prior, sample, self._search_tolerance
            )
            model = fit.model
            parameters = len(fit.information) + model.coefficients.size
            effective = fit.step.freedom(fit.last.scatter(sample))
            penalty = max(2 * effective, _LEAST_PENALTY * parameters)
            scores.append(self._deviance(fit) + penalty)
            yield scores[-1], fit, prior
            # The bases are not nested, so one size may miss a peak that the next one catches.
            if size >= self._always_tried and min(scores[-self._patience :]) > min(scores):
                return

    def _deviance(self, fit: ScoringResult) -> float:
        """What the search takes for a basis's least deviance."""
        return float(fit.score.deviance)

    def _basis_sizes(self, study: Study) -> list[int]:
        """The sizes worth trying, in order."""
        smallest = max(study.least_components, 4)
        larger = (size for size in self._sizes if smallest < size <= study.grid_size / 2)
        return [smallest, *(n for n in larger if n <= self._always_tried or study.supports(n))]


class _Brisk(Likelihood):
    """A cheaper `Likelihood` for each of several markers.

    Such a marker keeps only its leading directions, so a coarse search for the basis will do.
    """

    _sizes = (4, 6, 8, 10)
    _always_tried = 8
    _patience = 1
    _search_tolerance = 3.0
    _final_up_to = np.inf

    def _deviance(self, fit: ScoringResult) -> float:
        return float(fit.score.deviance) - 2 * fit.step.gain * fit.converged

    def _on_sample(self, study: Study, offset: Array) -> tuple[ScoringResult, Prior, list[Moments]]:
        """Choose the basis without the covariates, which hardly bear on it, and then add them."""
        plain = replace(study, sample=study.sample.without_covariates(), covariates=())
        _, fit, prior = min(self._search(plain, offset), key=lambda tried: tried[0])
        if study.covariates or study.sample_is_all or not fit.converged:
            width = study.sample.scalars.shape[1]
            coefficients = np.pad(fit.model.coefficients, [(0, 0), (0, width - 1)])
            prior = replace(prior, ridges=study.ridges(width))
            tolerance = (
                Likelihood._search_tolerance if study.sample_is_all else self._search_tolerance
            )
            model = replace(fit.model, coefficients=coefficients)
            fit = self._maximise(model, prior, study.sample, tolerance)
        return fit, prior, []

    def _warmed_up(
        self, fit: ScoringResult, prior: Prior, study: Study
    ) -> tuple[MixedModel, Array, bool]:
        """Take the warm-up step, and accept it as final if sampling noise explains its length.

        With covariates the step must also have read everyone, since a level may be rare.
        """
        model, step, gram = _warm_up(fit.model, prior, study, fit.information)
        length = max(_LAST_STEP**2, 4 * gram[0, 0] / len(study.sample))
        is_usual = step.gain < length * fit.step.freedom(fit.information) / 2
        saw_enough = not study.covariates or _warm_up_share(study) == 1
        return model, gram, is_usual and saw_enough


def _offset(by_fold: ValueBins) -> Array:
    """A local linear estimate of the mean curve, about which the splines are fitted."""
    return tuned_curve(Binned(by_fold.count, by_fold.value), caution=1.0)


def _information(model: MixedModel, study: Study, score: Score) -> Array:
    """The Fisher information about the variances, for the subjects behind `score`.

    It depends only on the times of visits, so the sample's is scaled up to their number.
    """
    return np.asarray(
        model.score_and_information(study.sample)[1] * score.gram[0, 0] / len(study.sample)
    )


@dataclass(frozen=True)
class _WarmUpSums(Statistic):
    score: Score
    bins: ValueBins


def _score_and_bin(model: MixedModel, n_folds: int, batch: Batch) -> _WarmUpSums:
    return _WarmUpSums(model.score(batch), ValueBins.collect(batch, n_folds, len(model.offset)))


def _warm_up_share(study: Study) -> float:
    return min(max(_WARM_UP_SHARE, _FEWEST_IN_WARM_UP / study.n_subjects), 1.0)


def _warm_up(
    model: MixedModel, prior: Prior, study: Study, information: Array
) -> tuple[MixedModel, Step, Array]:
    """Take a step, and refit the offset, on enough subjects that one more step will converge.

    `information` is the sample's. Returns the model, the step, and those subjects' Gram matrix.
    """
    share = _warm_up_share(study)
    found = study.reduce("approach", partial(_score_and_bin, model, study.n_folds), share)
    gram = found.score.gram
    step = propose(model, prior, found.score, information * gram[0, 0] / len(study.sample))
    model = step.apply(model)
    offset, coefficients = _offset(found.bins), model.coefficients.copy()
    coefficients[:, 0] -= (trapezoid_weights(len(offset)) * (offset - model.offset)) @ model.basis
    return replace(model, offset=offset, coefficients=coefficients), step, gram


@cache
def _matern(grid_size: int) -> Array:
    """The Matérn 5/2 correlation between the nodes."""
    nodes = np.linspace(0, 1, grid_size)
    distance = np.sqrt(5) * np.abs(nodes[:, None] - nodes) / _PRIOR_RANGE
    correlation: Array = (1 + distance + distance**2 / 3) * np.exp(-distance)
    return correlation


def _moments(model: MixedModel, gram: Array, n_given: int) -> Moments:
    """The surfaces that the mixed model implies.

    The model describes the curve given the response. If b(t) is its trend with the response, and
    s² the response's residual variance, the cross-covariance is s² b(t), and the covariance
    gains s² b(s) b(t).
    """
    baseline, contrast = regress_response(gram, n_given)
    variance = max(float(contrast @ gram @ contrast / gram[0, 0]), 0.0)
    trend = model.effects[:, -1]  # Without a response it meets a zero baseline and variance.
    covariance = model.factor @ model.factor.T + variance * np.outer(trend, trend)
    effects = model.effects[:, :n_given] + np.outer(trend, baseline)
    process = Process.from_covariance(covariance)
    return Moments(effects, process, model.noise, variance * trend, baseline)
