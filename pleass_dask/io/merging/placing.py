"""Find where each added subject goes among the stored ones, and cut the work into pieces."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pleass_dask.cohort import partitions
from pleass_dask.errors import InputError, listing
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime import graphs, settings
from pleass_dask.runtime.graphs import Block
from pleass_dask.text import as_text


@dataclass(frozen=True)
class Piece:
    """A run of stored subjects within one partition, and the added subjects that go among them."""

    partition_start: tuple[int, int]
    """The numbers of stored subjects and of stored rows before that partition."""
    start: int
    stop: int
    rows: Array
    """The added subjects' positions in their own cohort, in the merged order."""
    ids: Array
    places: Array
    """For each added subject, how many of the run's subjects come before it."""
    is_new: Array
    """Whether the store lacks it. If not, it is the run's subject at its place."""

    @property
    def size(self) -> int:
        """The number of subjects after the merge."""
        return self.stop - self.start + int(self.is_new.sum())

    def slots(self) -> tuple[Array, Array]:
        """The positions after the merge of the stored subjects, and of the added ones."""
        added = self.places + np.cumsum(self.is_new) - self.is_new
        return np.delete(np.arange(self.size), added[self.is_new]), added


def as_stored_ids(ids: Array, dtype: np.dtype[Any]) -> Array:
    """The added ids, as text or numbers like the stored ones. Refuses what that would change."""
    if dtype.kind == "O":
        converted = ids.astype(object) if ids.dtype.kind in "OUT" else as_text(pd.Series(ids))
    else:
        converted = _as_numbers(ids, dtype)
    if (twice := pd.Index(converted).duplicated()).any():
        raise InputError(
            f"The new rows have the subject {listing(converted[twice], 3)} more than once, so it "
            "is not clear which stands. Read them as one table."
        )
    return converted


def _as_numbers(ids: Array, dtype: np.dtype[Any]) -> Array:
    wide = dtype if dtype.itemsize == 8 else np.dtype(float if dtype.kind == "f" else np.int64)
    is_text = ids.dtype.kind in "OUT"
    numbers = pd.to_numeric(ids.astype(object), errors="coerce") if is_text else ids
    with np.errstate(invalid="ignore"):
        converted: Array = numbers.astype(wide)
    if is_text:
        differs = as_text(pd.Series(converted)) != ids
    else:
        differs = (converted.astype(ids.dtype) != ids) | ((converted < 0) != (ids < 0))
    if differs.any():
        raise InputError(
            f"The store's ids are numbers ({dtype}), but the new rows have "
            f"{listing(ids[differs], 3)}. Write the ids in one way, or read all the tables again "
            "with the ids as text."
        )
    return converted if (converted.astype(dtype) != converted).any() else converted.astype(dtype)


@dataclass(frozen=True)
class _Found:
    """What one stored partition says of the sorted added ids."""

    ends: tuple[Any, Any]
    is_sorted: bool
    added: Array
    """The ranks of the added ids that it has a place for."""
    places: Array
    copies: Array
    """How many times it has each."""


def _search(added: Array, were_numbers: bool, block: Block) -> tuple[_Found, ...]:
    ids = block["subject"]
    if not len(ids):
        return ()
    if were_numbers:
        _refuse_lost_zeros(ids, added)
    is_sorted = bool((ids[1:] > ids[:-1]).all())
    order = np.arange(len(ids)) if is_sorted else np.argsort(ids, kind="stable")
    ids = ids if is_sorted else ids[order]
    ranks = np.arange(np.searchsorted(added, ids[0]), np.searchsorted(added, ids[-1], "right"))
    first = np.searchsorted(ids, added[ranks])
    count = np.searchsorted(ids, added[ranks], "right") - first
    keep = (count > 0) | is_sorted
    places = block[partitions.POSITION][order[first[keep]]]
    return (_Found((ids[0], ids[-1]), is_sorted, ranks[keep], places, count[keep]),)


def _refuse_lost_zeros(stored: Array, added: Array) -> None:
    labels = pd.Series(stored, dtype=object)
    padded = labels[labels.str.match(r"0\d+$")]
    if len(same := padded[padded.str.replace(r"^0+(?=\d)", "", regex=True).isin(added)]):
        raise InputError(
            f"The store has the id {same.iloc[0]!r}, and the new rows have it without its leading "
            "zeros, so one subject would be two. Read the new ids as text."
        )


def _places(stored: xr.Dataset, added: Array, were_numbers: bool) -> tuple[Array, Array]:
    """How many stored subjects precede each of the sorted `added` ids, and whether it is new.

    A store in the order of its ids stays so. In any other, new subjects go at the end.
    """
    chunks = partitions.aligned_chunks(stored)["subject"]
    arrays = {"subject": stored["subject"].data, partitions.POSITION: graphs.row_numbers(chunks)}
    found = graphs.reduce_partitions("ids", partial(_search, added, were_numbers), arrays)
    in_order = all(part.is_sorted for part in found) and all(
        before.ends[1] < after.ends[0] for before, after in pairwise(found)
    )
    places, copies = np.full(len(added), sum(chunks)), np.zeros(len(added), np.int64)
    if in_order and found:
        firsts = np.array([part.ends[0] for part in found], added.dtype)
        places = np.cumsum([0, *chunks])[np.searchsorted(firsts, added)]
    for part in found:
        keep = (part.copies > 0) | in_order
        places[part.added[keep]] = part.places[keep]
        copies[part.added] += part.copies
    if (copies > 1).any():
        raise InputError(
            f"The store has the subject {listing(added[copies > 1], 3)} more than once, so it is "
            "not clear where its new rows belong. Give each subject an id of its own."
        )
    return places, copies == 0


def plan(stored: xr.Dataset, ids: Array, rowsize: Array) -> list[Piece]:
    """Cut the merge into pieces, given the added subjects' ids and numbers of rows.

    A piece holds at most one stored partition, and about one partition's worth of added rows.
    """
    were_numbers = stored["subject"].dtype == object and ids.dtype.kind not in "OUT"
    ids = as_stored_ids(ids, stored["subject"].dtype)
    rows = np.argsort(ids, kind="stable")
    places, is_new = _places(stored, ids[rows], were_numbers)
    order = np.argsort(places, kind="stable")
    rows, places, is_new = rows[order], places[order], is_new[order]

    chunks = partitions.aligned_chunks(stored)
    starts, row_starts = (np.cumsum([0, *chunks[dim][:-1]]) for dim in ("subject", "obs"))
    shares = np.cumsum(rowsize[rows] + 1) // settings.count("partition-size")
    # A cut is the number of stored subjects before it, and the number of added ones.
    cuts = {(int(start), int(np.searchsorted(places, start))) for start in starts}
    cuts |= {(int(places[k]), int(k)) for k in np.flatnonzero(np.diff(shares)) + 1}
    cuts.add((stored.sizes["subject"], len(rows)))
    pieces = []
    for (start, first), (stop, last) in pairwise(sorted(cuts)):
        partition, among = np.searchsorted(starts, start, "right") - 1, slice(first, last)
        before = int(starts[partition]), int(row_starts[partition])
        added = rows[among], ids[rows[among]], places[among] - start, is_new[among]
        pieces.append(Piece(before, start, stop, *added))
    return pieces
