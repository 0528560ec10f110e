"""What the trees split on."""

import numpy as np

from pleass_dask.core.parts import Part
from pleass_dask.design import Design
from pleass_dask.joint.process import JointProcess
from pleass_dask.joint.terms import Slab
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.traits import SUMMARIES

_TIMES = np.array([0.0, 0.5, 1.0])
# A marker's summaries, its curve at those times, its count, and its values past either fence.
_PER_MARKER = len(SUMMARIES) + len(_TIMES) + 3


def feature_parts(design: Design, process: JointProcess) -> list[Part]:
    """What `explain` counts each feature towards."""
    markers = list(map(Part.of_marker, design.names))
    scores = [part for part, rank in zip(markers, process.rank, strict=True) for _ in range(rank)]
    return [*design.given_parts[1:], *scores, *(p for p in markers for _ in range(_PER_MARKER))]


def features(slab: Slab) -> Array:
    """(subject, feature): the covariates, the scores, and each marker's own."""
    own = np.empty((len(slab), slab.n_markers, _PER_MARKER), np.float32)
    summaries, curves, count, extremes = np.split(
        own, np.cumsum([len(SUMMARIES), len(_TIMES), 1]), 2
    )
    summaries[:] = slab.summaries
    for k in range(slab.n_markers):
        curves[:, k] = slab.curves(k, _TIMES)
    count[..., 0] = slab.counts
    extremes[:] = slab.records.extremes.toarray().reshape(extremes.shape)
    flat = own.reshape(len(slab), slab.n_markers * _PER_MARKER)
    return np.hstack([slab.given[:, 1:], slab.scores, flat], dtype=np.float32)
