"""Columns with which an effect can bend, and which leave its straight part alone."""

import numpy as np

from pleass_dask.kernels.jit import Array

KNOTS = (0.1, 0.37, 0.63, 0.9)
"""The quantiles at which an effect may bend."""
PLACING_SUBJECTS = 3_000
"""So many settle those quantiles."""


def place_hinges(values: Array) -> Array:
    """(knot, 3): each knot, and the intercept and slope of its hinge's own straight line."""
    knots = np.quantile(values, KNOTS)
    line = np.column_stack([np.ones(len(values)), values])
    fitted = np.linalg.lstsq(line, np.abs(values[:, None] - knots))[0]
    return np.column_stack([knots, fitted.T])


def hinged(hinges: Array, values: Array) -> Array:
    """A first axis with each knot's hinge, less its straight line."""
    knot, intercept, slope = hinges.T.reshape(3, -1, *[1] * values.ndim)
    return np.asarray(np.abs(values - knot) - intercept - slope * values)
