"""The pass of an evaluation: choose who counts, predict them, and sum the measures' tallies."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from pleass_dask.core.statistic import Keyed
from pleass_dask.design.follow_up import ENDED
from pleass_dask.design.membership import Membership
from pleass_dask.design.variables import is_text
from pleass_dask.families.censored_measures import STRATUM
from pleass_dask.families.censoring_strata import CensoringStrata
from pleass_dask.families.measures import LEVEL, WEIGHT, Measures
from pleass_dask.kernels.jit import Array
from pleass_dask.model.alarms import Alarms, DistinctSubjects
from pleass_dask.model.drift import collected
from pleass_dask.model.jackknife import BUCKETS
from pleass_dask.model.predictors import Partition, Predictor
from pleass_dask.model.scoring import Scorer
from pleass_dask.model.subgroups import Split, drawn
from pleass_dask.model.targets import Target
from pleass_dask.runtime.graphs import Block

Subgroup = tuple[str, int]
"""A variable, and a place among its labels."""
EVERYONE: Subgroup = ("", 0)
NO_RESULT = "subjects with no result to forecast"
_UNSCORED = (
    "subjects with a missing covariate or an unseen level",
    "subjects with no score to compare against",
)


class SparseSums(dict[Any, Any]):
    """Sums by keys that a partition may lack."""

    def __add__(self, other: "SparseSums") -> "SparseSums":
        shared = {key: value + other[key] for key, value in self.items() if key in other}
        return SparseSums({**self, **other, **shared})


def _rows_by(keys: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct key, with the rows that have it."""
    order = np.argsort(keys, kind="stable")
    distinct, starts = np.unique(keys[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]), strict=False)


@dataclass(frozen=True)
class Eligibility:
    """Finds who is at risk at the landmark and has a known outcome."""

    scorer: Scorer
    target: Target
    membership: Membership
    on_obs: frozenset[str]

    def __call__(self, block: Block) -> tuple[Partition, Array, Counter[str]]:
        """A partition with its observations, a mask of who counts, and the rest by first cause."""
        design, size = self.scorer.design, len(block["rowsize"])
        seen = self.target.observe(self.scorer, block)
        causes = self.scorer.not_at_risk(block)
        if design.status and design.landmark is not None:
            ended = np.bincount(seen.owner, seen.outcome[:, 0] <= design.landmark, size) > 0
            causes[ENDED] = causes.get(ENDED, False) | ended
        unobserved = np.bincount(seen.owner, minlength=size) == 0
        if design.target:
            causes[NO_RESULT] = unobserved
        else:
            for name in self.target.names:
                blank = pd.isna(block[name]) | (is_text(block[name]) and block[name] == "")
                causes[f"subjects with a missing {name!r}"] = blank
            causes[f"subjects with a gross error in {self.target.names[0]!r}"] = unobserved
        causes |= self.membership.unusable(block)
        wanted, left_out = np.ones(size, bool), Counter[str]()
        for cause, mask in causes.items():
            left_out[cause] = int(np.count_nonzero(wanted & mask))
            wanted &= ~mask
        return Partition(block, self.on_obs, seen), wanted, left_out


