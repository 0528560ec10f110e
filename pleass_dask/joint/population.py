"""The subjects of a joint fit: a way to sum over them, and a bounded sample."""

from dataclasses import dataclass

import numpy as np

from pleass_dask.core.records import Records
from pleass_dask.core.study import check_covariates
from pleass_dask.design import Design
from pleass_dask.joint.lockstep import Ask
from pleass_dask.kernels.jit import Array


@dataclass(frozen=True)
class Population:
    """What a `Study` is to the paper's model, with `Records` for batches."""

    design: Design
    reduce: Ask
    sample: Records
    n_subjects: int

    @property
    def n_markers(self) -> int:
        """Of the model."""
        return len(self.design.markers)

    @property
    def n_given(self) -> int:
        """The number of scalars before the outcomes: the constant and the covariates."""
        return 1 + len(self.design.covariate_labels)

    @property
    def outcome(self) -> Array:
        """(subject, column), for the sample."""
        return self.sample.scalars[:, self.n_given :]

    @property
    def sample_is_all(self) -> bool:
        """Whether the sample holds every subject."""
        return len(self.sample) == self.n_subjects

    def checked_gram(self) -> Array:
        """About the Gram matrix of everyone's given scalars. It refuses collinear covariates."""
        given = self.sample.scalars[:, : self.n_given]
        # A rare level that the sample lacks is not collinear. It counts as one subject's worth.
        gram: Array = given.T @ given * self.n_subjects / len(given) + np.diag(~given.any(axis=0))
        check_covariates(gram, tuple(self.design.covariate_labels))
        return gram
