"""Which variables a model uses, and how a partition of them becomes numbers."""

from pleass_dask.design.design import Design
from pleass_dask.design.variables import Marker, Scalar, Status

__all__ = ["Design", "Marker", "Scalar", "Status"]
