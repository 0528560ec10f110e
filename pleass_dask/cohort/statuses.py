"""What the codes of a status, and its name, usually mean."""

from pleass_dask.text import plain

_CODES = ("0", "false", "no", "none", "censored", "censor", "censoring", "alive", "living")
_NAMES = {"cnsr", "cens", "censor", "censored", "censoring", "alive", "living", "survived"}


def usually_censored(code: str) -> bool:
    """Whether a code or a label means, as a rule, that no event was seen."""
    return plain(code) in (*_CODES, "no_event")


def names_censoring(name: str) -> bool:
    """Whether a column's name suggests that 1 means censored, and 0 the event.

    >>> names_censoring("CNSR"), names_censoring("is_alive"), names_censoring("dead")
    (True, True, False)
    """
    return bool(_NAMES & set(plain(name).replace(".", "_").split("_")))
