"""What the pictures ask of a model, stated here so that they need not import one."""

from typing import Any, Protocol

import xarray as xr

from pleass_dask.design import Design, Marker
from pleass_dask.errors import require_choice
from pleass_dask.families import FAMILIES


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

    @property
    def importance(self) -> xr.DataArray: ...

    @property
    def trait_effects(self) -> xr.DataArray: ...

    def to_dataset(self) -> xr.Dataset: ...

    def covariance_between(self, first: str, second: str) -> xr.DataArray: ...

    def effect(self, marker: str | None = ...) -> xr.DataArray: ...

    def beta_band(self, level: float = ...) -> xr.Dataset: ...

    def predict(self, new: xr.Dataset, level: float = ..., *, at: Any = ...) -> xr.Dataset: ...

    def explain(self, new: xr.Dataset, *, at: Any = ...) -> xr.DataArray: ...

    def risk(
        self, new: xr.Dataset, time: Any, level: float = ..., *, at: Any = ...
    ) -> xr.Dataset: ...

    def forecast(self, new: xr.Dataset, time: Any = ..., level: float = ...) -> xr.Dataset: ...

    def reconstruct(self, new: xr.Dataset, time: Any = ..., level: float = ...) -> xr.Dataset: ...


def pick(model: Model, marker: str | None) -> Marker:
    """The marker of this name, or by default the one that matters most."""
    design = model.design
    if marker is None:
        ranked = design.several and (design.response or design.target)
        return design.markers[int(model.importance.to_numpy().argmax()) if ranked else 0]
    require_choice("marker", marker, design.names)
    return design.markers[design.names.index(marker)]


def of(result: Any, marker: Marker) -> Any:
    """One marker's part of a result."""
    return result.sel(marker=marker.name) if "marker" in result.dims else result


def linear_predictor(model: Model) -> str:
    """What the effects add up to, in words."""
    assert model.design.response is not None
    return FAMILIES[model.family].scale_label or model.design.response.name
