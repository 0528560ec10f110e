"""The correlation between the scores of different markers.

For markers k and l, with u and A as in `JointProcess.alone`, E[u_k u_l'] = A_k R_kl A_l + rho G.
Here rho is the correlation of their noise at one moment, as between two blood pressures, and G sums
g_k g_l' over such pairs of results, where g is the column of F'S⁻¹ by which a result enters u.
Solving for R and rho is one step of Fisher scoring from independence, which needs one pass.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pleass_dask.core.records import Records, lowest
from pleass_dask.core.statistic import Statistic
from pleass_dask.joint.joint_process import JointProcess
from pleass_dask.joint.population import Population
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.several_markers import shared_noise
from pleass_dask.runtime.threads import on_all_cores
from pleass_dask.smoothers.splines import triangle

# A correlation that the data says nothing about is taken to be about 0.3 in size.
_PRIOR_PRECISION = 10.0
# The noise's correlation is one number for each pair, so a part of the sample will do for it.
_NOISE_SUBJECTS, _NOISE_RESULTS = 5_000, 200_000
# The information comes from at least so many of a marker's subjects, and at least this share.
_INFORMING, _LEAST_INFORMING = 50_000, 1 / 16


@dataclass(frozen=True)
class _Sums(Statistic):
    products: Array
    """The sum over subjects of u u'."""
    information: Array
    """The sum of the outer products of packed A."""
    score_information: Array
    """The sum of packed A, which is its lower triangle as a vector."""


