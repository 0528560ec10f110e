"""The first pass over a cohort: what is usable, what is left out, and a bounded sample."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from pleass_dask import limits
from pleass_dask.cohort.partitions import POSITION, Checked
from pleass_dask.core.extent import Extent
from pleass_dask.design.design import slack
from pleass_dask.design.source import CODE, VALUE, Source, by_marker, take_subjects
from pleass_dask.design.variables import factorize, finite, is_text
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.visits import lottery, scan_visits
from pleass_dask.runtime import graphs, settings
from pleass_dask.runtime.graphs import Block

# The sample's budget of results, per subject of its budget and per marker up to a limit; and the
# subjects that it takes regardless.
_VISITS_PER_SUBJECT, _MOST_MARKERS = 15, 16
_FEWEST_SAMPLED = 300
OUTSIDE = "rows with a time outside the domain"
UNSEEN = "subjects with no usable visit"


@dataclass(frozen=True)
class Survey:
    """`extents` covers the usable subjects' time, `VALUE` and per-subject variables."""

    counts: dict[str, int]
    """Of usable subjects and visits, and of what is left out, by the cause."""
    extents: dict[str, Extent]
    samples: tuple[Block, ...]

    def __add__(self, other: "Survey") -> "Survey":
        return Survey(
            {key: count + other.counts[key] for key, count in self.counts.items()},
            {key: extent + other.extents[key] for key, extent in self.extents.items()},
            self.samples + other.samples,
        )

    @cached_property
    def sample(self) -> Block:
        """The sampled subjects, gathered, in the cohort's order."""
        return {n: np.concatenate([part[n] for part in self.samples]) for n in self.samples[0]}

    @property
    def n_markers(self) -> int:
        """How many of the markers were seen."""
        return max(len(self.extents[CODE].levels), 1)

    @property
    def share(self) -> float:
        """Of the usable subjects, in the sample."""
        return max(len(self.sample[POSITION]), 1) / max(self.counts["subjects"], 1)

    @property
    def is_whole(self) -> bool:
        """Whether the sample holds every usable subject."""
        return len(self.sample[POSITION]) == self.counts["subjects"]

    def series(self, count: int, domain: tuple[float, float]) -> list[tuple[Array, Array, int]]:
        """For each marker, the sample's values and times in a domain, and its number of
        subjects."""
        time, value, found = self.sample["time"], self.sample[VALUE], []
        usable = (domain[0] <= time) & (time <= domain[1]) & ~np.isnan(value)
        owner = np.repeat(np.arange(len(self.sample["rowsize"])), self.sample["rowsize"])
        for rows in by_marker(self.sample, count):
            rows = rows[usable[rows]]
            found.append(
                (value[rows], time[rows], int(np.count_nonzero(np.diff(owner[rows], prepend=-1))))
            )
        return found

    @property
    def left_out(self) -> str:
        """What the fit cannot use, in words."""
        causes = {key: count for key, count in self.counts.items() if " " in key and count}
        return "; ".join(
            f"{count:,} {cause if count > 1 else cause.replace('s with', ' with', 1)}"
            for cause, count in causes.items()
        )


