"""Compiled loops over one partition's flat arrays.

Subject `i` owns the observations `starts[i]:starts[i + 1]`. A `position` is a time in grid
steps: 2.25 lies a quarter of the way from node 2 to node 3.

Numba's cache notices changes only in a function's own file, so a kernel and its helpers share one.
"""
