"""The profiling pass, a fit's first: what is usable, what is left out, and a bounded sample."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pleass_dask import limits
from pleass_dask.cohort.partitions import POSITION, Checked
from pleass_dask.core.records import BUCKETS
from pleass_dask.core.statistic import Extent, Keyed
from pleass_dask.design.design import slack
from pleass_dask.design.follow_up import ENDED, FollowUp
from pleass_dask.design.gathering import (
    CODE,
    CODE_ROWS,
    CODE_TIME,
    MARKER,
    VALUE,
    Source,
    by_marker,
    code_times,
    marker_places,
    take_subjects,
)
from pleass_dask.design.membership import Membership
from pleass_dask.design.sampling import Strata
from pleass_dask.design.variables import factorize, finite, is_text
from pleass_dask.design.window_subjects import DistinctSubjects, windows_of
from pleass_dask.kernels.code_rows import count_holders
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.visits import sampling_keys_of, scan_visits
from pleass_dask.runtime import graphs, settings
from pleass_dask.runtime.graphs import Block
from pleass_dask.runtime.threads import on_all_cores

# The sample's budget of results, per subject of its budget and per marker up to a limit; and the
# subjects that it takes regardless.
_VISITS_PER_SUBJECT, _MOST_MARKERS = 15, 16
_FEWEST_SAMPLED = 300
# The subjects that it seeks of each kind of outcome, of each level, and of each marker. Levels,
# and likewise markers, share a budget as large as the sample's.
_OF_AN_OUTCOME, _OF_A_LEVEL, _OF_A_MARKER = 800, 100, 400
OUTSIDE = "rows with a time outside the domain"
COPIES = "rows with the subject, marker, time and value of another"
UNSEEN = "subjects with no usable visit"


@dataclass(frozen=True)
class Series:
    """A simple random `share` of the subjects who have a marker, with their usable results."""

    value: Array
    time: Array
    owner: Array
    """Each result's subject, numbered from 0."""
    share: float

    @property
    def n_subjects(self) -> int:
        """The number of subjects that these results belong to."""
        return int(self.owner.max(initial=-1)) + 1

    def __getitem__(self, rows: Array) -> "Series":
        return Series(self.value[rows], self.time[rows], self.owner[rows], self.share)


