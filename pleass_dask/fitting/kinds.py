"""Hand a cohort to either kind of model, in the form that it takes."""

from functools import partial

import numpy as np

from pleass_dask.core.batch import Batch
from pleass_dask.core.entries import Entries
from pleass_dask.core.records import Records
from pleass_dask.core.study import Study, Units
from pleass_dask.design import Design
from pleass_dask.fitting.arguments import Request
from pleass_dask.fitting.training_data import Reader, training_scalars
from pleass_dask.joint import joint_engine
from pleass_dask.joint.joint_fit import fit_jointly
from pleass_dask.joint.population import Population
from pleass_dask.kernels.jit import Array
from pleass_dask.model.stored_form import as_dataset, as_stored
from pleass_dask.paper import paper_engine
from pleass_dask.paper.paper_fit import fit_one_curve
from pleass_dask.paper.rare_values import Drawn, refine
from pleass_dask.runtime.graphs import Block


def paper_model(request: Request, design: Design, reader: Reader) -> Entries:
    """Fit and label the paper's model."""
    options, sample = request.options, reader.cleaned
    value = design.place(sample, np.ones((len(sample["rowsize"]), 1)))[0].value
    standard = float(value.mean()), float(value.std())
    batch = reader.bind(partial(_as_batch, design, standard), stratified=False)
    study = Study(
        reader.reduce,
        batch,
        n_subjects=reader.census.subjects,
        n_folds=reader.n_folds,
        leave_one_out=options.cv == "loo",
        grid_size=design.grid_size,
        covariates=tuple(design.given_labels),
        least_components=options.n_components or 0,
        units=Units(*design.domain, *standard, reader.scaling.centre, reader.scaling.scale),
    )
    fit = fit_one_curve(study, design, request.smoother, request.family, options)
    entries = paper_engine.label(fit, design, study, options.method)
    if fit.solution is None:
        return entries
    shared = {"family": request.family.name, "time": design.grid, "options": options}
    stored = {**as_stored(as_dataset(entries)), **shared}
    drawn = Drawn(reader.cleaned, training_scalars(design, reader.cleaned), reader.inclusion)
    return entries | refine(
        paper_engine.PaperEngine(stored, design), drawn, fit.solution, reader.scaling
    )


def joint_model(request: Request, design: Design, reader: Reader) -> Entries:
    """Fit and label the joint model."""
    population = as_population(design, reader)
    unit = float(reader.scaling.scale[-1])
    fit = fit_jointly(population, request.smoother, request.family, request.options, unit)
    return joint_engine.label(fit, reader.scaling)


def as_population(design: Design, reader: Reader) -> Population:
    """The cohort as the joint model takes it."""
    sample = reader.bind(partial(_as_records, design), stratified=True)
    return Population(
        design,
        reader.reduce,
        sample,
        reader.census.subjects,
        reader.is_whole,
        reader.inclusion,
        reader.marker_inclusion(),
    )


def _as_batch(
    design: Design, units: tuple[float, float], block: Block, scalars: Array, fold: Array
) -> Batch:
    return design.place(block, scalars, units, fold)[0]


def _as_records(design: Design, block: Block, scalars: Array, fold: Array) -> Records:
    return design.records(block, scalars, fold)[0]
