"""LightGBM's trees as flat arrays, which predict as it does without calling it.

That is quicker, above all for a few subjects, and starts no OpenMP threads, which hang in a process
that was forked.
"""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pleass_dask.joint.tree_features import Features
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.tree_walk import walk_trees

_FIELDS = re.compile(
    r"^(split_feature|threshold|decision_type|left_child|right_child|leaf_value)=(.*)$",
    re.MULTILINE,
)
# Bits of LightGBM's `decision_type`: NaN goes left, and NaN was seen in training.
_DEFAULT_LEFT, _MISSING_IS_NAN = 2, 8


@dataclass(frozen=True)
class TreeTables:
    """The trees of some boosters, in the arrays that `walk_trees` describes."""

    trees: Array
    nodes: Array
    numbers: Array
    n_boosters: int

    def predict(self, features: Features, codes: Array) -> Array:
        """(booster, subject), for trees that were given the dense features and then `codes`."""
        n_dense = features.dense.shape[1]
        starts = np.zeros(len(features) + 1, np.int64)
        columns, counts = np.empty(0, np.int64), np.empty(0, np.float32)
        if len(codes):
            table, order = features.codes, np.argsort(codes)
            place = order[np.searchsorted(codes[order], table.indices).clip(max=len(codes) - 1)]
            columns = np.where(codes[place] == table.indices, n_dense + place, -1)
            starts, counts = table.indptr.astype(np.int64), table.data.astype(np.float32)
        dense, width = features.dense.astype(np.float32, copy=False), n_dense + len(codes)
        trees = self.trees, self.nodes, self.numbers, self.n_boosters
        return walk_trees(dense, starts, columns, counts, width, *trees)


@lru_cache(maxsize=16)
def tree_tables(texts: tuple[str, ...]) -> TreeTables:
    """The tables of some boosters, from LightGBM's text form. All splits must be numeric."""
    trees: list[tuple[int, int, int]] = []
    nodes: list[tuple[int, int, int, int]] = []
    numbers: list[float] = []
    for booster, text in enumerate(texts):
        for tree in text.partition("end of trees")[0].split("\nTree=")[1:]:
            fields = {name: cells.split() for name, cells in _FIELDS.findall(tree)}
            root, thresholds = len(nodes), list(map(float, fields["threshold"]))
            first_leaf, depth = root + len(thresholds), {root: 0}
            for k, threshold in enumerate(thresholds):
                # A negative child is the complement of a leaf's number.
                children = int(fields["left_child"][k]), int(fields["right_child"][k])
                left, right = (root + c if c >= 0 else first_leaf + ~c for c in children)
                depth[left] = depth[right] = depth[root + k] + 1
                kind = int(fields["decision_type"][k])
                # Where training had no NaN, it is read as zero.
                nan_goes_left = kind & _DEFAULT_LEFT if kind & _MISSING_IS_NAN else threshold >= 0
                feature = int(fields["split_feature"][k])
                nodes.append((feature, left, right, left if nan_goes_left else right))
            leaves = range(first_leaf, first_leaf + len(fields["leaf_value"]))
            nodes += [(0, leaf, leaf, leaf) for leaf in leaves]
            numbers += [*thresholds, *map(float, fields["leaf_value"])]
            trees.append((booster, root, max(depth.values())))
    return TreeTables(
        np.array(trees, np.int64).reshape(-1, 3),
        np.array(nodes, np.uint32).reshape(-1, 4),
        np.array(numbers, float),
        len(texts),
    )
