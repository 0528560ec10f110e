"""How long before its landmark time a window's latest row lies.

Windows at visits always end in a result. A model that saw only those cannot judge one that does
not.
"""

import numpy as np

from pleass_dask.design.design import Design
from pleass_dask.design.gathering import VALUE, code_times, marker_places
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.graphs import Block


def staleness(design: Design, block: Block) -> Array:
    """For each window of a gathered block, the age of its latest row as a share of the lookback.

    It is 1 for a window with no row. The results of static markers do not count.
    """
    is_static = np.array([marker.is_static for marker in design.markers], bool)
    is_unused = np.isnan(block[VALUE]) | is_static[marker_places(block)]
    codes = code_times(block)
    first, last = design.domain
    latest = np.full(len(block["rowsize"]), first)
    for sizes, time in (
        (block["rowsize"], np.where(is_unused, np.nan, block["time"])),
        (codes["rowsize"], codes["time"]),
    ):
        if (has_rows := sizes > 0).any():
            found = np.fmax.reduceat(time, (np.cumsum(sizes) - sizes)[has_rows])
            latest[has_rows] = np.fmax(latest[has_rows], found)
    return np.asarray(np.maximum(last - latest, 0) / (last - first))
