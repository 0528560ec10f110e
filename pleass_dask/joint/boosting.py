"""Grow the trees on a sample, and blend them with the additive model by stacking.

Stacking (Wolpert 1992) regresses the outcome on both models' held-out linear predictors. The folds
are made of whole groups.
"""

from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from pleass_dask.core.parts import membership
from pleass_dask.core.records import Records, lowest, typical
from pleass_dask.errors import InputError
from pleass_dask.families import Family, Trial
from pleass_dask.joint.outcome_model import OutcomeModel
from pleass_dask.joint.population import Population
from pleass_dask.joint.sandwich import Rows
from pleass_dask.joint.terms import Terms
from pleass_dask.joint.trees import FOLDS, Blend, Forest, feature_parts, features, grow
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.threads import on_all_cores

# A feature takes four bytes, twice while the parts are joined, and LightGBM's bins take two more.
_BYTES_PER_CELL = 10
_MOST_ROWS = 250_000
# Under this many subjects no tree has room for more than a split or two.
_FEWEST_ROWS = 100
_EXPLAINED_ROWS, _CALIBRATING_ROWS = 2_000, 20_000
# Prior standard deviations of the blend's shift, of its slope, and of the trees' weight.
_PRIOR = np.array([10.0, 0.1, 0.5])


@dataclass(frozen=True)
class _Drawn:
    """The trees' sample, with a row for each subject."""

    features: Array
    eta: Array
    """From a model that left the subject's fold out."""
    variance: Array
    """What the results leave unknown of the model's `eta`."""
    outcome: Array
    weight: Array
    bucket: Array
    sampling_key: Array
    """Over the probability of being drawn."""

    def __add__(self, other: "_Drawn") -> "_Drawn":
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        return _Drawn(*map(np.concatenate, pairs))


@dataclass(frozen=True)
class _Draw:
    """Draws subjects with the `usual` outcome by one probability, and the others by another."""

    terms: Terms
    coefficients: Array
    refits: Array
    """(column, fold): the coefficients without each fold."""
    folds: Array
    """Of each bucket."""
    usual: float
    inclusion: tuple[float, float]

    def __call__(self, records: Records) -> _Drawn:
        probability = np.where(records.scalars[:, -1] == self.usual, *self.inclusion)
        records = replace(
            records,
            weight=records.weight / probability,
            sampling_key=records.sampling_key / probability,
        )
        drawn = records.take(np.flatnonzero(records.sampling_key < 1))
        parts = [
            vars(self._on_block(part)).values()
            for part in drawn.subject_blocks(2 * len(self.terms))
        ]
        return _Drawn(*map(np.concatenate, zip(*parts, strict=True)))

    def _on_block(self, records: Records) -> _Drawn:
        subjects = self.terms.predict_scores(records, [self.coefficients[self.terms.scores]])
        eta = (self.terms.rows(subjects) @ self.refits)[
            np.arange(len(subjects)), self.folds[records.bucket]
        ]
        outcome = records.scalars[:, self.terms.covariates.stop :]
        of_records = outcome, records.weight, records.bucket, records.sampling_key
        return _Drawn(features(subjects), eta, subjects.variances[:, 0], *of_records)


def _refits(model: OutcomeModel, folds: Array) -> Array:
    """(column, fold): one step from the model without each fold's buckets, which hold everyone."""
    penalty, buckets, move = model.penalty, model.buckets, model.coefficients - model.last
    information, refits = model.quadratic.information, []
    for left_out in (folds == fold for fold in range(FOLDS)):
        share = buckets.weights[left_out].sum() / buckets.weights.sum()
        gradient = (
            buckets.scores[left_out].sum(axis=0) / penalty.dispersion - share * information @ move
        )
        step = -np.linalg.solve((1 - share) * information + np.diag(penalty.precision), gradient)
        step[0] -= penalty.family.origin(model.sums, move) @ step
        refits.append(model.coefficients + step)
    return np.transpose(refits)


