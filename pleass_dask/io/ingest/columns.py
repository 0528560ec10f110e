"""Check a table's columns, and convert each to the type that a cohort stores for its role.

The roles are ids, times, numbers, labels and the names of markers. Where a function takes `ids`,
they are each row's subject, so that an error can say whose cell is wrong.
"""

import datetime
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pleass_dask.cohort.clock import OFFSET_ADVICE
from pleass_dask.errors import InputError, listing
from pleass_dask.kernels.jit import Array
from pleass_dask.text import MISSING_NUMBER, as_text, stored_label, with_unit

DURATION = r"-?\d+(?:\.\d+)? days?(?:,? \+?\d+:\d\d:\d\d(?:\.\d+)?)?"
"""A duration as pandas and Python write it, such as "6 days 12:00:00"."""
CLOCKED = r".*\d:\d\d.*"
"""Text that holds a time of day."""
ZONED = r".*\d:\d\d(?:[.,]\d+)? ?(?:[AaPp][Mm] ?)?(?:Z|UTC|GMT|(?:UTC|GMT)?[-+]\d\d?(?::?\d\d)?)"
"""A time of day with its offset from UTC."""
PADDING = " \t\r\n\x1a\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{ZERO WIDTH SPACE}\u3000\ufeff"
"""The characters that are trimmed from both ends of a cell."""
EXACT_IDS = 2**53
"""A float holds every whole number below this exactly."""
_MOST_NUMBERED_LEVELS = 10
_NUMBER_KINDS = ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty")
WORDS_ADVICE = "If it is a result in words, pass words='events' (--words events)."
DATED_RESPONSE_ADVICE = (
    "If it is the date of an event, blank for none, give the last contact as last_seen= "
    "(--last-seen): a column, or one date for everyone. If it ends all follow-up, pass status=."
)
_DATE_LIKE = r"\d{1,4}[-/. ](?:\d\d?|[A-Za-z]{3,9})[-/. ]\d{2,4}(?:\D|$)|\d\d[A-Za-z]{3}\d{4}"
_NUMBER_LIKE = r"[<>≤≥=\s]*[-+]?[\s.,]*\d[\d\s.,]*"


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
    arrow = getattr(column.dtype, "pyarrow_dtype", None)
    if arrow is not None and (pa.types.is_decimal(arrow) or pa.types.is_null(arrow)):
        return True
    return column.dtype.kind in "biuf"


def as_numbers(column: pd.Series, ids: Array, advice: str = "") -> Array:
    """Floats, with NaN for missing. `advice` is a further way out for a cell that is no number."""
    if column.dtype.kind in "Mmc":
        raise InputError(f"{column.name!r} must be numeric, not of the type {column.dtype}.")
    converted = column
    if column.dtype.kind == "O" and _holds_numbers(column):  # Arrow rounds decimals inexactly.
        converted = column.astype(object)
    elif not _holds_numbers(column):
        converted = pd.to_numeric(column.astype(object), errors="coerce")
        _refuse(
            converted.isna() & column.notna(), column, ids, "must be numeric, but holds", advice
        )
    numbers: Array = converted.to_numpy(float, na_value=np.nan)
    _refuse(np.isinf(numbers), column, ids, "must be finite, but holds the infinite value")
    return numbers


def _refuse(bad: Any, column: pd.Series, ids: Array, complaint: str, advice: str = "") -> None:
    if bad.any():
        row = int(np.argmax(np.asarray(bad)))
        raise InputError(
            f"{column.name!r} {complaint} {listing([column.iloc[row]])} for subject "
            f"{listing([ids[row]])} ({int(bad.sum()):,} such in all). Correct it, or blank it."
            + f" {advice}".rstrip()
        )


def as_weights(column: pd.Series, ids: Array) -> Array:
    """Numbers that are not negative, with NaN for missing."""
    weights = as_numbers(column, ids)
    _refuse(weights < 0, column, ids, "is a weight, which cannot be negative, but holds")
    return weights


