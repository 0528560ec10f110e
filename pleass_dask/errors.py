"""The exceptions and warnings of the package."""

import importlib
import re
from collections.abc import Iterable
from types import ModuleType


def redacted(text: str) -> str:
    """Hide the passwords and the queries, which may be signatures, of the URLs in a text.

    >>> redacted("at https://me:pw@host/v.csv?sig=x now")
    'at https://***@host/v.csv?*** now'
    """
    text = re.sub(r"://[^/\s]*@", "://***@", text)
    return re.sub(r"""(://[^\s?]*)\?(?=[^\s=]*=)[^\s'"]*[^\s'",.:]""", r"\1?***", text)


class _Redacting(Exception):
    """An error whose message hides the passwords and signatures in URLs."""

    def __str__(self) -> str:
        return redacted(super().__str__())


class InputError(_Redacting, ValueError):
    """The data or an argument cannot be used. The message names the cause.

    Examples:
        >>> import pleass_dask as pleass
        >>> try:
        ...     pleass.simulate(0)
        ... except pleass.InputError as error:
        ...     print(error)
        n must be a whole number of at least 1, not 0.
    """


class StoreError(_Redacting, OSError):
    """A store is missing, damaged, unfinished or too new, or may not be replaced.

    Examples:
        >>> import tempfile
        >>> import pleass_dask as pleass
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     try:
        ...         pleass.open_cohort(f"{folder}/absent.zarr")
        ...     except pleass.StoreError as error:
        ...         str(error).endswith("does not exist.")
        True
    """


class OutputExistsError(StoreError, FileExistsError):
    """Something is already where an output should go."""


class DataWarning(UserWarning):
    """The result stands, but some data was left out or may be wrong.

    Examples:
        >>> import warnings
        >>> import pleass_dask as pleass
        >>> with warnings.catch_warnings():  # Stop at any such warning.
        ...     warnings.simplefilter("error", pleass.DataWarning)
        ...     pleass.datasets.pbc_cohort().sizes["subject"]
        285
    """


class ConvergenceWarning(DataWarning):
    """An iterative fit stopped before it reached its optimum.

    A filter for `DataWarning` applies to it too.

    Examples:
        >>> import pleass_dask as pleass
        >>> issubclass(pleass.ConvergenceWarning, pleass.DataWarning)
        True
    """


def listing(items: Iterable[object], most: int = 20) -> str:
    """Quote the first items for a message. `repr` keeps control characters off the terminal."""
    shown = [redacted(repr(item.item() if hasattr(item, "item") else item)) for item in items]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(text if len(text) <= 80 else text[:77] + "..." for text in shown[:most]) + more


def require_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Refuse an argument that is none of its choices."""
    allowed = list(choices)
    if value not in allowed:
        raise InputError(f"{name} must be one of {listing(allowed)}, not {value!r}.")


def require_count(name: str, value: object, least: int, most: int | None = None) -> None:
    """Refuse an argument that is not a whole number within its limits."""
    number = value.__index__() if hasattr(value, "__index__") else None
    if number is None or isinstance(value, bool) or not least <= number <= (most or number):
        limits = f"from {least:,} to the limit of {most:,}" if most else f"of at least {least}"
        raise InputError(f"{name} must be a whole number {limits}, not {value!r}.")


def optional_import(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing_extra(module, extra) from error


def missing_extra(module: str, extra: str) -> ImportError:
    """The error for an optional dependency that is not installed."""
    return ImportError(
        f"This needs {module.partition('.')[0]}, which comes with the '{extra}' extra, "
        f'pleass-dask[{extra}]. In a checkout, run: pip install ".[{extra}]"'
    )
