"""Cross-validation of the paper's model (its Section 2.2), and the error of estimation.

Each subject is predicted from the fit that left it out, for every number of components at once.
The paper's interval treats beta as known, and `missed_variance` estimates what that leaves out.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from pleass_dask.core.batch import Batch
from pleass_dask.core.moments import Moments
from pleass_dask.core.process import Process
from pleass_dask.core.statistic import Losses
from pleass_dask.core.study import S, Study
from pleass_dask.kernels.jit import Array
from pleass_dask.paper.components import beta_path

# Missed signal is looked for in this many directions. Each counts as holding at least this share
# of the curves' variance, because a smoother cannot tell a faint direction from none.
_DIRECTIONS = 10
FAINTEST = 0.002
# A direction may hide a coefficient whose square is this many times its estimate's variance.
_UNSEEN = 2.0


@dataclass(frozen=True)
class HeldOut:
    """Predictions for some subjects. The last two are (subject, 0 to most components)."""

    scalars: Array
    baseline: Array
    """The part of the prediction that needs no visits."""
    curve_term: Array
    variance: Array

    @property
    def errors(self) -> Array:
        """The response less its linear prediction."""
        result: Array = (self.scalars[:, -1] - self.baseline)[:, None] - self.curve_term
        return result


@dataclass(frozen=True)
class Candidates:
    """One fit's models, from no components to the most."""

    moments: Moments
    betas: Array

    @property
    def covariate_effects(self) -> Array:
        """(covariate, components): the total effect, less what passes through the curve."""
        moments = self.moments
        through = (moments.process.weights * moments.effects[:, 1:].T) @ self.betas
        return np.asarray(moments.baseline[1:, None] - through)

    def predict(self, batch: Batch) -> HeldOut:
        """Predict the batch's subjects with each number of components (the paper's equation 19)."""
        moments = self.moments
        part = batch.less(moments.effects)
        loadings = moments.process.loadings(self.betas)
        estimate, variance, _ = moments.process.predict(part, moments.noise, loadings)
        baseline = part.scalars[:, : len(moments.baseline)] @ moments.baseline
        return HeldOut(part.scalars, baseline, estimate, variance)


class Validation:
    """The refits without each group, and their predictions for the sample."""

    def __init__(
        self, study: Study, without: Callable[[int], Moments], method: str, count: int
    ) -> None:
        self._study = study
        self._refits: list[Candidates] = []
        betas, effects, parts = [], [], []
        for group in range(study.n_groups):
            moments = without(group)
            refit = Candidates(moments, beta_path(moments, method, count))
            betas.append(refit.betas)
            effects.append(refit.covariate_effects)
            held_out = refit.predict(study.sample.take(study.members(group)))
            parts.append(vars(held_out).values())
            if not study.sample_is_all:
                # A fresh copy of the process travels without its cached tables.
                light = replace(moments, process=replace(moments.process))
                self._refits.append(Candidates(light, refit.betas))
        self.betas = np.array(betas)
        """(group, node, components)."""
        self.effects = np.array(effects)
        """(group, covariate, components)."""
        self.sample = HeldOut(*map(np.concatenate, zip(*parts, strict=True)))

    def reduce(self, statistic: Callable[[HeldOut], S], most: float = np.inf) -> S:
        """Sum a statistic of the held-out predictions over every subject, or about `most`."""
        if self._study.sample_is_all:
            return statistic(self.sample)
        share = min(most / self._study.n_subjects, 1.0)
        return self._study.reduce("cross-validate", _OverFolds(self._refits, statistic), share)


@dataclass(frozen=True)
class _OverFolds(Generic[S]):
    """A task that predicts each fold from its refit, and sums a statistic of the predictions."""

    refits: list[Candidates]
    statistic: Callable[[HeldOut], S]

    def __call__(self, batch: Batch) -> S:
        parts: Iterator[S] = (
            self.statistic(refit.predict(batch.in_fold(fold)))
            for fold, refit in enumerate(self.refits)
        )
        return sum(parts, start=next(parts))


def squared_errors(held_out: HeldOut) -> Losses:
    """The loss for a continuous response."""
    return Losses.of(held_out.errors**2)


def missed_variance(study: Study, model: Candidates, evidence: float) -> float:
    """The variance of the signal that a model's one beta gets wrong or leaves out.

    Regress its residuals on the predicted standard scores of the leading directions. A direction
    adds the variance of its coefficient, which is large where the visits say little, and the
    square of the coefficient as far as that stands out from noise.

    `evidence` is how many standard errors the curve gains in cross-validation. Where it is clear,
    an unseen direction is taken to hold about a quarter of the fitted beta's squared norm.
    Where it is not, any of the unexplained variance may be signal.
    """
    moments, sample = model.moments, study.sample
    nodes = np.linspace(-1, 1, study.grid_size)
    degrees = np.arange(_DIRECTIONS)
    smooth = np.polynomial.legendre.legvander(nodes, degrees[-1]) * np.sqrt(2 * degrees + 1)
    faint = FAINTEST * moments.process.variance * smooth @ smooth.T
    probe = Process.from_covariance(moments.process.covariance + faint)
    leading = np.eye(len(probe.eigenvalues))[:, :_DIRECTIONS]
    scores = probe.predict(sample.less(moments.effects), moments.noise, leading)[0]
    errors = model.predict(sample).errors[:, 0]
    information, axes = np.linalg.eigh(scores.T @ scores)
    noise = max(float(np.mean(errors**2)), 1e-24)
    coefficients = (errors @ scores @ axes) / (information + 1)
    size = float(probe.weights @ model.betas[:, 0] ** 2) / 4
    prior = size * probe.eigenvalues[:_DIRECTIONS] @ axes**2 + noise * np.exp(-(evidence**2) / 2)
    prior = np.minimum(prior, noise)
    detected = np.maximum(coefficients**2 - 2 * noise / (information + 1), 0)
    detected *= prior * information / (prior * information + noise)
    seen = information * study.n_subjects / len(sample) / (_UNSEEN * noise)
    unknown = prior / (1 + prior * seen)
    return float(detected.sum() + unknown.sum() + noise * study.n_given / study.n_subjects)
