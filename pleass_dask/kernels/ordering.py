"""Sorting, searching and counting by rank, over a partition's rows."""

import numpy as np

from pleass_dask.kernels.jit import Array, helper, kernel

# Runs up to this long are sorted by insertion, and then merged.
_RUN = 8
# Up to this many rows, comparing all pairs without branches is faster than a sort.
_RANKED = 96
# So many values are bisected together.
_BLOCK = 1024


@helper
def _after(keys: Array, a: int, b: int) -> bool:
    """Whether row `a` sorts after row `b`, by the first of `keys` (key, row) that differs."""
    for k in range(len(keys)):
        if keys[k, a] != keys[k, b]:
            return bool(keys[k, a] > keys[k, b])
    return False


@helper
def _sort(order: Array, spare: Array, keys: Array, start: int, stop: int) -> None:
    """Sort `order[start:stop]` by `keys`, with a stable merge sort. `spare` is work space."""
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
def group_rows(owner: Array, count: int) -> tuple[Array, Array]:
    """A stable counting sort of the rows by `owner`, whose values are below `count`.

    Returns the sorted row numbers, and how many rows each owner has.
    """
    sizes, order = np.zeros(count, np.int64), np.empty(len(owner), np.int64)
    for row in range(len(owner)):
        sizes[np.uint64(owner[row])] += 1
    places = np.cumsum(sizes) - sizes
    for row in range(len(owner)):
        group = np.uint64(owner[row])
        order[np.uint64(places[group])] = row
        places[group] += 1
    return order, sizes


@helper
def _rank(order: Array, ranks: Array, keys: Array, start: int, stop: int) -> None:
    """Sort the rows `start:stop` into `order`, by counting how many rows come before each.

    It compares by one key after another, until no two rows tie.
    """
    size, last = stop - start, 0
    for j in range(size):
        ranks[0, j] = 0
    for k in range(len(keys)):
        key, old, new, total = keys[k, start:stop], ranks[last], ranks[1 - last], 0
        for j in range(size):
            below = old[j]
            for i in range(size):
                below += (old[i] == old[j]) & (key[i] < key[j])
            new[j] = below
            total += below
        last = 1 - last
        if 2 * total == size * (size - 1):
            break
    placed = ranks[1 - last]
    for j in range(size):
        placed[j] = start + j
    for j in range(size):
        order[placed[ranks[last, j]]] = start + j
        placed[ranks[last, j]] += 1


@kernel
def sort_groups(grouped: Array, sizes: Array, keys: Array) -> tuple[Array, bool]:
    """Sort each group of rows by `keys` (key, row), with NaN as infinity.

    `grouped` and `sizes` are what `group_rows` returns. Returns the sorted row numbers, and whether
    any row is out of its original place.
    """
    # With each group's keys side by side, the comparisons stay in the cache.
    near, order = np.empty_like(keys), np.arange(len(grouped))
    for k in range(len(keys)):
        for j in range(len(grouped)):
            key = keys[k, np.uint64(grouped[j])]
            near[k, j] = np.inf if np.isnan(key) else key
    spare, ranks, stop = np.empty_like(order), np.empty((2, _RANKED), np.int64), 0
    for size in sizes:
        start, stop = stop, stop + size
        if size > _RANKED:
            _sort(order, spare, near, start, stop)
        else:
            _rank(order, ranks, near, start, stop)
    moved = False
    for j in range(len(order)):
        order[j] = grouped[np.uint64(order[j])]
        moved |= order[j] != j
    return order, moved


@kernel
def find_ranges(bounds: Array, values: Array) -> Array:
    """How many of the sorted `bounds` each value has reached.

    A block of values bisects in step, so that no comparison waits for the one before.
    """
    found = np.zeros(len(values), np.uint32)
    for start in range(0, len(values), _BLOCK):
        low, block = found[start : start + _BLOCK], values[start : start + _BLOCK]
        size = len(bounds)
        while size:
            step = np.uint32((size + 1) // 2)
            reached = bounds[step - 1 :]
            for i in range(len(low)):
                low[i] += step * np.uint32(reached[low[i]] <= block[i])
            size //= 2
    return found


@kernel
def count_below(level: Array, rank: Array, weight: Array) -> tuple[Array, Array]:
    """Count the concordant and the comparable pairs of a concordance index, with a Fenwick tree.

    The rows must be sorted from the highest `level` down. Returns two sums of `weight` for each
    row: over the rows with a higher level and a lower `rank`, where an equal rank counts as half;
    and over all rows with a higher level.
    """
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