def as_codes(column: pd.Series) -> tuple[Array, Array]:
    """Factorize labels: each cell's index into the sorted labels (-1 if missing), and those."""
    encoded = as_dictionary(column)
    codes = encoded.indices.fill_null(-1).to_numpy().astype(np.int64)
    return codes, encoded.dictionary.to_numpy(zero_copy_only=False)


def as_dictionary(column: pd.Series) -> pa.Array:
    """A column as dictionary-encoded labels, with null for missing."""
    codes, uniques = pd.factorize(column)
    return encoded_labels(_spelled(uniques)).take(pa.array(codes, mask=codes < 0))


def _spelled(cells: Any) -> pa.Array:
    """Cells as the text that a file would give: bytes are decoded, and padding is trimmed."""
    if pd.api.types.infer_dtype(cells := np.asarray(cells, object)) != "string":
        cells = as_text(pd.Series([_decoded(cell) for cell in cells], dtype=object))
    return pc.utf8_trim(pa.array(cells, pa.string()), PADDING)


def _decoded(cell: Any) -> Any:
    """Bytes as UTF-8 text, or in hexadecimal if they are none, as a binary key is."""
    if not isinstance(cell, bytes):
        return cell
    try:
        return cell.decode()
    except UnicodeDecodeError:
        return cell.hex()


def encoded_labels(labels: pa.Array) -> pa.Array:
    """Text as labels in their stored form, with a sorted dictionary and null for a blank."""
    may_change = pc.match_substring_regex(labels, r"\.0+$|[^[:ascii:]]").fill_null(False)
    if changed := list(map(stored_label, labels.filter(may_change).to_pylist())):
        labels = pc.replace_with_mask(labels, may_change, pa.array(changed, pa.string()))
    names = labels.filter(pc.not_equal(labels, "")).unique().sort()
    return pa.DictionaryArray.from_arrays(pc.index_in(labels, value_set=names), names)


def _as_labels(column: pd.Series) -> Array:
    codes, names = as_codes(column)
    labels: Array = np.append(names, "")[codes]
    return labels


def as_covariate(column: pd.Series, ids: Array) -> Array:
    """Numbers, or text for a categorical column or one of strings."""
    if column.dtype.kind in "Mm" or _holds_numbers(column):
        return as_numbers(column, ids)
    codes, names = as_codes(column)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        advice = "If these are all labels, make the column categorical."
        stray = np.append(_strays(pd.Series(names, dtype=object)), False)[codes]
        _refuse(stray, column, ids, "holds numbers, but also the text", advice)
    labels: Array = np.append(names, "")[codes]
    return labels


def _strays(labels: pd.Series) -> Array:
    """The words among measurements, as in ages with "> 89". Stages such as 1, 2, 3a have none."""
    numbers = pd.to_numeric(labels, errors="coerce")
    words: Array = numbers.isna().to_numpy()
    many = numbers.count() > max(_MOST_NUMBERED_LEVELS, words.sum())
    capped = numbers.max() > _MOST_NUMBERED_LEVELS and labels.str.match(r"\s*[<>≤≥]=? *\d").any()
    return words & bool(many or capped)


def refuse_dated_response(column: pd.Series) -> None:
    """Refuse dates as a response that is not known to be a time of follow-up."""
    if column.dtype.kind in "biufm":
        return
    labels = pd.Series(column.dropna()[:100].unique()).astype(object).map(str)
    labels = labels[labels != ""]
    could_be_classes = len(labels) <= 2 and column.dtype.kind != "M" and column.notna().all()
    if len(labels) and labels.str.match(_DATE_LIKE).all() and not could_be_classes:
        raise InputError(f"The response {column.name!r} holds dates. {DATED_RESPONSE_ADVICE}")


