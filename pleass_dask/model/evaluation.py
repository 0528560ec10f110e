"""A family's measures on a cohort with known outcomes, overall and by subgroup, in one pass."""

import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pleass_dask.cohort import schema
from pleass_dask.cohort.partitions import Checked
from pleass_dask.core.statistic import Keyed
from pleass_dask.design.follow_up import ENDED
from pleass_dask.design.membership import Membership
from pleass_dask.design.profiling import unremarkable
from pleass_dask.errors import DataWarning, InputError
from pleass_dask.families.measures import WEIGHT, Measures, share
from pleass_dask.kernels.jit import Array
from pleass_dask.model.drift import collected
from pleass_dask.model.jackknife import BUCKETS, intervals, without_each
from pleass_dask.model.scoring import Scorer
from pleass_dask.model.subgroups import Split, find_splits
from pleass_dask.model.targets import Observations, Target
from pleass_dask.runtime import graphs
from pleass_dask.runtime.graphs import Block
from pleass_dask.windowing.landmark_times import MOMENT

Subgroup = tuple[str, int]
"""A variable, and a place among its labels."""
EVERYONE: Subgroup = ("", 0)
NO_RESULT = "subjects with no result to forecast"
# Past this many subjects, standard errors come from rough sums.
_ROUGH_FROM = 5_000


class _SparseSums(dict[Any, Any]):
    """Sums by keys that a partition may lack."""

    def __add__(self, other: "_SparseSums") -> "_SparseSums":
        shared = {key: value + other[key] for key, value in self.items() if key in other}
        return _SparseSums({**self, **other, **shared})


