"""When subjects were followed, and who is therefore at risk at a landmark."""

from dataclasses import dataclass

import numpy as np

from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.graphs import Block

ENDED = "subjects whose follow-up ended by the landmark"
JOINED = "subjects who joined after the landmark"


@dataclass(frozen=True)
class FollowUp:
    """The variables that hold the times at which follow-up ended and began, as far as known."""

    end: str | None = None
    entry: str | None = None
    is_outcome: bool = False
    """Whether the end is what is predicted, so that it must lie after the landmark."""

    @property
    def names(self) -> tuple[str, ...]:
        """Those variables."""
        return tuple(name for name in (self.end, self.entry) if name)

    def not_at_risk(self, block: Block, landmark: float | None) -> dict[str, Array]:
        """By cause, which subjects were not followed at the landmark. A blank time is no cause."""
        found = {}
        if landmark is not None and self.end in block:
            is_over = np.less_equal if self.is_outcome else np.less
            found[ENDED] = is_over(block[self.end], landmark)
        if landmark is not None and self.entry in block:
            found[JOINED] = block[self.entry] > landmark
        return found
