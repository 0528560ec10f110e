"""A partition that is ready for a model's arithmetic."""

from dataclasses import dataclass

import numpy as np

from pleass_dask.core.batch import Ragged
from pleass_dask.core.statistic import Keyed
from pleass_dask.design.gathering import MARKER, UNKNOWN, VALUE
from pleass_dask.families.engine import Function, ResultSample
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.graphs import Block

COUNTS = ("n_used", "n_outside", "n_set_aside")
N_UNKNOWN, N_UNUSUAL = "n_unknown", "n_unusual"


def holders(block: Block, n_markers: int, owner: Array) -> Array:
    """Whether each owner has a value of each marker, as (owner, marker).

    `owner` numbers the block's subjects. The windows of one subject may share a number.
    """
    cells = np.repeat(owner * n_markers, block["rowsize"])
    cells += block[MARKER] if len(block[MARKER]) else 0
    found = np.zeros((owner.max(initial=-1) + 1, n_markers), bool)
    found.ravel()[cells[~np.isnan(block[VALUE])]] = True
    return found


@dataclass(frozen=True)
class Prepared:
    """A partition after `Scorer.prepared`.

    Attributes:
        block: Its arrays, gathered and cleaned.
        scalars: The constant, and the covariates less their means in training.
        data: What the model's functions take.
        seen: A sample of the results and their residuals, to compare with training.
        unusable: Whether each subject cannot be scored.
        outside: Each subject's number of results outside the model's times.
        set_aside: Each subject's number of values past the fences.
        unusual: Each subject's number of results far outside those of training, if counted.
    """

    block: Block
    scalars: Array
    data: Ragged
    seen: ResultSample
    unusable: Array
    outside: Array
    set_aside: Array
    unusual: Array | None = None

    def apply(self, function: Function) -> dict[str, Array]:
        """A function's arrays, NaN for a subject who is skipped; and then the `COUNTS`."""
        found = function(self.data)
        for array in found.values():
            array[self.unusable] = np.nan
        counts = self.data.n_rows, self.outside, self.set_aside
        unknown = {N_UNKNOWN: self.block[UNKNOWN]} if UNKNOWN in self.block else {}
        unusual = {} if self.unusual is None else {N_UNUSUAL: self.unusual}
        return found | dict(zip(COUNTS, counts, strict=True)) | unknown | unusual

    def profile(self) -> Keyed:
        """The numbers of results that were used and not, which a report compares with training."""
        return Keyed(
            n_used=int(self.data.n_rows[~self.unusable].sum()),
            n_outside=int(self.outside.sum()),
            n_set_aside=int(self.set_aside.sum()),
        )
