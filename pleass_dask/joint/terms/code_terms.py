"""The terms through which codes, such as diagnoses and drugs, enter the outcome model.

Codes are too many for a dense column each. They get a few totals, and one column that holds the
linear predictor of their own sparse ridge, which `joint.code_ridge` fits.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from pleass_dask.core.codes import CodeHistory
from pleass_dask.core.entries import Entries, Stored
from pleass_dask.core.options import Options
from pleass_dask.core.parts import CODES
from pleass_dask.design import Design
from pleass_dask.joint.terms.term import Column, SubjectBlock, Term
from pleass_dask.kernels.jit import Array

# A code's recency is exp(-this * age), with its age as a share of the domain.
_FADING = 3.0
# The ridge's predictor is calibrated, so its coefficient is near 1.
PRIOR_MEAN, _PRIOR_VARIANCE = 1.0, 0.25


def recency(history: CodeHistory) -> Array:
    """For each pair of subject and code: 1 if it was seen just now, and near 0 if long ago."""
    return np.asarray(np.exp(-_FADING * history.age), float)


def code_matrices(history: CodeHistory, usual_recency: float) -> tuple[Any, Any]:
    """Two sparse matrices (subject, code): whether it was seen, and its recency less the usual."""
    pattern, shape = (history.code, history.starts), (len(history), history.n_codes)
    seen = csr_array((np.ones(len(history.code)), *pattern), shape)
    return seen, csr_array((recency(history) - usual_recency, *pattern), shape)


@dataclass(frozen=True)
class CodeTotals(Term):
    """The log numbers of rows, distinct codes and distinct times; and the first and last's age."""

    totals: Array
    """The places of those that vary between subjects."""
    centre: Array
    scale: Array

    @classmethod
    def learn(cls, sample: SubjectBlock, options: Options) -> Self | None:
        if not sample.records.codes.n_codes:
            return None
        values, weight = _totals(sample), sample.records.weight
        centre = np.average(values, 0, weight)
        scale = np.sqrt(np.average((values - centre) ** 2, 0, weight))
        varying = np.flatnonzero(scale > 1e-6)
        return cls(varying, centre[varying], scale[varying])

    def describe(self, design: Design) -> list[Column]:
        return [Column(CODES, kind="total of codes")] * len(self.totals)

    def columns(self, subjects: SubjectBlock) -> Array:
        return np.asarray((_totals(subjects)[:, self.totals] - self.centre) / self.scale)

    def save(self) -> Entries:
        return {
            "code_total": ("code_total", self.totals),
            "code_total_centre": ("code_total", self.centre),
            "code_total_scale": ("code_total", self.scale),
        }

    @classmethod
    def load(cls, stored: Stored) -> Self | None:
        names = "code_total", "code_total_centre", "code_total_scale"
        return cls(*(stored[name] for name in names)) if names[0] in stored else None


def _totals(subjects: SubjectBlock) -> Array:
    totals = subjects.records.codes.totals.astype(float)
    return np.hstack([np.log1p(totals[:, :3]), totals[:, 3:]])


@dataclass(frozen=True)
class CodeScores(Term):
    """For each cause, the linear predictor of the codes' ridge.

    Thousands of coefficients fit their own training subjects too well. So during the fit each
    subject's column comes from the ridge that left its fold out, which is known as cross-fitting.
    """

    coefficients: Array
    """(cause, kind, code, fit), for the kinds of `code_matrices`. The last fit is to everyone."""
    variances: Array
    """(cause, kind, code): 1 / (information + prior precision), for the fit to everyone."""
    centre: Array
    """(cause, fit): the mean linear predictor."""
    usual_recency: float
    fit_of_bucket: Array | None
    """During the fit, which of the fits left each bucket of subjects out."""

    @classmethod
    def learn(cls, sample: SubjectBlock, options: Options) -> None:
        """It needs the outcome, so `joint.code_ridge` makes it."""

    def describe(self, design: Design) -> list[Column]:
        return [Column(CODES, variance=_PRIOR_VARIANCE)] * len(self.coefficients)

    def columns(self, subjects: SubjectBlock) -> Array:
        records = subjects.records
        seen, recent = code_matrices(records.codes, self.usual_recency)
        by_fit = np.array([seen @ first + recent @ second for first, second in self.coefficients])
        by_fit -= self.centre[:, None]
        fit = -1 if self.fit_of_bucket is None else self.fit_of_bucket[records.bucket]
        return np.asarray(by_fit[:, np.arange(len(records)), fit].T)

    def error_variance(self, subjects: SubjectBlock) -> Array:
        """The sum of x^2 times its coefficient's variance. It leaves out their covariances."""
        seen, recent = code_matrices(subjects.records.codes, self.usual_recency)
        return np.asarray(seen @ self.variances[:, 0].T + recent.power(2) @ self.variances[:, 1].T)

    def save(self) -> Entries:
        return {
            "code_coefficients": (("cause", "code_column", "code"), self.coefficients[..., -1]),
            "code_variances": (("cause", "code_column", "code"), self.variances),
            "code_centre": ("cause", self.centre[:, -1]),
            "usual_recency": self.usual_recency,
        }

    @classmethod
    def load(cls, stored: Stored) -> Self | None:
        if "code_coefficients" not in stored:
            return None
        coefficients, centre = stored["code_coefficients"], stored["code_centre"]
        variances, usual = stored["code_variances"], stored["usual_recency"]
        return cls(coefficients[..., None], variances, centre[:, None], usual, None)

    def label(self, effects: Array) -> Entries:
        seen, recent = np.tensordot(effects, self.coefficients[..., -1], 1)
        return {
            "code_effect": ("code", seen),
            "code_recency_effect": ("code", -np.expm1(-_FADING) * recent),
        }
