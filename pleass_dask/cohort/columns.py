"""Check a table's columns, and give each the one type that a cohort stores for it."""

from typing import Any

import numpy as np
import pandas as pd

from pleass_dask.errors import InputError, listing
from pleass_dask.kernels.jit import Array

_NUMBER_KINDS = ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty")


def require_columns(wanted: Any, present: Any) -> None:
    """Refuse a table that lacks a column, or has it twice."""
    present = list(present)
    if missing := [name for name in dict.fromkeys(wanted) if name not in present]:
        raise InputError(
            f"There is no column {listing(missing)}. The columns are {listing(present, 50)}."
        )
    if twice := [name for name in wanted if present.count(name) > 1]:
        raise InputError(f"More than one column is named {twice[0]!r}.")


def _holds_numbers(column: pd.Series) -> bool:
    if column.dtype == object:
        return pd.api.types.infer_dtype(column) in _NUMBER_KINDS
    return column.dtype.kind in "biuf"


def as_numbers(column: pd.Series, ids: Array) -> Array:
    """Floats, with NaN for missing."""
    if column.dtype.kind in "Mmc":
        raise InputError(f"{column.name!r} must be numeric, not of the type {column.dtype}.")
    converted = column
    if not _holds_numbers(column):
        converted = pd.to_numeric(column.astype(object), errors="coerce")
        _refuse(converted.isna() & column.notna(), column, ids, "must be numeric, but holds")
    numbers: Array = converted.to_numpy(float, na_value=np.nan)
    _refuse(np.isinf(numbers), column, ids, "must be finite, but holds the infinite value")
    return numbers


def _refuse(bad: Any, column: pd.Series, ids: Array, complaint: str) -> None:
    if bad.any():
        row = int(np.argmax(np.asarray(bad)))
        raise InputError(
            f"{column.name!r} {complaint} {listing([column.iloc[row]])} for subject "
            f"{listing([ids[row]])} ({int(bad.sum()):,} such in all). Correct it, or blank it."
        )


def as_text(column: pd.Series) -> Array:
    """Python strings, with "" for missing. Whole numbers lose their ".0"."""
    codes, uniques = pd.factorize(column)
    labels = [
        str(int(item)) if isinstance(item, float) and item.is_integer() else str(item)
        for item in uniques.tolist()
    ]
    text: Array = np.array([*labels, ""], object)[codes]
    return text


def as_covariate(column: pd.Series, ids: Array) -> Array:
    """Numbers, or text for a categorical column or one of strings."""
    if column.dtype.kind in "Mm" or _holds_numbers(column):
        return as_numbers(column, ids)
    return as_text(column)


def as_response(column: pd.Series, ids: Array) -> Array:
    """Numbers, or the text of at most two labels."""
    try:
        return as_numbers(column, ids)
    except InputError:
        labels = as_text(column)
        if _holds_numbers(column) or column.dtype.kind in "Mm" or len(set(labels) - {""}) > 2:
            raise
        return labels


def as_ids(column: pd.Series) -> Array:
    """Whole numbers, other numbers, or strings."""
    if column.isna().any():
        raise InputError(
            f"{column.name!r} is missing in {int(column.isna().sum()):,} rows, so they belong to "
            "no subject. Fill it in, or remove those rows."
        )
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.dtype.categories.dtype)
    if column.dtype == object and pd.api.types.infer_dtype(column) in _NUMBER_KINDS[:3]:
        column = column.infer_objects()
    if column.dtype.kind in "iuf":
        ids: Array = column.to_numpy(getattr(column.dtype, "numpy_dtype", column.dtype))
        return ids
    return as_text(column)


def as_times(column: pd.Series) -> pd.Series:
    """Turn a column of date objects or ISO dates into dates; leave any other as it is."""
    if column.dtype.kind in "biufMm":
        return column
    known = column.dropna().astype(object)
    kind = pd.api.types.infer_dtype(known)
    if kind in ("date", "datetime") or (
        kind == "string" and known.str.match(r"\d{4}-\d\d-\d\d").all()
    ):
        try:
            return pd.to_datetime(column.astype(object), format="ISO8601", utc=True)
        except ValueError as error:
            raise InputError(f"{column.name!r} holds an impossible date: {error}") from error
    return column
