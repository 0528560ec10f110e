"""Gradient-boosted trees (Friedman 2001): their features, their growth, and their stored form.

LightGBM grows one booster for each fold, on the gradient and the Hessian of the family's own loss.
The boosters' mean is blended with the additive model.
"""

import importlib
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.core.parts import Part
from pleass_dask.design import Design
from pleass_dask.families import Family
from pleass_dask.joint.joint_process import JointProcess
from pleass_dask.joint.terms import SubjectBlock
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.result_summaries import SUMMARIES

_TIMES = np.array([0.0, 0.5, 1.0])
# A marker's summaries, its curve at those times, its count, and its values past either fence.
_PER_MARKER = len(SUMMARIES) + len(_TIMES) + 3


def feature_parts(design: Design, process: JointProcess) -> list[Part]:
    """What `explain` counts each feature towards."""
    markers = list(map(Part.of_marker, design.names))
    scores = [part for part, rank in zip(markers, process.rank, strict=True) for _ in range(rank)]
    return [*design.given_parts[1:], *scores, *(p for p in markers for _ in range(_PER_MARKER))]


def features(subjects: SubjectBlock) -> Array:
    """(subject, feature): the covariates, the scores, and each marker's own."""
    of_markers = np.empty((len(subjects), subjects.n_markers, _PER_MARKER), np.float32)
    summaries, curves, count, extremes = np.split(
        of_markers, np.cumsum([len(SUMMARIES), len(_TIMES), 1]), 2
    )
    summaries[:] = subjects.summaries
    for k in range(subjects.n_markers):
        curves[:, k] = subjects.curves(k, _TIMES)
    count[..., 0] = subjects.counts
    extremes[:] = subjects.records.extremes.toarray().reshape(extremes.shape)
    flat = of_markers.reshape(len(subjects), subjects.n_markers * _PER_MARKER)
    return np.hstack([subjects.given[:, 1:], subjects.scores, flat], dtype=np.float32)


FOLDS = 4
SETTINGS: dict[str, Any] = {
    "objective": "none",
    "learning_rate": 0.06,
    "num_leaves": 15,
    "min_data_in_leaf": 30,
    "lambda_l2": 5.0,
    "max_bin": 63,
    "max_delta_step": 5.0,
    "feature_pre_filter": False,
    "deterministic": True,
    "force_col_wise": True,
    "verbose": -1,
}
# A tree sees this many times the root of the number of features.
_FEATURES_SEEN = 3.3
# The held-out loss is looked at after each stride. Growth ends once a few have not lowered it.
_STRIDE, _PATIENCE, _MOST_ROUNDS = 20, 2, 1_200


def lightgbm() -> Any:
    """The library, which is slow to import and which only models with trees need."""
    return importlib.import_module("lightgbm")


@lru_cache(maxsize=4 * FOLDS)
def _booster(text: str) -> Any:
    return lightgbm().Booster(model_str=text)


@dataclass(frozen=True)
class Forest:
    """Each booster left one fold out. Their mean predicts new subjects."""

    texts: tuple[str, ...]
    start: float
    """The linear predictor before any tree."""
    rounds: int
    unit: float = 1.0
    """What the trees' own output is multiplied by."""

    def predict(self, features: Array) -> Array:
        """(booster, subject). Dask has the cores, so each runs on one thread."""
        if not len(features):
            return np.empty((len(self.texts), 0))
        each = [_booster(text).predict(features, num_threads=1) for text in self.texts]
        return np.asarray(self.unit * np.array(each) + self.start)

    def contributions(self, fold: int, features: Array) -> Array:
        """(subject, feature and last the baseline): one booster's Shapley values."""
        if not len(features):
            return np.empty((0, features.shape[1] + 1))
        found = _booster(self.texts[fold]).predict(features, pred_contrib=True, num_threads=1)
        found *= self.unit
        found[:, -1] += self.start
        return np.asarray(found)


@dataclass(frozen=True)
class _Growing:
    """One fold's booster, with the outcomes and weights of the subjects that it is trained on."""

    booster: Any
    family: Family
    outcome: Array
    weight: Array
    start: float

    def _derivatives(self, score: Array, _: object) -> tuple[Array, Array]:
        eta = score + self.start
        family = self.family.prepared(eta, self.outcome, self.weight)
        residual, curvature = family.derivatives(eta, self.outcome)
        return -self.weight * residual, self.weight * curvature

    def stride(self) -> Array:
        """Grow some more trees, and predict the held-out subjects."""
        for _ in range(_STRIDE):
            self.booster.update(fobj=self._derivatives)
        seen = []

        def keep(score: Array, _: object) -> tuple[str, float, bool]:
            seen.append(score + self.start)
            return "nothing", 0.0, False

        self.booster.eval_valid(keep)
        return seen[0]


