"""Some subjects as the head sees them."""

from dataclasses import dataclass

from pleass_dask.core.records import Records
from pleass_dask.kernels.jit import Array


@dataclass(frozen=True)
class Rows:
    """The terms' columns and the outcome, with a row for each subject."""

    columns: Array
    outcome: Array
    weight: Array
    bucket: Array

    @classmethod
    def of(cls, records: Records, columns: Array, n_given: int) -> "Rows":
        """The outcome is in the scalars after the first `n_given`."""
        return cls(columns, records.scalars[:, n_given:], records.weight, records.bucket)

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, which: Array) -> "Rows":
        return Rows(*(array[which] for array in vars(self).values()))

    def at(self, coefficients: Array) -> tuple[Array, Array, Array]:
        """The columns, the linear predictor and the outcome, as a family takes them."""
        return self.columns, self.columns @ coefficients, self.outcome
