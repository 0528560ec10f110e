"""The joint fit, step by step as the manual's page on the method has it."""

from dataclasses import dataclass, replace

import numpy as np

from pleass_dask.core.entries import Entries
from pleass_dask.core.options import Options
from pleass_dask.errors import InputError
from pleass_dask.families import Family, Trial
from pleass_dask.joint.correlation import correlate
from pleass_dask.joint.curves import Curves, smooth_markers
from pleass_dask.joint.head import Head, fit_heads
from pleass_dask.joint.held_out import HeldOutHead, hold_out
from pleass_dask.joint.inference import Inference, infer
from pleass_dask.joint.population import Population
from pleass_dask.joint.terms import Scores, Slab, Terms
from pleass_dask.kernels.jit import Array
from pleass_dask.smoothers.base import Smoother

_CALIBRATING_CELLS = 600_000


@dataclass(frozen=True)
class Regression:
    """All that depends on the outcome, in standard units. The lists have an item for each cause."""

    heads: list[Head]
    held_out: HeldOutHead
    inferences: list[Inference]
    attenuation: Array
    origins: Array
    link: Entries
    response_mean: float


@dataclass(frozen=True)
class Fit:
    """A joint model, before it is labelled."""

    curves: Curves
    terms: Terms
    components: Array
    """(column, component)."""
    regression: Regression | None


def fit_jointly(
    population: Population, smoother: Smoother, family: type[Family], options: Options, unit: float
) -> Fit:
    """`unit` is the response's standard one."""
    gram = population.checked_gram()
    curves = smooth_markers(population, smoother, options.variance_fraction)
    correlation, seen = correlate(curves.process, population)
    sample = Slab.of(population.sample, replace(curves.process, correlation=correlation))
    terms = Terms.learn(population.design, sample, options)
    if population.design.response is None:
        return Fit(curves, terms, _principal_components(terms, options.n_components), None)

    rows, outcome = terms.rows(sample), population.outcome
    heads = fit_heads(population, terms, rows, family, options)
    folds = np.arange(len(rows)) if options.cv == "loo" else population.sample.fold
    held_out = hold_out(heads[0], rows, outcome, folds, options.method)
    trials = _trials(population, heads, rows, held_out, unit)
    regression = Regression(
        heads,
        held_out,
        [infer(head, seen, gram) for head in heads],
        np.array([trial.family.attenuation(trial) for trial in trials]),
        np.array([trial.family.origin(trial) for trial in trials]),
        trials[0].family.calibrate(trials),
        float(outcome[:, 0].mean()),
    )
    return Fit(curves, terms, _with_unit_variance(heads[0].components, terms, rows), regression)


def _principal_components(terms: Terms, fixed: int | None) -> Array:
    """Without a response, the components are the principal ones of all curves together."""
    (scores, span), correlation = terms.find(Scores), terms.process.correlation
    axes = scores.principal_axes(correlation)
    variances = np.cumsum(np.sum(axes * (correlation @ axes), axis=0))
    count = int(np.searchsorted(variances, 0.95 * variances[-1])) + 1 if fixed is None else fixed
    if count > len(axes):
        raise InputError(f"n_components={count} is too many: the markers support {len(axes)}.")
    components = np.zeros((len(terms), count))
    components[span] = axes[:, :count]
    return components


def _with_unit_variance(components: Array, terms: Terms, rows: Array) -> Array:
    """The markers' part of each component, scaled."""
    own = components * (terms.marker >= 0)[:, None]
    return np.asarray(own / np.maximum((rows @ own).std(axis=0), 1e-300))


def _trials(
    population: Population, heads: list[Head], rows: Array, held_out: HeldOutHead, unit: float
) -> list[Trial]:
    terms = heads[0].penalty.terms
    step = rows[:, terms.scores].size // _CALIBRATING_CELLS + 1
    loadings = np.array([head.coefficients[terms.scores] for head in heads])
    variances = Slab.of(population.sample.every(step), terms.process, loadings).variances
    return [
        Trial(
            head.penalty.family,
            population.outcome,
            rows @ head.coefficients,
            held_out.eta,
            variance,
            slice(None, None, step),
            head.sums,
            head.coefficients - head.last,
            unit,
        )
        for head, variance in zip(heads, variances.T, strict=True)
    ]
