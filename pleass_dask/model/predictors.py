"""Where the predictions that are evaluated come from: a model, the folds' models, or a column."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from scipy.special import logit

from pleass_dask.cohort import schema
from pleass_dask.core.statistic import Extent, Keyed
from pleass_dask.design.variables import Scalar, finite
from pleass_dask.errors import InputError
from pleass_dask.kernels.jit import Array
from pleass_dask.model.scoring import Scorer
from pleass_dask.model.subgroups import drawn, sampled_share, subject_arrays
from pleass_dask.model.targets import Observations, Target
from pleass_dask.runtime import graphs
from pleass_dask.runtime.graphs import Block


@dataclass(frozen=True)
class Partition:
    """Some subjects' arrays, and the observations that are to be predicted for them."""

    block: Block
    on_obs: frozenset[str]
    """The names of the arrays that have a row per result."""
    seen: Observations

    def __len__(self) -> int:
        return len(self.block["rowsize"])

    def take(self, wanted: Array) -> "Partition":
        """The subjects in a mask."""
        if wanted.all():
            return self
        rows = np.repeat(wanted, self.block["rowsize"])
        block = {k: array[rows if k in self.on_obs else wanted] for k, array in self.block.items()}
        return Partition(block, self.on_obs, self.seen.of_subjects(wanted))


def names_on_obs(cohort: xr.Dataset) -> frozenset[str]:
    """The names of a cohort's variables that have a row per result."""
    return frozenset(str(name) for name, array in cohort.variables.items() if "obs" in array.dims)


@dataclass(frozen=True)
class Predicted:
    """A partition's predictions.

    Attributes:
        found: What `Measures.tally` takes, with a row per observation.
        unusable: Whether each subject has no prediction.
        profile: What `Prepared.profile` gives, or nothing unless one model made them all.
    """

    found: dict[str, Array]
    unusable: Array
    profile: Keyed


class Predictor(ABC):
    """Predicts the observations of a partition that holds the `arrays`."""

    arrays: tuple[str, ...]

    @abstractmethod
    def __call__(self, part: Partition) -> Predicted:
        """The predictions. A single model also gives a profile."""


@dataclass(frozen=True)
class ModelPredictor(Predictor):
    """One model's predictions."""

    arrays: tuple[str, ...]
    scorer: Scorer
    target: Target
    training_mean: float

    def __call__(self, part: Partition) -> Predicted:
        names = [name for name in self.arrays if name in part.block]
        prepared = self.scorer.prepared({name: part.block[name] for name in names})
        found = {"usual": np.full(len(part.seen.owner), self.training_mean)}
        found |= self.target.predict(prepared, part.seen)
        return Predicted(found, prepared.unusable, prepared.profile())


@dataclass(frozen=True)
class HeldOutPredictor(Predictor):
    """Each subject's predictions from the model that was fitted without the subject's fold.

    Attributes:
        fold: The variable that numbers the folds.
        folds: The models' predictors, by that number.
        required: The categorical covariates that a subject must have. The folds' models would
            stand in for a missing level, as they do for one that they never saw.
    """

    arrays: tuple[str, ...]
    fold: str
    folds: tuple[ModelPredictor, ...]
    required: tuple[Scalar, ...]

    def __call__(self, part: Partition) -> Predicted:
        fold, unusable = part.block[self.fold], np.zeros(len(part), bool)
        for covariate in self.required:
            unusable |= covariate.places(part.block) == -1
        found: dict[str, Array] = {}
        # An empty partition still goes through one model, for the names and shapes of its arrays.
        for k in np.unique(fold) if len(fold) else [0]:
            inside = fold == k
            predicted, rows = self.folds[k](part.take(inside)), inside[part.seen.owner]
            unusable[inside] |= predicted.unusable
            for name, array in predicted.found.items():
                if name not in found:
                    found[name] = np.full((len(rows), *array.shape[1:]), np.nan)
                found[name][rows] = array
        for array in found.values():
            array[unusable[part.seen.owner]] = np.nan
        return Predicted(found, unusable, Keyed())


@dataclass(frozen=True)
class ColumnPredictor(Predictor):
    """A variable of the subjects as the prediction, such as a severity score.

    Attributes:
        ranks: None if the variable is a prediction of the model's own kind. Otherwise its distinct
            values in a sample, and the share of the sample below each, which stands in for a risk.
            Only the measures of ranking then mean anything.
    """

    arrays: tuple[str, ...]
    is_censored: bool
    ranks: tuple[Array, Array] | None

    @classmethod
    def of(
        cls, cohort: xr.Dataset, name: str, of_risk: bool, is_censored: bool
    ) -> "ColumnPredictor":
        """Read the variable once. Against risks, it is a risk too if it lies between 0 and 1.

        A flag, which is 0 or 1 and nothing between, only ranks.
        """
        schema.check_variable(cohort, name, "subject", "biuf")
        task = partial(_range_and_sample, name, sampled_share(cohort))
        seen = graphs.reduce_partitions("score", task, subject_arrays(cohort, [name]))
        lowest, highest = seen["range"].lowest, seen["range"].highest
        if lowest > highest:
            raise InputError(f"against={name!r} is missing for every subject.")
        sample = np.concatenate([*seen["sample"], [lowest, highest]])
        if not of_risk or (0 <= lowest <= highest <= 1 and not np.isin(sample, (0, 1)).all()):
            return cls((name,), is_censored, None)
        values, counts = np.unique(sample, return_counts=True)
        return cls((name,), is_censored, (values, (np.cumsum(counts) - counts / 2) / len(sample)))

    def __call__(self, part: Partition) -> Predicted:
        score = part.block[self.arrays[0]].astype(float)
        unusable, score = np.isnan(score), score[part.seen.owner]
        score = score if self.ranks is None else np.interp(score, *self.ranks)
        found = {"prediction": score}
        if self.is_censored:
            found = {"prediction": logit(score.clip(1e-15, 1 - 1e-15)), "risk": score[:, None]}
        return Predicted(found, unusable, Keyed())


def _range_and_sample(name: str, inclusion: float, block: Block) -> Keyed:
    values = finite(block, name)
    known = ~np.isnan(values)
    extent = Extent(values[known].min(initial=np.inf), values[known].max(initial=-np.inf))
    return Keyed(range=extent, sample=(values[known & drawn(block, inclusion)],))
