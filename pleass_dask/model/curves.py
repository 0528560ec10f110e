"""Reconstructed curves in the user's units, with their bands."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from pleass_dask.core.scales import Scale
from pleass_dask.engine import Function
from pleass_dask.kernels.jit import Array

OUTPUTS = ("curve", "stderr", "lower", "upper")


@dataclass(frozen=True)
class Curves:
    """Undoes the markers' scales. A curve's band is carried over whole, and a slope's linearly."""

    on_scales: Function
    scales: tuple[Scale, ...]
    level: float

    def __call__(self, data: Any) -> dict[str, Array]:
        found, parts = self.on_scales(data), []
        for k, scale in enumerate(self.scales):
            curve, error = found["curve"][:, k], np.sqrt(np.maximum(found["variance"][:, k], 0))
            stretch, reach = scale.slope(curve), ndtri((1 + self.level) / 2) * error
            if "slope" in found:
                centre, lower, upper = (
                    stretch * (found["slope"][:, k] + s * reach) for s in (0, -1, 1)
                )
            else:
                centre, lower, upper = (scale.inverse(curve + sign * reach) for sign in (0, -1, 1))
            parts.append((centre, stretch * error, lower, upper))
        return {
            key: np.stack(own, axis=1)
            for key, own in zip(OUTPUTS, zip(*parts, strict=True), strict=True)
        }
