"""A ridge regression on any number of codes, solved in a Krylov space without its Gram matrix.

With X the sparse columns of `code_matrices` and the dense model's linear predictor as an offset,
each Newton step solves (X'WX + P) d = gradient by preconditioned conjugate gradients. They need
only X'(W X v), which adds over partitions. The fit to everyone and the fits without each fold are
solved side by side, so they share every pass.

The prior variances in P are tuned on the held-out folds. Under the right prior a posterior mean is
calibrated: regressing held-out outcomes on it gives a slope of 1. A steeper slope calls for less
shrinkage, and a flatter one for more.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, cg

from pleass_dask.core.newton import Step, damped_newton
from pleass_dask.core.records import Records
from pleass_dask.core.statistic import Statistic
from pleass_dask.families import Family
from pleass_dask.joint.cross_validation import FOLDS, folds_of_buckets
from pleass_dask.joint.population import Population
from pleass_dask.joint.sandwich import Rows
from pleass_dask.joint.terms import SubjectBlock, Terms
from pleass_dask.joint.terms.code_terms import PRIOR_MEAN, CodeScores, code_matrices, recency
from pleass_dask.joint.tuning import Start, tune
from pleass_dask.kernels.jit import Array

_FITS = FOLDS + 1
# Tuning starts where a subject's codes together have this prior variance on the link's scale.
_INITIAL_VARIANCE = 0.5
# No update multiplies or divides a prior variance by more than this.
_LARGEST_FACTOR = 10.0
# A held-out slope is near enough to 1 within this, or within half of its standard error.
_SLOPE_TOLERANCE = 0.06
# The limits on evaluations and on conjugate gradients' steps for each, in memory and by passes.
_STEPS_IN_MEMORY, _STEPS_OF_PASSES = (14, 25), (4, 5)
# A step's equations are solved to this share of the gradient.
_RESIDUAL = 0.03


def with_code_scores(
    population: Population, starts: list[Start], block: SubjectBlock, sample: Rows
) -> tuple[list[Start], Rows]:
    """Fit each cause's ridge on the codes, add their predictors as columns, and tune again."""
    history, terms = block.records.codes, starts[0].penalty.terms
    if not history.n_codes:
        return starts, sample
    usual = float(recency(history).mean()) if len(history.code) else 0.0
    folds = folds_of_buckets(population.sample)
    ridges = [_fit_cause(population, start, sample, usual, folds) for start in starts]
    coefficients = np.array([_by_kind(ridge.coefficients) for ridge in ridges])
    means = [sample.weight @ matrix / len(sample) for matrix in code_matrices(history, usual)]
    centre = np.einsum("kj,ckjf->cf", means, coefficients)
    variances = np.array([1 / (ridge.information + ridge.precision[:, 0])[1:] for ridge in ridges])
    scores = CodeScores(coefficients, variances.reshape(len(ridges), 2, -1), centre, usual, folds)
    terms = terms.followed_by(scores)
    sample = replace(sample, columns=np.hstack([sample.columns, scores.columns(block)]))
    priors = PRIOR_MEAN * np.eye(len(starts))
    longer = [start.extended(terms, prior) for start, prior in zip(starts, priors, strict=True)]
    return [tune(start, sample) for start in longer], sample


def _by_kind(coefficients: Array) -> Array:
    """(kind, code, fit): a view of the coefficients (column, fit) without the intercept."""
    return coefficients[1:].reshape(2, -1, _FITS)


@dataclass(frozen=True)
class _Sums(Statistic):
    """The likelihood's sums. Where there is an axis of fits, each leaves its own fold out."""

    loss: float
    gradient: Array
    """(column, fit). The columns are the intercept, and then each kind's codes."""
    diagonal: Array
    """(column): that of X'WX, for the fit to everyone."""
    slope_gradient: Array
    """For held-out subjects, that of a regression on a constant and each kind's predictor."""
    slope_information: Array