def as_response(column: pd.Series, ids: Array, most: int = 2) -> Array:
    """A column as numbers, or else as text if it has at most `most` different labels."""
    try:
        return as_numbers(column, ids)
    except InputError:
        labels = _as_labels(column)
        if _holds_numbers(column) or column.dtype.kind in "Mm" or len(set(labels) - {""}) > most:
            raise
        return labels


def as_outcome(column: pd.Series, ids: Array, most: int = 2) -> Array:
    """One piece of a response or status, as numbers or as at most `most` labels.

    The column's categories decide which. All pieces share them, and so get the same type.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = pd.Series(column.cat.categories, dtype=object)
        if len(labels) <= most and pd.to_numeric(labels, errors="coerce").isna().any():
            return _as_labels(column)
    return as_numbers(column, ids)


def as_groups(column: pd.Series) -> pa.Array:
    """Ids of groups, with null for missing. They may be millions, so they get no dictionary."""
    present = column.notna().to_numpy()
    rows = pa.array(np.cumsum(present) - 1, mask=~present)
    ids = as_ids(column[present])
    if ids.dtype.kind == "f" and (np.abs(ids) < EXACT_IDS).all() and (ids % 1 == 0).all():
        ids = ids.astype(np.int64)
    return exact_groups(pa.array(ids, pa.string() if ids.dtype == object else None)).take(rows)


def exact_groups(ids: pa.Array) -> pa.Array:
    """Whole numbers become text if they are too long for a float, which a cohort keeps them as."""
    if not pa.types.is_integer(ids.type):
        return ids
    longest = max(abs(end or 0) for end in pc.min_max(ids).as_py().values())
    return ids.cast(pa.int64() if longest < EXACT_IDS else pa.string())


def group_values(column: pd.Series) -> Array:
    """A piece's groups as a cohort keeps them: floats with NaN, or text with ""."""
    numeric = column.dtype.kind in "iuf"
    values: Array = column.to_numpy(float) if numeric else column.to_numpy(object, na_value="")
    return values


def _without_decimals(number: Any) -> Any:
    return int(number) if number == int(number) else float(number)


def as_ids(column: pd.Series) -> Array:
    """A column of ids as whole numbers, other numbers or strings. None may be missing."""
    if column.isna().any():
        raise InputError(
            f"{column.name!r} is missing in {int(column.isna().sum()):,} rows, so they belong to "
            "no subject. Fill it in, or remove those rows."
        )
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.dtype.categories.dtype)
    if column.dtype == object and pd.api.types.infer_dtype(column) in _NUMBER_KINDS[:3]:
        column = column.infer_objects()
    if column.dtype.kind == "O" and _holds_numbers(column) and len(column):
        column = pd.to_numeric(column.astype(object).map(_without_decimals))
    if column.dtype.kind in "iuf":
        ids: Array = column.to_numpy(getattr(column.dtype, "numpy_dtype", column.dtype))
        return ids
    codes, uniques = pd.factorize(column)
    return np.asarray(_spelled(uniques).to_numpy(zero_copy_only=False)[codes])


def joined_ids(parts: list[pd.Series]) -> Array:
    r"""One id from several, with slashes between. A slash within one is escaped, as `\/`."""
    texts = [pa.array(as_text(pd.Series(as_ids(part))), pa.string()) for part in parts]
    escaped = [pc.replace_substring_regex(text, r"([/\\])", r"\\\1") for text in texts]
    ids: Array = pc.binary_join_element_wise(*escaped, "/").to_numpy(False)
    return ids


