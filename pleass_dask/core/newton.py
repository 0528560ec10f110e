"""Newton's method with step halving, which every regression in the package uses.

From a point b with gradient g and Hessian H, the step is -H⁻¹g. It is halved until the objective
does not rise. Iteration ends once the squared Newton decrement, g'H⁻¹g, is small: that is twice
what the step is expected to gain (Boyd and Vandenberghe 2004, Convex Optimization, section 9.5).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from pleass_dask.kernels.jit import Array

Evaluated = TypeVar("Evaluated")
Fitted = TypeVar("Fitted")
Derivatives = tuple[float, Array, Array]
"""An objective's value, gradient and Hessian at one point."""


@dataclass(frozen=True)
class Step(Generic[Evaluated, Fitted]):
    """A proposed step, with what the caller worked out on the way to it."""

    goal: Array
    """Where the full step ends."""
    is_last: bool
    """Whether the step is small enough to end the iteration."""
    objective: Callable[[Evaluated], float]
    """What the step must not raise. It may differ between steps, as when a penalty is tuned."""
    fitted: Fitted


def damped_newton(
    evaluate: Callable[[Array], Evaluated],
    propose: Callable[[Evaluated, Fitted | None], Step[Evaluated, Fitted]],
    start: Array,
    *,
    most_evaluations: int = 100,
    slack: float = 0.01,
) -> Step[Evaluated, Fitted]:
    """Take steps until one is the last, and return that one. Its `is_last` is false if none was.

    Args:
        evaluate: Gives the sums at a point. This is the costly part, such as a pass over the data.
        propose: Gives the step from those sums, and from what the step before had `fitted`.
        start: The first point.
        most_evaluations: The limit on calls of `evaluate`, those for halved steps included.
        slack: A rise of the objective that is put down to rounding or to an approximation.
    """
    point, here = start, evaluate(start)
    step = propose(here, None)
    trial = step.goal
    for _ in range(most_evaluations - 1):
        if step.is_last:
            break
        there = evaluate(trial)
        if step.objective(there) <= step.objective(here) + slack:
            point, here = trial, there
            step = propose(here, step.fitted)
            trial = step.goal
        else:
            trial = (point + trial) / 2
    return step


def minimise(
    derivatives: Callable[[Array], Derivatives], start: Array, tolerance: float = 1e-10
) -> tuple[Array, Array, bool]:
    """Minimise a convex function of a few coefficients.

    Returns the minimiser, the Hessian near it, and whether the squared Newton decrement fell below
    `tolerance`.

    >>> def exp_less_twice(b):
    ...     return np.exp(b[0]) - 2 * b[0], np.exp(b) - 2, np.exp(b)[None]
    >>> round(float(minimise(exp_less_twice, np.array([-5.0]))[0][0]), 6)  # log 2
    0.693147
    """
    Point = tuple[Array, Derivatives]

    def propose(here: Point, _: Array | None) -> Step[Point, Array]:
        point, (_value, gradient, hessian) = here
        move = -np.linalg.solve(hessian, gradient)
        is_last = bool(-gradient @ move < tolerance)
        return Step(point + move, is_last, lambda there: there[1][0], hessian)

    last = damped_newton(lambda point: (point, derivatives(point)), propose, start, slack=1e-7)
    return last.goal, last.fitted, last.is_last
