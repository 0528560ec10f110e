"""Gradient-boosted trees (Friedman 2001): their growth, their predictions and their stored form.

LightGBM grows one booster for each fold, on the gradient and the Hessian of the family's own loss.
The boosters' mean is blended with the additive model.
"""

import importlib
import os
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.families import Family
from pleass_dask.joint.cross_validation import FOLDS
from pleass_dask.joint.tree_features import Features
from pleass_dask.joint.tree_tables import tree_tables
from pleass_dask.kernels.jit import Array

SMALLEST_LEAF = 30
SETTINGS: dict[str, Any] = {
    "objective": "none",
    "learning_rate": 0.08,
    "num_leaves": 15,
    "min_data_in_leaf": SMALLEST_LEAF,
    "lambda_l2": 5.0,
    "max_delta_step": 5.0,
    "feature_pre_filter": False,
    "deterministic": True,
    "force_col_wise": True,
    "verbose": -1,
    # The folds have the cores. OpenMP's threads would also hang a child that is forked later.
    "num_threads": 1,
}
# A split on a code parts a few subjects from the rest, so with codes the leaves may be smaller, and
# a tree must see more of the features to find one that helps. Small leaves call for small steps.
_SETTINGS_WITH_CODES: dict[str, Any] = {
    "learning_rate": 0.06,
    "min_data_in_leaf": 20,
    "lambda_l2": 1.0,
    "feature_fraction": 0.3,
}
# Otherwise a tree sees this many times the root of the number of features.
_FEATURES_SEEN = 3.3
# The held-out loss is checked after each stride. Growth ends once a few have not lowered it.
_STRIDE, _PATIENCE, _MOST_ROUNDS = 10, 4, 1_000
# A feature has twice the cube root of the subjects as bins (Rice's rule), within these limits.
# With codes, most features have only a few values, and fewer bins would save next to nothing.
_BINS = 31, 63
# The trees get the commonest codes. They would seldom find the rest, which the ridge has.
_MOST_CODES = 2_000


def lightgbm() -> Any:
    """The library, which is slow to import and which only models with trees need."""
    return importlib.import_module("lightgbm")


@lru_cache(maxsize=4 * FOLDS)
def _booster(text: str) -> Any:
    _hush()
    return lightgbm().Booster(model_str=text)


@dataclass(frozen=True)
class Forest:
    """One booster for each fold, grown without it. Their mean predicts new subjects."""

    texts: tuple[str, ...]
    start: float
    """The linear predictor before any tree."""
    rounds: int
    codes: Array
    """The places of the codes that the trees were given."""
    unit: float = 1.0
    """What the trees' own output is multiplied by."""

    def predict(self, features: Features, folds: Any = range(FOLDS)) -> Array:
        """(booster, subject): the linear predictors of the boosters of some `folds`."""
        tables = tree_tables(tuple(self.texts[k] for k in folds))
        return np.asarray(self.unit * tables.predict(features, self.codes) + self.start)

    def contributions(self, features: Features) -> Array:
        """The boosters' mean Shapley values (Lundberg and others 2020), with a row a subject.

        The columns are the dense features, all codes together, and the baseline.
        """
        width = features.dense.shape[1]
        found = np.zeros((len(features), width + 2))
        if not len(features):
            return found
        target = np.r_[:width, [width] * len(self.codes), width + 1].astype(int)
        merge = sparse.eye_array(width + 2, format="csr")[target]
        matrix = features.matrix(self.codes)
        for text in self.texts:
            each = _booster(text).predict(matrix, pred_contrib=True, num_threads=1) @ merge
            found += each.toarray() if sparse.issparse(each) else each
        found *= self.unit / len(self.texts)
        found[:, -1] += self.start
        return found

    @property
    def ranges(self) -> Array:
        """(feature, 2): each one's least and greatest value in training, or zeros if constant."""
        listed = re.findall("^feature_infos=(.*)$", self.texts[0], re.MULTILINE)[0].split()
        return np.array([[0, 0] if x == "none" else x[1:-1].split(":") for x in listed], float)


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


