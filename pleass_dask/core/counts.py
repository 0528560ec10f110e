"""How often, and whether, a marker was measured, as columns that predict."""

from collections.abc import Sequence

import numpy as np

from pleass_dask.kernels.jit import Array

KINDS = ("log count", "measured")


def count_columns(counts: Array, kinds: Sequence[str] = KINDS) -> Array:
    """A last axis with log(1 + count), and with 1 for any and 0 for none."""
    columns = [np.log1p(counts) if kind == KINDS[0] else 1.0 * (counts > 0) for kind in kinds]
    return np.stack(columns, axis=-1)