@dataclass(frozen=True)
class Tally:
    """The task for one partition: the measures' sums by subgroup, and by bucket of the jackknife.

    Attributes:
        predictors: What is evaluated, and then any rival. Both are summed over the same subjects.
        rough: The measures that the buckets are summed for.
        thresholds: Sorted risks. If there are any, risks are summed between them, and not finely.
        strata: The strata of censoring, if one curve does not serve everyone.
    """

    eligibility: Eligibility
    predictors: tuple[Predictor, ...]
    measures: Measures
    rough: Measures
    splits: tuple[Split, ...]
    thresholds: Array | None = None
    strata: CensoringStrata | None = None

    def __call__(self, block: Block) -> Keyed:
        membership, ends = self.eligibility.membership, self._ends_of_follow_up(block)
        with collected() as warned:
            part, wanted, left_out = self.eligibility(block)
            part = part.take(wanted)
            weight = membership.weights(part.block)
            predicted = [predictor(part) for predictor in self.predictors]
        usable, owner = np.ones(len(part), bool), part.seen.owner
        for cause, predictions in zip(_UNSCORED, predicted, strict=False):
            left_out[cause] = int(np.count_nonzero(usable & predictions.unusable))
            usable &= ~predictions.unusable
        shared = {WEIGHT: weight[owner]}
        if self.strata:
            shared[STRATUM] = self.strata(self._censoring_variables(part, predicted[0].found))
        found = [predictions.found | shared for predictions in predicted]
        total = Keyed(left_out=left_out, warned=warned, ends=ends, profile=predicted[0].profile)
        kept = np.flatnonzero(usable[owner])
        if self.thresholds is not None:
            risks = self.measures.risks(found[0])
            assert risks is not None
            found[0][LEVEL] = np.searchsorted(self.thresholds, risks, "right").astype(float)
            if self._of_windows:
                total["alarms"] = self._alarms(part, found[0], kept)
        total.update(self._sums(part, found, kept))
        return total

    @property
    def _of_windows(self) -> bool:
        return self.eligibility.scorer.design.lookback is not None

    def _ends_of_follow_up(self, block: Block) -> Keyed:
        """The counts that show a time of follow-up to be blank for one status, or in another
        unit."""
        scorer = self.eligibility.scorer
        if not scorer.design.status:
            return Keyed(overrun=Counter[str]())
        follow_up = replace(scorer.follow_up, end=scorer.design.outcome_names[0])
        counts = follow_up.open_ends(block, scorer.design.status.name)
        return Keyed(counts, overrun=follow_up.overrun(block))

    def _sums(self, part: Partition, found: list[dict[str, Array]], kept: Array) -> Keyed:
        """By subgroup: its size, each predictor's sums, and the same for each bucket."""
        block, owner = part.block, part.seen.owner

        def tally(measures: Measures, rows: Array) -> Keyed:
            chosen = ({name: array[rows] for name, array in arrays.items()} for arrays in found)
            return Keyed(enumerate(measures.tally(part.seen.outcome[rows], c) for c in chosen))

        bucket = self.eligibility.membership.buckets(block)[owner] % BUCKETS
        places = {EVERYONE[0]: np.zeros(len(owner), int)}
        places |= {split.name: split.places(block)[owner] for split in self.splits}
        sums, buckets, sizes, subjects = SparseSums(), SparseSums(), SparseSums(), SparseSums()
        for name, place in places.items():
            for k, among in _rows_by(place[kept]):
                rows = kept[among]
                sums[name, k] = tally(self.measures, rows)
                sizes[name, k] = int(np.count_nonzero(np.diff(owner[rows], prepend=-1)))
                buckets[name, k] = SparseSums(
                    {b: tally(self.rough, rows[inside]) for b, inside in _rows_by(bucket[rows])}
                )
                if self._of_windows:
                    subjects[name, k] = DistinctSubjects.of(block["subject"][owner[rows]])
        return Keyed(sums=sums, buckets=buckets, sizes=sizes, subjects=subjects)

    def _alarms(self, part: Partition, found: dict[str, Array], kept: Array) -> Alarms:
        assert self.thresholds is not None
        rows = kept[self.measures.cases(part.seen.outcome[kept])]
        flagged = found[LEVEL][rows, None] > np.arange(len(self.thresholds))
        ids, wait = part.block["subject"][rows], part.seen.outcome[rows, 0]
        return Alarms.of(ids, found[WEIGHT][rows], wait, flagged)

    def _censoring_variables(self, part: Partition, found: dict[str, Array]) -> Array:
        """(subject, variable): the log odds of the predicted risk, and the model's covariates."""
        covariates = self.eligibility.scorer.design.covariates
        log_odds = logit(found["risk"].clip(1e-15, 1 - 1e-15))
        return np.hstack([log_odds, *(covariate.encode(part.block) for covariate in covariates)])

    def censoring_sample(self, inclusion: float, block: Block) -> Keyed:
        """The task that draws what `CensoringStrata.fit` takes. The main pass gives its
        warnings."""
        with collected():
            part, wanted, _ = self.eligibility(block)
            part = part.take(wanted & drawn(block, inclusion))
            predicted = self.predictors[0](part)
        usable = ~predicted.unusable
        return Keyed(
            variables=(self._censoring_variables(part, predicted.found)[usable],),
            outcome=(part.seen.outcome[usable],),
            weight=(self.eligibility.membership.weights(part.block)[usable],),
            bucket=(self.eligibility.membership.buckets(part.block)[usable],),
        )