@dataclass(frozen=True)
class Surveyor:
    """What to survey. A subject who lacks one of `scalars` is left out."""

    source: Source
    scalars: tuple[str, ...] = ()
    labelled: tuple[str, ...] = ()
    """The numeric variables whose levels matter."""
    domain: tuple[float, float] = (-np.inf, np.inf)
    keep_unseen: bool = False
    """Whether a subject with no usable visit stays."""
    follow_up: str | None = None

    def run(self, arrays: dict[str, Any]) -> Survey:
        """Survey a cohort. The sample is chosen by position, across all of it."""
        most = settings.count("sample-size", 100)

        def share(subjects: int, visits: int, markers: int) -> float:
            budget = most * _VISITS_PER_SUBJECT * min(markers, _MOST_MARKERS)
            by_visits = budget * subjects / max(visits, 1)
            return min(min(most, max(by_visits, _FEWEST_SAMPLED)) / max(subjects, 1), 1.0)

        def survey(fraction: float) -> Survey:
            return graphs.reduce_partitions(
                "survey", Checked(partial(self._block, fraction)), arrays
            )

        source = self.source
        cells = arrays["time"].size * (1 if source.marker else len(source.names))
        planned = share(arrays["rowsize"].size, cells, len(source.names))
        planned = planned if source.landmark is None else min(2 * planned, 1.0)
        found = survey(planned)
        needed = share(found.counts["subjects"], found.counts["visits"], found.n_markers)
        if source.landmark is None:
            # When few subjects are usable the sample comes out too small, so it is drawn again.
            return survey(needed) if needed > 2 * planned or needed == 1 > planned else found
        # The visits after a landmark went into `planned`, and must not even size the sample.
        if needed > planned:
            return survey(needed)
        rows = np.flatnonzero(lottery(found.sample[POSITION]) < needed)
        return Survey(found.counts, found.extents, (take_subjects(found.sample, rows),))

    def _block(self, fraction: float, block: Block) -> Survey:
        block, counts = self.source.gather(block), {}
        self.source.check_finite(block)
        wanted, coded = np.ones(len(block["rowsize"]), bool), {}

        def leave_out(cause: str, mask: Array) -> None:
            counts[cause] = int(np.count_nonzero(wanted & mask))
            wanted[:] &= ~mask

        for name in self.scalars:
            numbers = None if is_text(block[name]) else finite(block, name)
            if numbers is None or name in self.labelled:
                coded[name] = codes, labels = factorize(block[name])
                blank = np.array([label == "" for label in labels])[codes]
            else:
                blank = np.isnan(numbers)
            leave_out(f"subjects with a missing {name!r}", blank)
        if self.follow_up:
            if not self.source.clocks[0].on_calendar:
                leave_out(f"subjects with a negative {self.follow_up!r}", block[self.follow_up] < 0)
            if self.source.landmark is not None:
                leave_out("ended", block[self.follow_up] <= self.source.landmark)
        margin, names = slack(self.domain), self.source.names
        visits = block["rowsize"], block["time"], block[VALUE]
        used, missing, outside, ranges = scan_visits(
            *visits, wanted, self.domain[0] - margin, self.domain[1] + margin
        )
        counts[f"rows with a missing time or {'value' if names[1:] else repr(names[0])}"] = missing
        counts[OUTSIDE] = outside
        if not self.keep_unseen:
            leave_out(UNSEEN, used == 0)
        counts["subjects"], counts["visits"] = int(np.count_nonzero(wanted)), int(used.sum())
        counts["repeated"] = int(np.count_nonzero(used > 1))
        extents = {"time": Extent(*ranges[:2]), VALUE: Extent(*ranges[2:])}
        seen = np.flatnonzero(np.bincount(block[CODE]))[:_MOST_MARKERS]
        extents[CODE] = Extent(levels=frozenset(map(str, seen)))
        for name in self.scalars:
            extents[name] = _extent(block[name], wanted, coded.get(name))
        rows = np.flatnonzero(wanted & (lottery(block[POSITION]) < fraction))
        return Survey(counts, extents, (take_subjects(block, rows),))


def _extent(array: Array, usable: Array, coded: tuple[Array, list[str]] | None) -> Extent:
    extent = Extent()
    if coded is not None:
        codes, labels = coded
        seen = np.flatnonzero(np.bincount(codes[usable]))[: limits.COVARIATE_COLUMNS + 2]
        extent = Extent(levels=frozenset(labels[code] for code in seen))
    if is_text(array) or not usable.any():
        return extent
    numbers = array if usable.all() else array[usable]
    return extent + Extent(float(numbers.min()), float(numbers.max()))