def _new_booster(data: Any, number: int, held_out: Array, has_codes: bool) -> Any:
    """A fold's booster. Every other one splits at random thresholds, which suits smooth effects."""
    settings = {
        "seed": number,
        "extra_trees": number % 2 == 1,
        "feature_fraction": min(_FEATURES_SEEN / np.sqrt(data.num_feature()), 1.0),
    }
    if has_codes:
        share = max(settings["feature_fraction"], _SETTINGS_WITH_CODES["feature_fraction"])
        settings |= _SETTINGS_WITH_CODES | {"feature_fraction": share}
    booster = lightgbm().Booster(data.params | settings, data.subset(np.flatnonzero(~held_out)))
    return booster.add_valid(data.subset(np.flatnonzero(held_out)), "held out")


def _hush() -> None:
    """LightGBM keeps its verbosity for each thread, and sets it when it reads parameters."""
    lightgbm().Dataset(np.eye(2), params={"verbose": -1, "num_threads": 1}).construct()


def _codes_to_split_on(features: Features) -> Array:
    """The commonest of the codes that enough subjects have to fill a leaf."""
    n_subjects = np.bincount(features.codes.indices, minlength=features.codes.shape[1])
    commonest = np.argsort(-n_subjects, kind="stable")[:_MOST_CODES]
    return np.sort(commonest[n_subjects[commonest] >= _SETTINGS_WITH_CODES["min_data_in_leaf"]])


def grow(
    family: Family,
    features: Features,
    outcome: Array,
    weight: Array,
    fold: Array,
    unwanted: threading.Event | None = None,
) -> tuple[Forest, Array]:
    """Grow the forest until its held-out loss stops falling. Returns it, and that held-out eta.

    Growth also ends once the event `unwanted` is set.
    """
    start, folds = family.intercept(outcome, weight), [fold == k for k in range(FOLDS)]
    codes, size = _codes_to_split_on(features), len(features)
    # The boosters share these bins.
    n_bins = _BINS[1] if len(codes) else int(np.clip(2 * np.cbrt(size), *_BINS))
    settings = SETTINGS | {"max_bin": n_bins}
    data = lightgbm().Dataset(features.matrix(codes), np.zeros(size), params=settings).construct()
    growing = [
        _Growing(
            _new_booster(data, number, rows, bool(len(codes))),
            family,
            outcome[~rows],
            weight[~rows],
            start,
        )
        for number, rows in enumerate(folds)
    ]
    best, least, rounds, lengths = np.full(size, start), np.inf, _STRIDE, [1] * FOLDS
    with ThreadPoolExecutor(min(os.cpu_count() or 1, FOLDS), initializer=_hush) as pool:
        for grown in range(_STRIDE, _MOST_ROUNDS + 1, _STRIDE):
            if unwanted and unwanted.is_set():
                break
            eta = np.empty(size)
            for rows, found in zip(folds, pool.map(_Growing.stride, growing), strict=True):
                eta[rows] = found
            if (loss := float(weight @ family.best_losses(eta, outcome, weight))) < least:
                best, least, rounds = eta, loss, grown
                # LightGBM does not count a round that found no split, so each has its own length.
                lengths = [each.booster.current_iteration() for each in growing]
            elif grown >= rounds + _PATIENCE * _STRIDE:
                break
    pairs = zip(growing, lengths, strict=True)
    texts = tuple(each.booster.model_to_string(num_iteration=length) for each, length in pairs)
    return Forest(texts, start, rounds, codes), best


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
        additive model. The jackknife alone misses the trees' bias, and can cover under 80%.
        """
        jackknife = (len(boosters) - 1) * boosters.var(axis=0)
        squared_gap = (boosters.mean(axis=0) - additive) ** 2
        return np.asarray(self.trees**2 * (jackknife + self.disagreement * squared_gap))

    def in_units(self, centre: float, unit: float) -> "Blend":
        """The blend for a response that was fitted less this centre and over this unit."""
        forest = replace(self.forest, start=centre + unit * self.forest.start, unit=unit)
        shift = unit * self.shift + centre * (1 - self.additive - self.trees)
        return replace(self, forest=forest, shift=shift)

    def save(self) -> Entries:
        """The stored form. The boosters are in LightGBM's text form, with a zero byte between."""
        text = "\0".join(self.forest.texts).encode()
        return {
            "trees": ("tree_byte", np.frombuffer(text, np.uint8)),
            "tree_codes": ("tree_code", self.forest.codes),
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
        names = "tree_start", "tree_rounds", "tree_codes", "tree_unit"
        forest = Forest(texts, *(stored[name] for name in names))
        shift, additive, trees = stored["blend"]
        return cls(forest, shift, additive, trees, stored["tree_disagreement"])
