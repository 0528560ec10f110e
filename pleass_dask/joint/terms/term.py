"""What a term of the outcome model must provide, and the subjects that it is given."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Self

import numpy as np

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.core.options import Options
from pleass_dask.core.parts import Part
from pleass_dask.core.records import Records
from pleass_dask.design import Design
from pleass_dask.joint.joint_process import JointProcess
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.threads import on_all_cores


@dataclass
class SubjectBlock:
    """Some subjects' records, with the joint prediction of their scores."""

    records: Records
    process: JointProcess
    scores: Array
    variances: Array
    """(subject, loading): the error variance of the scores times each loading."""
    earlier: Array = field(default_factory=lambda: np.empty((0, 0)))
    """The columns of the terms before the one that is asked."""

    @classmethod
    def of(
        cls, records: Records, process: JointProcess, loadings: Sequence[Array] = ()
    ) -> "SubjectBlock":
        """Predict the scores, and the error variance of their product with each loading."""
        table = np.reshape(loadings, (len(loadings), len(process.correlation)))
        return cls(records, process, *process.predict(process.residuals(records), table))

    @classmethod
    def of_sample(
        cls, records: Records, process: JointProcess, loadings: Sequence[Array] = ()
    ) -> "SubjectBlock":
        """As `of`, but on all cores. It is for the client, where Dask does not hold them."""
        parts = on_all_cores(
            [partial(cls.of, part, process, loadings) for part in records.shares()]
        )
        scores, variances = zip(*((part.scores, part.variances) for part in parts), strict=True)
        return cls(records, process, np.concatenate(scores), np.concatenate(variances))

    def __len__(self) -> int:
        return len(self.records)

    def take(self, rows: Array) -> "SubjectBlock":
        """Some of the subjects."""
        return SubjectBlock(
            self.records.take(rows), self.process, self.scores[rows], self.variances[rows]
        )

    @property
    def n_markers(self) -> int:
        """The number of the model's markers."""
        return len(self.process.rank)

    @property
    def given(self) -> Array:
        """(subject, scalar): the constant and the covariates, in standard units."""
        return self.records.scalars[:, : self.process.effects.shape[2]]

    @cached_property
    def counts(self) -> Array:
        """(subject, marker): the number of results."""
        return self.records.counts(self.n_markers)

    @cached_property
    def summaries(self) -> Array:
        """(subject, marker, summary), as `kernels.result_summaries` lists them."""
        return self.records.summaries(self.n_markers)

    def all_curves(self, times: Array) -> Array:
        """(subject, marker, time): the predicted curves at times from 0 to 1, in standard units."""
        return self.process.standard_curves(times, self.given, self.scores)

    def curves(self, marker: int, times: Array) -> Array:
        """(subject, time): a marker's predicted curves at times from 0 to 1, in standard units."""
        scores = self.scores[:, self.process.blocks[marker]]
        return self.process.standard(marker, self.process.curves(marker, times, self.given, scores))


@dataclass(frozen=True)
class Column:
    """The label and the prior of one column of the design matrix."""

    part: Part
    """What `explain` counts it towards."""
    marker: int = -1
    """The marker whose importance and p-value include it, if any."""
    kind: str | None = None
    """A marker's columns of one kind share a ridge, which leans on the other markers' for that
    kind. With no kind, a column's prior is not tuned."""
    variance: float = 1.0
    """Its coefficient's prior variance: beside the others that share the ridge, if it has one."""
    faintness: float = 1.0
    """A score's eigenvalue over its marker's first. The prior variance has a power of it as a
    factor."""
    is_noisy: bool = False
    """Whether it is a raw result, with its measurement error. Tests of markers leave those out."""


class Term(ABC):
    """Some columns of the design matrix. They should be near zero for an average subject."""

    @classmethod
    @abstractmethod
    def learn(cls, sample: SubjectBlock, options: Options) -> Self | None:
        """The term for this sample, or None if the options do not call for it."""

    @abstractmethod
    def describe(self, design: Design) -> list[Column]:
        """Each column's label and penalty."""

    @abstractmethod
    def columns(self, subjects: SubjectBlock) -> Array:
        """(subject, column): the term's values for a block of subjects."""

    def error_variance(self, subjects: SubjectBlock) -> Array | float:
        """(subject, cause): what coefficients of its own add to the linear predictor's error."""
        return 0.0

    @abstractmethod
    def save(self) -> Entries:
        """The stored form."""

    @classmethod
    @abstractmethod
    def load(cls, stored: Stored) -> Self | None:
        """The inverse of `save`, or None for a model without this term."""

    @property
    def loadings(self) -> list[Array]:
        """The combinations of scores whose error variances it needs. They come last in a
        block's."""
        return []

    def label(self, effects: Array) -> Entries:
        """Any results to store for users, from the effects of its columns."""
        return {}

    def surface(
        self, process: JointProcess, marker: int, values: Array, effects: Array
    ) -> Array | float:
        """(value, node): what it adds for a curve at these values, per unit of the grid."""
        return 0.0

    def along_covariate(self, place: int, values: Array, effects: Array) -> Array | float:
        """What it adds at these standard values of the given scalar at `place`."""
        return 0.0

    def raised(self, marker: int, by: Array, process: JointProcess) -> Array | float:
        """How its columns change when a marker's curve rises `by` this at each node."""
        return 0.0
