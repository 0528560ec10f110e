"""Grow the trees on a sample, and blend them with the additive model by stacking.

Stacking (Wolpert 1992) regresses the outcome on both models' held-out linear predictors. The folds
are made of whole groups.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pleass_dask.core.options import Options
from pleass_dask.core.records import Records, typical
from pleass_dask.errors import InputError
from pleass_dask.families import Family, Trial
from pleass_dask.joint.cross_validation import FOLDS, folds_of_buckets
from pleass_dask.joint.outcome_model import OutcomeModel
from pleass_dask.joint.periods import PeriodModel
from pleass_dask.joint.population import Population
from pleass_dask.joint.sandwich import Rows
from pleass_dask.joint.terms import SubjectBlock, Terms
from pleass_dask.joint.tree_features import Features, feature_parts
from pleass_dask.joint.trees import Blend, Forest, grow
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.threads import in_background

# A feature takes four bytes, twice while the parts are joined, and LightGBM's bins take two more.
# In a sparse matrix each entry also has an index, and is copied once more.
_BYTES_PER_CELL, _BYTES_PER_SPARSE_CELL = 10, 30
_MOST_ROWS = 250_000
# Under this many subjects no tree has room for more than a split or two.
_FEWEST_ROWS = 100
_CALIBRATING_ROWS = 20_000
# Prior standard deviations of the blend's shift, of its slope, and of the trees' weight.
_PRIOR, _PRIOR_WITH_CODES = np.array([10.0, 0.1, 0.5]), np.array([10.0, 0.1, 0.15])


@dataclass(frozen=True)
class Boosted:
    """What the trees added."""

    blend: Blend | None
    """None if they earned no weight."""
    weight: float = 0.0
    gain: float = 0.0
    """The held-out loss that the blend saves."""
    trial: Trial | None = None
    """How the blend did, for the family to calibrate."""
    period_weights: Array | None = None
    """If hazards vary, (period, 2): the weights of that period's additive predictor, and of what
    the blend adds to the proportional one."""


@dataclass(frozen=True)
class _Drawn:
    """The trees' sample, with a row for each subject."""

    features: Features
    eta: Array
    """The additive model's linear predictor, from a fit that left the subject's fold out."""
    departures: Array
    """(subject, period): what each period of follow-up adds to that."""
    variance: Array
    """A column with the error variance of `eta` that the results leave, if a pass drew them."""
    outcome: Array
    weight: Array
    bucket: Array
    sampling_key: Array

    @classmethod
    def concatenate(cls, parts: list["_Drawn"]) -> "_Drawn":
        features, *arrays = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(Features.concatenate(list(features)), *map(np.concatenate, arrays))

    def __add__(self, other: "_Drawn") -> "_Drawn":
        return self.concatenate([self, other])

    def rows(self, *columns: Array) -> Rows:
        """A regression's rows, with a constant before these columns."""
        table = np.column_stack([np.ones(len(self.eta)), *columns])
        return Rows(table, self.outcome, self.weight, self.bucket)


@dataclass(frozen=True)
class TreePlan:
    """Whom the trees are grown on."""

    usual: float
    """The commonest outcome."""
    inclusion: tuple[float, float]
    """The probabilities of being drawn, for subjects with the usual outcome and for the others."""
    grown: Callable[[], tuple[Forest, Array]] | None = None
    """If they are growing on the population's own sample, this waits for what `grow` gives."""


@contextmanager
def plan_trees(
    population: Population, family: Family, block: SubjectBlock, sample: Rows, options: Options
) -> Iterator[TreePlan | None]:
    """Decide whom the trees are grown on. The plan is None if there are to be no trees.

    Trees need nothing from the additive model. So if the sample is everyone and fits in their
    memory, they grow in the background while that model is fitted within this context.
    """
    width = len(feature_parts(population.design, block.process))
    if options.effects != "boosted" or population.n_subjects < _FEWEST_ROWS or not width:
        yield None
        return
    plan = _plan_draw(population, family, width, options.tree_memory)
    fold = folds_of_buckets(population.sample)[sample.bucket]
    if not population.sample_is_all or min(plan.inclusion) < 1:
        yield plan
    elif not _fills_the_folds(fold):
        yield None
    else:
        job = partial(grow, family, Features.of(block), sample.outcome, sample.weight, fold)
        with in_background(job) as grown:
            yield replace(plan, grown=grown)


