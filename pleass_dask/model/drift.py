"""Notice when a partition of new subjects does not look like the training cohort."""

import sys
import warnings
from dataclasses import dataclass

import numpy as np

from pleass_dask.core.batch import Batch
from pleass_dask.design import Design
from pleass_dask.errors import DataWarning

_EXTRA_OUTSIDE = 0.2
_FEWEST_OUTSIDE = 5
_SCALE_FACTOR = 2.0
_VISITS_LOOKED_AT = 5_000


@dataclass(frozen=True)
class Expectation:
    """What the training cohort was like."""

    design: Design
    typical_residual: float
    share_outside: float

    def check(self, batch: Batch, residuals: Batch, n_outside: int) -> None:
        """Warn of doubts. The words hold no counts, so that partitions repeat them exactly."""
        used, (first, last) = len(batch.value), self.design.domain
        domain = f"the model's domain, {first:g} to {last:g} in {self.design.time_label!r}"
        if n_outside >= max(
            _FEWEST_OUTSIDE, (self.share_outside + _EXTRA_OUTSIDE) * (used + n_outside)
        ):
            _warn(
                f"Many times lie outside {domain}, and are ignored (see n_outside). Are they in "
                "another unit, or counted from another origin?"
            )
        subjects = np.count_nonzero(batch.visits)
        if not subjects:
            return
        seen = slice(None, None, used // _VISITS_LOOKED_AT + 1)
        sliver = np.ptp(batch.position[seen]) < 0.04 * self.design.grid_size
        if sliver and subjects >= 10 and used >= 2 * subjects:
            _warn(f"The times cover only a sliver of {domain}. Are they in another unit?")
        # A few subjects can differ a lot by chance, so the fewer there are, the more it takes.
        factor = _SCALE_FACTOR ** (1 + 3 / np.sqrt(subjects))
        values = batch.value[seen]
        too_far = np.abs(residuals.value[seen]).mean() > factor * self.typical_residual
        spread = np.abs(values - values.mean()).mean()
        if too_far or (subjects >= 5 and spread * factor < self.typical_residual):
            how = "lie far from" if too_far else "vary far less than"
            _warn(
                f"The values of {self.design.value!r} {how} "
                "those of the training cohort. Are they in other units?"
            )


def _warn(message: str) -> None:
    # On a cluster a plain warning would reach only the worker's log; this one reaches the client.
    warn = sys.modules["distributed"].warn if "distributed" in sys.modules else warnings.warn
    warn(message, DataWarning)
