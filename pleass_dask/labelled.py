"""What both kinds of model need to put their results in a dataset, in the user's units."""

import numpy as np
import xarray as xr

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.core.process import Process, weights_at
from pleass_dask.design import Design
from pleass_dask.kernels.jit import Array


def as_dataset(entries: Entries) -> xr.Dataset:
    """A variable that has the name of its dimension becomes a coordinate."""
    variables = {name: own for name, own in entries.items() if isinstance(own, tuple)}
    attributes = {name: own for name, own in entries.items() if name not in variables}
    return xr.Dataset(variables, attrs=attributes)


def as_stored(dataset: xr.Dataset) -> Stored:
    """The plain values of a dataset."""
    return dataset.attrs | {str(name): own.to_numpy() for name, own in dataset.variables.items()}


def per_time(design: Design, weights: Array) -> Array:
    """What turns a function that `weights` integrate into one per unit of the user's time."""
    span = design.domain[1] - design.domain[0]
    return weights / weights_at(design.grid) if design.nodes else np.full(len(weights), 1 / span)


def in_users_time(design: Design, process: Process) -> Process:
    """The covariance, with eigenfunctions that are orthonormal over the user's domain."""
    weights, span = weights_at(design.grid), design.domain[1] - design.domain[0]
    if design.nodes:
        process = Process.from_covariance(process.covariance, weights / span)
    return Process(span * process.eigenvalues, process.eigenfunctions / np.sqrt(span), weights)
