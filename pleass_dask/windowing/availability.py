"""When each row may be in a window: from when it is known, until a correction of it is known.

A row with no time, such as a height, is in every window of its subject at which it is available.
"""

from dataclasses import dataclass

import numpy as np

from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.window_rows import available_rows


def replaced_at(keys: list[Array], known: Array) -> Array:
    """For each row, the next later `known` among the rows with its `keys`, or infinity.

    >>> replaced_at([np.array([1, 1, 2, 1])], np.array([5.0, 3.0, 4.0, 3.0])).tolist()
    [inf, 5.0, inf, 5.0]
    """
    order = np.lexsort([known, *keys])
    known, starts_group = known[order], np.zeros(len(order) + 1, bool)
    starts_group[-1] = True
    for key in keys:
        starts_group[1:-1] |= key[order][1:] != key[order][:-1]
    changes = starts_group.copy()
    changes[1:-1] |= known[1:] != known[:-1]
    places = np.flatnonzero(changes)
    following = places[np.searchsorted(places, np.arange(len(order)), "right")]
    result = np.empty(len(order))
    result[order] = np.where(starts_group[following], np.inf, np.append(known, np.inf)[following])
    return result


@dataclass(frozen=True)
class Availability:
    """For a block's rows in order of time: which have no time, and when each is available."""

    static: Array
    """(subject, 2): where each subject's rows with no time start and stop."""
    since: Array
    until: Array
    replaced: dict[str, Array]
    """With several columns of values: when each cell is corrected, which may be before its row."""

    @classmethod
    def of(
        cls,
        time: Array,
        starts: Array,
        known_at: Array | None,
        marker: Array | None,
        values: dict[str, Array],
    ) -> "Availability | None":
        """None if every row has a time, and is known from then on.

        Of the results with one subject, marker and time, the latest known stands. A blank cell is
        no result, and so corrects none.
        """
        is_static = np.isnan(time)
        if known_at is None and not is_static.any():
            return None
        n_static = np.diff(np.append(0, np.cumsum(is_static))[starts])
        static = np.column_stack([starts[1:] - n_static, starts[1:]])
        since = np.where(is_static, -np.inf, time)
        until, replaced = np.full(len(time), np.inf), dict[str, Array]()
        if known_at is None:
            return cls(static, np.full(len(time), -np.inf), until, replaced)
        # Rows of one subject and time are neighbours, and only such ties can correct each other.
        is_new = np.append(True, since[1:] != since[:-1])[: len(time)]
        is_new[starts[starts < len(time)]] = True
        tied = np.flatnonzero(~(is_new & np.append(is_new[1:], True)))
        keys = [np.cumsum(is_new)[tied], *([] if marker is None else [marker[tied]])]
        since = np.where(np.isnan(known_at), since, known_at)
        last_cell = np.full(len(tied), np.nan)
        for name, column in values.items():
            is_blank = np.isnan(column[tied])
            found = replaced_at([*keys, is_blank], since[tied])
            if len(values) > 1:
                found[is_blank] = np.nan
                replaced[name] = until.copy()
                replaced[name][tied] = found
            last_cell = np.fmax(last_cell, found)
        until[tied] = np.where(np.isnan(last_cell), np.inf, last_cell)
        return cls(static, since, until, replaced)

    def count(self, subject: Array, span: Array, now: Array) -> Array:
        """How many rows each window has at the time `now`, within its `span` or with no time."""
        return self._scan(subject, span, now, np.empty(0, np.int64))

    def rows(self, subject: Array, span: Array, now: Array, total: int) -> Array:
        """The `total` rows that `count` counts, end to end."""
        self._scan(subject, span, now, rows := np.empty(total, np.int64))
        return rows

    def _scan(self, subject: Array, span: Array, now: Array, rows: Array) -> Array:
        ranges = np.column_stack([span, self.static[subject]])
        return available_rows(ranges, self.since, self.until, now, (rows,))
