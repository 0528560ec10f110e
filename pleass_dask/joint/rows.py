"""Some subjects as the head sees them."""

from dataclasses import dataclass

from pleass_dask.core.batch import share_length
from pleass_dask.core.records import Records
from pleass_dask.kernels.jit import Array

_PRODUCTS_PER_SHARE = 10**8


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

    def __getitem__(self, which: Array | slice) -> "Rows":
        return Rows(*(array[which] for array in vars(self).values()))

    def shares(self) -> list["Rows"]:
        """A few equal runs, each worth a core of its own."""
        products = self.columns.size * self.columns.shape[1]
        length = share_length(len(self), products // _PRODUCTS_PER_SHARE)
        return [self[start : start + length] for start in range(0, max(len(self), 1), length)]

    def at(self, coefficients: Array) -> tuple[Array, Array, Array]:
        """The columns, the linear predictor and the outcome, as a family takes them."""
        return self.columns, self.columns @ coefficients, self.outcome
