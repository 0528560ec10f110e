"""The outcome model's columns. A new kind of column is a file here, and its place in `TERMS`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.core.options import Options
from pleass_dask.core.parts import CODES
from pleass_dask.core.records import Records
from pleass_dask.design import Design
from pleass_dask.errors import StoreError
from pleass_dask.joint.joint_process import JointProcess
from pleass_dask.joint.terms.code_terms import CodeScores, CodeTotals
from pleass_dask.joint.terms.counts import Counts, Extremes
from pleass_dask.joint.terms.hinge_splines import CovariateHingeSplines, HingeSplines
from pleass_dask.joint.terms.linear import Covariates, Scores
from pleass_dask.joint.terms.measurement_error import MeasurementErrorCorrection
from pleass_dask.joint.terms.term import Column, SubjectBlock, Term
from pleass_dask.joint.terms.traits import Latest, Traits
from pleass_dask.kernels.jit import Array

TERMS: list[type[Term]] = [
    Covariates,
    Scores,
    Counts,
    HingeSplines,
    Extremes,
    Traits,
    CovariateHingeSplines,
    CodeTotals,
]
"""In the order of their columns, which stored coefficients depend on. Add a new one last."""

T = TypeVar("T", bound=Term)

Slab = SubjectBlock
"""Another name for `SubjectBlock`, which terms outside the package may import."""

__all__ = ["TERMS", "Column", "Covariates", "Scores", "Slab", "SubjectBlock", "Term", "Terms"]


@dataclass(frozen=True)
class Terms:
    """A model's terms side by side, with the process that predicts the scores."""

    design: Design
    process: JointProcess
    terms: Sequence[Term]

    @classmethod
    def learn(cls, design: Design, sample: SubjectBlock, options: Options) -> "Terms":
        """The terms that these options call for."""
        found = (kind.learn(sample, options) for kind in TERMS)
        return cls(design, sample.process, [term for term in found if term])

    @classmethod
    def load(cls, design: Design, stored: Stored) -> "Terms":
        """The inverse of `save`."""
        kinds: list[type[Term]] = [*TERMS, CodeScores, Latest, MeasurementErrorCorrection]
        found = (kind.load(stored) for kind in kinds)
        terms = cls(design, JointProcess.load(stored), [term for term in found if term])
        if "coefficients" in stored and stored["coefficients"].shape[-1] != len(terms):
            raise StoreError("This model has a kind of term that this installation does not know.")
        return terms

    def followed_by(self, term: Term) -> "Terms":
        """With one more term, of a kind that depends on the outcome."""
        return replace(self, terms=[*self.terms, term])

    def save(self) -> Entries:
        """The terms' stored forms together."""
        return {name: entry for term in self.terms for name, entry in term.save().items()}

    @cached_property
    def columns(self) -> list[Column]:
        """What each column is."""
        return [column for term in self.terms for column in term.describe(self.design)]

    @cached_property
    def spans(self) -> list[slice]:
        """Each term's columns."""
        ends = np.cumsum([len(term.describe(self.design)) for term in self.terms]).tolist()
        return list(map(slice, [0, *ends[:-1]], ends))

    def __len__(self) -> int:
        return len(self.columns)

    def find(self, kind: type[T]) -> tuple[T, slice]:
        """The term of a kind, and its columns."""
        pairs = zip(self.terms, self.spans, strict=True)
        return next((term, span) for term, span in pairs if isinstance(term, kind))

    @property
    def corrects_error(self) -> bool:
        """Whether the last column is the measurement-error correction."""
        return isinstance(self.terms[-1], MeasurementErrorCorrection)

    @property
    def scores(self) -> slice:
        """The columns of the scores."""
        return self.find(Scores)[1]

    @property
    def covariates(self) -> slice:
        """The columns of the constant and the covariates."""
        return self.find(Covariates)[1]

    @cached_property
    def marker(self) -> Array:
        """Each column's marker, or -1."""
        return np.array([column.marker for column in self.columns])

    def raised(self, marker: int, covariance: Array) -> Array:
        """How the columns change when a marker's whole curve is one standard deviation higher.

        That is the marker's own, so it includes what the covariates explain. `covariance` is that
        of the constant and the covariates.
        """
        shifts, factor = self.process.effects[marker], self.process.factor_of(marker)
        variance = np.sum(factor**2, axis=1) + np.sum((shifts @ covariance) * shifts, axis=1)
        change = np.zeros(len(self))
        for term, span in zip(self.terms, self.spans, strict=True):
            change[span] = term.raised(marker, np.sqrt(np.maximum(variance, 0)), self.process)
        return change

    @cached_property
    def predictors(self) -> list[Array]:
        """The columns of each marker, and last of the codes if there are any."""
        found = [np.flatnonzero(self.marker == k) for k in range(len(self.design.markers))]
        if self.design.n_codes:
            found.append(np.flatnonzero([column.part == CODES for column in self.columns]))
        return found

    def predict_scores(self, records: Records, loadings: Sequence[Array] = ()) -> SubjectBlock:
        """Predict the scores, with the error variances of some `loadings` and then the terms'
        own."""
        needed = [loading for term in self.terms for loading in term.loadings]
        return SubjectBlock.of(records, self.process, [*loadings, *needed])

    def error_variance(self, subjects: SubjectBlock) -> Array | float:
        """(subject, cause): the sum of the terms' `Term.error_variance`."""
        return sum(term.error_variance(subjects) for term in self.terms)

    def rows(self, subjects: SubjectBlock) -> Array:
        """(subject, column): the design matrix."""
        rows = np.empty((len(subjects), len(self)))
        for term, span in zip(self.terms, self.spans, strict=True):
            rows[:, span] = term.columns(subjects)
            subjects.earlier = rows[:, : span.stop]
        return rows
