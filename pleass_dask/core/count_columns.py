"""How often, and whether, a marker was measured, as columns that predict.

Values past the fences as columns, so that the outcomes decide whether they are real.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pleass_dask.kernels.jit import Array

KINDS = ("log count", "measured")


def count_columns(counts: Array, kinds: Sequence[str] = KINDS) -> Array:
    """A last axis with log(1 + count), and with 1 for any and 0 for none."""
    columns = [np.log1p(counts) if kind == KINDS[0] else 1.0 * (counts > 0) for kind in kinds]
    return np.stack(columns, axis=-1)


EXTREME_KINDS = ("any extreme", "share extreme")
"""One typing error among a subject's results differs from a record that is extreme throughout."""


def extreme_columns(extremes: Any, used: Array, sides: Array) -> Array:
    """(subject, side and kind), for some `sides`: twice a marker's place, plus 1 if above.

    `extremes` is as in `Records`, and `used` (subject, marker) counts the other results.
    """
    past = extremes[:, sides].toarray()
    share = past / np.maximum(past + used[:, sides // 2], 1)
    return np.stack([past > 0, share], axis=-1).reshape(len(past), len(EXTREME_KINDS) * len(sides))
