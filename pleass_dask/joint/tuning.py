"""Converge on the sample, tuning the ridge on the way."""

from dataclasses import dataclass, replace

import numpy as np

from pleass_dask.families import Family, Sums
from pleass_dask.joint.penalty import Penalty, Quadratic
from pleass_dask.joint.sandwich import Buckets, Rows, Sandwich
from pleass_dask.joint.terms import Terms
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.threads import sum_on_all_cores

MOST_STEPS = 60
_MOST_ABSORBED = 0.5
# A step's squared length, for each column, at which tuning ends. Sampling noise is up to 1.
_SETTLED = 0.002


@dataclass(frozen=True)
class Start:
    """The penalty and the coefficients that suit the sample."""

    penalty: Penalty
    coefficients: Array


def sample_sums(family: Family, sample: Rows, coefficients: Array) -> tuple[Family, Sums]:
    """The family as the sample settles it at these coefficients, and the sample's sums."""
    family = family.prepared(*sample.at(coefficients)[1:], sample.weight)
    sums = sum_on_all_cores(
        lambda part: family.collect(*part.at(coefficients), part.weight), sample.shares()
    )
    return family.settled(sums), sums


def sandwich(penalty: Penalty, sums: Sums, buckets: Buckets) -> tuple[Sandwich, Array]:
    """For finished sums; and the coefficients' covariance."""
    quadratic = Quadratic.near(np.zeros(len(sums.gradient)), sums, penalty.dispersion)
    covariance = penalty.posterior(quadratic)[1]
    independent = sums.count * sums.inequality / penalty.design_effect
    absorbed = min(penalty.freedom(np.diag(covariance)).sum() / independent, _MOST_ABSORBED)
    return Sandwich(buckets, quadratic.information, penalty.dispersion, absorbed), covariance


def allowing_for_dependence(penalty: Penalty, sums: Sums, buckets: Buckets | None) -> Penalty:
    """Subjects who share a group, or count unequally, hold less evidence than their number says.

    With `buckets`, the design effect is taken in the directions that the ridge bears on.
    """
    design_effect = sums.inequality
    if buckets is not None:
        robust, covariance = sandwich(penalty, sums, buckets)
        own = penalty.groups.shrunk
        directions = covariance[:, own] * np.sqrt(penalty.precision[own])
        design_effect = max(design_effect, penalty.design_effect * robust.ratio(directions))
    dispersion = penalty.dispersion * design_effect / penalty.design_effect
    return replace(penalty, dispersion=dispersion, design_effect=design_effect)


def cold_start(terms: Terms, family: Family, sample: Rows) -> Start:
    """No effects."""
    coefficients = np.zeros(len(terms))
    coefficients[0] = family.intercept(sample.outcome, sample.weight)
    return Start(Penalty.initial(terms, family), coefficients)


def tune(start: Start, sample: Rows, *, is_cold: bool) -> Start:
    """Newton's steps and MacKay's in turn. From a cold start, the decay is chosen too.

    MacKay's step believes the quadratic, which under a curved link holds only nearby. Were it
    taken from afar, a few early events could loosen the ridge until nothing holds the fit.
    """
    penalty, coefficients = start.penalty, start.coefficients
    family, is_grouped = penalty.family, bool(penalty.terms.design.membership.group)
    for step in range(0 if is_cold else 3, MOST_STEPS):
        if not (family.is_linear and is_cold and step):
            at = coefficients
            family, raw = sample_sums(family, sample, at)
            sums = family.finished(raw)
        buckets = Buckets.of(family, sample, coefficients) if is_grouped and step else None
        penalty = allowing_for_dependence(penalty, sums, buckets)
        tuned = (penalty.with_best_decay if step == 2 else penalty.tuned)(at, sums)
        quadratic = Quadratic.near(at, sums, tuned.dispersion)
        move = tuned.marginals(quadratic)[0] - coefficients
        if family.is_linear or _is_as_foretold(tuned, quadratic, sample, coefficients, move):
            penalty, coefficients = tuned, coefficients + move
        else:
            penalty = penalty.towards(tuned)
            move = penalty.marginals(quadratic)[0] - coefficients
            coefficients = descend(penalty, sample, coefficients, move)
        if step > 1 and move @ quadratic.information @ move < _SETTLED * max(len(move), 25):
            break
    return Start(penalty, coefficients)


def _objective(penalty: Penalty, sample: Rows, coefficients: Array) -> float:
    losses = penalty.family.best_losses(*sample.at(coefficients)[1:], sample.weight)
    return penalty.objective(float(sample.weight @ losses), coefficients)


def _is_as_foretold(
    penalty: Penalty, quadratic: Quadratic, sample: Rows, start: Array, move: Array
) -> bool:
    """Whether a full step gains at least half of what the quadratic promises."""
    promise = (move @ quadratic.information @ move + penalty.precision @ move**2) / 2
    gain = _objective(penalty, sample, start) - _objective(penalty, sample, start + move)
    return bool(gain >= promise / 2 - 0.01)


def descend(penalty: Penalty, sample: Rows, start: Array, move: Array) -> Array:
    """Halve a move until the penalised loss does not rise."""
    height = _objective(penalty, sample, start) + 0.01
    tried = (start + move / 2**halvings for halvings in range(30))
    return next((point for point in tried if _objective(penalty, sample, point) <= height), start)