@dataclass(frozen=True)
class CohortProfile:
    """What the profiling pass found. The profiles of partitions add up to that of the cohort."""

    counts: dict[str, int]
    """The numbers of usable subjects and visits, and of what is left out for each cause."""
    extents: dict[str, Extent]
    """The range or levels of the usable subjects' time, `VALUE` and per-subject variables."""
    tallies: Keyed
    """The `weight` of each bucket; each marker's `rows`, `values` and `undated` values; and by
    status, the subjects that have one (`status`) and those with no end to their follow-up (`open`).
    Where codes are wanted, also the usable subjects who have each marker (`holders`) and each of
    the `codes`."""
    samples: tuple[Block, ...]
    """The subjects that were drawn from each partition."""
    strata: Strata
    distinct: Keyed
    """For windows, the `DistinctSubjects` behind those of each of the `counts` of subjects."""

    def __add__(self, other: "CohortProfile") -> "CohortProfile":
        return CohortProfile(
            {key: count + other.counts[key] for key, count in self.counts.items()},
            {key: extent + other.extents[key] for key, extent in self.extents.items()},
            self.tallies + other.tallies,
            self.samples + other.samples,
            self.strata,
            self.distinct + other.distinct,
        )

    @cached_property
    def stratified(self) -> Block:
        """All who were drawn, as one gathered block in the cohort's order."""
        return {n: np.concatenate([part[n] for part in self.samples]) for n in self.samples[0]}

    @cached_property
    def sample(self) -> Block:
        """The part of the stratified sample that is a simple random sample."""
        drawn = self.stratified
        if self.strata.is_plain:
            return drawn
        return take_subjects(
            drawn, np.flatnonzero(sampling_keys_of(drawn[POSITION]) < self.strata.base)
        )

    @property
    def code_subjects(self) -> Array:
        """For each code that was profiled, the number of usable subjects who have it."""
        return np.asarray(self.tallies.get("codes", np.zeros(0, np.int64)))

    @property
    def is_whole(self) -> bool:
        """Whether the simple random sample holds every usable subject."""
        return len(self.sample[POSITION]) == self.counts["subjects"]

    def series(self, count: int, domain: tuple[float, float]) -> list[Series]:
        """For each of the `count` markers, a simple random sample of its results in a domain."""
        drawn = self.stratified
        sampling_key = sampling_keys_of(drawn[POSITION])
        owner = np.repeat(np.arange(len(sampling_key), dtype=np.int32), drawn["rowsize"])

        def of_marker(k: int, rows: Array) -> Series:
            time, value, who = (array.take(rows) for array in (drawn["time"], drawn[VALUE], owner))
            inclusion = self.strata.of_marker(k)
            kept = (domain[0] <= time) & (time <= domain[1]) & ~np.isnan(value)
            kept &= (sampling_key < inclusion).take(who)
            numbered = np.cumsum(np.diff(who[kept], prepend=-1) > 0) - 1
            return Series(value[kept], time[kept], numbered, inclusion)

        return on_all_cores(
            [partial(of_marker, k, rows) for k, rows in enumerate(by_marker(drawn, count))]
        )

    @property
    def causes(self) -> dict[str, int]:
        """How much is left out, by the cause."""
        return {key: count for key, count in self.counts.items() if " " in key and count}

    def left_out(self, *unsaid: str) -> str:
        """How much is left out for each cause, in words, without the causes in `unsaid`."""
        return "; ".join(self._in_words(cause) for cause in self.causes if cause not in unsaid)

    def _in_words(self, cause: str) -> str:
        count = self.counts[cause]
        if cause in self.distinct:
            reason = cause.removeprefix("subjects ")
            return f"{windows_of(count, self.distinct[cause].count)} {reason}"
        return f"{count:,} {cause if count > 1 else cause.replace('s w', ' w', 1)}"

    @property
    def named_causes(self) -> dict[str, int]:
        """The `causes`, which say "windows" where that is what they count."""
        return {
            cause.replace("subjects", "windows", cause in self.distinct): count
            for cause, count in self.causes.items()
        }


