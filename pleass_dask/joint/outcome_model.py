"""The outcome model: a penalised regression of the outcome on the terms, fitted to everyone.

It starts from the fit to the sample. Each Newton step takes one pass over the cohort, and is solved
within a few components, which `krylov` builds.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from pleass_dask.core.newton import Step, damped_newton
from pleass_dask.core.options import Options
from pleass_dask.core.records import Records
from pleass_dask.core.statistic import Keyed
from pleass_dask.errors import InputError
from pleass_dask.families import Family, Sums
from pleass_dask.joint.decay import with_best_decay
from pleass_dask.joint.krylov import MOST_COMPONENTS, best_within, component_path
from pleass_dask.joint.lockstep import Ask, in_lockstep
from pleass_dask.joint.penalty import Penalty, Quadratic
from pleass_dask.joint.population import Population
from pleass_dask.joint.sandwich import Buckets, Rows
from pleass_dask.joint.terms import Terms
from pleass_dask.joint.tuning import Start, with_design_effect
from pleass_dask.kernels.jit import Array

# Components are added until this little log likelihood is left to gain. Principal components do
# not come in the order of their use, so they stop sooner.
_LEFT_TO_GAIN = {"pls": 0.05, "fpca": 2.0}
# What the last step may leave, as a squared distance in standard errors. Steps in memory are cheap,
# and go on to the last digits.
_TOLERANCE_OF_PASSES, _TOLERANCE_IN_MEMORY = 0.25, 1e-12
_MOST_PASSES, _MOST_IN_MEMORY = 25, 100
_UPDATES_ON_EVERYONE = 10

Fitted = TypeVar("Fitted")


@dataclass(frozen=True)
class Evaluation:
    """Everyone's sums and buckets for one likelihood, taken `at` some coefficients."""

    at: Array
    sums: Sums
    buckets: Buckets


Evaluate = Callable[[Family, Array], Evaluation]


@dataclass(frozen=True)
class OutcomeModel:
    """The fit for the outcome, or for one of its competing events.

    The sums, the buckets and the quadratic are everyone's at `last`, the point from which the last
    Newton step led to `coefficients`.
    """

    penalty: Penalty
    coefficients: Array
    components: Array
    """(column, component)."""
    last: Array
    sums: Sums
    buckets: Buckets
    quadratic: Quadratic
    converged: bool

    @property
    def least_converged(self) -> str:
        """The name of the marker or covariate whose coefficient moved most in the last step."""
        precision = np.diag(self.quadratic.information) + self.penalty.precision
        moved = np.nan_to_num(precision * (self.coefficients - self.last) ** 2, nan=np.inf)
        return self.penalty.terms.columns[int(np.argmax(moved))].part.name


def evaluate_in_memory(rows: Rows, family: Family, at: Array) -> Evaluation:
    """Evaluate a likelihood on some rows."""
    settled, sums = rows.sums(family, at)
    return Evaluation(at, sums, Buckets.of(settled, rows, at))


def share_passes(
    population: Population,
    sample: Rows,
    terms: Terms,
    fits: Sequence[Callable[[Evaluate], Fitted]],
) -> list[Fitted]:
    """Run some fits, each with a way to evaluate its likelihood on everyone. They share passes."""

    def by_pass(ask: Ask, family: Family, at: Array) -> Evaluation:
        # A Cox likelihood's partitions need a baseline hazard, which the sample supplies.
        found = ask("regress", (sample.sums(family, at)[0], at))
        return Evaluation(at, found["sums"], found["buckets"])

    if population.sample_is_all:
        return [fit(partial(evaluate_in_memory, sample)) for fit in fits]
    return in_lockstep(
        [partial(lambda fit, ask: fit(partial(by_pass, ask)), fit) for fit in fits],
        lambda name, wanted, _: population.reduce(name, partial(_collect, terms, wanted)),
    )


def _collect(terms: Terms, wanted: dict[int, tuple[Family, Array]], records: Records) -> Keyed:
    """For each likelihood and coefficients that are `wanted`, a partition's sums and buckets."""

    def on_block(part: Records) -> Keyed:
        rows = Rows.of(part, terms.rows(terms.predict_scores(part)), terms.covariates.stop)
        return Keyed(
            {
                index: Keyed(
                    sums=family.collect(*rows.at(at), rows.weight),
                    buckets=Buckets.of(family, rows, at),
                )
                for index, (family, at) in wanted.items()
            }
        )

    parts = map(on_block, records.subject_blocks(len(terms)))
    return sum(parts, start=next(parts))


