"""The steps that the method-of-moments smoothers share: bin, tune, smooth, and refit.

One pass bins the visits and their pairwise products by fold. Tuning and cross-validation then
need only the bins, since leaving a fold out is a subtraction.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pleass_dask.core.batch import Batch
from pleass_dask.core.moments import Moments, regress_response
from pleass_dask.core.process import LEAST_NOISE, Process
from pleass_dask.core.statistic import Statistic
from pleass_dask.core.study import Study
from pleass_dask.kernels.jit import Array
from pleass_dask.smoothers.base import Estimate, Smoother
from pleass_dask.smoothers.bins import Binned, PairBins, Smooth, VisitBins
from pleass_dask.smoothers.local_fits import LocalRegression

# The noise variance is a single number, which this many visits estimate well enough.
_MOST_VISITS = 50_000

# Past this size a fold barely moves the noise variance, which no response enters anyway.
_REFIT_NOISE_UP_TO = 2_000


def likeliest_noise(process: Process, residuals: Batch) -> float:
    """Maximise the Gaussian likelihood of centred visits over the noise variance."""
    from scipy.optimize import minimize_scalar  # It is slow to import, and seldom needed.

    if len(residuals.value) > _MOST_VISITS:
        wanted = max(len(residuals) * _MOST_VISITS // len(residuals.value), 1)
        rows = np.random.default_rng(0).choice(len(residuals), wanted, replace=False)
        residuals = residuals.take(np.sort(rows))
    total = max(float(np.mean(residuals.value**2)), process.variance)
    found = minimize_scalar(
        lambda x: process.deviance(residuals, total * np.exp(x)),
        bounds=(np.log(LEAST_NOISE), 0.5),
        method="bounded",
        options={"xatol": 5e-3},
    )
    return float(total * np.exp(found.x))


@dataclass(frozen=True)
class Bins(Statistic):
    """One pass's sums. The mean may weight the visits in its own way."""

    for_mean: VisitBins
    visits: VisitBins
    pairs: PairBins

    def fold(self, index: int) -> "Bins":
        return Bins(self.for_mean.fold(index), self.visits.fold(index), self.pairs.fold(index))

    def total(self) -> "Bins":
        return Bins(self.for_mean.total(), self.visits.total(), self.pairs.total())


@dataclass(frozen=True)
class Rules:
    """A tuned smoother: a function for each surface, and the settings that were chosen."""

    mean: Smooth
    cross_covariance: Smooth
    covariance: Callable[[Binned, Binned], tuple[Array, float | None]]
    """From products and squares to the surface, and the noise (None: find it by likelihood)."""
    settings: dict[str, Any]


class BinnedSmoother(Smoother):
    """A smoother of binned, centred products."""

    @abstractmethod
    def _per_subject(self) -> tuple[bool, bool]:
        """Whether the mean, and whether the rest, weight all subjects equally."""

    @abstractmethod
    def _tune(self, by_fold: Bins, slopes: Array, study: Study) -> Rules:
        """Choose the bandwidths or penalties. `slopes` is as from `covariate_slopes`."""

    def estimate(self, study: Study) -> Estimate:
        slopes = np.zeros((study.grid_size, 1))
        if study.covariates:
            slopes = covariate_slopes(bin_visits(study), study)
        collect = partial(_collect, slopes, study.n_folds, *self._per_subject())
        by_fold = study.reduce("bin-products", collect)
        tuned, total = self._tune(by_fold, slopes, study), by_fold.total()

        def smooth(bins: Bins, noise_given: Callable[[Process, Array], float]) -> Moments:
            mean = tuned.mean(bins.for_mean.values())
            baseline, contrast = regress_response(bins.visits.gram, study.n_given)
            surface, noise = tuned.covariance(bins.pairs.products(mean), bins.visits.squares(mean))
            process = Process.from_covariance(surface)
            effects = np.column_stack([mean, slopes[:, 1:]])
            if noise is None or noise <= 0:
                noise = noise_given(process, effects)
            cross = tuned.cross_covariance(bins.visits.cross_products(mean, contrast))
            return Moments(effects, process, noise, cross, baseline)

        def without(group: int) -> Moments:
            def noise(process: Process, effects: Array) -> float:
                if study.n_subjects > _REFIT_NOISE_UP_TO:
                    return moments.noise
                return likeliest_noise(process, study.sample_without(group).less(effects))

            return smooth(total - study.share(group, by_fold, collect), noise)

        moments = smooth(total, lambda p, effects: likeliest_noise(p, study.sample.less(effects)))
        return Estimate(moments, without, total.visits.gram, tuned.settings)


def _collect(slopes: Array, n_folds: int, for_mean: bool, per_subject: bool, batch: Batch) -> Bins:
    """Bin one batch by fold, after removing the covariates' effects on the mean curve."""
    if slopes.shape[1] > 1:
        batch = batch.less(slopes)
    size = len(slopes)
    visits = VisitBins.collect(batch, n_folds, size, per_subject)
    return Bins(
        visits if for_mean == per_subject else VisitBins.collect(batch, n_folds, size, for_mean),
        visits,
        PairBins.collect(batch, n_folds, size, per_subject),
    )


def bin_visits(study: Study) -> VisitBins:
    """Bin single visits by fold, in a light pass that also checks the covariates."""
    collect = partial(
        VisitBins.collect, n_folds=study.n_folds, grid_size=study.grid_size, per_subject=False
    )
    by_fold = study.reduce("bin-visits", collect)
    study.steadied(by_fold.gram.sum(axis=0))
    return by_fold


def tuned_curve(by_fold: Binned, caution: float = 0.0) -> Array:
    """A local linear curve at the bandwidth that cross-validation picks.

    That is the widest whose loss is within `caution` standard errors of the least.
    """
    line = LocalRegression(1)
    return line.smooth(by_fold.pooled(), line.by_cross_validation(by_fold, caution))


def covariate_slopes(by_fold: VisitBins, study: Study) -> Array:
    """How the mean curve changes with each covariate: (node, scalar), zero for the constant."""
    gram, given = by_fold.gram.sum(axis=0), study.n_given
    mean = tuned_curve(by_fold.values())
    # Each row of `whiten` is a combination of the scalars, uncorrelated with the others.
    whiten = np.linalg.inv(np.linalg.cholesky(study.steadied(gram) / gram[0, 0]))
    slopes = np.zeros((study.grid_size, given))
    for row in whiten[1:]:
        curve = tuned_curve(by_fold.cross_products(mean, np.pad(row, (0, len(gram) - given))))
        slopes[:, 1:] += np.outer(curve, row[1:])
    return slopes
