"""The paper's model at work on new subjects, in the user's units."""

from dataclasses import dataclass

import numpy as np

from pleass_dask.core.batch import Batch
from pleass_dask.core.extremes import extreme_columns
from pleass_dask.core.moments import Moments
from pleass_dask.core.process import interpolate, slopes
from pleass_dask.design import Design
from pleass_dask.design.source import EXTREMES
from pleass_dask.engine import Seen
from pleass_dask.families import Family, Linear
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.graphs import Block


@dataclass(frozen=True)
class Residuals(Batch):
    """Visits less the mean curve."""

    added: Array
    """What each subject's extreme values add to the linear predictor."""

    _per_subject = (*Batch._per_subject, "added")


SIDES = np.arange(2)
"""Of the one marker's fences, as `extreme_columns` takes them."""


def prepare(
    design: Design, effects: Array, extreme_effects: Array | None, block: Block, scalars: Array
) -> tuple[Residuals, Seen, Array]:
    """A block's residuals, a look at them, and each subject's visits outside the domain."""
    batch, outside = design.place(block, scalars)
    added = np.zeros(len(batch))
    if extreme_effects is not None and block[EXTREMES].size:
        added = extreme_columns(block[EXTREMES], batch.visits[:, None], SIDES) @ extreme_effects
    residuals = Residuals(**vars(batch.less(effects)), added=added)
    subjects = np.array([np.count_nonzero(batch.visits)])
    return residuals, Seen(batch.position, batch.value, residuals.value, None, subjects), outside


def predict_scores(moments: Moments, basis: Array, residuals: Batch) -> dict[str, Array]:
    """The BLUP of each curve's integral against each basis function."""
    process = moments.process
    return {"scores": process.predict(residuals, moments.noise, process.loadings(basis))[0]}


def predict_curves(
    moments: Moments, position: Array, grid: Array | None, residuals: Batch
) -> dict[str, Array]:
    """(subject, 1, time): the BLUP of each `curve` at `position` grid steps, and its `variance`.

    Given the `grid`, also its `slope`, and the variance is the slope's.
    """
    found, tables = {}, {"curve": (moments.process.factor, moments.effects)}
    if grid is not None:
        tables["slope"] = slopes(moments.process.factor, grid), slopes(moments.effects, grid)
    for key, (factor, effects) in tables.items():
        loadings = interpolate(factor, position).T
        estimate, found["variance"], _ = moments.process.predict(residuals, moments.noise, loadings)
        found[key] = estimate + residuals.scalars @ interpolate(effects, position).T
    return {key: own[:, None] for key, own in found.items()}


@dataclass(frozen=True)
class Predictor:
    """The linear predictor: a baseline from the covariates, and the BLUP of beta's integral."""

    moments: Moments
    beta: Array
    family: Family
    missed: float
    """The variance that estimation adds."""

    def _integral(self, residuals: Batch) -> tuple[Array, Array]:
        process = self.moments.process
        loadings = process.loadings(self.beta[:, None])
        return process.predict(residuals, self.moments.noise, loadings)[:2]

    def __call__(self, residuals: Residuals) -> Linear:
        integral, variance = self._integral(residuals)
        centre = (residuals.scalars @ self.moments.baseline)[:, None] + integral
        eta = self.family.averaged(centre, variance) + residuals.added[:, None]
        centre += residuals.added[:, None]
        return Linear(eta, centre, variance, np.broadcast_to(self.missed, centre.shape))

    def parts(self, belongs: Array, has_link: bool, residuals: Residuals) -> dict[str, Array]:
        """(subject, part), given the part that each scalar is in.

        Part 1 is the curve's, and gets what the covariates do through the mean curve. With
        `has_link`, the last takes what averaging over the unseen part of the curve adds.
        """
        moments = self.moments
        through = (moments.process.weights * self.beta) @ moments.effects
        through[0] = 0.0
        parts = residuals.scalars @ ((moments.baseline - through)[:, None] * belongs)
        parts[:, 1] += residuals.scalars @ through + self._integral(residuals)[0][:, 0]
        parts[:, 1] += residuals.added
        if has_link:
            parts[:, -1] = self(residuals).eta[:, 0] - parts.sum(axis=1)
        return {"parts": parts}
