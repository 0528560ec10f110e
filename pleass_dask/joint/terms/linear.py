"""The linear terms: the constant and the covariates, and the predicted scores of each curve."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.core.options import Options
from pleass_dask.core.parts import Part
from pleass_dask.core.process import trapezoid_weights
from pleass_dask.design import Design
from pleass_dask.joint.joint_process import JointProcess
from pleass_dask.joint.terms.term import Column, SubjectBlock, Term
from pleass_dask.kernels.jit import Array


@dataclass(frozen=True)
class Covariates(Term):
    """The design says what they are, so there is nothing to learn or store."""

    @classmethod
    def learn(cls, sample: SubjectBlock, options: Options) -> Self:
        return cls()

    def describe(self, design: Design) -> list[Column]:
        return [Column(part) for part in design.given_parts]

    def columns(self, subjects: SubjectBlock) -> Array:
        return subjects.given

    def save(self) -> Entries:
        return {}

    @classmethod
    def load(cls, stored: Stored) -> Self:
        return cls()


@dataclass(frozen=True)
class Scores(Term):
    """The functional principal component scores, whose coefficients make up beta."""

    shares: list[Array]
    """For each marker, each score's share of its variance."""

    @classmethod
    def learn(cls, sample: SubjectBlock, options: Options) -> Self:
        return cls(sample.process.shares)

    def describe(self, design: Design) -> list[Column]:
        return [
            Column(Part.of_marker(name), k, "linear", share, share / shares[0])
            for k, (name, shares) in enumerate(zip(design.names, self.shares, strict=True))
            for share in shares
        ]

    def columns(self, subjects: SubjectBlock) -> Array:
        return subjects.scores

    def save(self) -> Entries:
        return {}  # All is in the process.

    @classmethod
    def load(cls, stored: Stored) -> Self:
        return cls(JointProcess.load(stored).shares)

    def raised(self, marker: int, by: Array, process: JointProcess) -> Array:
        change = np.zeros(len(process.correlation))
        change[process.blocks[marker]] = trapezoid_weights(len(by)) * by @ process.beta_map(marker)
        return change

    def principal_axes(self, correlation: Array) -> Array:
        """(score, component): those of all curves together, each marker at unit variance."""
        root = np.sqrt(np.concatenate(self.shares))[:, None]
        vectors = np.linalg.eigh(root * correlation * root.T)[1][:, ::-1]
        largest = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=0)[None], 0)
        return np.asarray(root * vectors * np.sign(largest))
