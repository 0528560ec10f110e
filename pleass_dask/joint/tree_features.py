"""What the trees split on, and what stands in where they never learnt what absence means.

LightGBM reads NaN as zero in a feature that had none in training, and sends it an arbitrary way if
there were only a few. So at scoring, a marker or covariate that nearly every training subject had
is multiply imputed where it is absent (Rubin 1987), and the trees' predictions are averaged.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from pleass_dask.core.codes import TOTALS
from pleass_dask.core.parts import CODES, Part
from pleass_dask.core.process import interpolate
from pleass_dask.core.records import Records, no_entries
from pleass_dask.design import Design
from pleass_dask.joint.joint_process import JointProcess
from pleass_dask.joint.terms import SubjectBlock
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.result_summaries import LAST_SEEN, SUMMARIES

_TIMES = np.array([0.0, 0.5, 1.0])
# For each marker: its summaries, its curve at those times, its count, and its results past either
# fence.
_COUNT = len(SUMMARIES) + len(_TIMES)
_PER_MARKER = _COUNT + 3
IMPUTATIONS = 8
_MOST_IMPUTED_RESULTS = 24


@dataclass(frozen=True)
class Features:
    """The trees' input, with a row for each subject."""

    dense: Array
    """The covariates, the scores, each marker's features, and the totals of any codes."""
    codes: Any
    """Sparse: how often the subject had each code."""

    @classmethod
    def of(cls, subjects: SubjectBlock) -> "Features":
        """With a sparse column for every code of the model."""
        size, history = len(subjects), subjects.records.codes
        of_markers = np.empty((size, subjects.n_markers, _PER_MARKER), np.float32)
        of_markers[..., : len(SUMMARIES)] = subjects.summaries
        of_markers[..., len(SUMMARIES) : _COUNT] = subjects.all_curves(_TIMES)
        of_markers[..., _COUNT] = subjects.counts
        extremes = subjects.records.extremes.toarray()
        of_markers[..., _COUNT + 1 :] = extremes.reshape(size, subjects.n_markers, 2)
        flat = of_markers.reshape(size, subjects.n_markers * _PER_MARKER)
        columns = [subjects.given[:, 1:], subjects.scores, flat]
        if not history.n_codes:
            return cls(np.hstack(columns, dtype=np.float32), no_entries(size, 0))
        counts = history.count, history.code, history.starts
        return cls(
            np.hstack([*columns, history.totals], dtype=np.float32),
            # SciPy may sort the indices in place, which the history must not share.
            sparse.csr_array(counts, (size, history.n_codes), copy=True),
        )

    @classmethod
    def concatenate(cls, parts: list["Features"]) -> "Features":
        """The rows of several, one after the other."""
        codes = sparse.vstack([part.codes for part in parts], "csr")
        return cls(np.concatenate([part.dense for part in parts]), codes)

    def __len__(self) -> int:
        return len(self.dense)

    def __getitem__(self, rows: Array) -> "Features":
        return Features(self.dense[rows], self.codes[rows])

    def matrix(self, codes: Array) -> Any:
        """The matrix for LightGBM, with just these `codes`. It is sparse if there are any."""
        if not len(codes):
            return self.dense
        both = [sparse.csr_array(self.dense), self.codes[:, codes]]
        return sparse.csr_matrix(sparse.hstack(both, "csr", np.float32))


def feature_parts(design: Design, process: JointProcess) -> list[Part]:
    """What `explain` counts each dense feature towards."""
    markers = list(map(Part.of_marker, design.names))
    scores = [part for part, rank in zip(markers, process.rank, strict=True) for _ in range(rank)]
    of_markers = [part for part in markers for _ in range(_PER_MARKER)]
    totals = [CODES] * len(TOTALS) if design.n_codes else []
    return [*design.given_parts[1:], *scores, *of_markers, *totals]


def marker_features(process: JointProcess, marker: int) -> tuple[Array, Array]:
    """The places of a marker's dense features: those of its values, and those of its visits."""
    n_covariates = process.effects.shape[2] - 1
    scores = n_covariates + np.arange(len(process.correlation))[process.blocks[marker]]
    first = n_covariates + len(process.correlation) + marker * _PER_MARKER
    of_visits = first + np.r_[LAST_SEEN, _COUNT:_PER_MARKER]
    return np.append(scores, np.setdiff1d(first + np.arange(_PER_MARKER), of_visits)), of_visits


@dataclass(frozen=True, kw_only=True)
class ScoredRecords(Records):
    """Records to score, which also say where a mean stands in for a covariate."""

    is_missing: Array
    """(subject, covariate)."""

    _per_subject = (*Records._per_subject, "is_missing")  # type: ignore[assignment]


@dataclass(frozen=True)
class Completed:
    """The features of some subjects, of whom those who need it have a row for each imputation."""

    features: Features
    is_imputed: Array
    """For each subject. The rows of those who are imputed follow those of the others."""

    def average(self, by_row: Array) -> Array:
        """(subject, ...): the mean over each subject's rows of an array (row, ...)."""
        if not (n_imputed := np.count_nonzero(self.is_imputed)):
            return by_row
        whole, copies = np.split(by_row, [len(self.is_imputed) - n_imputed])
        found = np.empty((len(self.is_imputed), *by_row.shape[1:]))
        found[~self.is_imputed] = whole
        found[self.is_imputed] = copies.reshape(n_imputed, IMPUTATIONS, *by_row.shape[1:]).mean(
            axis=1
        )
        return found


