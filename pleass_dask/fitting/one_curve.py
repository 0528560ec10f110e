"""The paper's own fit: one marker, with a linear effect on a number or a yes/no response."""

from functools import partial

import numpy as np
import xarray as xr

from pleass_dask.core.batch import Batch
from pleass_dask.core.process import weights_at
from pleass_dask.core.study import Study, Units
from pleass_dask.design import Design
from pleass_dask.fitting.arguments import Request
from pleass_dask.fitting.labels import label_curve
from pleass_dask.fitting.reading import Reader
from pleass_dask.kernels.jit import Array
from pleass_dask.regression.solution import solve
from pleass_dask.runtime.graphs import Block


def fit_one_curve(request: Request, design: Design, reader: Reader) -> xr.Dataset:
    """Smooth the surfaces, build and cross-validate beta, and label the results."""
    study = _make_study(request, design, reader)
    estimate = request.smoother.estimate(study)
    if design.nodes and request.method == "fpca":  # Eigenfunctions depend on how time is weighted.
        estimate = estimate.reweighted(weights_at(design.grid) / study.units.span)
    cap, fixed = request.cap(estimate), request.n_components
    solution = (
        solve(study, estimate, request.method, request.family, cap, fixed)
        if design.response
        else None
    )
    count = solution.n_components if solution else cap if fixed is None else fixed
    return label_curve(design, study, estimate, solution, request.method, count)


def _arrange(
    design: Design, units: tuple[float, float], block: Block, scalars: Array, fold: Array
) -> Batch:
    return design.place(block, scalars, units, fold)[0]


def _make_study(request: Request, design: Design, reader: Reader) -> Study:
    value = design.place(reader.cleaned, np.ones((len(reader.cleaned["rowsize"]), 1)))[0].value
    standard = float(value.mean()), float(value.std())
    sample = reader.bind(partial(_arrange, design, standard))
    units = Units(*design.domain, *standard, reader.centre, reader.scale)
    shape = reader.census.subjects, reader.n_folds, request.cv == "loo", design.grid_size
    labels = tuple(design.given_labels)
    return Study(reader.reduce, sample, *shape, labels, request.n_components or 0, units)
