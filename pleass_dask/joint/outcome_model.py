"""Regress an outcome on the terms, by safeguarded Newton's steps on everyone."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pleass_dask.core.options import Options
from pleass_dask.core.records import Records
from pleass_dask.core.statistic import Keyed
from pleass_dask.errors import InputError
from pleass_dask.families import Family, Sums
from pleass_dask.joint.krylov import MOST_COMPONENTS, best_within, component_path
from pleass_dask.joint.lockstep import Ask, in_lockstep
from pleass_dask.joint.penalty import Penalty, Quadratic
from pleass_dask.joint.population import Population
from pleass_dask.joint.sandwich import Buckets, Rows
from pleass_dask.joint.terms import Terms
from pleass_dask.joint.tuning import (
    MOST_STEPS,
    Start,
    allowing_for_dependence,
    descend,
    sample_sums,
)
from pleass_dask.kernels.jit import Array

# Components are added until this little log likelihood is left to gain. Principal components do
# not come in the order of their use, so they stop sooner.
_LEFT = {"pls": 0.05, "fpca": 2.0}
_MOST_PASSES = 25
# No step on everyone moves a covariate's effect by more than this, on the link's scale.
_LONGEST_STEP = 2.0
# The sample foretells what a step leaves undone to about a fifth, so five standard errors of that
# can be made good without a pass. What one covariate's step leaves must be under this many.
_MENDABLE, _NEGLIGIBLE = 5.0, 0.2

Collect = Callable[[Family, Array], Keyed]
"""Gives everyone's `sums` and `buckets` at some coefficients."""


@dataclass(frozen=True)
class OutcomeModel:
    """The sums, the buckets and the quadratic are everyone's at `last`, one step before
    `coefficients`."""

    penalty: Penalty
    coefficients: Array
    components: Array
    last: Array
    sums: Sums
    buckets: Buckets
    quadratic: Quadratic
    converged: bool

    @property
    def least_settled(self) -> str:
        """The name of the part whose coefficient moved most in the last step."""
        weight = np.diag(self.quadratic.information) + self.penalty.precision
        place = int(
            np.argmax(np.nan_to_num(weight * (self.coefficients - self.last) ** 2, nan=np.inf))
        )
        return self.penalty.terms.columns[place].part.name


def _by_components(penalty: Penalty, quadratic: Quadratic, options: Options) -> tuple[Array, Array]:
    """The components, and the coefficients that they give."""
    method, fixed = options.method, options.n_components
    count, left = (MOST_COMPONENTS, _LEFT[method]) if fixed is None else (fixed, 0.0)
    components, path = component_path(quadratic, penalty, method, count, left)
    if fixed is not None and components.shape[1] < fixed:
        raise InputError(
            f"n_components={fixed} is too many: the markers support {components.shape[1]}."
        )
    return components, path[:, -1]


def _in_memory(start: Start, everyone: Rows, options: Options) -> OutcomeModel:
    """The start is already tuned on everyone. What is left is to converge on its components."""
    penalty, coefficients, components = start.penalty, start.coefficients, np.empty(0)
    for step in range(MOST_STEPS):
        last = coefficients
        family, sums = sample_sums(penalty.family, everyone, last)
        quadratic = Quadratic.near(last, family.finished(sums), penalty.dispersion)
        if step:
            move = best_within(components, penalty, quadratic, options.method) - last
            coefficients = descend(penalty, everyone, last, move)
        else:
            components, coefficients = _by_components(penalty, quadratic, options)
        move = coefficients - last
        if converged := bool(family.is_linear or move @ quadratic.information @ move < 1e-6):
            break
    penalty, buckets = replace(penalty, family=family), Buckets.of(family, everyone, last)
    return OutcomeModel(
        penalty, coefficients, components, last, sums, buckets, quadratic, converged
    )


