"""The columns that the head of a model of several markers regresses on.

In order: the constant and the covariates; all scores; each marker's counts; each marker's bends.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pleass_dask.core.counts import KINDS, count_columns
from pleass_dask.core.joint import JointProcess
from pleass_dask.core.process import interpolate, trapezoid_weights
from pleass_dask.core.results import Results
from pleass_dask.kernels.jit import Array

# A bend is a hinge at one of these quantiles of the predicted curves, less its own straight line,
# integrated over time against a constant or a ramp.
_KNOTS = (0.1, 0.37, 0.63, 0.9)
_TIMES = (np.arange(8) + 0.5) / 8
_IN_TIME = 2
LINEAR, COUNT, BEND = 0, 1, 3
"""Kinds of column, each with a penalty of its own. Counts and bends have one for each of theirs."""


def _time_weights(times: Array) -> Array:
    """(time, function): Legendre polynomials on the unit interval."""
    degrees = np.arange(_IN_TIME)
    found: Array = np.polynomial.legendre.legvander(2 * times - 1, degrees[-1]) * np.sqrt(
        2 * degrees + 1
    )
    return found


@dataclass(frozen=True)
class Columns:
    """Turns subjects' results into rows of numbers."""

    process: JointProcess
    spread: Array
    """Each marker's standard deviation."""
    count_centre: Array
    """(marker, kind of count), with no kinds unless counts predict."""
    hinges: Array
    """(marker, knot, 3): the knot, and the intercept and slope to subtract. Linear: no knots."""

    @classmethod
    def plain(
        cls, process: JointProcess, spread: Array, sample: Results, counts: bool
    ) -> "Columns":
        """With linear effects."""
        size = len(spread)
        centre = count_columns(sample.counts(size)).mean(axis=0) if counts else np.empty((size, 0))
        return cls(process, spread, centre, np.empty((size, 0, 3)))

    def bent(self, rows: Array) -> "Columns":
        """With bends, placed by these rows of the present columns."""
        hinges = np.zeros((len(self.spread), len(_KNOTS), 3))
        for k in self.process.varying:
            values = self._curves(k, rows[:5_000]).ravel()
            knots = np.quantile(values, _KNOTS)
            line = np.column_stack([np.ones(len(values)), values])
            fitted = np.linalg.lstsq(line, np.abs(values[:, None] - knots))[0]
            hinges[k] = np.column_stack([knots, fitted.T])
        return replace(self, hinges=hinges)

    @cached_property
    def ends(self) -> list[int]:
        """Where the given scalars, the scores, the counts and the bends end."""
        sizes = self.process.effects.shape[2], len(self.process.correlation), self.count_centre.size
        return list(np.cumsum([*sizes, self.hinges.size // 3 * _IN_TIME]).tolist())

    @property
    def scores(self) -> slice:
        """The columns of the scores."""
        return slice(*self.ends[:2])

    @property
    def counts(self) -> slice:
        """The columns of the counts."""
        return slice(*self.ends[1:3])

    @property
    def bends(self) -> slice:
        """The columns of the bends."""
        return slice(*self.ends[2:])

    @cached_property
    def marker(self) -> Array:
        """Each column's marker, or -1."""
        places = np.arange(len(self.spread))
        sizes = self.process.rank, self.count_centre.shape[1], self.hinges.shape[1] * _IN_TIME
        return np.concatenate([[-1] * self.ends[0], *(np.repeat(places, size) for size in sizes)])

    @cached_property
    def kind(self) -> Array:
        """Each column's kind, or -1."""
        counts = COUNT + np.arange(self.count_centre.size) % len(KINDS)
        bends = BEND + np.arange(self.ends[3] - self.ends[2]) % _IN_TIME
        kinds: Array = np.r_[
            [-1] * self.ends[0], [LINEAR] * len(self.process.correlation), counts, bends
        ]
        return kinds.astype(int)

    @cached_property
    def eigenvalues(self) -> Array:
        """Each score's share of its marker's variance."""
        weights = trapezoid_weights(self.process.factor.shape[1])
        own = (
            weights @ self.process.own(k) ** 2 / spread**2 for k, spread in enumerate(self.spread)
        )
        return np.concatenate(list(own))

    def prior_shape(self, decay: float) -> Array:
        """Each coefficient's prior variance, up to its group's factor.

        With no `decay` beta is like white noise. With more, it leans to the leading directions.
        """
        shape, first = (
            np.ones(self.ends[-1]),
            np.repeat(self.process.bounds[:-1], self.process.rank),
        )
        shape[self.scores] = (
            self.eigenvalues * (self.eigenvalues / self.eigenvalues[first]) ** decay
        )
        return shape

    def __call__(self, results: Results, loadings: Array | None = None) -> tuple[Array, Array]:
        """The rows, and the error variance of the scores' products with each loading."""
        rows, process = np.empty((len(results), self.ends[-1])), self.process
        rows[:, : self.ends[0]] = results.scalars[:, : self.ends[0]]
        rows[:, self.scores], variances = process.predict(process.residuals(results), loadings)
        if self.count_centre.size:
            counts = count_columns(results.counts(len(self.spread))) - self.count_centre
            rows[:, self.counts] = counts.reshape(len(rows), self.count_centre.size)
        rows[:, self.bends] = self.bend_columns(rows)
        return rows, variances

    def bend_columns(self, rows: Array) -> Array:
        """The bends, from the columns before them."""
        found = np.zeros((len(rows), *self.hinges.shape[:2], _IN_TIME))
        weights = _time_weights(_TIMES) / len(_TIMES)
        for k in self.process.varying if self.hinges.size else ():
            hinged = self._hinged(k, self._curves(k, rows)[:, None, :], axis=1)
            found[:, k] = (hinged.reshape(-1, len(_TIMES)) @ weights).reshape(-1, *found.shape[2:])
        return found.reshape(len(rows), self.ends[3] - self.ends[2])

    def _curves(self, k: int, rows: Array) -> Array:
        """(subject, time): a marker's predicted curves, in standard units."""
        process, given = self.process, self.ends[0]
        position = _TIMES * (process.factor.shape[1] - 1)
        curves = rows[:, :given] @ interpolate(process.effects[k], position).T
        curves += (
            rows[:, self.scores][:, process.blocks[k]] @ interpolate(process.own(k), position).T
        )
        return np.asarray((curves - process.effects[k, :, 0].mean()) / self.spread[k])

    def _hinged(self, k: int, values: Array, axis: int) -> Array:
        knot, intercept, slope = self.hinges[k].T.reshape(3, -1, *[1] * (values.ndim - axis - 1))
        return np.asarray(np.abs(values - knot) - intercept - slope * values)

    def bend_surface(self, k: int, values: Array, coefficients: Array) -> Array:
        """(value, node): what the bends add for a curve at these values, per unit of the grid."""
        standard = (values - self.process.effects[k, :, 0].mean()) / self.spread[k]
        own = coefficients[self.bends].reshape(*self.hinges.shape[:2], _IN_TIME)[k]
        times = _time_weights(np.linspace(0, 1, self.process.factor.shape[1]))
        return np.asarray(self._hinged(k, standard[:, None], axis=1) @ own @ times.T)
