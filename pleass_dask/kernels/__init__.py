"""Compiled loops over one partition's flat arrays.

Subject `i` owns the observations `starts[i]:starts[i + 1]`. A `position` is a time in grid
steps: 2.25 lies a quarter of the way from node 2 to node 3.

Indices are cast to `np.uint64` in hot loops, which spares numba's test for negative ones.

`solves` and `joint_blup` each have a faster version in hand-written LLVM, whose name starts with
`llvm_`. `fallback` chooses between the two.

Numba's cache notices changes only in a kernel's own file. After changing a helper that another file
imports, delete this folder's `__pycache__`.
"""
