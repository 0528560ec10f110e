"""Choose how much to smooth, from the bins alone."""

from collections.abc import Callable, Iterable

import numpy as np

from pleass_dask.kernels.jit import Array
from pleass_dask.smoothers.bins import Binned

Smooth = Callable[[Binned], Array]
"""A smoother whose bandwidth or penalty is settled."""


def smoothest_best(scored: Iterable[tuple[float, float]]) -> float:
    """The first of (setting, loss) pairs with the least loss, so that rounding breaks no tie."""
    settings, losses = np.array(list(scored)).T
    finite = np.abs(losses[np.isfinite(losses)])
    slack = 1e-9 * finite.min() if len(finite) else 0.0
    return float(settings[np.argmax(losses <= losses.min() + slack)])
