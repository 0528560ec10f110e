"""The joint fit: several markers, effects that bend, counts, or the time to an event."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pleass_dask.core.lockstep import Ask, Several, in_lockstep
from pleass_dask.core.results import Results
from pleass_dask.core.study import check_covariates
from pleass_dask.design import Design
from pleass_dask.fitting.arguments import Request
from pleass_dask.fitting.joint_labels import label_curves, label_heads, label_principal
from pleass_dask.fitting.reading import Reader
from pleass_dask.kernels.jit import Array
from pleass_dask.regression.columns import Columns
from pleass_dask.regression.cox import Cox, bin_edges
from pleass_dask.regression.families import Binomial, Family, Gaussian, Poisson
from pleass_dask.regression.head import Head, fit_head
from pleass_dask.regression.held_out import hold_out
from pleass_dask.regression.joint_inference import infer
from pleass_dask.runtime.graphs import Block
from pleass_dask.smoothers.correlation import correlate
from pleass_dask.smoothers.several import Panel, smooth_markers

# The bins of follow-up: exact for a cohort that is all in the sample, and else small to send.
_BINS_IN_MEMORY, _BINS_SENT = 10_000, 1_000


def fit_jointly(request: Request, design: Design, reader: Reader) -> xr.Dataset:
    """Smooth each marker, correlate them, regress on the joint scores, and label the results."""
    panel, gram = _make_panel(design, reader)
    fraction = request.variance_fraction or (0.99 if design.markers[1:] else 0.999)
    process, spread, settings, converged = smooth_markers(panel, request.smoother, fraction)
    correlation, seen = correlate(process, panel)
    columns = Columns.plain(
        replace(process, correlation=correlation), spread, panel.sample, request.visit_counts
    )
    rows = columns(panel.sample)[0]
    if request.effects == "additive":
        columns = columns.bent(rows)
        rows = np.hstack([rows, columns.bend_columns(rows)])
    cv = "loo" if request.cv == "loo" else reader.n_folds
    dataset = label_curves(design, reader, columns, panel.sample, settings).assign_attrs(
        cv=cv, converged=int(converged)
    )
    if design.response is None:
        return label_principal(dataset, design, columns, request.n_components)
    outcome = panel.sample.scalars[:, panel.n_given :]
    heads = _fit_heads(request, design, panel, columns, rows)
    held_out = hold_out(
        heads[0],
        rows,
        outcome,
        np.arange(len(rows)) if cv == "loo" else panel.sample.fold,
        request.method,
    )
    inferences = [infer(head, seen, gram) for head in heads]
    return label_heads(dataset, design, reader, panel.sample, rows, heads, inferences, held_out)


def _arrange(design: Design, block: Block, scalars: Array, fold: Array) -> Results:
    return design.results(block, scalars, fold)[0]


def _make_panel(design: Design, reader: Reader) -> tuple[Panel, Array]:
    """The panel, and about what the Gram matrix of everyone's given scalars is."""
    sample, labels = reader.bind(partial(_arrange, design)), tuple(design.covariate_labels)
    shape = reader.census.subjects, len(design.markers), design.grid_size
    panel = Panel(reader.reduce, sample, *shape, labels, design.domain)
    given = sample.scalars[:, : panel.n_given]
    # A rare level that the sample lacks is not collinear. It counts as one subject's worth.
    gram = given.T @ given * panel.n_subjects / len(sample) + np.diag(~given.any(axis=0))
    check_covariates(gram, labels)
    return panel, gram


def _families(request: Request, design: Design, panel: Panel) -> list[Family]:
    if design.status is None:
        return [
            {"gaussian": Gaussian(), "binomial": Binomial(), "poisson": Poisson()}[request.family]
        ]
    outcome = panel.sample.scalars[:, panel.n_given :]
    edges = bin_edges(outcome, _BINS_IN_MEMORY if panel.sample_is_all else _BINS_SENT)
    return [Cox(edges, cause) for cause in range(1, len(design.status.levels))]


def _collect(
    columns: Columns, wanted: dict[int, tuple[Family, Array]], results: Results
) -> Several:
    total = None
    for slab in results.slabs(columns.ends[-1]):
        rows, outcome = columns(slab)[0], slab.scalars[:, columns.ends[0] :]
        sums = Several({k: family.collect(rows, at, outcome) for k, (family, at) in wanted.items()})
        total = sums if total is None else total + sums
    assert total is not None
    return total


def _fit_heads(
    request: Request, design: Design, panel: Panel, columns: Columns, rows: Array
) -> list[Head]:
    """A head for the outcome, and one for each event that competes. They share their passes."""
    sample = rows, panel.sample.scalars[:, panel.n_given :]

    def fit(family: Family, ask: Ask) -> Head:
        def everyone(*at: Any) -> Any:
            return ask("regress", at)

        collect = None if panel.sample_is_all else everyone
        return fit_head(columns, family, sample, collect, request.method, request.n_components)

    fits = [partial(fit, family) for family in _families(request, design, panel)]
    return in_lockstep(fits, lambda name, at, _: panel.reduce(name, partial(_collect, columns, at)))
