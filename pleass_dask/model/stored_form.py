"""A model as a dataset, and as the plain arrays that the numerical code reads."""

import xarray as xr

from pleass_dask.core.entries import Entries, Stored


def as_dataset(entries: Entries) -> xr.Dataset:
    """A variable that has the name of its dimension becomes a coordinate."""
    variables = {name: own for name, own in entries.items() if isinstance(own, tuple)}
    attributes = {name: own for name, own in entries.items() if name not in variables}
    return xr.Dataset(variables, attrs=attributes)


def as_stored(dataset: xr.Dataset) -> Stored:
    """The plain values of a dataset."""
    return dataset.attrs | {str(name): own.to_numpy() for name, own in dataset.variables.items()}
