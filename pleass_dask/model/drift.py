"""Notice when a partition of new subjects does not look like the training cohort."""

import difflib
import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np

from pleass_dask.design import Design
from pleass_dask.design.staleness import staleness
from pleass_dask.errors import DataWarning, listing
from pleass_dask.families.engine import ResultSample
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.graphs import Block

_EXTRA_OUTSIDE = 0.2
_FEWEST_OUTSIDE = 5
_SCALE_FACTOR = 2.0
_VISITS_SAMPLED = 5_000
# An absent marker draws a warning if at least this share of the training subjects had it,
_COMMON = 0.2
# and if its absence from the whole batch has a probability below this.
_BY_CHANCE = 1e-4
# That probability caps the share at this, so that a handful of subjects may lack any marker.
_SUREST = 0.8
# A window is unlike those of training if its latest row is more than twice as old as any of theirs,
# and this share of the lookback more.
_STALE_MARGIN = 0.1
_collecting: ContextVar[Counter[str] | None] = ContextVar("collecting", default=None)


def _sample_rows(size: int) -> Array:
    """Rows at random, since a stride could fall on the same visit of every subject."""
    if size <= _VISITS_SAMPLED:
        return np.arange(size)
    return np.random.default_rng(0).integers(size, size=_VISITS_SAMPLED)


