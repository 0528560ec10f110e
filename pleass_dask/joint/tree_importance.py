"""How much a blend's held-out loss would rise if it were refitted without a marker.

The additive model's refit is known from cross-validation. Refitted trees would predict the
conditional mean of today's trees given all other features, E[f | rest]. Conditional permutation
(Strobl and others 2008) estimates that with no new tree: the marker's features are drawn again
given the rest, which gives f*. As f and f* are two independent draws around that mean, the loss at
the mean is the loss at f*, less a quarter of the curvature times (f - f*)².

So a marker that has a copy gets no importance, and one that interacts gets the whole interaction.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pleass_dask.core.records import lowest
from pleass_dask.families import Family
from pleass_dask.joint.cross_validation import FOLDS, CrossValidation, Importance
from pleass_dask.joint.sandwich import Rows
from pleass_dask.joint.terms import SubjectBlock
from pleass_dask.joint.tree_features import Features, marker_features
from pleass_dask.joint.trees import Blend
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.result_summaries import LATEST, MEAN, SLOPE
from pleass_dask.runtime.threads import on_all_cores

# The trees predict about this many rows in all, and from the first to the second for each marker.
_ROWS_IN_ALL, _ROWS_EACH = 40_000, (1_000, 10_000)

# Up to so many markers and covariates, a marker is also predicted from the products of their pairs.
_MOST_IN_PAIRS = 15


def blend_importance(
    blend: Blend,
    family: Family,
    block: SubjectBlock,
    sample: Rows,
    inclusion: Array,
    fold: Array,
    held_out: CrossValidation,
) -> Importance:
    """For each marker, and last for any codes, the rise in the mean loss.

    `block` and `sample` hold the same subjects, who were drawn with these `inclusion`
    probabilities. `fold` says which booster has not seen each.
    """
    count = len(held_out.changes)
    size = int(np.clip(_ROWS_IN_ALL // max(count, 1), *_ROWS_EACH))
    rows = lowest(block.records.sampling_key / inclusion, size)
    block, sample, fold = block.take(rows), sample[rows], fold[rows]
    features, redraw = Features.of(block), _Redraw.of(block)

    def predict(features: Features) -> Array:
        eta = np.empty(len(rows))
        for k in range(FOLDS):
            members = np.flatnonzero(fold == k)
            eta[members] = blend.forest.predict(features[members], [k])[0]
        return eta

    def losses(eta: Array) -> Array:
        return family.best_losses(eta, sample.outcome, sample.weight)

    additive, trees = held_out.eta[rows], predict(features)
    whole = blend(additive, trees)
    prepared = family.prepared(whole, sample.outcome, sample.weight)
    curvature, with_all = prepared.derivatives(whole, sample.outcome)[1], losses(whole)

    def rise(k: int) -> Array:
        redrawn = predict(redraw(features, k))
        noise = curvature * (blend.trees * (redrawn - trees)) ** 2 / 4
        return np.asarray(
            losses(blend(additive + held_out.changes[k, rows], redrawn)) - noise - with_all
        )

    rises = np.reshape(on_all_cores([partial(rise, k) for k in range(count)]), (count, len(rows)))
    return Importance.of(rises, sample, block.n_markers)


@dataclass(frozen=True)
class _Redraw:
    """Draws a marker's features again, given the covariates and the other markers' summaries.

    It is predictive mean matching: a subject takes the features of the next one in the order of
    their predicted level, shifted by the difference between their predictions. The prediction is
    quadratic in the others' means, since one marker is often worked out from others, as a ratio is.
    """

    block: SubjectBlock
    predictors: Array
    """Standardised, with zero for what is missing."""
    markers: Array
    """(2, predictor): the one or two markers that each predictor comes from, or -1."""

    @classmethod
    def of(cls, block: SubjectBlock) -> "_Redraw":
        """Gather the predictors of a block's subjects."""
        markers, of_covariates = np.arange(block.n_markers), np.full(block.given.shape[1] - 1, -1)
        levels = _standardised(np.hstack([block.given[:, 1:], block.summaries[..., MEAN]]))[0]
        source = np.append(of_covariates, markers)
        pairs = np.triu_indices if len(source) <= _MOST_IN_PAIRS else np.diag_indices
        first, second = pairs(len(source))
        others = [block.summaries[..., LATEST], block.summaries[..., SLOPE], block.counts > 0]
        table = np.hstack([levels, *others, levels[:, first] * levels[:, second]])
        single = np.append(source, np.tile(markers, len(others)))
        sources = np.hstack([[single, single], [source[first], source[second]]])
        return cls(block, _standardised(table)[0], sources)

    def __call__(self, features: Features, k: int) -> Features:
        is_codes = k == self.block.n_markers
        if is_codes:
            n_totals = self.block.records.codes.totals.shape[1]
            of_values, of_visits = np.empty(0, int), np.arange(-n_totals, 0)
        else:
            of_values, of_visits = marker_features(self.block.process, k)
        places = np.append(of_values, of_visits)
        targets, scale = _standardised(features.dense[:, places])
        others = self.predictors[:, (self.markers != k).all(axis=0)]
        # A ridge of one subject for each predictor keeps a small sample from fitting its noise.
        gram = others.T @ others + others.shape[1] * np.eye(others.shape[1])
        fitted = others @ np.linalg.solve(gram, others.T @ targets)
        level = fitted @ np.linalg.eigh(fitted.T @ fitted)[1][:, -1]
        order = np.lexsort([self.block.records.sampling_key, level])
        donor = np.empty_like(order)
        donor[order] = np.roll(order, 1)
        dense = features.dense.copy()
        dense[:, places] = features.dense[np.ix_(donor, places)]
        dense[:, of_values] += ((fitted - fitted[donor]) * scale)[:, : len(of_values)]
        return Features(dense, features.codes[donor] if is_codes else features.codes)


def _standardised(table: Array) -> tuple[Array, Array]:
    """The columns less their means and over their scales, with 0 for NaN; and those scales."""
    known = ~np.isnan(table)
    count = np.maximum(known.sum(axis=0), 1)
    centred = np.where(known, table - np.nansum(table, axis=0, dtype=float) / count, 0.0)
    scale = np.sqrt(np.sum(centred**2, axis=0) / count) + 1e-12
    return centred / scale, scale