def _by_passes(start: Start, sample: Rows, collect: Collect, options: Options) -> OutcomeModel:
    """Everyone's sums tune the ridge again, and judge each step and the convergence."""
    penalty, at, head = start.penalty, start.coefficients, None
    may_rise = options.n_components is not None or options.method != "pls"
    is_grouped = bool(penalty.terms.design.membership.group)
    for _ in range(_MOST_PASSES):
        found = collect(sample_sums(penalty.family, sample, at)[0], at)
        raw, buckets = found["sums"], found["buckets"]
        sums = penalty.family.finished(raw)
        if head is None:
            penalty = allowing_for_dependence(penalty, sums, None).tuned(at, sums, rounds=10)
            penalty = allowing_for_dependence(penalty, sums, buckets if is_grouped else None)
            penalty = penalty.tuned(at, sums, rounds=10).with_best_decay(at, sums)
        else:
            before = penalty.objective(penalty.family.finished(head.sums).loss, head.last)
            if not penalty.objective(sums.loss, at) < (np.inf if may_rise else before + 1):
                at = (at + head.last) / 2
                continue
        quadratic = Quadratic.near(at, sums, penalty.dispersion)
        components, goal = _by_components(penalty, quadratic, options)
        settled = replace(penalty, family=penalty.family.settled(raw))
        head = OutcomeModel(settled, goal, components, at, raw, buckets, quadratic, True)
        if penalty.family.is_linear:
            return head
        if (mended := _mended(head, sample, options.method)) is not None:
            return replace(head, coefficients=mended)
        longest = np.abs(goal - at)[penalty.terms.covariates].max()
        at = at + (goal - at) / max(longest / _LONGEST_STEP, 1)
    assert head is not None
    return replace(head, coefficients=at, converged=False)


def _mended(head: OutcomeModel, sample: Rows, method: str) -> Array | None:
    """The coefficients less a step's second-order error, or None if that is too large."""
    penalty, move = head.penalty, head.coefficients - head.last
    covariance, given = penalty.posterior(head.quadratic)[1], penalty.terms.covariates
    # A step d in a level's effect misses by about d² / 2, whether or not the sample shows it.
    if np.any((move**2 / 2 > _NEGLIGIBLE * np.sqrt(np.diag(covariance)))[given][1:]):
        return None

    def residuals(length: float) -> Array:
        _, eta, outcome = sample.at(head.last + length * move)
        return penalty.family.prepared(eta, outcome, sample.weight).derivatives(eta, outcome)[0]

    start, nudge = residuals(0), 1e-4
    beyond = residuals(1) - start - (residuals(nudge) - start) / nudge
    scale = head.sums.count / len(sample) / penalty.dispersion
    undone = scale * (sample.weight * beyond) @ sample.columns
    if not undone @ covariance @ undone < _MENDABLE**2:
        return None
    quadratic = replace(head.quadratic, target=head.quadratic.target + undone)
    return best_within(head.components, penalty, quadratic, method)


def _collect(terms: Terms, wanted: dict[int, tuple[Family, Array]], records: Records) -> Keyed:
    def on_block(part: Records) -> Keyed:
        rows = Rows.of(part, terms.rows(terms.slab(part)), terms.covariates.stop)
        return Keyed(
            {
                cause: Keyed(
                    sums=family.collect(*rows.at(at), rows.weight),
                    buckets=Buckets.of(family, rows, at),
                )
                for cause, (family, at) in wanted.items()
            }
        )

    parts = map(on_block, records.subject_blocks(len(terms)))
    return sum(parts, start=next(parts))


def fit_outcome_models(
    population: Population, starts: list[Start], sample: Rows, options: Options
) -> list[OutcomeModel]:
    """A head for the outcome, and one for each event that competes. They share their passes."""
    if population.sample_is_all:
        return [_in_memory(start, sample, options) for start in starts]

    def fit(start: Start, ask: Ask) -> OutcomeModel:
        return _by_passes(start, sample, lambda *at: ask("regress", at), options)

    terms = starts[0].penalty.terms
    return in_lockstep(
        [partial(fit, start) for start in starts],
        lambda name, at, _: population.reduce(name, partial(_collect, terms, at)),
    )
