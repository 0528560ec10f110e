"""Predict each subject from the fit that left it out, for every number of components at once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from pleass_dask.core.batch import Batch
from pleass_dask.core.losses import Losses
from pleass_dask.core.moments import Moments
from pleass_dask.core.study import S, Study
from pleass_dask.kernels.jit import Array
from pleass_dask.paper.basis import beta_path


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
        """Apply every model."""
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
            parts.append(vars(refit.predict(study.sample.take(study.members(group)))).values())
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
