"""The subjects of a joint fit: a way to sum over them, and a bounded, stratified sample."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pleass_dask.core.records import Records
from pleass_dask.core.study import check_covariates
from pleass_dask.design import Design
from pleass_dask.joint.lockstep import Ask
from pleass_dask.kernels.jit import Array


@dataclass(frozen=True)
class Population:
    """The subjects of a joint fit. `reduce` sums a statistic of `Records` over all of them."""

    design: Design
    reduce: Ask
    sample: Records
    n_subjects: int
    sample_is_all: bool
    inclusion: Array
    """Each sampled subject's inclusion probability."""
    marker_inclusion: list[float]
    """For each marker, the least inclusion probability of its subjects. Those whose sampling keys
    are below it are a simple random sample of them."""

    @property
    def n_markers(self) -> int:
        """The number of markers in the model."""
        return len(self.design.markers)

    @property
    def n_given(self) -> int:
        """The number of scalars before the outcomes: the constant and the covariates."""
        return 1 + len(self.design.covariate_labels)

    @cached_property
    def weighted(self) -> Records:
        """The sample, with weights that make it stand for everyone. They average 1."""
        weight = self.sample.weight / self.inclusion
        return replace(self.sample, weight=weight / weight.mean())

    def gram(self, among: Array | slice = slice(None)) -> Array:
        """The Gram matrix of the constant and covariates over everyone, estimated from the sample.

        With `among`, only those rows of the sample count.
        """
        given, weight = self.sample.scalars[among, : self.n_given], self.weighted.weight[among]
        return np.asarray((given.T * weight) @ given * self.n_subjects / len(self.sample))

    def check_covariates(self) -> None:
        """Refuse collinear covariates. A level that the sample lacks is not refused."""
        gram = self.gram()
        check_covariates(gram + np.diag(np.diag(gram) == 0), tuple(self.design.covariate_labels))

    def reduce_resampled(
        self, name: str, statistic: Callable[[Records], Any], share: float = 1.0
    ) -> Any:
        """A pass for a statistic that takes no weights: subjects are resampled by theirs."""
        return self.reduce(name, partial(_on_resampled, statistic), share)


def _on_resampled(statistic: Callable[[Records], Any], records: Records) -> Any:
    return statistic(records.resampled())
