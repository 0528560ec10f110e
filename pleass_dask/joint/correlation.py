"""The correlation between the scores of different markers.

For markers k and l, with u and A as in `JointProcess.alone`, E[u_k u_l'] = A_k R_kl A_l + rho G.
Here rho is the correlation of their noise at one moment, as between two blood pressures, and G sums
the products of the gains of such results. Solving for R and rho is one step of Fisher scoring from
independence, which needs one pass.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np

from pleass_dask.core.records import Records, lowest
from pleass_dask.core.statistic import Statistic
from pleass_dask.joint.population import Population
from pleass_dask.joint.process import JointProcess
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.joint import shared_noise
from pleass_dask.smoothers.splines import triangle

# A correlation that the data says nothing about is taken to be about 0.3 in size.
_PRIOR_PRECISION = 10.0
# The noise's correlation is one number for each pair, so a part of the sample will do for it.
_NOISE_SUBJECTS, _NOISE_RESULTS = 5_000, 200_000


@dataclass(frozen=True)
class _Sums(Statistic):
    products: Array
    """Of u u'."""
    information: Array
    """Of the outer products of packed A."""
    seen: Array
    """Of packed A."""


def _packed_blocks(process: JointProcess) -> list[slice]:
    ends = np.cumsum(process.rank * (process.rank + 1) // 2).tolist()
    return list(map(slice, [0, *ends[:-1]], ends))


def _collect(process: JointProcess, records: Records) -> _Sums:
    packed, size = _packed_blocks(process), len(process.correlation)
    width = packed[-1].stop
    total = _Sums(np.zeros((size, size)), np.zeros((width, width)), np.zeros(width))
    for slab in records.slabs(width):
        u, a = np.zeros((size, len(slab))), np.zeros((width, len(slab)))
        for k, subjects, own_u, own_a in process.alone(
            process.residuals(replace(slab, fold=0 * slab.fold))
        ):
            where = slice(None) if len(subjects) == len(slab) else subjects
            u[process.blocks[k], where], a[packed[k], where] = own_u, own_a
        total += _Sums(u @ u.T, a @ a.T, a.sum(axis=1))
    return total


def _same_moment(process: JointProcess, sample: Records) -> list[Array]:
    """The sums of `kernels.joint.shared_noise` over the sample."""
    count, _, widest = process.factor.shape
    parts = []
    for slab in sample.slabs(count * widest**2):
        residuals, roots = process.residuals(slab), np.zeros((len(slab), count, widest, widest))
        for k, subjects, _, packed in process.alone(residuals):
            size = process.rank[k]
            left = (1 + 1e-12) * np.eye(size) - triangle(int(size)).unpack(packed.T)
            roots[subjects, k, :size, :size] = np.linalg.cholesky(left).mT
        visits = slab.starts, slab.position, residuals.value, slab.marker
        parts.append(shared_noise(*visits, process.whitened, process.bounds, roots))
    return [np.sum(own, axis=0) for own in zip(*parts, strict=True)]


def correlate(process: JointProcess, population: Population) -> tuple[Array, list[Array]]:
    """The correlation of all scores, and for each marker the sum of A over everyone."""
    sums = population.reduce_resampled("correlate", partial(_collect, process))
    packed, blocks = _packed_blocks(process), process.blocks
    entries = [triangle(size) for size in process.rank.tolist()]
    seen = [own.unpack(sums.seen[block]) for own, block in zip(entries, packed, strict=True)]
    correlation = np.eye(len(process.correlation))
    if len(process.varying) < 2:
        return correlation, seen
    sample = population.sample.resampled()
    size = min(_NOISE_SUBJECTS, _NOISE_RESULTS * len(sample) // len(sample.value) + 1)
    size = min(size, int(np.sum(sample.ticket < population.chances.min())))
    few = sample.take(lowest(sample.ticket, size))
    on_sample = _collect(process, few)
    gains, noise_products, noise_information = _same_moment(process, few)

    def equations(sums: _Sums, k: int, m: int) -> tuple[Array, Array]:
        outer = sums.information[packed[k], packed[m]]
        size = process.rank[k] * process.rank[m]
        matrix = outer[entries[k].slot[:, None, :, None], entries[m].slot[None, :, None, :]]
        normal = matrix.reshape(size, size) + _PRIOR_PRECISION * np.eye(size)
        return normal, sums.products[blocks[k], blocks[m]].ravel()

    for m, k in combinations(process.varying, 2):
        normal, right = equations(on_sample, k, m)
        gain = gains[blocks[k], blocks[m]].ravel()
        through = np.linalg.solve(normal, gain)
        left = max(noise_information[k, m] - through @ gain, 0) + _PRIOR_PRECISION
        rho = np.clip((noise_products[k, m] - through @ right) / left, -1, 1)
        normal, right = equations(sums, k, m)
        solved = np.linalg.solve(normal, right - rho * gain * population.n_subjects / len(few))
        correlation[blocks[k], blocks[m]] = solved.reshape(process.rank[k], -1)
        correlation[blocks[m], blocks[k]] = correlation[blocks[k], blocks[m]].T
    return _definite(
        correlation, blocks, min(np.sqrt(len(correlation) / population.n_subjects), 1)
    ), seen


def _definite(correlation: Array, blocks: list[slice], noise: float) -> Array:
    """Shrink towards the identity: lift the eigenvalues that are below their own `noise`, which is
    about the root of scores over subjects. Then make each marker's own block the identity again."""
    values, vectors = np.linalg.eigh(correlation)
    lifted: Array = (vectors * np.maximum(values, noise)) @ vectors.T
    for block in blocks:
        values, vectors = np.linalg.eigh(lifted[block, block])
        whiten = (vectors / np.sqrt(values)) @ vectors.T
        lifted[block] = whiten @ lifted[block]
        lifted[:, block] = lifted[:, block] @ whiten
    return lifted
