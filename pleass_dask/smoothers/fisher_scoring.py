"""Penalised Fisher scoring for the mixed model.

Each iteration evaluates the likelihood's gradient g and information I once, which may take a
pass over the data. The step x then maximises g'x - x'Ix / 2 plus the exact log prior.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtri

from pleass_dask.kernels.jit import Array
from pleass_dask.smoothers.mixed_model import MixedModel, Score
from pleass_dask.smoothers.splines import triangle

Evaluate = Callable[[MixedModel], tuple[Score, Array]]

_INNER_STEPS = 30
# One inner step keeps at least this share of every variance.
_SHRINK = 0.2
# The ridge's weight, in subjects. A heavier one biases beta towards the prior's shapes.
_RIDGE = 0.03


@dataclass(frozen=True)
class Prior:
    """An inverse-Wishart prior on the covariance and the noise, and a ridge on the coefficients.

    It keeps variances positive, and fills in directions that the visits say nothing about.
    """

    root: Array
    """The Cholesky factor of the covariance that it shrinks towards."""
    noise: float
    weight: float
    """The prior's strength, as a number of subjects."""
    ridges: Array
    """For each scalar, a further ridge on its curve, in subjects."""

    def precision(self, gram: Array) -> Array:
        """The precision of the curves of the scalars that have this Gram matrix."""
        return np.asarray(_RIDGE * gram / gram[0, 0] + np.diag(self.ridges + 1e-9 * _RIDGE))

    def penalty(self, model: MixedModel, gram: Array) -> float:
        """Minus the log density, up to a constant."""
        relative = np.linalg.solve(model.root, self.root)
        variances = np.sum(relative**2) - 2 * np.linalg.slogdet(relative)[1] - len(relative)
        variances += np.log(model.noise) + self.noise / model.noise
        whitened = np.linalg.solve(self.root, model.coefficients)
        ridge = np.sum(whitened @ self.precision(gram) * whitened)
        return float(self.weight * variances + ridge) / 2


@dataclass(frozen=True)
class Step:
    """A move in whitened coordinates, and the rise in log posterior that it promises."""

    coefficients: Array
    variances: Array
    gain: float
    freedom: Callable[[Array], float]
    """The effective number of parameters, given the variance of the variance gradient."""

    def apply(self, model: MixedModel, length: float = 1.0) -> MixedModel:
        """The model after this share of the step."""
        size = len(model.root)
        change = np.eye(size) + length * triangle(size).unpack(self.variances)
        return replace(
            model,
            coefficients=model.coefficients + length * model.root @ self.coefficients.T,
            root=model.root @ np.linalg.cholesky(change),
            noise=model.noise * float(1 + length * self.variances[-1]),
        )


def propose(model: MixedModel, prior: Prior, score: Score, information: Array) -> Step:
    """Maximise the exact prior plus the likelihood's quadratic approximation."""
    size, width = model.coefficients.shape
    blocks = triangle(size).unpack(score.coefficient_information[triangle(width).slot])
    data_information = blocks.transpose(0, 2, 1, 3).reshape(width * size, -1)
    relative = np.linalg.solve(prior.root, model.root)
    precision = prior.precision(score.gram)
    prior_gradient = precision @ np.linalg.solve(prior.root, model.coefficients).T @ relative
    gradient = (score.coefficient_gradient - prior_gradient).ravel()
    normal = data_information + np.kron(precision, relative.T @ relative)
    move = np.linalg.solve(normal, gradient)
    variances, gain, curvature = _variance_step(model, prior, score.variance_gradient, information)

    def freedom(scatter: Array) -> float:
        fixed = np.trace(np.linalg.solve(normal, data_information))
        return float(fixed + np.trace(dpotrs(curvature, scatter, lower=True)[0]))

    return Step(move.reshape(width, size), variances, gain + float(move @ gradient) / 2, freedom)


def _cholesky(matrix: Array) -> Array:
    """The lower factor. At these sizes, NumPy's and SciPy's checks cost more than LAPACK's work."""
    factor, failed = dpotrf(matrix, lower=True, clean=True)
    if failed:
        raise np.linalg.LinAlgError("Matrix is not positive definite")
    return np.asarray(factor)