@dataclass(frozen=True)
class Profiler:
    """Makes the profiling pass over these variables. A subject who lacks an outcome is left out."""

    source: Source
    covariates: tuple[str, ...] = ()
    outcomes: tuple[str, ...] = ()
    labelled: tuple[str, ...] = ()
    """The numeric variables whose levels matter."""
    domain: tuple[float, float] = (-np.inf, np.inf)
    keep_unseen: bool = False
    """Whether a subject with no usable visit stays."""
    follow_up: FollowUp = field(default_factory=FollowUp)
    membership: Membership = field(default_factory=Membership)
    keep_incomplete: bool = False
    """Whether a subject who lacks a covariate stays."""
    counts_holders: bool = False
    """Whether the subjects who have each marker are counted."""
    of_windows: bool = False
    """Whether the cohort holds windows. The arrays then include their subjects' ids."""

    def _profile(self, strata: Strata, arrays: dict[str, Any]) -> CohortProfile:
        return graphs.reduce_partitions("survey", Checked(partial(self._block, strata)), arrays)

    def run(self, arrays: dict[str, Any]) -> CohortProfile:
        """Profile a cohort, and draw a simple random sample by position across all of it."""
        most, source = settings.count("sample-size", 100), self.source

        def share(subjects: int, visits: int, markers: int) -> float:
            markers = _MOST_MARKERS if source.n_codes else min(max(markers, 1), _MOST_MARKERS)
            budget = most * _VISITS_PER_SUBJECT * markers
            by_visits = budget * subjects / max(visits, 1)
            return min(min(most, max(by_visits, _FEWEST_SAMPLED)) / max(subjects, 1), 1.0)

        cells = arrays["time"].size * (1 if source.marker else len(source.names) + source.n_codes)
        cells = cells if source.names or source.n_codes else 0
        planned = share(arrays["rowsize"].size, cells, len(source.names))
        planned = planned if source.landmark is None else min(2 * planned, 1.0)
        found = self._profile(Strata(planned), arrays)
        seen = np.count_nonzero(found.tallies["rows"])
        needed = share(found.counts["subjects"], found.counts["visits"], int(seen))
        if source.landmark is None:
            # When few subjects are usable the sample comes out too small, so it is drawn again.
            again = needed > 2 * planned or needed == 1 > planned
            return self._profile(Strata(needed), arrays) if again else found
        # The visits after a landmark went into `planned`, and must not even size the sample.
        if needed > planned:
            return self._profile(Strata(needed), arrays)
        rows = np.flatnonzero(sampling_keys_of(found.sample[POSITION]) < needed)
        return replace(found, samples=(take_subjects(found.sample, rows),), strata=Strata(needed))

    def stratify(self, profile: CohortProfile, arrays: dict[str, Any]) -> CohortProfile:
        """Draw again if the sample is short of some outcome, level or marker."""
        if profile.is_whole:
            return profile
        sample, most, extents = profile.sample, settings.count("sample-size", 100), profile.extents
        present = profile.tallies["values"] > 0
        n_levels = sum(max(len(extents[name].levels), 1) for name in self.covariates)
        wanted = dict.fromkeys(self.covariates, min(_OF_A_LEVEL, 2 * most // max(n_levels, 2)))
        wanted |= dict.fromkeys(self.outcomes[-1:], _OF_AN_OUTCOME)
        of_a_marker = max(min(_OF_A_MARKER, most // max(present.sum(), 1)), _OF_A_LEVEL)
        strata = profile.strata.with_markers(sample, present, of_a_marker)
        for name, count in wanted.items():
            if levels := sorted(extents[name].levels):
                strata = strata.with_levels(sample, name, levels, count)
            else:
                strata = strata.with_unusual(sample, name, count)
        return profile if strata.is_plain else self._profile(strata, arrays)

    def _block(self, strata: Strata, raw: Block) -> CohortProfile:
        """The profile of one partition."""
        with_copies = self.source.gather_with_copies(raw)
        block, names = self.source.without_copies(with_copies), self.source.names
        ids = block.get("subject") if self.of_windows else None
        self.source.check_finite(block)
        scalars = (*self.covariates, *self.outcomes)
        coded = {n: factorize(block[n]) for n in scalars if is_text(block[n]) or n in self.labelled}
        wanted = np.ones(len(block["rowsize"]), bool)
        counts, distinct = {COPIES: len(with_copies["time"]) - len(block["time"])}, Keyed()

        def leave_out(causes: dict[str, Array]) -> None:
            for cause, mask in causes.items():
                counts[cause] = counts.get(cause, 0) + int(np.count_nonzero(wanted & mask))
                if ids is not None:
                    distinct.setdefault(cause, DistinctSubjects.of(ids[wanted & mask]))
                wanted[:] &= ~mask

        blank = {name: _blank(block, name, coded) for name in scalars}
        needed = self.outcomes if self.keep_incomplete else scalars
        leave_out({f"subjects with a missing {name!r}": blank[name] for name in needed})
        leave_out(self.membership.unusable(block))
        if self.follow_up.is_outcome and not self.source.clocks[0].on_calendar:
            end = str(self.follow_up.end)
            leave_out({f"subjects with a negative {end!r}": block[end] < 0})
        leave_out(self.follow_up.not_at_risk(block, self.source.landmark))
        margin, visits = slack(self.domain), (block["rowsize"], block["time"], block[VALUE])
        reach = self.domain[0] - margin, self.domain[1] + margin
        used, missing, outside, ranges = scan_visits(*visits, wanted, *reach)
        extents = {"time": Extent(*ranges[:2]), VALUE: Extent(*ranges[2:])}
        undated_codes = 0
        if self.source.n_codes:
            codes = code_times(block)
            found = scan_visits(codes["rowsize"], codes["time"], codes[VALUE], wanted, *reach)
            used, undated_codes, outside = used + found[0], found[1], outside + found[2]
            extents["time"] += Extent(*found[3][:2])
        what = repr(names[0]) if len(names) == 1 else "value"
        counts[f"rows with a missing time or {what}"] = missing
        counts[OUTSIDE] = outside
        if not self.keep_unseen:
            leave_out({UNSEEN: used == 0})
        counts["subjects"], counts["visits"] = int(np.count_nonzero(wanted)), int(used.sum())
        counts["visits"] += undated_codes
        if ids is not None:
            distinct["subjects"] = DistinctSubjects.of(ids[wanted])
        counts["repeated"] = int(np.count_nonzero(used > 1))
        counts |= self.follow_up.overrun(raw)

        for name in dict.fromkeys((*scalars, *self.follow_up.names)):
            known = wanted & ~blank[name] if name in blank else wanted
            extents[name] = _extent(block[name], known, coded.get(name))
        tallies = Keyed(_count_results(block, len(names)), weight=self._weights(block, wanted))
        tallies["undated"] = np.zeros(len(names), np.int64)
        if missing:
            is_undated = np.isnan(block["time"]) & ~np.isnan(block[VALUE])
            tallies["undated"] += np.bincount(marker_places(block)[is_undated], None, len(names))
        if self.counts_holders:
            time = np.where(np.isnan(block[VALUE]), np.inf, block["time"])
            results = block["rowsize"], marker_places(block), time
            tallies["holders"] = _holders(*results, len(names), wanted, reach)
        if self.source.n_codes:
            rows_of_codes = block[CODE_ROWS], block[CODE], block[CODE_TIME]
            tallies["codes"] = _holders(*rows_of_codes, self.source.n_codes, wanted, reach)
        if self.follow_up.is_outcome:
            tallies |= self.follow_up.open_ends(block, self.outcomes[-1])
        inclusion = strata.base if strata.is_plain else strata.inclusion(block)
        rows = np.flatnonzero(wanted & (sampling_keys_of(block[POSITION]) < inclusion))
        samples = (take_subjects(block, rows),)
        return CohortProfile(counts, extents, tallies, samples, strata, distinct)

    def _weights(self, block: Block, wanted: Array) -> Array:
        if not self.membership.names:
            return np.zeros(0)
        buckets, weights = self.membership.buckets(block), self.membership.weights(block)
        return np.bincount(buckets[wanted], weights[wanted], BUCKETS)


def unremarkable(follow_up: FollowUp) -> tuple[str, ...]:
    """The causes that need no warning. A study of the time to an event expects some to end."""
    return (COPIES, ENDED) if follow_up.is_outcome else (COPIES,)


def _blank(block: Block, name: str, coded: dict[str, tuple[Array, list[str]]]) -> Array:
    if not is_text(block[name]):
        return np.asarray(np.isnan(finite(block, name)))
    codes, labels = coded[name]
    return np.asarray(np.array([label == "" for label in labels])[codes])


def _holders(
    sizes: Array, place: Array, time: Array, count: int, wanted: Array, reach: tuple[float, float]
) -> Array:
    """For each of `count` places, the `wanted` subjects with a row of it that is within reach."""
    is_outside = (time < reach[0]) | (time > reach[1]) | np.isinf(time)
    return count_holders(sizes, place, np.repeat(wanted, sizes) & ~is_outside, count)


def _count_results(block: Block, n_markers: int) -> dict[str, Array]:
    blank = np.isnan(block[VALUE])
    if n_markers == 1:
        return {"rows": np.array([len(blank)]), "values": np.array([len(blank) - blank.sum()])}
    rows = np.bincount(block[MARKER], minlength=n_markers)
    return {"rows": rows, "values": rows - np.bincount(block[MARKER][blank], minlength=n_markers)}


def _extent(array: Array, usable: Array, coded: tuple[Array, list[str]] | None) -> Extent:
    extent = Extent()
    if coded is not None:
        codes, labels = coded
        seen = np.flatnonzero(np.bincount(codes[usable]))[: limits.COVARIATE_COLUMNS + 2]
        extent = Extent(levels=frozenset(labels[code] for code in seen))
    if is_text(array) or not usable.any():
        return extent
    numbers = array if usable.all() else array[usable]
    return extent + Extent(float(np.fmin.reduce(numbers)), float(np.fmax.reduce(numbers)))
