"""Turn a chunk's cells into ids, dates, labels and numbers."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from pleass_dask.errors import InputError
from pleass_dask.io.ingest.columns import (
    DATED_RESPONSE_ADVICE,
    WORDS_ADVICE,
    as_dictionary,
    encoded_labels,
    exact_groups,
    joined_ids,
    marker_names,
)
from pleass_dask.io.tables.cell_conventions import DURATIONS, Conventions, Evidence, Reading
from pleass_dask.io.tables.dates import parse_dates, parse_durations
from pleass_dask.io.tables.header import WIDE, time_of
from pleass_dask.io.tables.id_cells import WHOLE, id_text
from pleass_dask.io.tables.numbers import is_missing, is_number, parse_numbers, without_codes
from pleass_dask.io.tables.table_chunk import (
    Chunk,
    among,
    as_labels,
    blanked,
    is_text,
    matches,
    trimmed,
)
from pleass_dask.kernels.jit import Array
from pleass_dask.text import MISSING

_ROWS_TRIED = 10_000


def convert(chunk: Chunk, reading: Reading, conventions: Conventions) -> Iterator[pa.Table]:
    """The chunk as long tables. A wide one gives its visits, and then its subjects."""
    layout = reading.layout
    keys = [_ids(chunk, name) for name in layout.keys]
    ids = pa.array(joined_ids([key.to_pandas() for key in keys])) if len(keys) > 1 else keys[0]
    found = {layout.roles.subject: ids}
    chunk, words = _split_words(chunk, reading)
    for name in chunk.columns:
        if name == layout.plain_group:
            found[name] = _groups(chunk, name, reading)
        elif name not in layout.keys:
            found[name] = _column(chunk, name, reading, conventions)
        elif name in layout.converted[1:]:  # One of several ids, such as a site, is a label.
            found[name] = _labels(chunk, name, reading)
    if layout.markers and layout.markers[0] in found:
        parts = [found.pop(n) if n in found else _labels(chunk, n, reading) for n in layout.markers]
        found[str(layout.roles.marker)] = marker_names(parts, words)
    if layout.has_intervals and (status := layout.roles.status) in found:
        found[status] = as_dictionary(found[status].to_pandas())  # So each piece knows all codes.
    if wide := {name: found.pop(name) for name in chunk.columns if name.startswith(WIDE)}:
        yield _lengthen(ids, wide, chunk.place.rpartition(",")[0], reading)
    yield pa.table(found)


def _split_words(chunk: Chunk, reading: Reading) -> tuple[Chunk, pa.Array | None]:
    """The chunk without its results in words, and those as labels."""
    roles = reading.layout.roles
    column = chunk.columns.get(name := roles.values[0])
    if not roles.words or column is None or name in chunk.plain or not is_text(column):
        return chunk, None
    is_word = ~(is_number(column) | is_missing(column, reading.dialect))
    rest = chunk.columns | {name: blanked(column, is_word).fill_null("")}
    return replace(chunk, columns=rest), as_dictionary(blanked(column, ~is_word).to_pandas())


def _groups(chunk: Chunk, name: str, reading: Reading) -> pa.Array:
    """A column of groups' ids, read like subjects' ids but with null for missing."""
    if name in chunk.plain and not reading.dialect.missing:
        return exact_groups(chunk.plain[name])
    codes = () if name in reading.layout.keys else (*MISSING, *reading.dialect.missing)
    present = ~among(as_labels(chunk.columns[name]), codes)
    rows = pa.array(np.cumsum(present) - 1, mask=~present)
    return exact_groups(_ids(chunk.keep(present), name)).take(rows)


def _column(chunk: Chunk, name: str, reading: Reading, conventions: Conventions) -> pa.Array:
    """A column as labels, dates, durations or numbers, as the conventions say."""
    column, dialect, plain = chunk.columns[name], reading.dialect, chunk.plain.get(name)
    if name in conventions.labelled:
        return _labels(chunk, name, reading)
    if not is_text(column):
        return _typed(chunk, name, reading)
    if order := conventions.dated.get(name):
        if plain is not None and pa.types.is_timestamp(plain.type) and not dialect.missing:
            return plain
        missing = is_missing(column, dialect)
        if order == DURATIONS:
            return pa.array(parse_durations(chunk, name, missing), from_pandas=True)
        return parse_dates(chunk, name, missing, order)
    if plain is not None and conventions.mark == ".":
        return pa.array(without_codes(plain.to_numpy(False), dialect))
    roles = reading.layout.roles
    advice = WORDS_ADVICE if roles.marker and not roles.words and name in roles.values else ""
    return pa.array(parse_numbers(chunk, name, conventions.mark, dialect, advice))


def _labels(chunk: Chunk, name: str, reading: Reading) -> pa.Array:
    column = chunk.columns[name]
    encoded = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
    values = encoded.dictionary
    labels = trimmed(as_labels(values))
    words = ("",) if name in reading.layout.markers[:1] else MISSING  # "NA" is sodium.
    missing = among(labels, (*words, *reading.dialect.missing))
    if named := chunk.labels.get(name):
        pairs = zip(values.to_pylist(), labels.to_pylist(), strict=True)
        labels = pa.array([named.get(value, label) for value, label in pairs], pa.string())
    levels = encoded_labels(blanked(labels, missing | _unused(encoded)))
    return levels.take(encoded.indices)


def _unused(encoded: pa.Array) -> Array:
    """The categories that no row has, which a file may still list."""
    unused = np.ones(len(encoded.dictionary), bool)
    for indices in (encoded.indices[:_ROWS_TRIED], encoded.indices[_ROWS_TRIED:]):
        if unused.any():
            unused[indices.drop_null().to_numpy()] = False
    return unused


def _typed(chunk: Chunk, name: str, reading: Reading) -> pa.Array:
    """A column that the file stores as numbers or times, cast to the type that a cohort uses."""
    column, types = chunk.columns[name], pa.types
    if name in reading.layout.times:
        if types.is_timestamp(column.type) or types.is_date(column.type):
            zone = "UTC" if getattr(column.type, "tz", None) else None
            return column.cast(pa.timestamp("us", zone), safe=False)
        if types.is_duration(column.type):
            return column.cast(pa.duration("us"), safe=False)
    if types.is_decimal(column.type):  # Arrow's own cast is off in the last digit.
        column = column.cast(pa.string()).cast(pa.float64())
    elif types.is_integer(column.type) or types.is_boolean(column.type):
        column = column.cast(pa.float64(), safe=False)
    elif not types.is_floating(column.type):
        is_dated = types.is_temporal(column.type) and name in reading.layout.roles.responses
        raise InputError(
            f"{chunk.place} 1: {name!r} must be numeric, not of the type {column.type}."
            + f" {DATED_RESPONSE_ADVICE}" * is_dated
        )
    numbers = without_codes(column.to_numpy(False), reading.dialect)
    chunk.refuse(name, np.isinf(numbers), "which is infinite. Correct it, or blank it.")
    return pa.array(numbers)


def _ids(chunk: Chunk, name: str) -> pa.Array:
    """Whole numbers if all are. They turn into the same text later, if other ids are text."""
    column = chunk.plain.get(name, chunk.columns[name])
    if pa.types.is_integer(column.type) and column.type != pa.uint64():
        return column.cast(pa.int64())
    if chunk.typed and is_text(column):
        return column
    text = id_text(chunk, name)
    return text.cast(pa.int64()) if matches(text, WHOLE).all() else text


def _lengthen(ids: pa.Array, wide: dict[str, pa.Array], file: str, reading: Reading) -> pa.Table:
    """Melt a wide table's columns into a row per visit, with times parsed from their names."""
    roles, labels = reading.layout.roles, pa.array(list(map(time_of, wide)))
    header = Chunk({roles.time: labels}, f"{file}, header, time", np.arange(len(wide)) + 1)
    evidence = Evidence(reading)
    evidence.observe(header)
    times = _column(header, roles.time, reading, evidence.infer())
    values = np.column_stack([column.to_numpy(False) for column in wide.values()])
    row, column = np.nonzero(~np.isnan(values))
    visits = ids.take(row), times.take(column), pa.array(values[row, column])
    return pa.table(visits, [roles.subject, roles.time, roles.values[0]])
