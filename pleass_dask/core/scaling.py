"""The standard units of the per-subject variables."""

from dataclasses import dataclass

from pleass_dask.kernels.jit import Array


@dataclass(frozen=True)
class Scaling:
    """A scalar in standard units is less its `centre` and over its `scale`."""

    centre: Array
    scale: Array

    def __getitem__(self, which: slice) -> "Scaling":
        return Scaling(self.centre[which], self.scale[which])
