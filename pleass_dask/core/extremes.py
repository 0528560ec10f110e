"""Values past the fences as columns, so that the outcomes decide whether they are real."""

from typing import Any

import numpy as np

from pleass_dask.kernels.jit import Array

KINDS = ("any extreme", "share extreme")
"""One typing error among a subject's results differs from a record that is extreme throughout."""


def extreme_columns(extremes: Any, used: Array, sides: Array) -> Array:
    """(subject, side and kind), for some `sides`: twice a marker's place, plus 1 if above.

    `extremes` is as in `Records`, and `used` (subject, marker) counts the other results.
    """
    past = extremes[:, sides].toarray()
    share = past / np.maximum(past + used[:, sides // 2], 1)
    return np.stack([past > 0, share], axis=-1).reshape(len(past), len(KINDS) * len(sides))
