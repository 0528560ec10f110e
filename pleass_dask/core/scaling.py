"""The standard units of the per-subject variables."""

from dataclasses import dataclass

import numpy as np

from pleass_dask.kernels.jit import Array


@dataclass(frozen=True)
class Scaling:
    """A scalar in standard units is less its `centre` and over its `scale`."""

    centre: Array
    scale: Array

    @classmethod
    def of(cls, scalars: Array, weights: Array, n_given: int, plain: list[int]) -> "Scaling":
        """From a sample, with the columns `plain` left as they are.

        A covariate of two values has the step between them as its unit, so that a prior on its
        effect means the same however rare one of them is.
        """
        centre = np.average(scalars, 0, weights)
        scale = np.sqrt(np.average((scalars - centre) ** 2, 0, weights))
        least, most = scalars.min(axis=0), scalars.max(axis=0)
        two_valued = ((scalars == least) | (scalars == most)).all(axis=0)
        two_valued[n_given:] = False
        scale[two_valued] = (most - least)[two_valued]
        centre[plain], scale[plain] = 0.0, 1.0
        scale[least == most] = 1.0
        return cls(centre, scale)

    def __getitem__(self, which: slice) -> "Scaling":
        return Scaling(self.centre[which], self.scale[which])
