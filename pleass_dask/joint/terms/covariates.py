"""The constant and the covariates, which are not shrunk."""

from dataclasses import dataclass
from typing import Self

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.core.options import Options
from pleass_dask.design import Design
from pleass_dask.joint.terms.base import Column, Slab, Term
from pleass_dask.kernels.jit import Array


@dataclass(frozen=True)
class Covariates(Term):
    """The design says what they are, so there is nothing to learn or store."""

    @classmethod
    def learn(cls, sample: Slab, options: Options) -> Self:
        return cls()

    def describe(self, design: Design) -> list[Column]:
        return [Column(part) for part in design.given_parts]

    def columns(self, slab: Slab) -> Array:
        return slab.given

    def save(self) -> Entries:
        return {}

    @classmethod
    def load(cls, stored: Stored) -> Self:
        return cls()
