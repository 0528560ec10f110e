"""Predictor columns that count a marker's results: all of them, and the extreme ones.

How often a marker was measured can predict the outcome. So can values past the outlier fences,
and giving them columns lets the outcomes decide whether they are real.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pleass_dask.kernels.jit import Array

KINDS = ("log count", "measured")

EXTREME_KINDS = ("any extreme", "share extreme")
"""One typing error among a subject's results differs from a record that is extreme throughout."""


def count_columns(counts: Array, kinds: Sequence[str] = KINDS) -> Array:
    """Add a last axis with each of `kinds`: log(1 + count), or 1 if there is any result."""
    columns = [np.log1p(counts) if kind == KINDS[0] else 1.0 * (counts > 0) for kind in kinds]
    return np.stack(columns, axis=-1)


def extreme_columns(extremes: Any, used: Array, sides: Array) -> Array:
    """Whether each subject has values past a fence, and what share of its results they are.

    Args:
        extremes: The sparse counts of `Records.extremes`.
        used: (subject, marker): the number of results inside the fences.
        sides: The fences wanted, each as twice the marker's index, plus 1 for the upper fence.

    Returns:
        (subject, side and kind), with the `EXTREME_KINDS` of each side next to each other.
    """
    past = extremes[:, sides].toarray()
    share = past / np.maximum(past + used[:, sides // 2], 1)
    return np.stack([past > 0, share], axis=-1).reshape(len(past), len(EXTREME_KINDS) * len(sides))
