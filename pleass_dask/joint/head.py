"""Regress an outcome on the columns: converge on the sample, then step on everyone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pleass_dask.core.options import Options
from pleass_dask.core.records import Records
from pleass_dask.core.statistic import Keyed
from pleass_dask.errors import InputError
from pleass_dask.families.base import Family, Sums
from pleass_dask.joint.krylov import MOST_COMPONENTS, component_path, in_components
from pleass_dask.joint.lockstep import Ask, in_lockstep
from pleass_dask.joint.penalty import Penalty, Quadratic, inverse
from pleass_dask.joint.population import Population
from pleass_dask.joint.terms import Slab, Terms
from pleass_dask.kernels.jit import Array

_MOST_STEPS = 60
# Components are added until this little log likelihood is left to gain. Principal components do
# not come in the order of their use, so they stop sooner.
_LEFT = {"pls": 0.05, "fpca": 2.0}
# No component is kept unless the markers show a signal at this level.
_SIGNIFICANCE = 0.01

Collect = Callable[[Family, Array], Sums]
"""Sums a family's statistic over everyone, at some coefficients."""


@dataclass(frozen=True)
class Head:
    """`sums` and `quadratic` are everyone's at `last`, one step before `coefficients`."""

    penalty: Penalty
    coefficients: Array
    components: Array
    last: Array
    sums: Sums
    quadratic: Quadratic
    converged: bool


def tune(terms: Terms, family: Family, rows: Array, outcome: Array) -> tuple[Penalty, Array]:
    """The penalty and the coefficients that suit the sample, by Newton's steps and MacKay's in
    turn."""
    penalty, coefficients = Penalty.initial(terms, family), np.zeros(rows.shape[1])
    coefficients[0] = family.intercept(outcome)
    for step in range(_MOST_STEPS):
        eta = rows @ coefficients
        if not (step and family.is_linear):
            sums, at = (
                family.finished(family.prepared(eta, outcome).collect(rows, coefficients, outcome)),
                coefficients,
            )
        penalty = (penalty.with_best_decay if step == 2 else penalty.tuned)(at, sums)
        quadratic = Quadratic.near(at, sums, penalty.dispersion)
        move = penalty.posterior(quadratic)[0] - coefficients
        coefficients = _descend(penalty, rows, outcome, coefficients, move)
        if step > 1 and move @ quadratic.information @ move < 0.05:
            break
    return penalty, coefficients


def _descend(penalty: Penalty, rows: Array, outcome: Array, start: Array, move: Array) -> Array:
    """Halve a move until the penalised loss does not rise."""

    def objective(coefficients: Array) -> float:
        loss = penalty.family.losses(rows @ coefficients, outcome).sum() / penalty.dispersion
        return float(loss + penalty.precision @ coefficients**2 / 2)

    height = objective(start) + 0.01
    return next(
        (start + move / 2**k for k in range(30) if objective(start + move / 2**k) <= height), start
    )


def _shows_signal(penalty: Penalty, quadratic: Quadratic) -> bool:
    """Whether some marker, or some kind of column over all markers, passes the test."""
    kinds = np.array([column.kind or "" for column in penalty.terms.columns])
    groups = [
        labels == k for labels in (kinds, penalty.terms.marker) for k in np.unique(labels)[1:]
    ]
    sets = [np.array(own) for own in {tuple(np.flatnonzero(group)) for group in groups}]
    return bool(len(sets) * penalty.p_values(quadratic, sets).min(initial=1) < _SIGNIFICANCE)


def fit_head(
    terms: Terms,
    family: Family,
    sample: tuple[Array, Array],
    everyone: Collect | None,
    method: str,
    fixed: int | None,
) -> Head:
    """`sample` is rows and outcomes. `everyone` is None if the sample holds all."""
    rows, outcome = sample
    penalty, coefficients = tune(terms, family, rows, outcome)
    for step in range(_MOST_STEPS):
        last, prepared = coefficients, family.prepared(rows @ coefficients, outcome)
        raw = everyone(prepared, last) if everyone else prepared.collect(rows, last, outcome)
        sums = family.finished(raw)
        if everyone and not step:
            penalty = penalty.tuned(last, sums, rounds=20).with_best_decay(last, sums)
        quadratic = Quadratic.near(last, sums, penalty.dispersion)
        if not step:
            count = (
                fixed if fixed is not None else MOST_COMPONENTS * _shows_signal(penalty, quadratic)
            )
        if everyone or not step:
            left = _LEFT[method] if fixed is None else 0.0
            components, path = component_path(quadratic, penalty, method, count, left)
            coefficients = path[:, -1]
        else:
            coefficients = _within(components, penalty, quadratic, method)
            coefficients = _descend(penalty, rows, outcome, last, coefficients - last)
        if fixed is not None and components.shape[1] < fixed:
            raise InputError(
                f"n_components={fixed} is too many: the markers support {components.shape[1]}."
            )
        # A step leaves an error of the order of its square, to be held against the standard error.
        move = np.mean((rows @ (coefficients - last) - np.mean(rows @ (coefficients - last))) ** 2)
        move += (coefficients - last)[0] ** 2
        error = np.sqrt(len(coefficients) / sums.count) if everyone else 1e-9
        if converged := bool(family.is_linear or move < 2 * error):
            break
    return Head(penalty, coefficients, components, last, raw, quadratic, converged)


def _within(components: Array, penalty: Penalty, quadratic: Quadratic, method: str) -> Array:
    """The best coefficients that these components and the given columns span."""
    given = ~in_components(penalty.terms, method)
    basis = np.column_stack([np.eye(len(given))[:, given], components])
    system = basis.T @ (quadratic.information + np.diag(penalty.precision)) @ basis
    return np.asarray(basis @ inverse(system) @ (basis.T @ quadratic.target))


def _collect(terms: Terms, wanted: dict[int, tuple[Family, Array]], records: Records) -> Keyed:
    def on_slab(part: Records) -> Keyed:
        rows = terms.rows(Slab.of(part, terms.process))
        outcome = part.scalars[:, terms.covariates.stop :]
        return Keyed({k: family.collect(rows, at, outcome) for k, (family, at) in wanted.items()})

    parts = map(on_slab, records.slabs(len(terms)))
    return sum(parts, start=next(parts))


def fit_heads(
    population: Population, terms: Terms, rows: Array, kind: type[Family], options: Options
) -> list[Head]:
    """A head for the outcome, and one for each event that competes. They share their passes."""
    status, sample = population.design.status, (rows, population.outcome)

    def fit(family: Family, ask: Ask) -> Head:
        collect = None if population.sample_is_all else lambda *at: ask("regress", at)
        return fit_head(terms, family, sample, collect, options.method, options.n_components)

    n_causes = len(status.levels) - 1 if status else 1
    families = kind.for_causes(population.outcome, n_causes, population.sample_is_all)
    return in_lockstep(
        [partial(fit, family) for family in families],
        lambda name, at, _: population.reduce(name, partial(_collect, terms, at)),
    )
