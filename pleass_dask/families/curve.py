"""A marker's curve, seen at a few noisy visits.

The curve is its mean plus a factor F times some scores, and the outcome model predicts those as
B'x. With r a subject's residuals from the mean, u = F'r and A = F'F. Least squares over all visits
is then Σ (A ⊗ x x') vec B = Σ u ⊗ x, whose sums add.

Weighting a subject's visits by their covariance would forecast what those who left would have gone
on to show. Unweighted, the forecast is for the subjects who stay.
"""

from dataclasses import dataclass

import numpy as np

from pleass_dask.core.entries import Stored
from pleass_dask.core.statistic import Statistic
from pleass_dask.errors import InputError
from pleass_dask.families.family import Linear, Sums
from pleass_dask.families.gaussian import Gaussian
from pleass_dask.families.measures import ErrorsAtVisits, Measures
from pleass_dask.kernels.jit import Array
from pleass_dask.smoothers.splines import triangle


@dataclass(frozen=True)
class Curve(Gaussian):
    """Each of the response's scores is a number, whose dispersion comes from its buckets."""

    name = "curve"
    in_paper = False
    takes_marker = True
    least_dispersion = None

    def predict(self, linear: Linear, level: float, wald: bool) -> dict[str, Array]:
        raise InputError("The response of this model is a curve. Use forecast(cohort, time).")

    def measures(self, stored: Stored, n_subjects: int, horizon: float | None) -> Measures:
        return ErrorsAtVisits(float(stored["response_mean"]))


@dataclass(frozen=True)
class Equations(Statistic):
    """The two sides of least squares."""

    blocks: Array
    """(packed pair of scores, column, column)."""
    right: Array
    """(score, column)."""

    @classmethod
    def of(cls, columns: Array, u: Array, a: Array) -> "Equations":
        """From the design matrix, and each subject's u and packed A times its weight."""
        by_column = np.ascontiguousarray(columns.T)
        blocks = np.empty((a.shape[1], len(by_column), len(by_column)))
        for k, column in enumerate(by_column):
            blocks[:, k, : k + 1] = blocks[:, : k + 1, k] = ((by_column[: k + 1] * column) @ a).T
        return cls(blocks, u.T @ columns)

    @property
    def slots(self) -> Array:
        """(score, score): the place of each pair among the blocks."""
        return triangle(len(self.right)).slot

    def alone(self, score: int, coefficients: Array, dispersion: float) -> Sums:
        """One score's regression at zero, with the others' coefficients held as they are."""
        others = (
            self.blocks[self.slots[score, other]] @ held
            for other, held in enumerate(coefficients)
            if other != score
        )
        gradient, information = (
            self.right[score] - sum(others),
            self.blocks[self.slots[score, score]],
        )
        return Sums(
            0,
            0.0,
            0.0,
            0.0,
            gradient / dispersion,
            information / dispersion,
            0.0,
            np.zeros(2),
            np.empty(0),
        )