@dataclass(frozen=True)
class _Subjects:
    """Some subjects as the ridge sees them."""

    family: Family
    matrices: tuple[Any, Any]
    offset: Array
    outcome: Array
    weight: Array
    """Over the dispersion."""
    fold: Array

    def _parts(self, coefficients: Array) -> list[Array]:
        """For each kind of column, (subject, fit) its part of the linear predictor."""
        return [x @ b for x, b in zip(self.matrices, _by_kind(coefficients), strict=True)]

    def _transposed(self, by_subject: Array) -> Array:
        """X' times (subject, fit)."""
        return np.vstack([by_subject.sum(axis=0), *(x.T @ by_subject for x in self.matrices)])

    def _expand(self, at: Array) -> tuple[list[Array], Array, Array, Array, Array]:
        parts = self._parts(at)
        eta = (self.offset[:, None] + at[0] + parts[0] + parts[1]).T
        residual, curvature = np.stack([self.family.derivatives(x, self.outcome) for x in eta], -1)
        weights = self.weight[:, None] * (self.fold[:, None] != np.arange(_FITS))
        return parts, eta, residual, curvature, weights

    def sums(self, at: Array) -> _Sums:
        """The sums at some coefficients (column, fit)."""
        parts, eta, residual, curvature, weights = self._expand(at)
        losses = np.array([self.family.losses_as_prepared(x, self.outcome) for x in eta])
        (seen, recent), working = self.matrices, self.weight * curvature[:, -1]
        squared = csr_array((recent.data**2, recent.indices, recent.indptr), recent.shape)
        held_out = np.arange(len(self.fold)), self.fold
        predictors = np.array([np.ones(len(working)), *(part[held_out] for part in parts)])
        return _Sums(
            float(np.sum(losses.T * weights)),
            self._transposed(weights * residual),
            np.concatenate([[working.sum()], working @ seen, working @ squared]),
            predictors @ (self.weight * residual[held_out]),
            (predictors * self.weight * curvature[held_out]) @ predictors.T,
        )

    def product(self, at: Array, direction: Array) -> Array:
        """X'WX times a `direction` (column, fit), with W at some coefficients."""
        *_, curvature, weights = self._expand(at)
        first, second = self._parts(direction)
        return self._transposed(weights * curvature * (direction[0] + first + second))


Total = Callable[[Callable[[_Subjects], Any]], Any]
"""Sums a statistic over the sample, or over everyone."""


@dataclass(frozen=True)
class _Preparation:
    """How records become `_Subjects`. This is what goes to the workers."""

    terms: Terms
    coefficients: Array
    family: Family
    dispersion: float
    usual_recency: float
    folds: Array

    def subjects(self, records: Records, offset: Array) -> _Subjects:
        return _Subjects(
            self.family,
            code_matrices(records.codes, self.usual_recency),
            offset,
            records.scalars[:, self.terms.covariates.stop :],
            records.weight / self.dispersion,
            self.folds[records.bucket],
        )

    def apply(self, statistic: Callable[[_Subjects], Any], records: Records) -> Any:
        blocks = map(self.terms.predict_scores, records.subject_blocks(len(self.terms)))
        offset = np.concatenate([self.terms.rows(block) @ self.coefficients for block in blocks])
        return statistic(self.subjects(records, offset))