def _variance_step(
    model: MixedModel, prior: Prior, gradient: Array, information: Array
) -> tuple[Array, float, Array]:
    """The step for the variances, by Newton's method within the positive definite cone.

    It needs no data, so one pass goes far even near the boundary. Returns the step, its
    predicted gain in log posterior, and the Cholesky factor of the curvature.
    """
    size, half = len(model.root), prior.weight / 2
    entries, identity = triangle(size), np.eye(size)
    relative = np.linalg.solve(model.root, prior.root)
    target, noise_target = relative @ relative.T, prior.noise / model.noise

    def objective(x: Array) -> tuple[float, Array]:
        whiten = dtrtri(_cholesky(identity + entries.unpack(x)), lower=True)[0]
        penalty = np.square(whiten @ relative).sum() - 2 * np.log(whiten.diagonal()).sum()
        penalty += np.log1p(x[-1]) + noise_target / (1 + x[-1])
        return float(x @ (gradient - information @ x / 2) - half * penalty), whiten

    x = np.zeros(len(gradient))
    start, whiten = objective(x)
    current = start
    for _ in range(_INNER_STEPS):
        inverse, noise = whiten.T @ whiten, 1 + x[-1]
        pulled = inverse @ target @ inverse
        slope = gradient - information @ x
        slope[:-1] += half * entries.linear(pulled - inverse)
        slope[-1] += half * (noise_target / noise - 1) / noise
        # The prior's curvature without its negative term, which keeps the matrix definite.
        matrix = information.copy()
        outer = np.outer(entries.pack(inverse), entries.pack(pulled))
        matrix[:-1, :-1] += 2 * half * entries.quadratic(outer)
        matrix[-1, -1] += half * (2 * noise_target / noise + 1e-6) / noise**2
        matrix.flat[:: len(matrix) + 1] *= 1 + 1e-10
        curvature = _cholesky(matrix)
        direction = dpotrs(curvature, slope, lower=True)[0]
        change = np.linalg.eigvalsh(whiten @ entries.unpack(direction) @ whiten.T)[0]
        length = (1 - _SHRINK) / max(-change, -direction[-1] / noise, 1 - _SHRINK)
        while (trial := objective(x + length * direction))[0] < current and length > 1e-6:
            length /= 2
        x, (current, whiten) = x + length * direction, trial
        if direction @ slope < min(0.05 * (current - start), 1.0) + 1e-9:
            break
    return x, current - start, curvature


@dataclass(frozen=True)
class ScoringResult:
    """Where the iterations ended: `model` is `step` applied to `last`, the last one evaluated."""

    last: MixedModel
    score: Score
    information: Array
    step: Step
    iterations: int
    converged: bool

    @property
    def model(self) -> MixedModel:
        """The best estimate."""
        return self.step.apply(self.last) if self.converged else self.last


def maximise(
    model: MixedModel, prior: Prior, evaluate: Evaluate, tolerance: float, max_iterations: int
) -> ScoringResult:
    """Take scoring steps until one promises less than `tolerance` in log likelihood.

    A step that fails to raise the log posterior is cut to a third and tried again. `evaluate`
    gives a model's score and its Fisher information about the variances.
    """
    best, log_posterior, length = None, -np.inf, 1.0
    for iteration in range(1, max_iterations + 1):
        score, information = evaluate(model)
        reached = -float(score.deviance) / 2 - prior.penalty(model, score.gram)
        if best is None or reached > log_posterior:
            step = propose(model, prior, score, information)
            best = ScoringResult(model, score, information, step, iteration, step.gain < tolerance)
            log_posterior, length = reached, min(1.0, 2 * length)
        else:
            length /= 3
            best = replace(
                best, iterations=iteration, converged=best.step.gain * length < tolerance
            )
            if best.converged:
                return replace(best, step=_zero_step(best.step))
        if best.converged:
            break
        model = best.step.apply(best.last, length)
    assert best is not None
    return best


def _zero_step(step: Step) -> Step:
    return replace(step, coefficients=0 * step.coefficients, variances=0 * step.variances, gain=0.0)
