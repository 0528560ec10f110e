"""LightGBM's boosters, one for each fold: grown on a family's own loss, and stored as text."""

import importlib
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from pleass_dask.families import Family
from pleass_dask.kernels.jit import Array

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
    """Every other one splits at random thresholds, which suits smooth effects."""
    own = {
        "seed": number,
        "extra_trees": number % 2 == 1,
        "feature_fraction": min(_FEATURES_SEEN / np.sqrt(data.num_feature()), 1.0),
        "num_threads": 1,
    }
    booster = lightgbm().Booster(SETTINGS | own, data.subset(np.flatnonzero(~held_out)))
    return booster.add_valid(data.subset(np.flatnonzero(held_out)), "held out")


def _hush() -> None:
    """LightGBM keeps its verbosity for each thread, and sets it when it reads parameters."""
    lightgbm().Dataset(np.eye(2), params={"verbose": -1}).construct()


def grow(
    family: Family, features: Array, outcome: Array, weight: Array, fold: Array
) -> tuple[Forest, Array]:
    """The forest of the length that suits held-out folds, and its linear predictor for those."""
    start, folds = family.intercept(outcome, weight), [fold == k for k in range(FOLDS)]
    data = lightgbm().Dataset(features, np.zeros(len(features)), params=SETTINGS).construct()
    growing = [
        _Growing(_new_booster(data, number, own), family, outcome[~own], weight[~own], start)
        for number, own in enumerate(folds)
    ]
    best, least, rounds = np.full(len(features), start), np.inf, _STRIDE
    with ThreadPoolExecutor(min(os.cpu_count() or 1, FOLDS), initializer=_hush) as pool:
        for grown in range(_STRIDE, _MOST_ROUNDS + 1, _STRIDE):
            eta = np.empty(len(features))
            for own, found in zip(folds, pool.map(_Growing.stride, growing), strict=True):
                eta[own] = found
            if (loss := float(weight @ family.best_losses(eta, outcome, weight))) < least:
                best, least, rounds = eta, loss, grown
            elif grown >= rounds + _PATIENCE * _STRIDE:
                break
    texts = tuple(own.booster.model_to_string(num_iteration=rounds) for own in growing)
    return Forest(texts, start, rounds), best
