"""Some subjects as the head sees them.

Errors that hold under groups, weights and overdispersion.

The scores of the likelihood are summed in buckets of whole groups. Their spread over the buckets
is the middle of the sandwich, and the information is what the model says that spread should be.
"""

from dataclasses import dataclass

import numpy as np

from pleass_dask.core.batch import share_length
from pleass_dask.core.records import BUCKETS, Records
from pleass_dask.core.significance import steadied
from pleass_dask.core.statistic import Statistic
from pleass_dask.families import Family
from pleass_dask.kernels.jit import Array

_PRODUCTS_PER_SHARE = 10**8


@dataclass(frozen=True)
class Rows:
    """The terms' columns and the outcome, with a row for each subject."""

    columns: Array
    outcome: Array
    weight: Array
    bucket: Array

    @classmethod
    def of(cls, records: Records, columns: Array, n_given: int) -> "Rows":
        """The outcome is in the scalars after the first `n_given`."""
        return cls(columns, records.scalars[:, n_given:], records.weight, records.bucket)

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, which: Array | slice) -> "Rows":
        return Rows(*(array[which] for array in vars(self).values()))

    def shares(self) -> list["Rows"]:
        """A few equal runs, each worth a core of its own."""
        products = self.columns.size * self.columns.shape[1]
        length = share_length(len(self), products // _PRODUCTS_PER_SHARE)
        return [self[start : start + length] for start in range(0, max(len(self), 1), length)]

    def at(self, coefficients: Array) -> tuple[Array, Array, Array]:
        """The columns, the linear predictor and the outcome, as a family takes them."""
        return self.columns, self.columns @ coefficients, self.outcome


@dataclass(frozen=True)
class Buckets(Statistic):
    """Each bucket's sum of scores, and of weights."""

    scores: Array
    weights: Array

    @classmethod
    def of(cls, family: Family, rows: Rows, coefficients: Array) -> "Buckets":
        """At these coefficients."""
        scores = family.score_sums(*rows.at(coefficients), rows.weight, rows.bucket, BUCKETS)
        return cls(scores, np.bincount(rows.bucket, rows.weight, BUCKETS))

    @property
    def count(self) -> int:
        """Of the buckets that hold someone."""
        return int(np.count_nonzero(self.weights))

    def variances(self, directions: Array) -> Array:
        """Of the whole cohort's score, along each column of `directions`."""
        along = self.scores @ directions
        # Short of the optimum every bucket's score leans the same way, which is no noise.
        along -= np.outer(self.weights / self.weights.sum(), along.sum(axis=0))
        return np.asarray(np.sum(along**2, axis=0) * self.count / max(self.count - 1, 1))


@dataclass(frozen=True)
class Sandwich:
    """A head's buckets beside its information, both over its dispersion."""

    buckets: Buckets
    information: Array
    dispersion: float
    absorbed: float
    """The share of the noise that the coefficients have fitted away."""

    def modelled(self, directions: Array) -> float:
        """The variance of the score along some directions together, if the model holds."""
        return float(np.sum(directions * (self.information @ directions)))

    def ratio(self, directions: Array) -> float:
        """The variance that the buckets show, over that."""
        seen = self.buckets.variances(directions).sum() / self.dispersion**2 / (1 - self.absorbed)
        return float(seen / modelled) if (modelled := self.modelled(directions)) > 0 else 1.0

    def steady_ratio(self, directions: Array, events: float) -> float:
        """The same, where about so many independent `events` bear on these directions.

        A small site with no event has next to no residuals, so a low ratio needs evidence.
        """
        return float(steadied(self.ratio(directions), 1.0, events))
