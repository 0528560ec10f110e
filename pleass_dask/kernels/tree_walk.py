"""Predict with regression trees, by walking each subject from a tree's root to a leaf."""

import numpy as np

from pleass_dask.kernels.jit import Array, kernel

# So many subjects go down a tree side by side. Their steps do not wait on each other, and their
# features stay in the cache from one tree to the next.
_SIDE_BY_SIDE = 32


@kernel
def walk_trees(
    dense: Array,
    starts: Array,
    columns: Array,
    counts: Array,
    width: int,
    trees: Array,
    nodes: Array,
    numbers: Array,
    n_boosters: int,
) -> Array:
    """(booster, subject): the sum of the leaves that each subject reaches in a booster's trees.

    Args:
        dense: (subject, feature), the first features.
        starts: Where each subject's entries of the remaining, sparse features begin.
        columns: Each entry's feature, or -1 if the trees do not have it.
        counts: Each entry's value. A feature with no entry is zero.
        width: The number of all features.
        trees: (tree, 3): its booster, its root, and its greatest depth.
        nodes: (node, 4): its feature, and the next node for a value that is at most the
            threshold, above it, or NaN. A leaf leads to itself.
        numbers: Each node's threshold, or a leaf's value.
        n_boosters: The number of boosters.
    """
    n_subjects = len(dense)
    found = np.zeros((n_boosters, n_subjects))
    features = np.zeros((min(_SIDE_BY_SIDE, n_subjects), width), np.float32)
    at = np.empty(_SIDE_BY_SIDE, np.uint32)
    for first in range(0, n_subjects, _SIDE_BY_SIDE):
        size = min(_SIDE_BY_SIDE, n_subjects - first)
        for i in range(size):
            for k in range(dense.shape[1]):
                features[i, k] = dense[first + i, k]
            for k in range(dense.shape[1], width):
                features[i, k] = 0.0
            for j in range(starts[first + i], starts[first + i + 1]):
                if columns[j] >= 0:
                    features[i, columns[j]] = counts[j]
        for tree in range(len(trees)):
            for i in range(size):
                at[i] = trees[tree, 1]
            for _ in range(trees[tree, 2]):
                for i in range(size):
                    node = at[i]
                    x = features[i, nodes[node, 0]]
                    way = 1 + int(x > numbers[node]) + 2 * int(np.isnan(x))
                    at[i] = nodes[node, np.uint64(way)]
            for i in range(size):
                found[trees[tree, 0], first + i] += numbers[at[i]]
    return found
