"""Functional principal components of each marker alone, with no response.

Each marker's smoother estimates its mean, covariance and noise. They share their passes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pleass_dask.core.batch import Batch
from pleass_dask.core.moments import Moments
from pleass_dask.core.records import Records, lowest
from pleass_dask.core.statistic import Keyed
from pleass_dask.core.study import Study, Units
from pleass_dask.joint.joint_process import JointProcess
from pleass_dask.joint.lockstep import Ask, in_lockstep
from pleass_dask.joint.population import Population
from pleass_dask.kernels.jit import Array
from pleass_dask.smoothers.base import Estimate, Smoother
from pleass_dask.smoothers.likelihood import Likelihood

_FOLDS = 4
# A marker's own sample, which tunes it, has at most about this many subjects and results.
_TUNING_SUBJECTS, _TUNING_RESULTS, _FEWEST_TUNING = 4_000, 30_000, 300
# A covariate's curve is pulled towards none, as by this many subjects. That determines it for a
# level that lacks the marker, and costs next to nothing where a level has a few dozen subjects.
_COVARIATE_RIDGE = 1.0
# A moment smoother needs this many subjects with pairs of results.
_FEWEST_WITH_PAIRS = 40
# The joint solve is cubic in the number of scores, so the faintest directions go past this.
MOST_SCORES = 400
_MOST_PER_MARKER = 12
# Results measure a direction whose variance is this share of the noise in its estimate.
_MEASURABLE = 0.1


@dataclass(frozen=True)
class Curves:
    """The markers' means and covariances, as if the markers were uncorrelated."""

    process: JointProcess
    typical_residual: Array
    """For each marker, the mean distance of a result from the mean curve."""
    settings: list[dict[str, Any]]
    """What each marker's smoother chose."""
    unsettled: list[str]
    """The markers whose smoother did not converge."""
    share_measured: Array
    """For each marker, the share of subjects who have it."""


@dataclass(frozen=True)
class _Standard:
    """One marker's standard units. A constant one has no scale."""

    centre: float
    scale: float

    @classmethod
    def of(cls, batch: Batch) -> "_Standard":
        if not len(batch) or not np.ptp(batch.value):
            return cls(float(batch.value.sum() / max(len(batch.value), 1)), 0.0)
        return cls(float(batch.value.mean()), float(batch.value.std()))

    def __call__(self, batch: Batch) -> Batch:
        return replace(batch, value=(batch.value - self.centre) / self.scale)


def _batches(records: Records, n_markers: int, n_given: int) -> Iterator[tuple[Array, Batch]]:
    return replace(records, fold=records.fold % _FOLDS).by_marker(n_markers, n_given)


def _each(
    standards: list[_Standard], n_given: int, wanted: dict[int, Any], records: Records
) -> Keyed:
    """The statistic that each marker in `wanted` asks for, of its standardised results."""
    batches = enumerate(_batches(records, len(standards), n_given))
    return Keyed({k: wanted[k](standards[k](batch)) for k, (_, batch) in batches if k in wanted})


