"""Reduce the rows of a sorted table to one value for each subject."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pleass_dask.errors import InputError, listing
from pleass_dask.kernels.jit import Array


def known(column: Array) -> Array:
    """Which numbers or labels are not missing."""
    return np.asarray(column != "") if column.dtype == object else ~np.isnan(column)


@dataclass(frozen=True)
class Owners:
    """Whose each row is. The methods take columns in the order of these rows."""

    subjects: Array
    owner: Array
    """Each row's place in `subjects`."""

    def greatest(self, column: Array, rows: Array | slice = slice(None)) -> Array:
        """Each subject's greatest number among `rows`, or NaN."""
        found = np.full(len(self.subjects), np.nan)
        np.fmax.at(found, self.owner[rows], column[rows])
        return found

    def least(self, column: Array, rows: Array | slice = slice(None)) -> Array:
        """Each subject's least number among `rows`, or NaN."""
        return -self.greatest(-column, rows)

    def latest(self, column: Array, time: Array) -> Array:
        """The known rows at their subject's latest time. A row with no time comes before any."""
        rows = np.flatnonzero(known(column))
        when, owner = np.nan_to_num(time[rows], nan=-np.inf), self.owner[rows]
        latest = np.full(len(self.subjects), -np.inf)
        np.maximum.at(latest, owner, when)
        result: Array = rows[when == latest[owner]]
        return result

    def one_each(
        self, name: str, column: Array, role: str, advice: str = "", rows: Array | None = None
    ) -> Array:
        """Each subject's one value among `rows`, which are by default all that are known."""
        rows, owner = np.flatnonzero(known(column)) if rows is None else rows, self.owner
        result = np.full(len(self.subjects), "" if column.dtype == object else np.nan, column.dtype)
        if len(rows) < len(column):
            owner, column = owner[rows], column[rows]
        result[owner] = column
        if (differs := result[owner] != column).any():
            culprit = owner[differs.argmax()]
            found = pd.unique(column[owner == culprit])
            raise InputError(
                f"{name!r} differs within subject {listing([self.subjects[culprit]])} "
                f"({listing(found, 4)}), but {role} is one value per subject. {advice}"
            )
        return result