def _packed_blocks(process: JointProcess) -> list[slice]:
    ends = np.cumsum(process.rank * (process.rank + 1) // 2).tolist()
    return list(map(slice, [0, *ends[:-1]], ends))


def _by_subject(process: JointProcess, part: Records, with_a: bool) -> tuple[Array, Array]:
    """(score, subject) and (packed entry, subject): u, and A if it is wanted."""
    packed = _packed_blocks(process)
    u = np.zeros((len(process.correlation), len(part)))
    a = np.zeros((packed[-1].stop * with_a, len(part)))
    residuals = process.residuals(replace(part, fold=0 * part.fold))
    for k, subjects, marker_u, marker_a in process.alone(residuals, with_a):
        where = slice(None) if len(subjects) == len(part) else subjects
        u[process.blocks[k], where], a[packed[k], where] = marker_u, marker_a
    return u, a


def _collect(process: JointProcess, inclusion: Array, records: Records) -> _Sums:
    """The sums of one partition.

    A depends only on the times, so its sums are Horvitz-Thompson estimates from a subsample. A
    subject's inclusion probability is the greatest of its markers' `inclusion`.
    """
    size, width = len(process.correlation), _packed_blocks(process)[-1].stop
    products, information, score_information = (
        np.zeros((size, size)),
        np.zeros((width, width)),
        np.zeros(width),
    )
    probability, is_everyone = np.full(len(records), inclusion.min()), inclusion.min() == 1
    if not is_everyone:
        for part in records.subject_blocks(3 * size):
            u = _by_subject(process, part, with_a=False)[0]
            products += u @ u.T
        if (rarer := inclusion > inclusion.min()).any():
            rows = np.flatnonzero(rarer[records.marker])
            owner = np.searchsorted(records.starts, rows, side="right") - 1
            np.maximum.at(probability, owner, inclusion[records.marker[rows]])
        drawn = np.flatnonzero(records.sampling_key < probability)
        records, probability = records.take(drawn), probability[drawn]
    for part in replace(records, weight=1 / probability).subject_blocks(width):
        u, a = _by_subject(process, part, with_a=True)
        if is_everyone:
            products += u @ u.T
        score_information += a @ part.weight
        a *= np.sqrt(part.weight)
        information += a @ a.T
    return _Sums(products, information, score_information)


def _inclusion(population: Population) -> Array:
    """For each marker, the share of its subjects that gives the information."""
    sample = population.sample
    holders = (1 / population.inclusion) @ (sample.counts(population.n_markers) > 0)
    inclusion = np.clip(_INFORMING / np.maximum(holders, 1), _LEAST_INFORMING, 1)
    # Rounding up to powers of two leaves the common markers with one probability.
    return np.asarray(2 ** np.ceil(np.log2(inclusion)))


def _same_moment(process: JointProcess, sample: Records) -> list[Array]:
    """The sums of `kernels.several_markers.shared_noise` over the sample."""
    count, _, widest = process.factor.shape
    results = len(sample.value) // len(sample)

    def on_block(part: Records) -> tuple[Array, Array, Array]:
        residuals, roots = process.residuals(part), np.zeros((len(part), count, widest, widest))
        for k, subjects, _, packed in process.alone(residuals):
            size = process.rank[k]
            left = (1 + 1e-12) * np.eye(size) - triangle(int(size)).unpack(packed.T)
            roots[subjects, k, :size, :size] = np.linalg.cholesky(left).mT
        visits = part.starts, part.position, residuals.value, part.marker
        return shared_noise(*visits, process.whitened, process.bounds, roots)

    subject_blocks = sample.subject_blocks(max(count, results) * widest**2)
    parts = on_all_cores([partial(on_block, part) for part in subject_blocks])
    return [np.sum(terms, axis=0) for terms in zip(*parts, strict=True)]


def _alike_pairs(rank: Array) -> Iterator[tuple[Array, Array]]:
    """All pairs k > m of markers with scores, a few at a time, each few with the same ranks."""
    pairs = np.column_stack(np.tril_indices(len(rank), -1))
    kinds = rank[pairs] @ [rank.max() + 1, 1]
    for kind in np.unique(kinds[rank[pairs].all(axis=1)]):
        alike = pairs[kinds == kind]
        for some in np.array_split(alike, 1 + len(alike) * rank[alike[0]].prod() ** 2 // 10**6):
            yield some[:, 0], some[:, 1]


def correlate(process: JointProcess, population: Population) -> tuple[Array, list[Array]]:
    """The correlation of all scores, and for each marker the sum of A over everyone."""
    if not population.n_markers:
        return process.correlation, []
    sums = population.reduce_resampled(
        "correlate", partial(_collect, process, _inclusion(population))
    )
    packed, blocks = _packed_blocks(process), process.blocks
    entries = [triangle(size) for size in process.rank.tolist()]
    score_information = [
        packing.unpack(sums.score_information[block])
        for packing, block in zip(entries, packed, strict=True)
    ]
    correlation = np.eye(len(process.correlation))
    if len(process.varying) < 2:
        return correlation, score_information
    sample = population.sample.resampled()
    size = min(_NOISE_SUBJECTS, _NOISE_RESULTS * len(sample) // len(sample.value) + 1)
    size = min(size, int(np.sum(sample.sampling_key < population.inclusion.min())))
    few = sample.take(lowest(sample.sampling_key, size))
    on_sample = _collect(process, np.ones(population.n_markers), few)
    gains, noise_products, noise_information = _same_moment(process, few)
    firsts = np.array([block.start for block in packed])

    def equations(sums: _Sums, k: Array, m: Array) -> Array:
        """(pair, entry, entry): the normal matrices."""
        slots = [firsts[side, None, None] + entries[side[0]].slot for side in (k, m)]
        size = process.rank[k[0]] * process.rank[m[0]]
        matrix = sums.information[slots[0][:, :, None, :, None], slots[1][:, None, :, None, :]]
        return np.asarray(matrix.reshape(-1, size, size) + _PRIOR_PRECISION * np.eye(size))

    for k, m in _alike_pairs(process.rank):
        rows, columns = (
            process.bounds[side, None] + np.arange(process.rank[side[0]]) for side in (k, m)
        )
        cells = rows[:, :, None], columns[:, None]
        gain, right, everyones = (
            matrix[cells].reshape(len(k), -1, 1)
            for matrix in (gains, on_sample.products, sums.products)
        )
        through = np.linalg.solve(equations(on_sample, k, m), gain).mT
        left = np.maximum(noise_information[k, m] - (through @ gain).ravel(), 0) + _PRIOR_PRECISION
        rho = np.clip((noise_products[k, m] - (through @ right).ravel()) / left, -1, 1)
        shared = rho[:, None, None] * gain * population.n_subjects / len(few)
        solved = np.linalg.solve(equations(sums, k, m), everyones - shared)
        correlation[cells] = correlation.T[cells] = solved.reshape(*rows.shape, -1)
    noise = min(np.sqrt(len(correlation) / population.n_subjects), 1)
    return _definite(correlation, blocks, noise), score_information


def _definite(correlation: Array, blocks: list[slice], noise: float) -> Array:
    """Make an estimated correlation matrix positive definite, by clipping its eigenvalues.

    Those below their sampling `noise`, about sqrt(scores / subjects), are raised to it. Each
    marker's block is then made the identity again.
    """
    values, vectors = np.linalg.eigh(correlation)
    lifted: Array = (vectors * np.maximum(values, noise)) @ vectors.T
    for block in blocks:
        values, vectors = np.linalg.eigh(lifted[block, block])
        whiten = (vectors / np.sqrt(values)) @ vectors.T
        lifted[block] = whiten @ lifted[block]
        lifted[:, block] = lifted[:, block] @ whiten
    return lifted
