"""What the pictures ask of a model, stated here so that they need not import one."""

from typing import Any, Protocol

import xarray as xr

from pleass_dask.design import Design


class Model(Protocol):
    """A `pleass_dask.Model`: its design, and its labelled results by name."""

    @property
    def design(self) -> Design: ...

    @property
    def family(self) -> str: ...

    @property
    def smoother(self) -> str: ...

    @property
    def n_components(self) -> int: ...

    @property
    def beta(self) -> xr.DataArray: ...

    @property
    def mean(self) -> xr.DataArray: ...

    @property
    def covariance(self) -> xr.DataArray: ...

    @property
    def eigenvalues(self) -> xr.DataArray: ...

    @property
    def eigenfunctions(self) -> xr.DataArray: ...

    @property
    def cv_error(self) -> xr.DataArray: ...

    def to_dataset(self) -> xr.Dataset: ...

    def beta_band(self, level: float = ...) -> xr.Dataset: ...

    def predict(self, new: xr.Dataset) -> xr.Dataset: ...

    def reconstruct(self, new: xr.Dataset, time: Any = ..., level: float = ...) -> xr.Dataset: ...