@dataclass(frozen=True)
class Expectation:
    """What the training cohort was like. Its warnings hold no counts, so partitions repeat them."""

    design: Design
    typical_residual: Array
    share_outside: float
    share_measured: Array
    """For each marker, the share of subjects who had it."""

    def check_markers(
        self, absent: Array, n_subjects: int, unknown_markers: tuple[str, ...]
    ) -> bool:
        """Warn of common markers that are `absent`, and suggest an unknown one of a like name.

        Returns whether it warned.
        """
        p_absent = (1 - np.minimum(self.share_measured, _SUREST)) ** n_subjects
        missed = absent & (self.share_measured >= _COMMON) & (p_absent < _BY_CHANCE)
        if not missed.any():
            return False
        names = [self.design.names[k] for k in np.flatnonzero(missed)]
        folded = {name.casefold(): name for name in unknown_markers}
        guesses = [
            f" Is {listing([folded[close]])} another name for {listing([name])}?"
            for name in names[:8]
            for close in difflib.get_close_matches(name.casefold(), folded, 1, 0.5)
        ]
        if unknown_markers and not guesses:
            guesses = [
                f" The batch has {listing(unknown_markers, 8)}, which the model does not know."
            ]
        warn(
            f"This batch has no result of {listing(names, 8)}, which many subjects had in "
            f"training. They are scored as if it was not measured.{''.join(guesses)}"
        )
        return True

    def check_unknown(
        self, with_values: list[str], respelt: tuple[str, ...], are_most_rows: bool
    ) -> None:
        """Warn of results of markers that the model never saw, of which some are `with_values`.

        New codes turn up all the time, so they draw a warning only if they `are_most_rows`, or
        are the model's own but `respelt`. The same goes for all markers if training had too many
        unused ones to remember.
        """
        if respelt:
            warn(
                f"The codes {listing(respelt, 8)} differ from some of the model's only in case or "
                "spaces. Codes are matched exactly, so these are ignored (see n_unknown)."
            )
        if with_values and self.design.unused is not None:
            warn(
                f"The model never saw {listing(with_values, 8)}, and ignores those results (see "
                "n_unknown). If one is a marker of the model under another name, rename it."
            )
        elif are_most_rows:
            warn(
                "Most rows are of markers or codes that the model never saw, and are ignored (see "
                "n_unknown). Are they named as they were in training?"
            )

    def check_extremes(self, set_aside: list[str], unusual: list[str]) -> None:
        """Warn of the markers with values past their fences, and with others that are unusual."""
        if set_aside:
            warn(
                f"Some values of {listing(set_aside, 8)} are set aside as extreme (see "
                "n_set_aside). The model ignores their size, and uses at most the fact that they "
                "were too high or too low. Are they typing errors, or in other units?"
            )
        if unusual:
            effect = "The model extrapolates to them, so those predictions may be far off."
            if self.design.stays_in_range:
                effect = "Each is scored as the most extreme value of training."
            warn(
                f"Some values of {listing(unusual, 8)} are far outside those of training (see "
                f"n_unusual). {effect} Are they in other units?"
            )

    def check_windows(self, block: Block) -> None:
        """Warn of windows that are empty, or long without a result, if none was in training."""
        stalest = self.design.stalest
        if stalest is None or (limit := 2 * stalest + _STALE_MARGIN) >= 1:
            return
        if (staleness(self.design, block) > limit).any():
            warn(
                "Some windows are empty, or their latest result is much older than in any window "
                "of training, as when a model that was fitted at visits is scored between them. "
                "Their predictions may be far off. Score at visits, or fit windows at moments like "
                "these, with every= (--every)."
            )

    def check_times(self, seen: ResultSample, n_used: float, n_outside: float) -> None:
        """Warn of times that seem to be in another unit."""
        first, last = self.design.domain
        domain = f"the model's domain, {first:g} to {last:g} in {self.design.time_label!r}"
        many = max(_FEWEST_OUTSIDE, (self.share_outside + _EXTRA_OUTSIDE) * (n_used + n_outside))
        if n_outside >= many or (n_outside and not n_used):
            warn(
                f"Many times lie outside {domain}, and are ignored (see n_outside). Are they in "
                "another unit, or counted from another origin?"
            )
        position = seen.position[_sample_rows(len(seen.position))]
        subjects = seen.subjects.max(initial=0)
        repeated = subjects >= 10 and len(seen.position) >= 2 * seen.subjects.sum()
        if repeated and np.ptp(position) < 0.04 * self.design.grid_size:
            warn(f"The times cover only a sliver of {domain}. Are they in another unit?")

    def check_values(self, seen: ResultSample, set_aside: Array, results: Array) -> None:
        """Warn of values that seem to be in other units.

        `set_aside` and `results` count, by marker, a partition's results past the fences and all
        its results. These counts, and those in `seen`, leave out the copies that windows make.
        """
        if not (size := len(results)):
            return
        rows = _sample_rows(len(seen.value)) if seen.marker is None else slice(None)
        value, typical, subjects = seen.value[rows], self.typical_residual, seen.subjects
        marker = np.zeros(len(value), int) if seen.marker is None else seen.marker.astype(int)
        count = np.maximum(np.bincount(marker, minlength=size), 1)

        def mean(terms: Array) -> Array:
            return np.asarray(np.bincount(marker, terms, size) / count)

        # A few subjects can differ a lot by chance, so the fewer, the more it takes.
        factor = _SCALE_FACTOR ** (1 + 3 / np.sqrt(np.maximum(subjects, 1)))
        many_set_aside = set_aside >= np.maximum(_FEWEST_OUTSIDE, _EXTRA_OUTSIDE * results)
        is_far = (mean(np.abs(seen.residual[rows])) > factor * typical) & (typical > 0)
        is_flat = (mean(np.abs(value - mean(value)[marker])) * factor < typical) & (subjects >= 5)
        for k in np.flatnonzero(many_set_aside | is_far | is_flat):
            # Among several markers, a yes/no one may well be all but constant in a batch.
            varied = seen.marker is None or len(np.unique(value[marker == k][:100])) > 5
            if many_set_aside[k] or (is_far[k] and (varied or subjects[k] > 30)):
                how = "lie far from"
            elif is_flat[k] and varied:
                how = "vary far less than"
            else:
                continue
            warn(
                f"The values of {self.design.names[k]!r} {how} those of the training cohort. Are "
                "they in other units?"
            )


@contextmanager
def collected() -> Iterator[Counter[str]]:
    """Keep this task's warnings, so that they travel with its result and cannot arrive late."""
    said = Counter[str]()
    token = _collecting.set(said)
    try:
        yield said
    finally:
        _collecting.reset(token)


def warn(message: str) -> None:
    """Give a `DataWarning` that reaches the user, also from a worker of a cluster.

    Inside `collected`, the message is kept instead.
    """
    if (said := _collecting.get()) is not None:
        said[message] += 1
        return
    send = sys.modules["distributed"].warn if "distributed" in sys.modules else warnings.warn
    send(message, DataWarning)