def _tuning_sample(batch: Batch, sampling_keys: Array) -> Batch:
    by_results = max(_TUNING_RESULTS * len(batch) // len(batch.value), _FEWEST_TUNING)
    return batch.take(lowest(sampling_keys, min(_TUNING_SUBJECTS, by_results)))


def _smoother_for(batch: Batch, smoother: Smoother, n_markers: int) -> Smoother:
    """Without pairs of results only the likelihood's prior can say what is noise."""
    has_pairs = np.count_nonzero(batch.visits > 1) >= _FEWEST_WITH_PAIRS
    if smoother.refits and not (has_pairs or isinstance(smoother, Likelihood)):
        smoother = Likelihood()
    return smoother.for_many() if n_markers > 1 else smoother


def smooth_markers(population: Population, smoother: Smoother, fraction: float | None) -> Curves:
    """Smooth every marker, and keep the eigenfunctions that hold `fraction` of its variance."""
    if not population.n_markers:
        nothing = np.empty(0)
        return Curves(_join([], [], np.empty(0, np.int64), population), nothing, [], [], nothing)
    design, sample = population.design, population.sample.resampled()
    batches, sampling_keys = [], []
    for (subjects, batch), inclusion in zip(
        _batches(sample, population.n_markers, population.n_given),
        population.marker_inclusion,
        strict=True,
    ):
        plain = np.flatnonzero(sample.sampling_key[subjects] < inclusion)
        batches.append(batch if len(plain) == len(batch) else batch.take(plain))
        sampling_keys.append(sample.sampling_key[subjects][plain])
    standards = [_Standard.of(batch) for batch in batches]
    sizes = np.array([len(batch) for batch in batches]) / population.marker_inclusion

    def fit(k: int, ask: Ask) -> Estimate | None:
        standard = standards[k]
        if not standard.scale:
            return None
        batch, ones = standard(batches[k]), np.ones(population.n_given)
        is_everyone = population.marker_inclusion[k] == 1
        study = Study(
            (lambda _, statistic, share=1.0: statistic(batch)) if is_everyone else ask,
            _tuning_sample(batch, sampling_keys[k]),
            n_subjects=int(sizes[k]) + (not is_everyone),
            n_folds=_FOLDS,
            leave_one_out=False,
            grid_size=design.grid_size,
            covariates=tuple(design.covariate_labels),
            least_components=0,
            units=Units(*design.domain, standard.centre, standard.scale, 0 * ones, ones),
            ridge=_COVARIATE_RIDGE,
        )
        return _smoother_for(batch, smoother, population.n_markers).estimate(study)

    estimates = in_lockstep(
        [partial(fit, k) for k in range(population.n_markers)],
        lambda name, wanted, share: population.reduce_resampled(
            name, partial(_each, standards, population.n_given, wanted), share
        ),
    )
    moments = [estimate.moments if estimate else None for estimate in estimates]
    visits = [len(batch.value) / max(len(batch), 1) for batch in batches]
    process = _join(moments, standards, _ranks(moments, visits, fraction), population)
    return Curves(
        process,
        _typical_residual(process, sample),
        [estimate.settings if estimate else {} for estimate in estimates],
        [name for name, e in zip(design.names, estimates, strict=True) if e and not e.converged],
        np.minimum(sizes / population.n_subjects, 1),
    )


def _typical_residual(process: JointProcess, sample: Records) -> Array:
    distance, size = np.abs(process.residuals(sample).value), len(process.rank)
    total = np.bincount(sample.marker, distance, size)
    count = np.bincount(sample.marker, minlength=size)
    return np.asarray(total / np.maximum(count, 1) * np.sqrt(process.noise))


def _kept(moments: Moments, visits: float, fraction: float | None, is_alone: bool) -> Array:
    """The eigenvalues worth keeping, for a marker with so many `visits` a subject.

    A faint direction may carry the signal. So by default it stays if results can measure it.
    """
    process = moments.process
    count = process.count_explaining(fraction or (0.999 if is_alone else 0.99))
    if fraction is None:
        count = max(count, int(np.sum(process.eigenvalues * visits > _MEASURABLE * moments.noise)))
    return process.eigenvalues[: min(count, _MOST_PER_MARKER)]


def _ranks(moments: list[Moments | None], visits: list[float], fraction: float | None) -> Array:
    """How many scores each marker keeps. Past `MOST_SCORES` the faintest go, but never a first."""
    spectra = [
        _kept(of_marker, mean_visits, fraction, len(moments) == 1) if of_marker else np.empty(0)
        for of_marker, mean_visits in zip(moments, visits, strict=True)
    ]
    later = np.sort(np.concatenate([values[1:] for values in spectra]))[::-1]
    spare = MOST_SCORES - len(spectra)
    faintest = later[spare] if len(later) > spare else 0.0
    return np.array([min(len(values), 1) + np.sum(values[1:] > faintest) for values in spectra])


def _join(
    moments: list[Moments | None], standards: list[_Standard], rank: Array, population: Population
) -> JointProcess:
    """The markers' estimates as one process with uncorrelated scores, on the markers' scales."""
    shape = population.n_markers, population.design.grid_size
    effects, factor = (
        np.zeros((*shape, population.n_given)),
        np.zeros((*shape, rank.max(initial=1))),
    )
    noise = np.ones(population.n_markers)
    for k, (estimated, standard) in enumerate(zip(moments, standards, strict=True)):
        if estimated:
            effects[k] = standard.scale * estimated.effects
            factor[k, :, : rank[k]] = standard.scale * estimated.process.factor[:, : rank[k]]
            # What the dropped directions hold counts as noise.
            noise[k] = standard.scale**2 * (
                max(estimated.noise, 1e-6) + estimated.process.eigenvalues[rank[k] :].sum()
            )
        effects[k, :, 0] += standard.centre
    spread = np.array([standard.scale or 1.0 for standard in standards])
    return JointProcess(effects, factor, rank, noise, np.eye(rank.sum()), spread)
