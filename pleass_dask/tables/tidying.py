"""Drop the rows that are no data: blanks, notes, repeated headers, units and totals."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from pleass_dask.ingest.layout import Layout
from pleass_dask.tables.cells import among, cast_if_plain, is_text, matches, trimmed
from pleass_dask.tables.chunk import Chunk
from pleass_dask.text import MISSING_NUMBER

_TOTALS = ("total", "totals", "total:", "grand total")
# These could be ids, unless their row has no time.
_SUMMARIES = ("sum", "mean", "average")


def tidy(
    chunks: Iterable[Chunk], layout: Layout, skipped: list[str], at_top: bool
) -> Iterator[Chunk]:
    """Trim one file's cells and drop such rows. Those with any content are named in `skipped`."""
    subject, time = layout.keys[-1], layout.roles.time
    for chunk in chunks:
        plain = {} if chunk.typed else _plain_columns(chunk, layout)
        columns = {n: c if n in plain else trimmed(c) for n, c in chunk.columns.items()}
        chunk = replace(chunk, columns=columns, plain=plain)
        # A row with a plain id is data.
        if len(chunk.rows) and not chunk.typed and subject not in plain:
            chunk = _without_notes(chunk, subject, time, skipped)
            if at_top and len(chunk.rows) and _starts_with_units(chunk, subject):
                skipped.append(f"{chunk.place} {chunk.rows[0]} (units)")
                chunk = chunk.keep(np.arange(len(chunk.rows)) > 0)
        at_top = at_top and not len(chunk.rows)
        yield chunk


def _plain_columns(chunk: Chunk, layout: Layout) -> dict[str, pa.Array]:
    found = {}
    for name, column in chunk.columns.items():
        kinds = [pa.int64() if name in layout.ids else pa.float64()]
        kinds += [pa.timestamp("us")] if name in layout.times else []
        casts = (cast_if_plain(column, kind) for kind in kinds if name not in layout.markers)
        if (values := next((cast for cast in casts if cast is not None), None)) is not None:
            found[name] = values
    return found


def _without_notes(chunk: Chunk, subject: str, time: str, skipped: list[str]) -> Chunk:
    ids, count = chunk.columns[subject], len(chunk.rows)
    blank = {name: matches(column, "") for name, column in chunk.columns.items()}
    filled = len(blank) - np.sum(list(blank.values()), axis=0)
    silent, repeated = among(ids, MISSING_NUMBER), among(ids, [subject])
    for name, column in chunk.columns.items():
        if silent.any():
            silent &= among(column, MISSING_NUMBER)
        if repeated.any() and name == time:
            repeated &= matches(column, r"\D+")
    silent |= repeated
    notes = np.zeros(count, bool)
    if (filled == 1).any():
        for column in chunk.columns.values():
            silent |= (filled == 1) & matches(column, "(```|~~~).*")
            # Words in the ids' column may be an id, so there it takes a phrase or a sign.
            phrase = r"(?s)[#*(].*|.*:.*\pL.*|\S+\s+\S+\s+\S.*" if column is ids else r"(?s).*\pL.*"
            notes |= (filled == 1) & matches(column, phrase) & ~among(column, MISSING_NUMBER)
    notes |= among(ids, _TOTALS) | (among(ids, _SUMMARIES) & blank.get(time, True))
    skipped += [f"{chunk.place} {row} (a note or total)" for row in chunk.rows[notes & ~silent]]
    return chunk.keep(~(silent | notes))


def _starts_with_units(chunk: Chunk, subject: str) -> bool:
    """Whether the first row has only words, and the second has numbers under several of them."""
    top = {name: column[:2] for name, column in chunk.columns.items() if is_text(column)}
    if len(chunk.rows) < 2 or any(
        matches(column, r"[-+<>]?[\d.,]+.*")[0] for column in top.values()
    ):
        return False
    words = [name for name in top if name != subject and not among(top[name], MISSING_NUMBER)[0]]
    return any(matches(top[name], r".*\d.*")[1] for name in words)