def as_times(column: pd.Series) -> pd.Series:
    """Turn periods, objects and ISO text into dates or durations; leave any other as it is."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "Mm":
        dates = pa.array(column).to_pandas(date_as_object=False)
        return dates.set_axis(column.index).rename(column.name)
    if column.dtype.kind in "biufMm":
        return column
    codes, uniques = pd.factorize(column)
    known = pd.Series(uniques, dtype=object)
    kind = pd.api.types.infer_dtype(known)
    try:
        if kind == "timedelta" or (kind == "string" and known.str.fullmatch(DURATION).all()):
            found = pd.to_timedelta(known).to_numpy("m8[us]")
        elif kind in ("date", "datetime") or (
            kind == "string" and known.str.match(r"\d{4}-\d\d(-\d\d|$)").all()
        ):
            known = known.map(str)
            found = iso_dates(known, "raise")
        else:
            return column
    except ValueError as error:
        raise InputError(f"{column.name!r} holds an impossible date: {error}") from error
    times = np.append(found, np.array("NaT", found.dtype))[codes]
    converted = pd.Series(times, column.index, name=column.name)
    zoned = found.dtype.kind == "M" and _have_offsets(pa.array(known, pa.string()), column.name)
    return converted.dt.tz_localize("UTC") if zoned else converted


def _have_offsets(text: pa.Array, name: Any) -> bool:
    zoned = pc.match_substring_regex(text, f"^{ZONED}$")
    if not pc.any(zoned).as_py():
        return False
    if len(local := text.filter(pc.and_not(pc.match_substring_regex(text, CLOCKED), zoned))):
        raise InputError(
            f"{name!r} holds {listing(local[:1].to_pylist())}, with no offset from UTC, which "
            f"other cells have. {OFFSET_ADVICE}"
        )
    return True


def iso_dates(text: pd.Series, errors: str) -> Array:
    """ISO dates in UTC, in microseconds. `errors` is "raise", or "coerce" for NaT."""
    found = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    dates: Array = np.array(found.dt.tz_convert(None).dt.as_unit("us"))
    for row in np.flatnonzero(np.isnat(dates)):  # pandas 2 stops at the year 2262.
        try:
            stamp = pd.Timestamp(datetime.datetime.fromisoformat(text.iloc[row]))
            dates[row] = stamp.asm8
        except (TypeError, ValueError):
            if errors == "raise":
                raise ValueError(repr(text.iloc[row])) from None
    return dates


def _combined(arrays: Sequence[pa.Array], name: Callable[..., str]) -> pa.Array:
    """Label each row with `name` of its labels in `arrays`. It is null where the first is."""
    codes, found = np.zeros(len(arrays[0]), np.int64), [list[str]()]
    for column in arrays:
        labels = ["", *column.dictionary.to_pylist()]
        indices = column.indices.fill_null(-1).to_numpy() + 1
        codes, pairs = pd.factorize(codes * len(labels) + indices)
        found = [[*found[pair // len(labels)], labels[pair % len(labels)]] for pair in pairs]
    joined = [name(*parts) if parts[0] else "" for parts in found]
    return encoded_labels(pa.array(joined, pa.string())).take(codes)


def _with_details(test: str, *details: str) -> str:
    return with_unit(test, ", ".join(details).rstrip(", "))


def _with_word(marker: str, word: str) -> str:
    return f"{marker}={word}" if word else marker


def marker_names(parts: Sequence[pa.Array], words: pa.Array | None) -> pa.Array:
    """Names such as "urea (mg/dL)" and "culture=POSITIVE", from dictionary-encoded columns."""
    names = _combined(parts, _with_details) if parts[1:] else parts[0]
    return names if words is None else _combined([names, words], _with_word)


def split_words(column: pd.Series) -> tuple[pd.Series, pd.Series]:
    """A frame's results without the words, and the words alone. `<0.5` is no word."""
    codes, uniques = pd.factorize(column)
    text = pd.Series([str(cell).strip() for cell in uniques], dtype=object)
    other = pd.to_numeric(text, errors="coerce").isna() & ~text.str.fullmatch(_NUMBER_LIKE)
    words = text.where(other & ~text.str.lower().isin(MISSING_NUMBER))
    is_other: Array = np.append(other.to_numpy(bool), False)[codes]
    return column.astype(object).mask(is_other), pd.Series(np.append(words, "")[codes])
