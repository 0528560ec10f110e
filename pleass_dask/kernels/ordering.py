"""Put a partition's rows in order."""

import numpy as np

from pleass_dask.kernels.jit import Array, helper, kernel

# Runs up to this long are sorted by insertion, and then merged.
_RUN = 8


@helper
def _after(keys: Array, a: int, b: int) -> bool:
    """Whether row `a` belongs after row `b`. NaN comes last."""
    for k in range(len(keys)):
        x, y = keys[k, a], keys[k, b]
        if x != y and not (np.isnan(x) and np.isnan(y)):
            return bool(x > y or np.isnan(x))
    return False


@helper
def _sort(order: Array, spare: Array, keys: Array, start: int, stop: int) -> None:
    for first in range(start, stop, _RUN):
        for j in range(first + 1, min(first + _RUN, stop)):
            row, to = order[j], j
            while to > first and _after(keys, order[to - 1], row):
                order[to] = order[to - 1]
                to -= 1
            order[to] = row
    width = _RUN
    while width < stop - start:
        for first in range(start, stop - width, 2 * width):
            middle, end = first + width, min(first + 2 * width, stop)
            if _after(keys, order[middle - 1], order[middle]):
                for j in range(width):
                    spare[j] = order[first + j]
                left, right = 0, middle
                while left < width:
                    to = first + left + right - middle
                    if right < end and _after(keys, spare[left], order[right]):
                        order[to] = order[right]
                        right += 1
                    else:
                        order[to] = spare[left]
                        left += 1
        width *= 2


@kernel
def order_rows(owner: Array, count: int, keys: Array) -> tuple[Array, bool]:
    """The rows by their owner, of `count`, and then by `keys` (key, row); and whether any moved."""
    ends = np.zeros(count + 1, np.int64)
    for row in range(len(owner)):
        ends[owner[row] + 1] += 1
    longest = 0
    for i in range(count):
        longest = max(longest, ends[i + 1])
        ends[i + 1] += ends[i]
    order, spare = np.empty(len(owner), np.int64), np.empty(longest, np.int64)
    for row in range(len(owner)):
        order[ends[owner[row]]] = row
        ends[owner[row]] += 1
    # With each owner's keys side by side, the comparisons stay in the cache.
    grouped, within, moved = np.empty_like(keys), np.arange(len(owner)), False
    for k in range(len(keys)):
        for row in range(len(owner)):
            grouped[k, row] = keys[k, order[row]]
    for i in range(count):
        _sort(within, spare, grouped, ends[i - 1] if i else 0, ends[i])
    for row in range(len(owner)):
        within[row] = order[within[row]]
        moved |= within[row] != row
    return within, moved


@kernel
def find_ranges(bounds: Array, values: Array) -> Array:
    """How many of the sorted `bounds` each value has reached. It bisects without branches."""
    found = np.zeros(len(values), np.int32)
    for i in range(len(values) if len(bounds) else 0):
        low, size = 0, len(bounds)
        while size > 1:
            half = size // 2
            low += half * (bounds[np.uint64(low + half - 1)] <= values[i])
            size -= half
        found[i] = low + (bounds[low] <= values[i])
    return found


@kernel
def count_below(level: Array, rank: Array, weight: Array) -> tuple[Array, Array]:
    """For rows from the highest level down: the weight at higher levels with a lower rank, where an
    equal one counts as half; and all the weight at higher levels. It keeps a Fenwick tree."""
    tree, equal = np.zeros(len(rank) + 1), np.zeros(len(rank))
    below, total = np.zeros(len(rank)), np.empty(len(rank))
    added, so_far = 0, 0.0
    for i in range(len(rank)):
        while level[added] > level[i]:
            node = rank[added] + 1
            while node < len(tree):
                tree[node] += weight[added]
                node += node & -node
            equal[rank[added]] += weight[added]
            so_far += weight[added]
            added += 1
        node, below[i], total[i] = rank[i], equal[rank[i]] / 2, so_far
        while node > 0:
            below[i] += tree[node]
            node -= node & -node
    return below, total