def _draw(population: Population, model: OutcomeModel, folds: Array, memory: int) -> _Drawn:
    """As many subjects as fit in memory. A rare outcome gets up to half of the room."""
    terms, last = model.penalty.terms, population.sample.scalars[:, -1]
    width = len(feature_parts(terms.design, terms.process))
    room = min(memory // (_BYTES_PER_CELL * width), _MOST_ROWS)
    if room < _FEWEST_ROWS:
        raise InputError(
            f"The setting pleass.tree-memory, {memory:,} bytes, has room for only {room} subjects."
        )
    usual = float(np.median(last[population.sample.sampling_key < population.inclusion.min()]))
    others = float((last != usual) @ (1 / population.inclusion))
    rare = min(max(room / 2 / max(others, 1), room / population.n_subjects), 1.0)
    common = min((room - rare * others) / max(population.n_subjects - others, 1), rare)
    inclusion = max(common, min(room / 2 / population.n_subjects, 1.0)), rare
    draw = _Draw(terms, model.coefficients, _refits(model, folds), folds, usual, inclusion)
    drawn: _Drawn = population.reduce("draw", draw)
    return replace(drawn, weight=drawn.weight / drawn.weight.mean())


@dataclass(frozen=True)
class Boosted:
    """What the trees added."""

    blend: Blend | None
    """None if they earned no weight."""
    weight: float = 0.0
    gain: float = 0.0
    """The held-out loss that the blend saves."""
    saved: Array | float = 0.0
    """For each marker, how much the trees' held-out loss rises without its contributions."""
    trial: Trial | None = None
    """Of the blend, for the family to calibrate."""


def boost(population: Population, model: OutcomeModel, trial: Trial, memory: int) -> Boosted:
    """`trial` is the model's own, and `memory` the bytes that the trees' sample may take."""
    if population.n_subjects < _FEWEST_ROWS:
        return Boosted(None)
    # Whole buckets are dealt out, so that a group stays together.
    family, folds = model.penalty.family, np.cumsum(model.buckets.weights > 0) % FOLDS
    drawn = _draw(population, model, folds, memory)
    if np.bincount(fold := folds[drawn.bucket], minlength=FOLDS).min() < _FEWEST_ROWS / FOLDS / 2:
        return Boosted(None)
    forest, trees = grow(family, drawn.features, drawn.outcome, drawn.weight, fold)
    blend, weight = _weigh(
        family, forest, drawn, trees, model.penalty.dispersion / model.penalty.design_effect
    )
    if not weight:
        return Boosted(None)
    blended = blend(drawn.eta, trees)
    before, after = _mean_losses(family, np.array([drawn.eta, blended]), drawn, slice(None))
    rows = Rows(np.column_stack([np.ones(len(fold)), blended]), drawn.outcome, drawn.weight, fold)
    few = typical(drawn.weight, drawn.sampling_key, _CALIBRATING_ROWS)
    inflation = trial.variance.mean() / max(float(drawn.variance[few].mean()), 1e-300)
    family, sums = rows.sums(family, np.array([0.0, 1.0]))
    blended_trial = replace(
        trial,
        outcome=drawn.outcome,
        weight=drawn.weight,
        eta=blended,
        held_out=blended,
        few=few,
        variance=inflation * drawn.variance[few],
        level=family.level(drawn.outcome, drawn.weight),
        sums=sums,
        move=np.zeros(2),
    )
    saved = _importance(model, forest, drawn, trees, fold)
    return Boosted(blend, weight, float(before - after), saved, blended_trial)


def _mean_losses(family: Family, eta: Array, drawn: _Drawn, rows: Array | slice) -> Array:
    outcome, weight = drawn.outcome[rows], drawn.weight[rows]
    return np.asarray(family.best_losses(eta, outcome, weight) @ weight / weight.sum())


def _weigh(
    family: Family, forest: Forest, drawn: _Drawn, trees: Array, noise: float
) -> tuple[Blend, float]:
    """The blend that held-out subjects bear out, and the trees' share of it.

    That share is shrunk by its standard error, so that a small cohort gives the trees little.
    """
    additive_mean, tree_mean = (
        float(np.average(eta, weights=drawn.weight)) for eta in (drawn.eta, trees)
    )
    additive = drawn.eta - additive_mean
    columns = np.column_stack([np.ones(len(additive)), additive, trees - tree_mean - additive])
    rows = Rows(columns, drawn.outcome, drawn.weight, drawn.bucket)
    found, (*_, error) = rows.regress(family, np.array([additive_mean, 1, 0]), _PRIOR, noise)
    share = float(np.clip(found[2] / found[1] * (1 - (error / found[2]) ** 2), 0, 1))
    share *= bool(found[2] > error)
    mixed = replace(
        rows, columns=np.column_stack([columns[:, 0], additive + share * columns[:, 2]])
    )
    (middle, slope), _ = mixed.regress(family, np.array([additive_mean, 1]), _PRIOR[:2], noise)
    on_additive, on_trees = slope * (1 - share), slope * share
    return Blend(
        forest, middle - on_additive * additive_mean - on_trees * tree_mean, on_additive, on_trees
    ), share


def _importance(
    model: OutcomeModel, forest: Forest, drawn: _Drawn, trees: Array, fold: Array
) -> Array:
    terms, rows = model.penalty.terms, lowest(drawn.sampling_key, _EXPLAINED_ROWS)
    parts = feature_parts(terms.design, terms.process)
    belongs = membership(parts, terms.design.names)[1][:, 1 : 1 + len(terms.design.markers)]
    removed = np.zeros((len(rows), belongs.shape[1]))
    folds, chosen = [fold[rows] == k for k in range(FOLDS)], drawn.features[rows]
    jobs = [partial(forest.contributions, k, chosen[members]) for k, members in enumerate(folds)]
    for members, found in zip(folds, on_all_cores(jobs), strict=True):
        removed[members] = found[:, :-1] @ belongs
    eta = np.vstack([trees[rows], trees[rows] - removed.T])
    whole, *without = _mean_losses(model.penalty.family, eta, drawn, rows)
    return np.asarray(np.subtract(without, whole))
