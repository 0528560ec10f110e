"""The measurement-error correction of regression calibration, as a column.

A subject with few results has uncertain scores. Under a curved link g, the risk at the expected
scores is not the expected risk: with a rare outcome, a subject who was never measured has a higher
risk than one who is known to be average. The column is g(E[g⁻¹(η)]) over the subject's own
uncertainty in the true linear predictor η, less the same for a subject with the usual uncertainty.
In theory its coefficient is 1. That is its prior mean, and the outcomes may move it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.core.options import Options
from pleass_dask.core.parts import LINK
from pleass_dask.design import Design
from pleass_dask.families import FAMILIES, Family
from pleass_dask.joint.terms.term import Column, SubjectBlock, Term
from pleass_dask.kernels.jit import Array

PRIOR_MEAN, _PRIOR_VARIANCE = 1.0, 0.25


@dataclass(frozen=True)
class MeasurementErrorCorrection(Term):
    """The last term of a model. It comes from a first fit to all the others."""

    family: Family
    coefficients: Array
    """Of the other columns: what the true curves would give, as `Family.averaged` takes it."""
    loading: Array
    """Those of the scores."""
    usual: float
    """The variance that results leave, for the subjects who have most leverage on the slope."""

    @classmethod
    def learn(cls, sample: SubjectBlock, options: Options) -> None:
        """It needs the outcome, so `joint.regression_calibration` makes it."""

    @property
    def loadings(self) -> list[Array]:
        return [self.loading]

    def describe(self, design: Design) -> list[Column]:
        return [Column(LINK, variance=_PRIOR_VARIANCE)]

    def columns(self, subjects: SubjectBlock) -> Array:
        return self.given(subjects.earlier, subjects.variances[:, -1])

    def given(self, columns: Array, variance: Array) -> Array:
        """The column, from the others and the error variance of the scores times `loading`."""
        centre, averaged = columns @ self.coefficients, self.family.averaged
        return np.asarray(averaged(centre, variance) - averaged(centre, np.array(self.usual)))[
            :, None
        ]

    def save(self) -> Entries:
        return {
            "doubt_coefficients": ("column_before_doubt", self.coefficients),
            "doubt_loading": ("score", self.loading),
            "usual_doubt": self.usual,
        }

    @classmethod
    def load(cls, stored: Stored) -> Self | None:
        if "usual_doubt" not in stored:
            return None
        names = "doubt_coefficients", "doubt_loading", "usual_doubt"
        return cls(FAMILIES[stored["family"]](), *(stored[name] for name in names))
