"""Notice one marker that is being read as several."""

import warnings
from collections import defaultdict
from collections.abc import Iterable

from pleass_dask.errors import DataWarning, listing
from pleass_dask.text import plain


def hint_at_spellings(markers: Iterable[str]) -> None:
    """Warn of names that differ only in case, spacing, a final stop or their Unicode form."""
    spellings = defaultdict(list)
    for name in markers:
        spellings[plain(name).rstrip(".")].append(name)
    if alike := [name for names in spellings.values() if len(names) > 1 for name in names]:
        warnings.warn(
            f"The markers {listing(alike)} have names that are nearly the same, and are read as "
            "different markers. Spell each in one way if they are not.",
            DataWarning,
            stacklevel=4,
        )
