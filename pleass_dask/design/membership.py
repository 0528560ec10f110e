"""The group that each subject belongs to, and how many subjects it stands for."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pleass_dask.cohort.partitions import POSITION
from pleass_dask.core.records import BUCKETS
from pleass_dask.design.variables import finite, is_text
from pleass_dask.errors import InputError
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.visits import assign_folds
from pleass_dask.runtime.graphs import Block


@dataclass(frozen=True)
class Membership:
    """The names of the variables that hold groups and weights, if the cohort has them."""

    group: str | None = None
    weight: str | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The names that are set. With none, subjects are independent and count alike."""
        return tuple(name for name in (self.group, self.weight) if name)

    def weights(self, block: Block) -> Array:
        """Each subject's weight: NaN if it is missing, and 1 if the cohort has no weights."""
        if self.weight is None:
            return np.ones(len(block["rowsize"]))
        if is_text(block[self.weight]):
            raise InputError(f"The weight {self.weight!r} must hold numbers, and holds text.")
        weights = finite(block, self.weight)
        if (weights < 0).any():
            raise InputError(
                f"The weight {self.weight!r} holds the negative value {np.nanmin(weights):g}, but "
                "it says how many subjects each one stands for. Correct it, or make it 0."
            )
        return weights

    def buckets(self, block: Block) -> Array:
        """A number below `BUCKETS` that a group's subjects share, wherever they lie."""
        if self.group is None:
            # A bucket must not fall on the same place of a pattern that the file repeats.
            return assign_folds(block[POSITION], BUCKETS)
        ids = block[self.group]
        hashes = pd.util.hash_array(ids.astype(object) if is_text(ids) else ids)
        return np.asarray(hashes % np.uint64(BUCKETS), np.int64)

    def unusable(self, block: Block) -> dict[str, Array]:
        """By cause, which subjects cannot be used."""
        found = {}
        if self.group:
            ids = block[self.group]
            blank = pd.isna(ids) | (ids == "") if is_text(ids) else pd.isna(ids)
            found[f"subjects with a missing {self.group!r}"] = blank
        if self.weight:
            found[f"subjects with a missing or zero {self.weight!r}"] = ~(self.weights(block) > 0)
        return found