def _new_booster(data: Any, number: int, held_out: Array) -> Any:
    """A fold's booster. Every other one splits at random thresholds, which suits smooth effects."""
    settings = {
        "seed": number,
        "extra_trees": number % 2 == 1,
        "feature_fraction": min(_FEATURES_SEEN / np.sqrt(data.num_feature()), 1.0),
        "num_threads": 1,
    }
    booster = lightgbm().Booster(SETTINGS | settings, data.subset(np.flatnonzero(~held_out)))
    return booster.add_valid(data.subset(np.flatnonzero(held_out)), "held out")


def _hush() -> None:
    """LightGBM keeps its verbosity for each thread, and sets it when it reads parameters."""
    lightgbm().Dataset(np.eye(2), params={"verbose": -1}).construct()


def grow(
    family: Family, features: Array, outcome: Array, weight: Array, fold: Array
) -> tuple[Forest, Array]:
    """Grow the forest until its held-out loss stops falling. Returns it, and that held-out eta."""
    start, folds = family.intercept(outcome, weight), [fold == k for k in range(FOLDS)]
    data = lightgbm().Dataset(features, np.zeros(len(features)), params=SETTINGS).construct()
    growing = [
        _Growing(_new_booster(data, number, rows), family, outcome[~rows], weight[~rows], start)
        for number, rows in enumerate(folds)
    ]
    best, least, rounds = np.full(len(features), start), np.inf, _STRIDE
    with ThreadPoolExecutor(min(os.cpu_count() or 1, FOLDS), initializer=_hush) as pool:
        for grown in range(_STRIDE, _MOST_ROUNDS + 1, _STRIDE):
            eta = np.empty(len(features))
            for rows, found in zip(folds, pool.map(_Growing.stride, growing), strict=True):
                eta[rows] = found
            if (loss := float(weight @ family.best_losses(eta, outcome, weight))) < least:
                best, least, rounds = eta, loss, grown
            elif grown >= rounds + _PATIENCE * _STRIDE:
                break
    texts = tuple(fold.booster.model_to_string(num_iteration=rounds) for fold in growing)
    return Forest(texts, start, rounds), best


@dataclass(frozen=True)
class Blend:
    """The linear predictor: `shift` + `additive` * the additive model's + `trees` * the
    forest's."""

    forest: Forest
    shift: float
    additive: float
    trees: float
    disagreement: float = 1.0
    """The share of the squared gap between the two models that counts as error."""

    def __call__(self, additive: Array, forest: Array) -> Array:
        return self.shift + self.additive * additive + self.trees * forest

    def variance(self, additive: Array, boosters: Array) -> Array:
        """What the trees add to the error variance, from each booster's linear predictor.

        It is the boosters' jackknife variance, plus the square of their disagreement with the
        additive model. The jackknife alone misses the trees' bias, and its 95% intervals cover
        under 80%.
        """
        resampled = (len(boosters) - 1) * boosters.var(axis=0)
        squared_gap = (boosters.mean(axis=0) - additive) ** 2
        return np.asarray(self.trees**2 * (resampled + self.disagreement * squared_gap))

    def in_units(self, centre: float, unit: float) -> "Blend":
        """For a response that was fitted less this centre and over this unit."""
        forest = replace(self.forest, start=centre + unit * self.forest.start, unit=unit)
        shift = unit * self.shift + centre * (1 - self.additive - self.trees)
        return replace(self, forest=forest, shift=shift)

    def save(self) -> Entries:
        """The stored form. The boosters are in LightGBM's text form, with a zero byte between."""
        text = "\0".join(self.forest.texts).encode()
        return {
            "trees": ("tree_byte", np.frombuffer(text, np.uint8)),
            "tree_start": self.forest.start,
            "tree_unit": self.forest.unit,
            "tree_disagreement": self.disagreement,
            "tree_rounds": self.forest.rounds,
            "blend": ("blend_term", [self.shift, self.additive, self.trees]),
        }

    @classmethod
    def load(cls, stored: Stored) -> "Blend | None":
        """The inverse of `save`, or None for a model with no trees."""
        if "trees" not in stored:
            return None
        texts = tuple(stored["trees"].tobytes().decode().split("\0"))
        forest = Forest(texts, stored["tree_start"], stored["tree_rounds"], stored["tree_unit"])
        return cls(forest, *stored["blend"], stored["tree_disagreement"])