def _fills_the_folds(fold: Array) -> bool:
    return bool(np.bincount(fold, minlength=FOLDS).min() >= _FEWEST_ROWS / FOLDS / 2)


def boost(
    population: Population,
    plan: TreePlan,
    sample: tuple[SubjectBlock, Rows],
    model: OutcomeModel,
    periods: list[PeriodModel],
    trial: Trial,
) -> Boosted:
    """Blend trees with the additive `model`, whose `periods` and `trial` these are.

    `sample` is the population's, with its scores and its rows.
    """
    terms, family = model.penalty.terms, model.penalty.family
    folds = folds_of_buckets(population.sample)
    departures = np.reshape([period.departure for period in periods], (-1, len(terms))).T
    draw = _Draw(
        terms,
        model.coefficients[terms.scores],
        _refits(model, folds),
        departures,
        folds,
        family.outcome_column,
        plan.usual,
        plan.inclusion,
    )
    if plan.grown:
        drawn = draw.of(sample[0], sample[1].columns)
        forest, trees = plan.grown()
    else:
        drawn = population.reduce("draw", draw)
        drawn = replace(drawn, weight=drawn.weight / drawn.weight.mean())
        fold = folds[drawn.bucket]
        if not _fills_the_folds(fold):
            return Boosted(None)
        forest, trees = grow(family, drawn.features, drawn.outcome, drawn.weight, fold)
        trial = _trial_of_drawn(trial, drawn)
    noise = model.penalty.dispersion / model.penalty.design_effect
    blend, weight = _stack(family, forest, drawn, trees, noise)
    if not weight:
        return Boosted(None)
    blended = blend(drawn.eta, trees)
    losses = family.best_losses(np.array([drawn.eta, blended]), drawn.outcome, drawn.weight)
    before, after = np.average(losses, 1, drawn.weight)
    trial = _trial_of_blend(trial, family, drawn, blended)
    if not periods:
        return Boosted(blend, weight, float(before - after), trial)

    # The departures were fitted to these subjects, but they are shrunk, and the prior is tight.
    weights, sums = [], []
    for period, departure in zip(periods, drawn.departures.T, strict=True):
        rows = drawn.rows(drawn.eta + departure, blended - drawn.eta)
        prior = np.array([0.0, 1.0, period.slope_on(model)])
        found = rows.regress(period.family, prior, _PRIOR, noise)[0] * [0, 1, 1]
        weights.append(found[1:])
        sums.append((rows.sums(period.family, found)[1], np.zeros(3)))
    trial = replace(trial, periods=sums)
    return Boosted(blend, weight, float(before - after), trial, np.array(weights))


def _trial_of_drawn(trial: Trial, drawn: _Drawn) -> Trial:
    """The additive model's `trial`, moved from the population's sample to the trees' own."""
    few = typical(drawn.weight, drawn.sampling_key, _CALIBRATING_ROWS)
    variance = drawn.variance[few, 0]
    deattenuated = variance * trial.variance.mean() / max(float(variance.mean()), 1e-300)
    return replace(
        trial, outcome=drawn.outcome, weight=drawn.weight, few=few, variance=deattenuated
    )


def _trial_of_blend(trial: Trial, family: Family, drawn: _Drawn, blended: Array) -> Trial:
    """The `trial` with the blend's held-out predictions in place of the additive model's."""
    family, sums = drawn.rows(blended).sums(family, np.array([0.0, 1.0]))
    level = family.level(drawn.outcome, drawn.weight)
    return replace(trial, eta=blended, held_out=blended, level=level, sums=sums, move=np.zeros(2))


def _stack(
    family: Family, forest: Forest, drawn: _Drawn, trees: Array, noise: float
) -> tuple[Blend, float]:
    """The blend that held-out subjects bear out, and the trees' share of it.

    On markers alone the additive model is often as good as any, so the share is shrunk towards
    zero: it is multiplied by 1 - 1 / z², with z its ratio to its standard error, as in the
    positive-part James-Stein rule. On codes, a ridge and trees err in different ways, and either
    may be the better. The share's prior is then centred on a half.
    """
    additive_mean, tree_mean = np.average([drawn.eta, trees], 1, drawn.weight)
    additive = drawn.eta - additive_mean
    gap = trees - tree_mean - additive
    has_codes, both = bool(len(forest.codes)), drawn.rows(additive, gap)
    prior = np.array([additive_mean, 1, 0.5 if has_codes else 0])
    deviations = _PRIOR_WITH_CODES if has_codes else _PRIOR
    (_, slope, on_gap), (*_, error) = both.regress(family, prior, deviations, noise)
    believed = 1.0 if has_codes else 1 - (error / max(on_gap, error, 1e-300)) ** 2
    share = float(np.clip(believed * on_gap / slope, 0, 1))
    mixed = drawn.rows(additive + share * gap)
    middle, slope = mixed.regress(family, prior[:2], _PRIOR[:2], noise)[0]
    on_additive, on_trees = slope * (1 - share), slope * share
    shift = middle - on_additive * additive_mean - on_trees * tree_mean
    return Blend(forest, shift, on_additive, on_trees), share