@dataclass(frozen=True)
class Imputer:
    """Fills in what the trees cannot read as absent. Every subject gets the same random numbers."""

    n_results: Array
    """For each marker, how many results to draw. It is 0 where the trees know its absence."""
    covariates: dict[int, tuple[slice, Array]]
    """For such covariates, by their place: their scalars, and (imputation, scalar) their values."""

    @classmethod
    def of(
        cls, design: Design, process: JointProcess, ranges: Array, lacking: Array, flagged: Array
    ) -> "Imputer":
        """From each dense feature's least and greatest value in training.

        `lacking` says which markers, and `flagged` which of the covariates' columns that flag a
        missing value, too few training subjects had for the trees to learn from.
        """
        places = [marker_features(process, k)[1][1] for k in range(len(lacking))]
        typical = np.sqrt(np.maximum(ranges[places], 1).prod(axis=1)).round()
        n_results = (np.minimum(typical, _MOST_IMPUTED_RESULTS) * lacking).astype(int)
        covariates, first = {}, 0
        for place, covariate in enumerate(design.covariates):
            width = len(covariate.labels) - covariate.is_flagged
            if not covariate.is_flagged or flagged[first + width]:
                drawn = _covariate_draws(ranges[first : first + width], place)
                covariates[place] = slice(1 + first, 1 + first + width), drawn
            first += len(covariate.labels)
        return cls(n_results, covariates)

    def complete(self, subjects: SubjectBlock) -> Completed:
        """The features of some subjects, whose records are `ScoredRecords`."""
        records = subjects.records
        assert isinstance(records, ScoredRecords)
        absent = (subjects.counts == 0) & (self.n_results > 0)
        is_imputed = absent.any(axis=1) | records.is_missing[:, list(self.covariates)].any(axis=1)
        found = Features.of(subjects)
        if is_imputed.any():
            copied = np.repeat(np.flatnonzero(is_imputed), IMPUTATIONS)
            filled = self._filled(records.take(copied), absent[copied], subjects.process)
            imputed = Features.of(SubjectBlock.of(filled, subjects.process))
            found = Features.concatenate([found[np.flatnonzero(~is_imputed)], imputed])
        return Completed(found, is_imputed)

    def _filled(self, copies: ScoredRecords, absent: Array, process: JointProcess) -> Records:
        """Give each copy of a subject its covariates, and then results of its absent markers."""
        imputation, scalars = np.arange(len(copies)) % IMPUTATIONS, copies.scalars.copy()
        for place, (span, drawn) in self.covariates.items():
            rows = copies.is_missing[:, place]
            scalars[rows, span] = drawn[imputation[rows]]
        copies, markers = replace(copies, scalars=scalars), np.flatnonzero(absent.any(axis=0))
        leading = np.eye(len(process.correlation) + 1)[process.bounds[markers], :-1]
        scores, variances = process.predict(process.residuals(copies), leading)
        owner = np.repeat(np.arange(len(copies)), copies.visits)
        results = [(owner, copies.position, copies.value, copies.marker)]
        for k, variance in zip(markers.tolist(), variances.T, strict=True):
            rows, count = np.flatnonzero(absent[:, k]), self.n_results[k]
            # The marker's leading score is drawn from its posterior, given all other results.
            drawn = scores[rows, process.blocks[k]]
            drawn[:, :1] += (np.sqrt(variance) * _normal_draws(k)[imputation])[rows, None]
            position = np.arange(1, count + 1) / (count + 1) * (process.factor.shape[1] - 1)
            table = interpolate(np.hstack([process.effects[k], process.factor_of(k)]), position)
            noise = np.random.default_rng(k).normal(size=(IMPUTATIONS, count))
            noise = np.sqrt(process.noise[k]) * (noise - noise.mean(axis=0))
            value = np.hstack([scalars[rows], drawn]) @ table.T + noise[imputation[rows]]
            marker = np.full(value.size, k, copies.marker.dtype)
            results.append(
                (rows.repeat(count), np.tile(position, len(rows)), value.ravel(), marker)
            )
        owner, position, value, marker = map(np.concatenate, zip(*results, strict=True))
        order = np.lexsort([position, owner])
        return replace(
            copies,
            starts=np.searchsorted(owner[order], np.arange(len(copies) + 1)),
            position=position[order],
            value=value[order],
            marker=marker[order],
        )


def _uniform_draws(seed: int) -> Array:
    """One for each imputation: the middles of equal intervals, in an order that the seed picks."""
    return np.asarray((np.random.default_rng(seed).permutation(IMPUTATIONS) + 0.5) / IMPUTATIONS)


def _normal_draws(seed: int) -> Array:
    draws = ndtri(_uniform_draws(seed))
    return np.asarray(draws / draws.std())


def _covariate_draws(ranges: Array, place: int) -> Array:
    """(imputation, column): values of one covariate, from its columns' ranges in standard units.

    A column of two values runs from -p to 1 - p, where p is the share of the higher one.
    """
    (lowest, highest), seed = ranges.T, 1_000 + place
    if not np.allclose(highest - lowest, 1):
        return np.asarray(np.clip(_normal_draws(seed)[:, None], lowest, highest))
    level = np.searchsorted(np.cumsum(-lowest), _uniform_draws(seed))
    return np.asarray(lowest + (level[:, None] == np.arange(len(lowest))))
