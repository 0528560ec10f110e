"""Conventions of labels: which spellings look alike, and which usually mean censored."""

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable

from pleass_dask.errors import DataWarning, listing
from pleass_dask.text import plain

MEDS_BIRTH, MEDS_DEATH = "MEDS_BIRTH", "MEDS_DEATH"
"""How the codes of birth and of death start, in the Medical Event Data Standard."""
_CENSORED_CODES = ("0", "false", "no", "none", "censored", "censor", "censoring", "alive", "living")
_CENSORING_NAMES = {
    "cnsr",
    "cens",
    "censor",
    "censored",
    "censoring",
    "alive",
    "living",
    "survived",
}


def hint_at_spellings(names: Iterable[str], kind: str = "markers") -> None:
    """Warn of names that differ only in case, spacing, a final stop or their Unicode form."""
    names = list(names)
    # As one text, a million names take a fraction of the time.
    joined = plain("\0".join(name.strip().replace("\0", "") for name in names))
    keys = re.sub(r"\.+(?=$|_\(|[)=\0])", "", joined).split("\0")
    if len(set(keys)) == len(keys):
        return
    counts, spellings = Counter(keys), defaultdict(list)
    for key, name in zip(keys, names, strict=True):
        if counts[key] > 1:
            spellings[key].append(name)
    if alike := [name for same in spellings.values() for name in same]:
        warnings.warn(
            f"Among the {kind}, {listing(alike)} are nearly the same, and are read as "
            "different ones. Spell each in one way if they are not.",
            DataWarning,
            stacklevel=4,
        )


def usually_censored(code: str) -> bool:
    """Whether a code or a label means, as a rule, that no event was seen."""
    return plain(code) in (*_CENSORED_CODES, "no_event")


def names_censoring(name: str) -> bool:
    """Whether a column's name suggests that 1 means censored, and 0 the event.

    >>> names_censoring("CNSR"), names_censoring("is_alive"), names_censoring("dead")
    (True, True, False)
    """
    return bool(_CENSORING_NAMES & set(plain(name).replace(".", "_").split("_")))
