"""Subjects' rows beside their visits of the response."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pleass_dask.core.batch import visit_rows
from pleass_dask.core.process import interpolate
from pleass_dask.core.records import Records
from pleass_dask.families.curve import Equations
from pleass_dask.joint.process import JointProcess
from pleass_dask.joint.terms import Terms
from pleass_dask.kernels.jit import Array

_EM_STEPS = 30
_PER_SUBJECT = ("columns", "doubt", "visits", "weight", "fold", "bucket", "ticket")


@dataclass(frozen=True)
class Unexplained:
    """What the head leaves of the response, in units of the standard deviation of its results."""

    covariance: Array
    """Of the scores."""
    noise: float


@dataclass(frozen=True)
class Pairs:
    """The subjects who have a visit of the response. The last three fields have a row a visit."""

    columns: Array
    doubt: Array
    """(subject, loading): what the results leave unknown of some combinations of their scores."""
    visits: Array
    weight: Array
    fold: Array
    bucket: Array
    ticket: Array
    position: Array
    factor: Array
    residual: Array
    """From the mean curve, in the units of `Unexplained`."""

    @classmethod
    def of(
        cls, terms: Terms, response: JointProcess, loadings: Array, past: Records, later: Records
    ) -> "Pairs":
        """From the same subjects' records of the predictors and of the response."""
        seen = np.flatnonzero(later.visits)
        past, later = past.take(seen), later.take(seen)
        slab, spread = terms.slab(past, list(loadings)), response.spread[0]
        mean = interpolate(response.effects[0, :, 0], later.position)
        return cls(
            terms.rows(slab),
            slab.variances,
            later.visits,
            past.weight,
            past.fold,
            past.bucket,
            past.ticket,
            later.position,
            interpolate(response.own(0), later.position) / spread,
            (later.value - mean) / spread,
        )

    def __len__(self) -> int:
        return len(self.visits)

    def __add__(self, other: "Pairs") -> "Pairs":
        names = self.__dataclass_fields__
        return Pairs(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))

    def __getitem__(self, subjects: Array) -> "Pairs":
        rows = visit_rows(self.visits, subjects)
        return Pairs(
            *(
                getattr(self, name)[subjects if name in _PER_SUBJECT else rows]
                for name in self.__dataclass_fields__
            )
        )

    @cached_property
    def owner(self) -> Array:
        """Each visit's subject."""
        return np.repeat(np.arange(len(self)), self.visits)

    def _by_subject(self, per_visit: Array) -> Array:
        return np.add.reduceat(per_visit, np.cumsum(self.visits) - self.visits)

    @cached_property
    def _products(self) -> Array:
        """(subject, score, score): F'F."""
        return np.stack([self._by_subject(self.factor * own[:, None]) for own in self.factor.T], 1)

    def errors(self, scores: Array) -> Array:
        """For each visit, when the subjects' scores are predicted so."""
        return np.asarray(self.residual - np.sum(self.factor * scores[self.owner], axis=1))

    def reduced(self, left: Unexplained, residual: Array) -> tuple[Array, Array]:
        """Each subject's u for some residuals, and its A."""
        projected = self._by_subject(self.factor * residual[:, None])
        system = self._products @ left.covariance + left.noise * np.eye(len(left.covariance))
        solved = np.linalg.solve(system, np.dstack([projected, self._products]))
        return solved[..., 0], solved[..., 1:]

    def equations(self, left: Unexplained) -> Equations:
        """Those of generalised least squares."""
        u, a = self.reduced(left, self.residual)
        return Equations.of(self.columns, self.weight[:, None] * u, self.weight[:, None, None] * a)

    def unexplained(self, scores: Array, start: Unexplained) -> Unexplained:
        """The likeliest, by EM, around these predicted scores. The subjects need no weights."""
        errors, left = self.errors(scores), start
        for _ in range(_EM_STEPS):
            u, a = self.reduced(left, errors)
            own = u @ left.covariance
            unknown = left.covariance - left.covariance @ a @ left.covariance
            rest = errors - np.sum(self.factor * own[self.owner], axis=1)
            noise = (rest @ rest + np.sum(self._products * unknown)) / len(rest)
            covariance = own.T @ own / len(self) + unknown.mean(axis=0)
            left = replace(left, covariance=(covariance + covariance.T) / 2, noise=max(noise, 1e-8))
        return left