@dataclass(frozen=True)
class _Ridge:
    coefficients: Array
    """(column, fit)."""
    variances: Array
    """The prior variance of each kind of column."""
    information: Array | float = 0.0
    """(column): the diagonal of X'WX."""

    @property
    def precision(self) -> Array:
        """(column, 1). The intercept is as good as free."""
        return np.append(1e-4, np.repeat(1 / self.variances, len(self.coefficients) // 2))[:, None]


def _fit_cause(
    population: Population, start: Start, sample: Rows, usual_recency: float, folds: Array
) -> _Ridge:
    """Converge and tune on the sample, and then take a few steps on everyone."""
    penalty, records = start.penalty, population.weighted
    offset = sample.columns @ start.coefficients
    family = penalty.family.prepared(offset, sample.outcome, sample.weight)
    preparation = _Preparation(
        penalty.terms, start.coefficients, family, penalty.dispersion, usual_recency, folds
    )
    subjects = preparation.subjects(records, offset)
    per_subject = max(len(records.codes.code) / len(records), 1)
    noise = penalty.dispersion / penalty.design_effect if family.is_linear else 1.0
    zeros = np.zeros((1 + 2 * records.codes.n_codes, _FITS))
    ridge = _Ridge(zeros, np.full(2, _INITIAL_VARIANCE * noise / per_subject))
    ridge = _solve(lambda statistic: statistic(subjects), ridge, *_STEPS_IN_MEMORY)
    if population.sample_is_all:
        return ridge
    return _solve(
        lambda statistic: population.reduce("codes", partial(preparation.apply, statistic)),
        ridge,
        *_STEPS_OF_PASSES,
    )


def _solve(total: Total, start: _Ridge, most_evaluations: int, most_products: int) -> _Ridge:
    """Newton's steps, between which the prior variances are tuned."""

    def propose(
        here: tuple[Array, _Sums], before: _Ridge | None
    ) -> Step[tuple[Array, _Sums], _Ridge]:
        at, sums = here
        ridge, is_tuned = replace(before or start, coefficients=at), False
        if before:  # The slopes say nothing until the coefficients suit these subjects.
            ridge, is_tuned = _tuned(ridge, sums)
        precision = ridge.precision
        gradient = sums.gradient - precision * at
        move = _newton_direction(
            lambda v: total(partial(_product, at, v)) + precision * v,
            gradient,
            sums.diagonal,
            precision,
            most_products,
        )

        def objective(there: tuple[Array, _Sums]) -> float:
            return there[1].loss + float(np.sum(precision * there[0] ** 2)) / 2

        # The step is small if it changes the fit by under a hundredth of what the codes explain.
        explained = sums.slope_information[1:, 1:].trace()
        is_small = move[:, -1] @ gradient[:, -1] < 0.01 * explained + 0.1
        fitted = replace(ridge, coefficients=at + move, information=sums.diagonal)
        return Step(at + move, bool(is_tuned and is_small), objective, fitted)

    return damped_newton(
        lambda at: (at, total(partial(_sums, at))),
        propose,
        start.coefficients,
        most_evaluations=most_evaluations,
    ).fitted


def _sums(at: Array, subjects: _Subjects) -> _Sums:
    return subjects.sums(at)


def _product(at: Array, direction: Array, subjects: _Subjects) -> Array:
    return subjects.product(at, direction)


def _tuned(ridge: _Ridge, sums: _Sums) -> tuple[_Ridge, bool]:
    """Move each prior variance towards a held-out slope of 1. Also says if both were near enough.

    A coefficient with information h is shrunk by h / (h + p), so its elasticity in the prior
    variance is p / (h + p). The mean of that turns the slope into a factor on the variance.
    """
    covariance = np.linalg.inv(sums.slope_information + 1e-6 * np.eye(3))
    excess, stderr = (covariance @ sums.slope_gradient)[1:], np.sqrt(np.diag(covariance))[1:]
    is_near = np.abs(excess) < np.maximum(_SLOPE_TOLERANCE, stderr / 2)
    information, precision = sums.diagonal[1:].reshape(2, -1), 1 / ridge.variances[:, None]
    explained = information * _by_kind(ridge.coefficients)[..., -1] ** 2 + 1e-300
    elasticity = np.average(precision / (information + precision), 1, explained)
    # While the predictor is faint, its slope's error is as large as the slope, which is then
    # shrunk towards 1.
    slope = np.maximum(1 + excess / (1 + (stderr / (1 + np.abs(excess))) ** 2), 1e-3)
    most = np.log(_LARGEST_FACTOR)
    factor = np.exp(np.clip(np.log(slope) / np.maximum(elasticity, 0.1), -most, most))
    variances = np.where(is_near, ridge.variances, ridge.variances * factor)
    return replace(ridge, variances=variances), bool(is_near.all())


def _newton_direction(
    hessian: Callable[[Array], Array],
    gradient: Array,
    diagonal: Array,
    precision: Array,
    most_products: int,
) -> Array:
    """Conjugate gradients for all fits at once, preconditioned by the centred columns' diagonal."""
    n_codes, shape = len(diagonal) // 2, gradient.shape
    means = np.zeros((len(diagonal), 1))
    means[1 : 1 + n_codes, 0] = diagonal[1 : 1 + n_codes] / max(diagonal[0], 1e-300)
    inverse = 1 / (diagonal[:, None] * (1 - means) + precision)

    def precondition(residual: Array) -> Array:
        solved = inverse * (residual - means * residual[0])
        solved[0] -= means[:, 0] @ solved
        return np.asarray(solved)

    def operator(function: Callable[[Array], Array]) -> Any:
        size = gradient.size, gradient.size
        return LinearOperator(size, lambda x: function(x.reshape(shape)).ravel(), dtype=float)

    found = cg(
        operator(hessian),
        gradient.ravel(),
        rtol=_RESIDUAL,
        maxiter=most_products,
        M=operator(precondition),
    )[0]
    return np.asarray(found.reshape(shape))
