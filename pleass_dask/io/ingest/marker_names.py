"""Name what each row measured: from one column or several, and from results that are words."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from pleass_dask.io.ingest.columns import as_codes
from pleass_dask.kernels.jit import Array
from pleass_dask.text import MISSING_NUMBER, with_unit

WORDS_ADVICE = "If it is a result in words, pass words='events' (--words events)."
_NUMBER_LIKE = r"[<>≤≥=\s]*[-+]?[\s.,]*\d[\d\s.,]*"


def _combined(columns: Sequence[pa.Array], name: Callable[..., str]) -> pa.Array:
    """Labels for the combinations of labels that occur. It is blank where the first is."""
    codes, found = np.zeros(len(columns[0]), np.int64), [list[str]()]
    for column in columns:
        labels = ["", *column.dictionary.to_pylist()]
        own = column.indices.fill_null(-1).to_numpy() + 1
        codes, pairs = pd.factorize(codes * len(labels) + own)
        found = [[*found[pair // len(labels)], labels[pair % len(labels)]] for pair in pairs]
    places, names = as_codes(pd.Series([own[0] and name(*own) for own in found], dtype=object))
    indices = pa.array(places[codes].astype(np.int32), mask=places[codes] < 0)
    return pa.DictionaryArray.from_arrays(indices, pa.array(names, pa.string()))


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
