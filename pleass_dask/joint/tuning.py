"""Fit the outcome model to the sample, and choose its penalty on the way.

Each Newton step is preceded by a few empirical Bayes updates of the penalty, on the likelihood's
quadratic expansion. This is the scheme of penalised quasi-likelihood (Breslow and Clayton 1993).
"""

from dataclasses import dataclass, replace

import numpy as np

from pleass_dask.core.newton import Step, damped_newton
from pleass_dask.families import Family, Sums
from pleass_dask.joint.decay import with_best_decay
from pleass_dask.joint.penalty import Penalty, Quadratic
from pleass_dask.joint.sandwich import Buckets, Rows, Sandwich
from pleass_dask.joint.terms import Terms
from pleass_dask.kernels.jit import Array

# Tuning ends once a step's squared Newton decrement is below this for each column. A coefficient's
# own sampling error would give 1.
_TOLERANCE = 0.002
# The decay is chosen at this step, once the coefficients are roughly right.
_STEP_OF_DECAY = 2
# Each update costs a factorisation, and the expansion that it is made on will soon be replaced.
_UPDATES_A_STEP = 2


@dataclass(frozen=True)
class Start:
    """A penalty and coefficients from which to go on, and the steps that led to them."""

    penalty: Penalty
    coefficients: Array
    steps: int = 0

    @classmethod
    def without_effects(cls, terms: Terms, family: Family, sample: Rows) -> "Start":
        """The model with an intercept alone."""
        coefficients = np.zeros(len(terms))
        coefficients[0] = family.intercept(sample.outcome, sample.weight)
        return cls(Penalty.initial(terms, family), coefficients)

    def extended(self, terms: Terms, means: Array | float) -> "Start":
        """The start for `terms` with more columns, whose priors are fixed and have these means."""
        return Start(
            self.penalty.extended(terms, means), np.append(self.coefficients, means), self.steps
        )


@dataclass(frozen=True)
class _Expansion:
    """The sample's finished sums, taken `at` some coefficients."""

    at: Array
    family: Family
    sums: Sums


def sandwich(penalty: Penalty, sums: Sums, buckets: Buckets) -> tuple[Sandwich, Array]:
    """The sandwich of some finished sums, and the coefficients' posterior covariance."""
    quadratic = Quadratic.near(np.zeros(len(sums.gradient)), sums, penalty.dispersion)
    covariance = penalty.posterior(quadratic)[1]
    n_independent = sums.count * sums.inequality / penalty.design_effect
    leverage = penalty.freedom(np.diag(covariance)).sum() / n_independent
    return Sandwich(buckets, quadratic.information, penalty.dispersion, leverage), covariance


def with_design_effect(penalty: Penalty, sums: Sums, buckets: Buckets | None) -> Penalty:
    """Allow for subjects who share a group or count unequally, and so hold less evidence.

    Weights alone have Kish's design effect. With `buckets` of groups, it is the sandwich's variance
    over the model's, along the penalised coefficients, as in Rao and Scott's (1981) correction.
    """
    design_effect = sums.inequality
    if buckets is not None:
        robust, covariance = sandwich(penalty, sums, buckets)
        shrunk = penalty.groups.shrunk
        directions = covariance[:, shrunk] * np.sqrt(penalty.precision[shrunk])
        design_effect = max(design_effect, penalty.design_effect * robust.ratio(directions))
    dispersion = penalty.dispersion * design_effect / penalty.design_effect
    return replace(penalty, dispersion=dispersion, design_effect=design_effect)


def tune(start: Start, sample: Rows) -> Start:
    """The penalty and the coefficients that suit the sample."""
    family = start.penalty.family
    is_grouped = bool(start.penalty.terms.design.membership.group)

    def expand(at: Array) -> _Expansion:
        settled, sums = sample.sums(family, at)
        return _Expansion(at, settled, settled.finished(sums))

    first = expand(start.coefficients)

    def evaluate(at: Array) -> _Expansion:
        """A linear family's first expansion is exact everywhere."""
        return first if family.is_linear or at is first.at else expand(at)

    def propose(here: _Expansion, before: Start | None) -> Step[_Expansion, Start]:
        before = before or start
        current = before.coefficients if family.is_linear else here.at
        buckets = Buckets.of(here.family, sample, current) if is_grouped and before.steps else None
        penalty = with_design_effect(before.penalty, here.sums, buckets)
        if before.steps == _STEP_OF_DECAY:
            penalty = with_best_decay(penalty, here.at, here.sums)
        penalty = penalty.tuned(here.at, here.sums, _UPDATES_A_STEP)
        quadratic = Quadratic.near(here.at, here.sums, penalty.dispersion)
        goal = penalty.marginals(quadratic)[0]
        decrement = (goal - current) @ quadratic.information @ (goal - current)
        is_small = decrement < _TOLERANCE * max(len(goal), 25)
        return Step(
            goal,
            is_last=bool(is_small and before.steps >= _STEP_OF_DECAY),
            objective=lambda there: penalty.objective(there.sums.loss, there.at),
            fitted=Start(penalty, goal, before.steps + 1),
        )

    return damped_newton(evaluate, propose, start.coefficients).fitted