def _plan_draw(population: Population, family: Family, width: int, memory: int) -> TreePlan:
    """Draw as many subjects as fit in `memory` bytes, at `width` dense features each.

    A rare outcome gets up to half the room.
    """
    sample, n_subjects = population.sample, population.n_subjects
    each = _BYTES_PER_CELL * width
    if sample.codes.n_codes:
        each = _BYTES_PER_SPARSE_CELL * (width + len(sample.codes.code) // len(sample))
    room = min(memory // max(each, 1), _MOST_ROWS)
    if room < _FEWEST_ROWS:
        raise InputError(
            f"The setting pleass.tree-memory, {memory:,} bytes, has room for only {room} subjects."
        )
    outcome = sample.scalars[:, population.n_given :][:, family.outcome_column]
    values, counts = np.unique(
        outcome[sample.sampling_key < population.inclusion.min()], return_counts=True
    )
    usual = float(values[counts.argmax()])
    n_unusual = float((outcome != usual) @ (1 / population.inclusion))
    rare = min(max(room / 2 / max(n_unusual, 1), room / n_subjects), 1.0)
    common = min((room - rare * n_unusual) / max(n_subjects - n_unusual, 1), rare)
    inclusion = max(common, min(room / 2 / n_subjects, 1.0)), rare
    return TreePlan(usual, inclusion)


def _refits(model: OutcomeModel, folds: Array) -> Array:
    """(column, fold): the additive model without each fold, by one Newton step.

    The buckets give the fold's gradient, and its information is taken as its share of the whole.
    """
    penalty, buckets, move = model.penalty, model.buckets, model.coefficients - model.last
    information, refits = model.quadratic.information, []
    for fold in range(FOLDS):
        share = buckets.weights[folds == fold].sum() / buckets.weights.sum()
        gradient = buckets.scores[folds == fold].sum(axis=0) / penalty.dispersion
        gradient -= share * information @ move
        step = -np.linalg.solve((1 - share) * information + np.diag(penalty.precision), gradient)
        step[0] -= penalty.family.origin(model.sums, move) @ step
        refits.append(model.coefficients + step)
    return np.transpose(refits)


@dataclass(frozen=True)
class _Draw:
    """Draws from a partition, with weights that are the inverse of the inclusion probabilities."""

    terms: Terms
    loading: Array
    """The coefficients of the scores."""
    refits: Array
    departures: Array
    """(column, period)."""
    folds: Array
    """The fold of each bucket."""
    outcome_column: int
    usual: float
    inclusion: tuple[float, float]
    """These two are as in `TreePlan`."""

    def __call__(self, records: Records) -> _Drawn:
        is_usual = self._outcome(records)[:, self.outcome_column] == self.usual
        probability = np.where(is_usual, *self.inclusion)
        keys = records.sampling_key / probability
        records = replace(records, weight=records.weight / probability, sampling_key=keys)
        blocks = records.take(np.flatnonzero(keys < 1)).subject_blocks(2 * len(self.terms))
        return _Drawn.concatenate(list(map(self._on_block, blocks)))

    def _outcome(self, records: Records) -> Array:
        return records.scalars[:, self.terms.covariates.stop :]

    def _on_block(self, records: Records) -> _Drawn:
        subjects = self.terms.predict_scores(records, [self.loading])
        return self.of(subjects, self.terms.rows(subjects))

    def of(self, subjects: SubjectBlock, columns: Array) -> _Drawn:
        """The trees' rows for some subjects, given their columns in the additive model."""
        records = subjects.records
        return _Drawn(
            Features.of(subjects),
            (columns @ self.refits)[np.arange(len(subjects)), self.folds[records.bucket]],
            columns @ self.departures,
            subjects.variances[:, :1],
            self._outcome(records),
            records.weight,
            records.bucket,
            records.sampling_key,
        )
