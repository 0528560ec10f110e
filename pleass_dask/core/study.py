"""The cohort as the numerical layers see it: a way to sum over it, and a bounded sample."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from pleass_dask.core.batch import Batch
from pleass_dask.core.statistic import Statistic
from pleass_dask.errors import InputError, listing
from pleass_dask.kernels.jit import Array

# A covariance needs this many pairs of visits for each of its entries.
_PAIRS_PER_ENTRY = 60
S = TypeVar("S", bound=Statistic)


class Reduce(Protocol):
    """One pass over the data: the sum of `statistic` over all batches, or a `share` of each."""

    def __call__(self, name: str, statistic: Callable[[Batch], S], share: float = 1.0) -> S: ...


@dataclass(frozen=True)
class Units:
    """A fit works on the unit interval, with each variable less a centre and over a scale."""

    first: float
    last: float
    value_centre: float
    value_scale: float
    scalar_centre: Array
    scalar_scale: Array

    @property
    def span(self) -> float:
        """The length of the domain."""
        return self.last - self.first


@dataclass(frozen=True)
class Study:
    """The subjects of one fit.

    A group is what cross-validation leaves out: a fold, or one subject under leave-one-out.
    Bandwidths and penalties are always tuned on the folds.
    """

    reduce: Reduce
    sample: Batch
    n_subjects: int
    n_folds: int
    leave_one_out: bool
    grid_size: int
    covariates: tuple[str, ...]
    least_components: int
    units: Units
    ridge: float = 0.0
    """A prior on each covariate's curve, in subjects. With one, no covariate need vary."""

    @property
    def n_given(self) -> int:
        """The number of scalars before the response: the constant and the covariates."""
        return 1 + len(self.covariates)

    @property
    def sample_is_all(self) -> bool:
        """Whether the sample holds every subject."""
        return len(self.sample) == self.n_subjects

    @property
    def n_groups(self) -> int:
        """The number of refits in cross-validation."""
        return self.n_subjects if self.leave_one_out else self.n_folds

    def steadied(self, gram: Array) -> Array:
        """The given scalars' Gram matrix with the ridge. It refuses collinear covariates."""
        steadied = gram[: self.n_given, : self.n_given] + np.diag(self.ridges(self.n_given))
        check_covariates(steadied, self.covariates)
        return np.asarray(steadied)

    def ridges(self, width: int) -> Array:
        """The ridge of each of `width` scalars: `ridge` for a covariate, and 0 for the rest."""
        return np.pad(np.full(len(self.covariates), self.ridge), (1, width - self.n_given))

    def supports(self, n_basis: int) -> bool:
        """Whether the sample has pairs of visits enough for a covariance on so many functions."""
        return bool(
            np.sum(np.minimum(self.sample.visits, n_basis) ** 2) >= _PAIRS_PER_ENTRY * n_basis**2
        )

    def members(self, group: int) -> Array:
        """The rows of the sample in a group."""
        return np.array([group]) if self.leave_one_out else self.sample.rows(group)

    def sample_without(self, group: int) -> Batch:
        """The sample, less a group."""
        return self.sample.take(np.delete(np.arange(len(self.sample)), self.members(group)))

    def share(self, group: int, by_fold: S, statistic: Callable[[Batch], S]) -> S:
        """A group's part of `by_fold`, which is the sum of `statistic` over the cohort."""
        if self.leave_one_out:
            return statistic(self.sample.take(self.members(group))).total()
        return by_fold.fold(group)


def check_covariates(gram: Array, covariates: tuple[str, ...]) -> None:
    """Refuse a covariate that is a linear combination of the constant and the earlier ones.

    `gram` is the Gram matrix of the constant and the covariates.
    """
    for last in range(2, len(covariates) + 1):
        weights = np.linalg.solve(gram[:last, :last], gram[:last, last])
        residual = gram[last, last] - weights @ gram[:last, last]
        if residual <= 1e-9 * gram[last, last]:
            size = np.abs(weights[1:]) * np.sqrt(np.diag(gram)[1:last] / gram[last, last])
            others = [covariates[i] for i in np.flatnonzero(size > 1e-3)]
            raise InputError(
                f"The covariate {covariates[last - 1]!r} is collinear with "
                f"{listing(others)}, so their effects cannot be told apart. Leave one out."
            )
