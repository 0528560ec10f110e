"""Hazard ratios that vary over follow-up: a Cox model with other coefficients in each period.

A result taken yesterday says much about next month, and little about the fifth year. So follow-up
is cut into periods, and in period p the coefficients are

    b_p = (1 + s_p) b + e_p,

where b is the proportional fit. The slope s_p and the departures e_p have normal priors with mean
zero, whose variances empirical Bayes chooses in each period. With few events they are near zero,
and the hazards stay proportional.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from pleass_dask.core.linear_algebra import inverse
from pleass_dask.core.newton import Step, damped_newton
from pleass_dask.families import Sums
from pleass_dask.families.cox import Cox
from pleass_dask.joint.outcome_model import (
    Evaluate,
    Evaluation,
    OutcomeModel,
    evaluate_in_memory,
    remaining_error,
    share_passes,
)
from pleass_dask.joint.penalty import Quadratic
from pleass_dask.joint.population import Population
from pleass_dask.joint.sandwich import Rows
from pleass_dask.kernels.jit import Array

# The periods end at these shares of follow-up, and at its end. Effects fade fastest at first.
_ENDS = np.array([1 / 16, 1 / 4])
# A prior variance for each of: the ridge's columns, the other columns, and the slope.
_INITIAL_VARIANCES = np.array([0.05, 0.05, 0.05])
_UPDATES, _MOST_EVALUATIONS = 4, 15
# What the last step may leave, as a squared distance in standard errors.
_TOLERANCE = 0.5


@dataclass(frozen=True)
class PeriodModel:
    """One cause's fit in one period."""

    family: Cox
    """The likelihood of that period's events."""
    departure: Array
    """The period's coefficients, less the proportional ones."""
    covariance: Array
    """The posterior covariance of the `departure`."""
    sums: Sums
    """Everyone's, one `move` of the coefficients ago."""
    move: Array
    parameters: Array
    """The departures e, and last the slope s."""
    variances: Array

    def slope_on(self, common: OutcomeModel) -> float:
        """The slope of this period's linear predictor on the proportional one."""
        weighted = common.quadratic.information @ common.coefficients
        return float(1 + weighted @ self.departure / max(weighted @ common.coefficients, 1e-300))

    def error_factors(self, common: OutcomeModel) -> tuple[float, float]:
        """About how much larger than the proportional model's this period's errors are.

        The first is for what the results leave unknown, and the second for the error of the fit.
        """
        slope, penalty = abs(self.slope_on(common)), common.penalty.with_variance_floor()
        freedom = penalty.freedom(penalty.marginals(common.quadratic)[1]).sum()
        added = np.sum(self.covariance * common.quadratic.information) / max(freedom, 1)
        return slope, float(np.sqrt(slope**2 + added))


@dataclass(frozen=True)
class Periods:
    """The periods of follow-up, and their fits."""

    starts: Array
    """When each period after the first begins."""
    ends: Array
    """The last time of an event in each period before the last."""
    models: list[list[PeriodModel]]
    """By cause and period."""


def fit_periods(population: Population, common: list[OutcomeModel], sample: Rows) -> Periods | None:
    """Fit each cause in each period. Gives None if the events all lie in one period."""
    design = population.design
    origin = design.domain[1] if design.landmark is None else design.landmark
    causes = [cast(Cox, model.penalty.family) for model in common]
    starts = causes[0].period_starts(origin, _ENDS)
    if not len(starts):
        return None
    bounds = list(zip([-np.inf, *starts], [*starts, np.inf], strict=True))
    problems = [
        _Problem.of(model, replace(cause, period=period), sample)
        for model, cause in zip(common, causes, strict=True)
        for period in bounds
    ]
    fitted = [problem.fit(None, partial(evaluate_in_memory, sample)) for problem in problems]
    if not population.sample_is_all:
        fits = [
            partial(problem.fit, start) for problem, start in zip(problems, fitted, strict=True)
        ]
        fitted = share_passes(population, sample, common[0].penalty.terms, fits)
    edges = causes[0].edges
    return Periods(
        starts,
        edges[np.searchsorted(edges, starts) - 1],
        [fitted[k : k + len(bounds)] for k in range(0, len(fitted), len(bounds))],
    )


