"""The shapes in which a predictor may move the response's curve."""

from dataclasses import replace

import numpy as np

from pleass_dask.core.process import interpolate
from pleass_dask.core.records import Records
from pleass_dask.joint.process import JointProcess
from pleass_dask.kernels.jit import Array
from pleass_dask.smoothers.binned import tuned_curve
from pleass_dask.smoothers.bins import VisitBins

# An eigenfunction adds a shape if this share of the response's variance is new in it.
_LEAST_NEW = 0.002
_MOST_SHAPES = 8
_FOLDS = 5


def with_plain_shapes(response: JointProcess, sample: Records) -> JointProcess:
    """A factor of a constant, a ramp, and what the eigenfunctions add to those.

    With few subjects the ridge then leaves an effect steady, and gives it none of the wiggles of
    an estimated eigenfunction. The shapes are orthogonal over the sample's visits. The mean is as
    smooth as those allow, since the head's intercept moves it along the shapes.
    """
    own, spread, position = response.own(0), response.spread[0], sample.position
    plain = spread * np.vander(np.linspace(0, 1, len(own)), 2, increasing=True)
    shapes = np.hstack([plain, own])
    triangle = _triangle(shapes, position)
    new = triangle[2:, 2:]
    _, sizes, axes = np.linalg.svd(new, full_matrices=False)
    axes = axes[sizes**2 > _LEAST_NEW * np.sum(triangle[:, 2:] ** 2)][: _MOST_SHAPES - 2]
    shapes = np.hstack([plain, own @ axes.T])
    triangle = _triangle(shapes, position)
    factor, rank = spread * shapes @ np.linalg.inv(triangle), shapes.shape[1]
    (_, batch), *_ = replace(sample, fold=sample.fold % _FOLDS).by_marker(1, 1)
    mean = tuned_curve(VisitBins.collect(batch, _FOLDS, len(own), False).values(), caution=1.0)
    parts = mean[None, :, None], factor[None], np.array([rank]), response.noise, np.eye(rank)
    return JointProcess(*parts, response.spread)


def _triangle(shapes: Array, position: Array) -> Array:
    return np.asarray(
        np.linalg.qr(interpolate(shapes, position) / np.sqrt(len(position)), mode="r")
    )
