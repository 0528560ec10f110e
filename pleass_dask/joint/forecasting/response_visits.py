"""The response's side of the regression: its basis, and its visits beside the predictors."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from pleass_dask.core.batch import visit_rows
from pleass_dask.core.process import interpolate
from pleass_dask.core.records import BUCKETS, Records
from pleass_dask.families.curve import Equations
from pleass_dask.families.family import sums_by
from pleass_dask.joint.joint_process import JointProcess
from pleass_dask.joint.terms import Terms
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.several_markers import packed_products
from pleass_dask.smoothers.binned import tuned_curve
from pleass_dask.smoothers.bins import VisitBins
from pleass_dask.smoothers.splines import triangle

# An eigenfunction adds a shape if this share of the response's variance is new in it.
_LEAST_NEW = 0.002
_MOST_SHAPES = 8
_FOLDS = 5
_EM_STEPS = 40
_PER_SUBJECT = ("columns", "visits", "weight", "fold", "bucket", "sampling_key")


def with_plain_shapes(response: JointProcess, sample: Records) -> JointProcess:
    """The response in a basis of a constant, a ramp, and what its eigenfunctions add to those.

    With few subjects the ridge then leaves an effect steady, and gives it none of the wiggles of an
    estimated eigenfunction. The shapes are orthogonal over the sample's visits. The mean is as
    smooth as those allow, since the outcome model's intercept moves it along the shapes.
    """
    eigen_factor, spread, position = response.factor_of(0), response.spread[0], sample.position
    plain = spread * np.vander(np.linspace(0, 1, len(eigen_factor)), 2, increasing=True)
    shapes = np.hstack([plain, eigen_factor])
    upper = _triangle(shapes, position)
    new = upper[2:, 2:]
    _, sizes, axes = np.linalg.svd(new, full_matrices=False)
    axes = axes[sizes**2 > _LEAST_NEW * np.sum(upper[:, 2:] ** 2)][: _MOST_SHAPES - 2]
    shapes = np.hstack([plain, eigen_factor @ axes.T])
    upper = _triangle(shapes, position)
    factor, rank = spread * shapes @ np.linalg.inv(upper), shapes.shape[1]
    (_, batch), *_ = replace(sample, fold=sample.fold % _FOLDS).by_marker(1, 1)
    mean = tuned_curve(
        VisitBins.collect(batch, _FOLDS, len(eigen_factor), False).values(), caution=1.0
    )
    return JointProcess(
        effects=mean[None, :, None],
        factor=factor[None],
        rank=np.array([rank]),
        noise=response.noise,
        correlation=np.eye(rank),
        spread=response.spread,
    )


def _triangle(shapes: Array, position: Array) -> Array:
    """The R of the QR decomposition of the shapes at the visits' positions."""
    return np.asarray(
        np.linalg.qr(interpolate(shapes, position) / np.sqrt(len(position)), mode="r")
    )


@dataclass(frozen=True)
class Pairs:
    """Subjects' rows of predictors, paired with their visits of the response.

    The last three fields have a row for each visit, and the others for each subject.
    """

    columns: Array
    visits: Array
    weight: Array
    fold: Array
    bucket: Array
    sampling_key: Array
    position: Array
    factor: Array
    residual: Array
    """From the mean curve. It and the factor are over the response's standard deviation."""

    @classmethod
    def of(cls, terms: Terms, response: JointProcess, past: Records, later: Records) -> "Pairs":
        """From the same subjects' records of the predictors and of the response."""
        if not later.visits.all():
            seen = np.flatnonzero(later.visits)
            past, later = past.take(seen), later.take(seen)
        spread = response.spread[0]
        mean = interpolate(response.effects[0, :, 0], later.position)
        return cls(
            terms.rows(terms.predict_scores(past)),
            later.visits,
            past.weight,
            past.fold,
            past.bucket,
            past.sampling_key,
            later.position,
            interpolate(response.factor_of(0) / spread, later.position),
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

    @cached_property
    def _starts(self) -> Array:
        return np.append(0, np.cumsum(self.visits))

    @cached_property
    def _products(self) -> Array:
        """(subject, packed pair of scores): F'F."""
        return packed_products(self._starts, self.factor)

    def errors(self, scores: Array) -> Array:
        """Each visit's error of prediction, given the subjects' predicted `scores`."""
        return np.asarray(self.residual - np.sum(self.factor * scores[self.owner], axis=1))

    def projected(self, residual: Array) -> Array:
        """(subject, score): F' times some residuals."""
        entries = residual, np.arange(len(residual)), self._starts
        return np.asarray(csr_array(entries, (len(self), len(residual))) @ self.factor)

    def equations(self) -> Equations:
        """The normal equations of weighted least squares for these visits."""
        u, a = self.projected(self.residual), self._products
        return Equations.of(self.columns, self.weight[:, None] * u, self.weight[:, None] * a)

    def dispersions(self, errors: Array) -> Array:
        """For each score, the variance of its gradient over its information.

        It allows for the dependence of a subject's visits, for groups and for weights.
        """
        squares, slots, found = self.columns**2, triangle(self.factor.shape[1]).slot, []
        for k, gradient in enumerate(self.weight * self.projected(errors).T):
            together = sums_by(self.bucket, BUCKETS, gradient, np.arange(len(self)), self.columns)
            spread = np.maximum(np.sum(together**2, axis=0), gradient**2 @ squares)
            information = (self.weight * self._products[:, slots[k, k]]) @ squares
            found.append(np.median(spread[information > 0] / information[information > 0]))
        return np.maximum(found, 1e-12)

    def unexplained(self, scores: Array, noise: float) -> Array:
        """The maximum-likelihood covariance of the true scores around the predicted `scores`.

        It is found by EM for a linear mixed model (Laird and Ware 1982), starting from this
        variance of the `noise`. The subjects must need no weights.
        """
        errors, identity = self.errors(scores), np.eye(scores.shape[1])
        projected, covariance = self.projected(errors)[..., None], identity / 2
        products = triangle(len(identity)).unpack(self._products)
        for _ in range(_EM_STEPS):
            posterior_covariance = np.linalg.inv(products / noise + np.linalg.inv(covariance))
            posterior_mean = (posterior_covariance @ projected)[..., 0] / noise
            rest = errors - np.sum(self.factor * posterior_mean[self.owner], axis=1)
            noise = max(
                float(rest @ rest + np.sum(products * posterior_covariance)) / len(rest), 1e-8
            )
            covariance = posterior_mean.T @ posterior_mean / len(self) + posterior_covariance.mean(
                axis=0
            )
        return covariance