@dataclass(frozen=True)
class _Problem:
    """The penalised likelihood of one period, in the parameters (e, s)."""

    common: OutcomeModel
    family: Cox
    sample: Rows
    shape: Array
    """Each parameter's prior variance, relative to its group's."""
    group: Array

    @classmethod
    def of(cls, common: OutcomeModel, family: Cox, sample: Rows) -> "_Problem":
        """A departure's prior variance is in proportion to the size that its coefficient has."""
        penalty = common.penalty.with_variance_floor()
        shape = common.coefficients**2 + penalty.marginals(common.quadratic)[1]
        group, shrunk = np.ones(len(shape), int), penalty.groups.shrunk
        shape[shrunk], group[shrunk] = 1 / penalty.precision[shrunk], 0
        return cls(common, family, sample, np.append(shape, 1.0), np.append(group, 2))

    @property
    def _transform(self) -> Array:
        """(column, parameter): what turns (e, s) into the departure.

        The constant has none, as the baseline sets the level. Nor has the measurement-error
        correction: it may be all but constant in training, and `Fading` gives its course over time.
        """
        transform = np.column_stack([np.eye(len(self.shape) - 1), self.common.coefficients])
        transform[0] = 0.0
        if self.common.penalty.terms.corrects_error:
            transform[-1] = 0.0
        return transform

    def fit(self, start: PeriodModel | None, evaluate: Evaluate) -> PeriodModel:
        """Newton's steps from the `start`, or from the proportional fit."""
        common, transform, dispersion = self.common, self._transform, self.common.penalty.dispersion

        def propose(
            here: tuple[Array, Evaluation], before: PeriodModel | None
        ) -> Step[tuple[Array, Evaluation], PeriodModel]:
            parameters, evaluation = here
            sums, held_back = (
                self.family.finished(evaluation.sums),
                self._share_of_penalty_gradient(evaluation.sums),
            )
            information = transform.T @ sums.information @ transform / dispersion
            gradient = (sums.gradient / dispersion - held_back) @ transform
            quadratic = Quadratic(information, gradient + information @ parameters, dispersion)
            earlier = before or start
            variances = self._tuned(quadratic, earlier.variances if earlier else _INITIAL_VARIANCES)
            precision = 1 / (variances[self.group] * self.shape)
            covariance = inverse(quadratic.system(precision))
            goal = covariance @ quadratic.target
            coefficients = common.coefficients + transform @ goal

            def objective(there: tuple[Array, Evaluation]) -> float:
                loss = self.family.finished(there[1].sums).loss / dispersion
                return float(loss + held_back @ there[1].at + precision @ there[0] ** 2 / 2)

            penalty = replace(common.penalty, family=self.family)
            left = remaining_error(penalty, self.sample, evaluation, coefficients)
            fitted = PeriodModel(
                self.family,
                transform @ goal,
                transform @ covariance @ transform.T,
                evaluation.sums,
                coefficients - evaluation.at,
                goal,
                variances,
            )
            # The first step's variances have had too few updates to end on.
            return Step(goal, earlier is not None and left < _TOLERANCE, objective, fitted)

        return damped_newton(
            lambda at: (at, evaluate(self.family, common.coefficients + transform @ at)),
            propose,
            start.parameters if start else np.zeros(len(self.shape)),
            most_evaluations=_MOST_EVALUATIONS,
        ).fitted

    def _share_of_penalty_gradient(self, sums: Sums) -> Array:
        """The period's share of the gradient that the ridge holds back in the proportional fit.

        Without it, the periods would all depart the same way, and undo that ridge.
        """
        common = self.common
        total = common.quadratic.target - common.quadratic.information @ common.coefficients
        in_period, in_all = (self.family.event_weight(each) for each in (sums, common.sums))
        return np.asarray(total * in_period / max(in_all, 1e-300))

    def _tuned(self, quadratic: Quadratic, variances: Array) -> Array:
        """MacKay's updates, as in `penalty`."""
        for _ in range(_UPDATES):
            precision = 1 / (variances[self.group] * self.shape)
            mean, errors = quadratic.marginals(precision)
            freedom = np.bincount(self.group, np.maximum(1 - errors * precision, 0), 3)
            squares = np.bincount(self.group, mean**2 / self.shape, 3)
            variances = np.maximum(squares / np.maximum(freedom, 1e-12), 1e-6)
        return variances
