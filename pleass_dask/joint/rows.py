"""Some subjects as the head sees them."""

from dataclasses import dataclass

from pleass_dask.core.records import Records
from pleass_dask.kernels.jit import Array

_PRODUCTS_PER_SHARE, _MOST_SHARES = 10**8, 4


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
        """A few equal runs, each worth a core of its own. They do not depend on the machine."""
        products = self.columns.size * self.columns.shape[1]
        count = min(2 * (products // (2 * _PRODUCTS_PER_SHARE)), _MOST_SHARES)
        length = len(self) // max(count, 1) + 1
        return [self[start : start + length] for start in range(0, max(len(self), 1), length)]

    def at(self, coefficients: Array) -> tuple[Array, Array, Array]:
        """The columns, the linear predictor and the outcome, as a family takes them."""
        return self.columns, self.columns @ coefficients, self.outcome
