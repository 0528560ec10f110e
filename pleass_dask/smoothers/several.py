"""Each of several markers alone, with no response. They share their passes."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pleass_dask.core.batch import Batch
from pleass_dask.core.joint import JointProcess
from pleass_dask.core.lockstep import Ask, Several, in_lockstep
from pleass_dask.core.moments import Moments
from pleass_dask.core.results import Results
from pleass_dask.core.study import Study, Units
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
class Panel:
    """The subjects of a fit to several markers: as a `Study`, with `Results` for batches."""

    reduce: Ask
    sample: Results
    n_subjects: int
    n_markers: int
    grid_size: int
    covariates: tuple[str, ...]
    domain: tuple[float, float]

    @property
    def n_given(self) -> int:
        """The number of scalars before the outcomes."""
        return 1 + len(self.covariates)

    @property
    def sample_is_all(self) -> bool:
        """Whether the sample holds every subject."""
        return len(self.sample) == self.n_subjects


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


def _batches(results: Results, n_markers: int, n_given: int) -> Any:
    grouped = replace(results, fold=results.fold % _FOLDS).by_marker(n_markers, n_given)
    return (batch for _, batch in grouped)


def _each(
    standards: list[_Standard], n_given: int, wanted: dict[int, Any], results: Results
) -> Several:
    batches = enumerate(_batches(results, len(standards), n_given))
    return Several({k: wanted[k](standards[k](batch)) for k, batch in batches if k in wanted})


def smooth_markers(
    panel: Panel, smoother: Smoother, fraction: float
) -> tuple[JointProcess, Array, list[dict[str, Any]], bool]:
    """The markers as if they were uncorrelated, each with the directions that hold `fraction` of
    its variance; their standard deviations; what the smoother chose; and whether it converged."""
    batches = list(_batches(panel.sample, panel.n_markers, panel.n_given))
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
            (lambda _, statistic, share=1.0: statistic(batch)) if panel.sample_is_all else ask,
            batch.take(np.arange(0, len(batch), step)),
            n_subjects=len(batch) * panel.n_subjects // len(panel.sample),
            n_folds=_FOLDS,
            leave_one_out=False,
            grid_size=panel.grid_size,
            covariates=panel.covariates[: standard.width - 1],
            least_components=0,
            units=Units(*panel.domain, standard.centre, standard.scale, 0 * ones, ones),
        )
        # Without pairs of results only the likelihood's prior can say what is noise.
        has_pairs = np.count_nonzero(batch.visits > 1) >= _SUBJECTS_PER_COVARIATE
        own = (
            smoother
            if has_pairs or not smoother.refits or isinstance(smoother, Likelihood)
            else Likelihood()
        )
        return (own.for_many() if panel.n_markers > 1 else own).estimate(study)

    estimates = in_lockstep(
        [partial(fit, k) for k in range(panel.n_markers)],
        lambda name, wanted, share: panel.reduce(
            name, partial(_each, standards, panel.n_given, wanted), share
        ),
    )
    moments = [estimate and estimate.moments for estimate in estimates]
    process = _join(moments, standards, _ranks(moments, fraction), panel)
    settings: list[dict[str, Any]] = [
        estimate.settings if estimate else {} for estimate in estimates
    ]
    spread = np.array([standard.scale or 1.0 for standard in standards])
    return process, spread, settings, all(estimate.converged for estimate in estimates if estimate)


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
    moments: list[Moments | None], standards: list[_Standard], rank: Array, panel: Panel
) -> JointProcess:
    shape = panel.n_markers, panel.grid_size
    effects, factor = np.zeros((*shape, panel.n_given)), np.zeros((*shape, max(rank.max(), 1)))
    noise = np.ones(panel.n_markers)
    for k, (own, standard) in enumerate(zip(moments, standards, strict=True)):
        if own:
            effects[k, :, : standard.width] = standard.scale * own.effects
            factor[k, :, : rank[k]] = standard.scale * own.process.factor[:, : rank[k]]
            # What the dropped directions hold counts as noise.
            noise[k] = standard.scale**2 * (
                max(own.noise, 1e-6) + own.process.eigenvalues[rank[k] :].sum()
            )
        effects[k, :, 0] += standard.centre
    return JointProcess(effects, factor, rank, noise, np.eye(rank.sum()))