def _rows_by(keys: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct key, with the rows that have it."""
    order = np.argsort(keys, kind="stable")
    distinct, starts = np.unique(keys[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]), strict=False)


def _unknown(outcome_names: tuple[str, ...]) -> str:
    names = " or ".join(map(repr, outcome_names))
    return f"subjects with a missing {names}, a gross error in it, or no score"


def evaluable(
    scorer: Scorer,
    outcome_names: tuple[str, ...],
    membership: Membership,
    block: Block,
    seen: Observations,
) -> tuple[Array, Counter[str]]:
    """Who is at risk at the landmark and has a known outcome, for evaluations and plots alike.

    Returns:
        A mask of the partition's subjects, and the number of the others by their first cause.
    """
    design, size = scorer.design, len(block["rowsize"])
    causes = scorer.not_at_risk(block)
    if design.status and design.landmark is not None:
        causes[ENDED] = np.bincount(seen.owner, seen.outcome[:, 0] <= design.landmark, size) > 0
    unobserved = np.bincount(seen.owner, minlength=size) == 0
    causes[NO_RESULT if design.target else _unknown(outcome_names)] = unobserved
    causes |= membership.unusable(block)
    wanted, left_out = np.ones(size, bool), Counter[str]()
    for cause, mask in causes.items():
        left_out[cause] = int(np.count_nonzero(wanted & mask))
        wanted &= ~mask
    return wanted, left_out


@dataclass(frozen=True)
class _Tally:
    """The task for one partition: the measures' sums by subgroup, and by jackknife bucket."""

    scorer: Scorer
    target: Target
    measures: Measures
    rough: Measures
    membership: Membership
    splits: tuple[Split, ...]
    compare: bool

    def __call__(self, block: Block) -> Keyed:
        scorer, design = self.scorer, self.scorer.design
        ends = Keyed(overrun=Counter[str]())
        if design.status:
            follow_up = replace(scorer.follow_up, end=design.outcome_names[0])
            ends = follow_up.open_ends(block, design.status.name)
            ends["overrun"] = follow_up.overrun(block)
        with collected() as warned:
            seen, block = self.target.observe(scorer, block)
        wanted, left_out = evaluable(scorer, self.target.names, self.membership, block, seen)
        block, seen = scorer.take(block, wanted), seen.of_subjects(wanted)
        with collected() as later:
            prepared, weight = scorer.prepared(block), self.membership.weights(block)
        found = self.target.predict(prepared, seen) | {WEIGHT: weight[seen.owner]}
        outcome, kept = seen.outcome, np.flatnonzero(~prepared.unusable[seen.owner])
        left_out[_unknown(self.target.names)] += int(prepared.unusable.sum())

        def tally(measures: Measures, rows: Array) -> Any:
            return measures.tally(
                outcome[rows], {name: array[rows] for name, array in found.items()}
            )

        bucket = self.membership.buckets(block)[seen.owner] % BUCKETS
        places = {EVERYONE[0]: np.zeros(len(outcome), int)}
        places |= {split.name: split.places(block)[seen.owner] for split in self.splits}
        sums, buckets, sizes = _SparseSums(), _SparseSums(), _SparseSums()
        for name, place in places.items():
            for k, among in _rows_by(place[kept]):
                rows = kept[among]
                sums[name, k] = tally(self.measures, rows)
                sizes[name, k] = int(np.count_nonzero(np.diff(seen.owner[rows], prepend=-1)))
                buckets[name, k] = _SparseSums(
                    {b: tally(self.rough, rows[inside]) for b, inside in _rows_by(bucket[rows])}
                )
        profile = prepared.profile(weight) if self.compare else Keyed()
        counts = {"sizes": sizes, "left_out": left_out, "warned": warned + later}
        return Keyed(counts, ends=ends, sums=sums, buckets=buckets, profile=profile)


@dataclass(frozen=True)
class Evaluation:
    """The sums of a cohort, and the figures that follow from them."""

    measures: Measures
    rough: Measures
    splits: dict[str, Split]
    total: Keyed
    level: float
    response: str
    of_windows: bool

    @classmethod
    def of(
        cls,
        scorer: Scorer,
        target: Target,
        measures: Measures,
        cohort: xr.Dataset,
        level: float,
        by: tuple[str, ...] = (),
        compare: bool = False,
    ) -> "Evaluation":
        """Run the pass over a cohort, and give the warnings that its partitions collected.

        Subgroups are kept for each variable in `by`. With `compare`, the sums include the `profile`
        by which a report compares the cohort with that of training.
        """
        design, roles = scorer.design, schema.Roles.of(cohort)
        of_windows, names = design.lookback is not None, target.names
        by = tuple(dict.fromkeys((*by, MOMENT) if of_windows else by))
        membership, splits = Membership(roles.group, roles.weight), find_splits(cohort, by)
        rough = measures.rough() if cohort.sizes["subject"] > _ROUGH_FROM else measures
        arrays = target.arrays(scorer, cohort, *membership.names, *by)
        scorer = scorer.of_arrays(arrays)
        task = Checked(_Tally(scorer, target, measures, rough, membership, splits, compare))
        total = graphs.reduce_partitions("evaluate", task, arrays)
        follow_up = replace(scorer.follow_up, end=names[0])
        follow_up.refuse_open_ends(total["ends"])
        for message in filter(
            None, [follow_up.unit_warning(total["ends"]["overrun"]), *total["warned"]]
        ):
            warnings.warn(message, DataWarning, stacklevel=4)
        total["left_out"] = +total["left_out"]
        if EVERYONE not in total["sizes"]:
            followed = " and is followed after the landmark" if design.status else ""
            causes = f" Left out: {_in_words(total['left_out'])}." if total["left_out"] else ""
            raise InputError(
                f"No subject has a value of the response {names[0]!r}{followed}.{causes}"
            )
        routine = (*unremarkable(scorer.follow_up), NO_RESULT)
        if remarkable := {k: n for k, n in total["left_out"].items() if k not in routine}:
            message = f"Left out of the evaluation: {_in_words(remarkable)}."
            warnings.warn(message, DataWarning, stacklevel=4)
        by_name = {split.name: split for split in splits}
        return cls(measures, rough, by_name, total, level, names[0], of_windows)

    def subgroups(self, name: str) -> list[Subgroup]:
        """The subgroups of a variable that have any subjects, in order."""
        return sorted(key for key in self.total["sizes"] if key[0] == name)

    def _without_each(self, subgroup: Subgroup, buckets: list[int]) -> list[Any]:
        return without_each([self.total["buckets"][subgroup].get(b) for b in buckets])

    def _figures(self, subgroup: Subgroup) -> tuple[dict[str, float], list[dict[str, float]]]:
        """A subgroup's measures, and the same without each bucket."""
        size, buckets = self.total["sizes"][subgroup], sorted(self.total["buckets"][subgroup])
        figures = {"n_subjects": size, **self.measures.figures(self.total["sums"][subgroup])}
        rests = self._without_each(subgroup, buckets)
        replicates = [{} if rest is None else self.rough.figures(rest) for rest in rests]
        if subgroup == EVERYONE and self.of_windows:
            moments = self.subgroups(MOMENT)
            within = _within(self.measures, [self.total["sums"][moment] for moment in moments])
            figures |= within
            by_moment = [self._without_each(moment, buckets) for moment in moments if within]
            for replicate, *parts in zip(replicates, *by_moment, strict=True):
                replicate |= _within(self.rough, parts)
        return figures, replicates

    def series(self, subgroup: Subgroup = EVERYONE) -> pd.Series:
        """The measures, and then the ends of their intervals."""
        figures, replicates = self._figures(subgroup)
        return pd.Series(figures | intervals(figures, replicates, self.level), name=self.response)

    def table(self, name: str) -> pd.DataFrame:
        """The measures and their intervals, with a row for each subgroup of a variable."""
        subgroups = self.subgroups(name)
        index = pd.Index([self.splits[name].labels[k] for _, k in subgroups], name=name)
        table = pd.DataFrame([self.series(subgroup) for subgroup in subgroups], index)
        return table.astype({column: int for column in table if column.startswith("n_")})

    def calibration(self, groups: int, subgroup: Subgroup = EVERYONE) -> list[tuple[float, float]]:
        """The predicted and the observed mean, in groups of the prediction."""
        return self.measures.calibration(self.total["sums"][subgroup], groups)


def _within(measures: Measures, parts: list[Any]) -> dict[str, float]:
    """The ranking measures, counting only the pairs of windows that share a landmark time."""
    pairs = [measures.pairs(part) for part in parts if part is not None]
    return {
        f"{name}_within_moments": share(np.sum([counts[name] for counts in pairs], axis=0).tolist())
        for name in (pairs[0] if pairs else ())
    }


def _in_words(causes: dict[str, int]) -> str:
    return "; ".join(f"{count:,} {cause}" for cause, count in causes.items())