def remaining_error(penalty: Penalty, sample: Rows, here: Evaluation, goal: Array) -> float:
    """About the most that a Newton step to `goal` leaves, as a squared distance in standard errors.

    In these likelihoods the third derivative is at most the second, h. So a step that moves a
    linear predictor by d misses that subject's residual by about h d² / 2, and the next
    Newton decrement is at most about Σ h d⁴ / 4. The sample estimates that sum, which saves the
    pass that would only confirm convergence.
    """
    if penalty.family.is_linear:
        return 0.0
    _, eta, outcome = sample.at(here.at)
    curvature = penalty.family.prepared(eta, outcome, sample.weight).derivatives(eta, outcome)[1]
    moved = sample.columns @ (goal - here.at)
    mean = np.mean(sample.weight * curvature * moved**4 / 4)
    return float(here.sums.count * mean / penalty.dispersion)


def fit_outcome_models(
    population: Population, starts: list[Start], sample: Rows, options: Options
) -> list[OutcomeModel]:
    """A model for the outcome, and one for each event that competes with it."""
    fits = [partial(_fit, start, sample, options, population.sample_is_all) for start in starts]
    return share_passes(population, sample, starts[0].penalty.terms, fits)


def _fit(
    start: Start, sample: Rows, options: Options, sample_is_all: bool, evaluate: Evaluate
) -> OutcomeModel:
    family = start.penalty.family
    tolerance = _TOLERANCE_IN_MEMORY if sample_is_all else _TOLERANCE_OF_PASSES
    # With few components the best fit can be worse than the start, which had no such limit.
    is_truncated = options.n_components is not None or options.method != "pls"

    def propose(here: Evaluation, before: OutcomeModel | None) -> Step[Evaluation, OutcomeModel]:
        sums = family.finished(here.sums)
        penalty = before.penalty if before else start.penalty
        if not (before or sample_is_all):
            penalty = _retuned(penalty, here, sums)
        quadratic = Quadratic.near(here.at, sums, penalty.dispersion)
        # Steps to the last digits keep their components, or the choice could swing to and fro.
        if keeps_components := before is not None and sample_is_all:
            assert before is not None
            components = before.components
            goal = best_within(components, penalty, quadratic, options.method)
        else:
            components, goal = _choose_components(penalty, quadratic, options)

        def objective(there: Evaluation) -> float:
            if is_truncated and not keeps_components:
                return 0.0
            return penalty.objective(family.finished(there.sums).loss, there.at)

        is_last = remaining_error(penalty, sample, here, goal) < tolerance
        settled = replace(penalty, family=family.settled(here.sums))
        fitted = OutcomeModel(
            settled, goal, components, here.at, here.sums, here.buckets, quadratic, is_last
        )
        return Step(goal, is_last, objective, fitted)

    return damped_newton(
        partial(evaluate, family),
        propose,
        start.coefficients,
        most_evaluations=_MOST_IN_MEMORY if sample_is_all else _MOST_PASSES,
        slack=2 * _LEFT_TO_GAIN["pls"],
    ).fitted


def _retuned(penalty: Penalty, here: Evaluation, sums: Sums) -> Penalty:
    """Choose the penalty again from everyone's sums, which show fainter effects than the sample."""
    buckets = here.buckets if penalty.terms.design.membership.group else None
    penalty = with_design_effect(penalty, sums, None).tuned(here.at, sums, _UPDATES_ON_EVERYONE)
    penalty = with_design_effect(penalty, sums, buckets).tuned(here.at, sums, _UPDATES_ON_EVERYONE)
    return with_best_decay(penalty, here.at, sums)


def _choose_components(
    penalty: Penalty, quadratic: Quadratic, options: Options
) -> tuple[Array, Array]:
    """As many components as were asked for or as pay, and the coefficients that they give."""
    method, fixed = options.method, options.n_components
    count, left = (MOST_COMPONENTS, _LEFT_TO_GAIN[method]) if fixed is None else (fixed, 0.0)
    components, path = component_path(quadratic, penalty, method, count, left)
    if fixed is not None and components.shape[1] < fixed:
        raise InputError(
            f"n_components={fixed} is too many: the markers support {components.shape[1]}."
        )
    return components, path[:, -1]
