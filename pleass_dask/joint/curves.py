"""Each of several markers alone, with no response. They share their passes."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pleass_dask.core.batch import Batch
from pleass_dask.core.moments import Moments
from pleass_dask.core.records import Records
from pleass_dask.core.statistic import Keyed
from pleass_dask.core.study import Study, Units
from pleass_dask.joint.lockstep import Ask, in_lockstep
from pleass_dask.joint.population import Population
from pleass_dask.joint.process import JointProcess
from pleass_dask.kernels.jit import Array
from pleass_dask.smoothers.base import Smoother
from pleass_dask.smoothers.likelihood import Likelihood

_FOLDS = 4
# A marker's own sample, which tunes it, has at most about this many subjects and results.
_TUNING_SUBJECTS, _TUNING_RESULTS = 5_000, 40_000
# A covariate's curve takes at least four coefficients, and each of those ten subjects.
_SUBJECTS_PER_COVARIATE = 40
# The joint solve is cubic in the number of scores, so the faintest directions go past this.
MOST_SCORES = 400
_MOST_PER_MARKER = 12


@dataclass(frozen=True)
class Curves:
    """The markers as if they were uncorrelated."""

    process: JointProcess
    typical_residual: Array
    """For each marker, the mean distance of a result from the mean curve."""
    settings: list[dict[str, Any]]
    """What each marker's smoother chose."""
    converged: bool


@dataclass(frozen=True)
class _Standard:
    """One marker's standard units, and how many scalars its mean depends on."""

    centre: float
    scale: float
    width: int

    @classmethod
    def of(cls, batch: Batch) -> "_Standard":
        width = batch.scalars.shape[1]
        enough = len(batch) >= _SUBJECTS_PER_COVARIATE * width
        # A marker that one sex never has cannot depend on sex.
        if not enough or np.linalg.eigvalsh(batch.scalars.T @ batch.scalars)[0] < 1:
            width = 1
        if not len(batch) or not np.ptp(batch.value):
            return cls(float(batch.value.sum() / max(len(batch.value), 1)), 0.0, 1)
        return cls(float(batch.value.mean()), float(batch.value.std()), width)

    def __call__(self, batch: Batch) -> Batch:
        scalars = np.ascontiguousarray(batch.scalars[:, : self.width])
        return replace(batch, value=(batch.value - self.centre) / self.scale, scalars=scalars)


def _batches(records: Records, n_markers: int, n_given: int) -> Any:
    grouped = replace(records, fold=records.fold % _FOLDS).by_marker(n_markers, n_given)
    return (batch for _, batch in grouped)


def _each(
    standards: list[_Standard], n_given: int, wanted: dict[int, Any], records: Records
) -> Keyed:
    batches = enumerate(_batches(records, len(standards), n_given))
    return Keyed({k: wanted[k](standards[k](batch)) for k, batch in batches if k in wanted})


def smooth_markers(population: Population, smoother: Smoother, fraction: float | None) -> Curves:
    """Each marker keeps the directions that hold `fraction` of its variance."""
    design = population.design
    fraction = fraction or (0.99 if design.markers[1:] else 0.999)
    batches = list(_batches(population.sample, population.n_markers, population.n_given))
    standards = [_Standard.of(batch) for batch in batches]

    def fit(k: int, ask: Ask) -> Any:
        standard = standards[k]
        if not standard.scale:
            return None
        batch = standard(batches[k])
        step = (
            max(
                len(batch) // _TUNING_SUBJECTS,
                min(len(batch.value) // _TUNING_RESULTS, len(batch) // 300),
            )
            + 1
        )
        ones = np.ones(standard.width)
        study = Study(
            (lambda _, statistic, share=1.0: statistic(batch)) if population.sample_is_all else ask,
            batch.take(np.arange(0, len(batch), step)),
            n_subjects=len(batch) * population.n_subjects // len(population.sample),
            n_folds=_FOLDS,
            leave_one_out=False,
            grid_size=design.grid_size,
            covariates=tuple(design.covariate_labels[: standard.width - 1]),
            least_components=0,
            units=Units(*design.domain, standard.centre, standard.scale, 0 * ones, ones),
        )
        # Without pairs of results only the likelihood's prior can say what is noise.
        has_pairs = np.count_nonzero(batch.visits > 1) >= _SUBJECTS_PER_COVARIATE
        own = (
            smoother
            if has_pairs or not smoother.refits or isinstance(smoother, Likelihood)
            else Likelihood()
        )
        return (own.for_many() if population.n_markers > 1 else own).estimate(study)

    estimates = in_lockstep(
        [partial(fit, k) for k in range(population.n_markers)],
        lambda name, wanted, share: population.reduce(
            name, partial(_each, standards, population.n_given, wanted), share
        ),
    )
    moments = [estimate and estimate.moments for estimate in estimates]
    process = _join(moments, standards, _ranks(moments, fraction), population)
    settings: list[dict[str, Any]] = [
        estimate.settings if estimate else {} for estimate in estimates
    ]
    converged = all(estimate.converged for estimate in estimates if estimate)
    return Curves(process, _typical_residual(process, population.sample), settings, converged)


def _typical_residual(process: JointProcess, sample: Records) -> Array:
    distance, size = np.abs(process.residuals(sample).value), len(process.rank)
    total = np.bincount(sample.marker, distance, size)
    count = np.bincount(sample.marker, minlength=size)
    return np.asarray(total / np.maximum(count, 1) * np.sqrt(process.noise))


def _ranks(moments: list[Moments | None], fraction: float) -> Array:
    spectra = [
        own.process.eigenvalues[: min(own.process.count_explaining(fraction), _MOST_PER_MARKER)]
        if own
        else np.empty(0)
        for own in moments
    ]
    later = np.sort(np.concatenate([values[1:] for values in spectra]))[::-1]
    faintest = later[spare] if len(later) > (spare := MOST_SCORES - len(spectra)) else 0.0
    return np.array([min(len(values), 1) + np.sum(values[1:] > faintest) for values in spectra])


def _join(
    moments: list[Moments | None], standards: list[_Standard], rank: Array, population: Population
) -> JointProcess:
    shape = population.n_markers, population.design.grid_size
    effects, factor = np.zeros((*shape, population.n_given)), np.zeros((*shape, max(rank.max(), 1)))
    noise = np.ones(population.n_markers)
    for k, (own, standard) in enumerate(zip(moments, standards, strict=True)):
        if own:
            effects[k, :, : standard.width] = standard.scale * own.effects
            factor[k, :, : rank[k]] = standard.scale * own.process.factor[:, : rank[k]]
            # What the dropped directions hold counts as noise.
            noise[k] = standard.scale**2 * (
                max(own.noise, 1e-6) + own.process.eigenvalues[rank[k] :].sum()
            )
        effects[k, :, 0] += standard.centre
    spread = np.array([standard.scale or 1.0 for standard in standards])
    return JointProcess(effects, factor, rank, noise, np.eye(rank.sum()), spread)
