"""When subjects were followed, and who is therefore at risk at a landmark."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pleass_dask.core.statistic import Keyed
from pleass_dask.design.variables import factorize, finite, is_text
from pleass_dask.errors import InputError
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.graphs import Block

ENDED = "subjects whose follow-up ended by the landmark"
JOINED = "subjects who joined after the landmark"
# Fewer subjects than this with an odd end are taken for slips, and not for a wrong column.
_FEWEST_NOTICED = 5


@dataclass(frozen=True)
class FollowUp:
    """The variables that hold the times at which follow-up ended and began, as far as known."""

    end: str | None = None
    entry: str | None = None
    is_outcome: bool = False
    """Whether the end is what is predicted, so that it must lie after the landmark."""
    exposure: str | None = None
    """The variable that a count's rate is multiplied by, such as the years of follow-up."""

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the end, the entry and the exposure, as far as there are any."""
        return tuple(name for name in (self.end, self.entry, self.exposure) if name)

    def exposures(self, block: Block) -> Array:
        """Each subject's exposure, with NaN where it is missing, zero or negative."""
        if is_text(block[name := str(self.exposure)]):
            raise InputError(f"The exposure {name!r} must hold numbers, and holds text.")
        exposure = finite(block, name)
        return np.where(exposure > 0, exposure, np.nan)

    def unexposed(self, block: Block) -> dict[str, Array]:
        """By cause, which subjects have no usable exposure."""
        if self.exposure is None or self.exposure not in block:
            return {}
        is_missing = np.isnan(self.exposures(block)) & ~(block[self.exposure] <= 0)
        return {
            f"subjects with a missing {self.exposure!r}": is_missing,
            f"subjects with a zero or negative {self.exposure!r}": block[self.exposure] <= 0,
        }

    def not_at_risk(self, block: Block, landmark: float | None) -> dict[str, Array]:
        """By cause, who had no exposure or was not followed at the landmark.

        A blank end or entry is no cause.
        """
        found = self.unexposed(block)
        if landmark is not None and self.end in block:
            is_over = np.less_equal if self.is_outcome else np.less
            found[ENDED] = is_over(block[self.end], landmark)
        if landmark is not None and self.entry in block:
            found[JOINED] = block[self.entry] > landmark
        return found

    def overrun(self, raw: Block) -> Counter[str]:
        """How many subjects have a known end and a result, and how many a result after that end."""
        if self.end is None:
            return Counter()
        seen = raw["rowsize"] > 0
        starts = (np.cumsum(raw["rowsize"]) - raw["rowsize"])[seen]
        gap = np.fmax.reduceat(raw["time"], starts) - raw[self.end][seen]
        return Counter(followed=int(np.sum(~np.isnan(gap))), overrun=int(np.sum(gap > 0)))

    def unit_warning(self, counts: Mapping[str, int]) -> str:
        """What to say of the counts of `overrun`, if most subjects have results after their end."""
        overrun, followed = counts.get("overrun", 0), counts.get("followed", 0)
        if overrun < _FEWEST_NOTICED or 2 * overrun <= followed:
            return ""
        return (
            f"{overrun:,} of {followed:,} subjects have results after their follow-up ends. Is "
            f"{self.end!r} in another unit than the visits, or counted from another origin?"
        )

    def open_ends(self, block: Block, status: str) -> Keyed:
        """By status, the subjects that have it (`status`), and those with no end (`open`)."""
        (codes, labels), is_open = factorize(block[status]), np.isnan(block[str(self.end)] * 1.0)
        return Keyed(status=_by_label(codes, labels), open=_by_label(codes[is_open], labels))

    def refuse_open_ends(self, tallies: Keyed) -> None:
        """Refuse an end that is blank for one status, as `open_ends` has counted."""
        for status, blank in sorted(tallies.get("open", {}).items()):
            if blank >= _FEWEST_NOTICED and 2 * blank > (count := tallies["status"][status]):
                raise InputError(
                    f"{self.end!r} is blank for {blank:,} of the {count:,} subjects whose status "
                    f"is {status!r}, and leaving them out would bias every risk. If it is blank "
                    "where there was no event, give the last contact as last_seen= (--last-seen)."
                )


def _by_label(codes: Array, labels: list[str]) -> Counter[str]:
    counts = np.bincount(codes[codes >= 0], minlength=len(labels)).tolist()
    return Counter({label: count for label, count in zip(labels, counts, strict=True) if label})
