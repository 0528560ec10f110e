"""A model's design: the way from a partition to the arrays that its arithmetic takes."""

from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pleass_dask.cohort.partitions import POSITION
from pleass_dask.core.batch import Batch
from pleass_dask.core.codes import CodeHistory
from pleass_dask.core.count_columns import count_columns
from pleass_dask.core.fences import Fences
from pleass_dask.core.process import Process, weights_at
from pleass_dask.core.records import Records, no_entries
from pleass_dask.core.scales import ScaleTables
from pleass_dask.design.gathering import (
    CODE,
    CODE_ROWS,
    CODE_TIME,
    EXTREMES,
    MARKER,
    VALUE,
    marker_places,
    owners,
    sum_by_subject,
)
from pleass_dask.design.membership import Membership
from pleass_dask.design.specification import Specification, slack
from pleass_dask.design.variables import Scalar, is_text
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.visits import (
    group_subjects,
    outside_ranges,
    past_fences,
    place_visits,
    sampling_keys_of,
    scan_visits,
)
from pleass_dask.runtime.graphs import Block

__all__ = ["Design", "in_users_time", "per_time", "slack"]


@dataclass(frozen=True)
class Design(Specification):
    """A model's specification, with the methods that apply it to gathered blocks."""

    @cached_property
    def _fence_tables(self) -> tuple[Array, Array]:
        """All markers' time edges and (lower, upper) fences, padded to one width for the kernel."""
        by_marker = [marker.fences for marker in self.markers]
        width = max(len(fences.lower) for fences in by_marker)
        edges, padded = [], []
        for fences in by_marker:
            edges.append([*fences.edges] + [np.inf] * (width - len(fences.edges)))
            ends = np.column_stack([fences.lower, fences.upper])
            padded.append(np.pad(ends, [(0, width + 1 - len(ends)), (0, 0)], "edge"))
        return np.array(edges), np.array(padded)

    @cached_property
    def _scale_tables(self) -> ScaleTables:
        return ScaleTables.of([marker.scale for marker in self.markers])

    @cached_property
    def _range_table(self) -> Array:
        """(marker, field): the fields of each one's `TrainingRange`."""
        return np.array([astuple(marker.seen) for marker in self.markers])

    def within_range(self, block: Block) -> tuple[Block, Array]:
        """The block as it is scored, and the rows of results far outside those of training.

        With `stays_in_range`, results and covariates past the range of training move to its nearest
        end. A covariate past its fences stays, to be set aside.
        """
        value, rows = block[VALUE], np.empty(0, np.int64)
        if self.markers and not self.has_old_rules:
            rows = np.flatnonzero(outside_ranges(value, block[MARKER], self._range_table[:, :2]))
        moved = {}
        if len(rows):
            places = block[MARKER][rows] if len(block[MARKER]) else 0
            lowest, highest, lowest_usual, highest_usual = self._range_table[places, :4].T
            past, time, (first, last) = value[rows], block["time"][rows], self.reach
            if self.stays_in_range:
                moved[VALUE] = value.copy()
                moved[VALUE][rows] = past.clip(lowest, highest)
            is_far = (past < lowest_usual) | (past > highest_usual)
            rows = rows[is_far & (first <= time) & (time <= last)]
        for covariate in self.covariates if self.stays_in_range else ():
            given, seen = block[covariate.name], covariate.seen
            if covariate.levels or is_text(given):
                continue
            if ((given < seen.lowest) | (given > seen.highest)).any():
                stays = covariate.fences.excludes(given) | np.isinf(given)
                nearest = given.astype(float).clip(seen.lowest, seen.highest)
                moved[covariate.name] = np.where(stays, given, nearest)
        return block | moved, rows

    def familiar_errors(self, block: Block, errors: Array) -> Array:
        """Which of the rows `errors` are stray values such as training had, as a pressure of 0.

        They lie within what training recorded, and are under half of the subject's results of
        their marker. A change of units is not like that, as it moves all of them.
        """
        places, n_markers = marker_places(block), len(self.markers)
        cells = np.repeat(np.arange(len(block["rowsize"])) * n_markers, block["rowsize"]) + places
        _, cell, n_errors = np.unique(cells[errors], return_inverse=True, return_counts=True)
        is_stray = 2 * n_errors[cell] < np.bincount(cells)[cells[errors]]
        value, (lowest, highest) = block[VALUE][errors], self._range_table[places[errors], 4:].T
        return np.asarray(is_stray & (lowest <= value) & (value <= highest))

    def past_fences(self, block: Block) -> Array:
        """The rows whose value is a gross error or is not valid."""
        if not self.markers:
            return np.empty(0, np.int64)
        return np.flatnonzero(
            past_fences(block["time"], block[VALUE], block[MARKER], *self._fence_tables)
        )

    def cleaned(self, block: Block, rows: Array, within_range: Block | None = None) -> Block:
        """The block without the values in `rows`, and with the rest on their scales.

        If the block `within_range` is given, the values that stay are taken from that.
        """
        kept = within_range or block
        value = kept[VALUE]
        if len(rows):
            value = value.copy()
            value[rows] = np.nan
        scaled = self._scale_tables(value, block[MARKER])
        return kept | {VALUE: scaled, EXTREMES: self._extremes(block, rows)}

    def _extremes(self, block: Block, rows: Array) -> Any:
        """Count those of `rows` that may be real, as `Records.extremes` does."""
        first, last = self.reach
        rows = rows[(first <= block["time"][rows]) & (block["time"][rows] <= last)]
        shape = len(block["rowsize"]), 2 * len(self.markers)
        if not len(rows):
            return no_entries(*shape)
        time, value = block["time"][rows], block[VALUE][rows]
        codes = block[MARKER][rows].astype(int) if len(block[MARKER]) else np.zeros(len(rows), int)
        sides = 2 * codes
        for k in np.unique(codes):
            of_marker = codes == k
            sides[of_marker] += (
                self.markers[k]
                .fences.stated(-np.inf, None)
                .excludes(value[of_marker], time[of_marker])
            )
        may_be_real = ~np.ravel([marker.stated for marker in self.markers])[sides]
        cells = owners(block, rows[may_be_real]), sides[may_be_real]
        return csr_array((np.ones(len(cells[0])), cells), shape)

    def scalars(self, block: Block, with_response: bool, errors: Array | None = None) -> Array:
        """(subject, scalar): a constant, the covariates' columns, counts, and perhaps outcomes.

        A covariate past its fences becomes its entry in `errors`. By default that is NaN, as a
        response past its fences always is. Any exposure follows the outcomes.
        """
        columns = [np.ones((1, len(block["rowsize"])))]

        def add(scalar: Scalar, fill: Array | None) -> None:
            encoded = scalar.encode(block).T
            is_fenced = scalar.fences != Fences() and not scalar.fill
            if is_fenced and (past := scalar.fences.excludes(encoded)).any():
                place = sum(map(len, columns)) - 1
                encoded = np.where(past, np.nan if fill is None else fill[place], encoded)
            columns.append(encoded)

        for covariate in self.covariates:
            add(covariate, errors)
        if self.counts:
            columns.append(count_columns(self.used(block), self.counts).T)
        for outcome in self.outcomes if with_response else ():
            add(outcome, None)
        if with_response and self.exposure:
            columns.append(self.follow_up.exposures(block)[None])
        # Each column is contiguous, as the next steps work on one at a time.
        scalars = np.vstack(columns).T
        if with_response:
            self._censor(scalars[:, -2:])
        return scalars

    def _censor(self, outcome: Array) -> None:
        """End follow-up at the horizon, in place."""
        if self.status and self.horizon is not None:
            outcome[(outcome[:, 0] > self.horizon) & ~np.isnan(outcome[:, 1])] = self.horizon, 0

    def known_outcomes(self, block: Block) -> Array:
        """(subject, outcome), with NaN for what is missing or past its fences."""
        columns = []
        for scalar in self.outcomes:
            scalar.refuse_unseen(block)
            values = scalar.encode(block)[:, 0]
            columns.append(np.where(scalar.fences.excludes(values), np.nan, values))
        outcome = np.column_stack(columns)
        self._censor(outcome)
        return outcome

    def used(self, block: Block) -> Array:
        """Each subject's number of usable results."""
        everyone = np.ones(len(block["rowsize"]), bool)
        return scan_visits(block["rowsize"], block["time"], block[VALUE], everyone, *self.reach)[0]

    def place(
        self,
        block: Block,
        scalars: Array,
        units: tuple[float, float] = (0.0, 1.0),
        fold: Array | None = None,
    ) -> tuple[Batch, Array]:
        """The usable visits on the grid, and each subject's count of visits outside the domain.

        Without `fold` every subject stays, in order. With it they are grouped by fold, and those
        with a missing scalar are dropped, as are those with no usable visit unless counts predict.
        """
        time, grid = block["time"], (*self.domain, *self.reach, self.grid_size - 1.0)
        if self.nodes:
            even = np.interp(time, self.nodes, np.linspace(*self.domain, self.grid_size))
            time = even + (time - np.clip(time, *self.domain))
        sizes, complete = block["rowsize"], np.ones(len(scalars), bool)
        if np.isnan(scalars).any():
            complete &= ~np.isnan(scalars).any(axis=1)
            sizes = sizes * complete

        def attempt(sizes: Array) -> tuple[Batch, Array, Array]:
            if fold is None:
                destinations = starts = np.concatenate([[0], np.cumsum(sizes)])
                subjects = scalars, np.zeros(len(sizes), np.int64)
            else:
                kept = complete if self.counts else sizes > 0
                order, starts, destinations = group_subjects(
                    sizes, kept, fold, int(fold.max(initial=0)) + 1
                )
                subjects = scalars.take(order, axis=0), fold.take(order)
            visits = block["rowsize"], time, block[VALUE]
            position, scaled, used, outside = place_visits(
                *visits, sizes, destinations, grid, units
            )
            return (
                Batch(starts, position[: starts[-1]], scaled[: starts[-1]], *subjects),
                used,
                outside,
            )

        # Most often every visit is usable. If not, the first attempt has counted those that are.
        batch, used, outside = attempt(sizes)
        return batch if np.array_equal(used, sizes) else attempt(used)[0], outside

    def records(
        self, block: Block, scalars: Array, fold: Array | None = None
    ) -> tuple[Records, Array]:
        """The usable results of several markers, and each subject's count outside the domain.

        Subjects stay in order, even those with no result. With `fold`, as in a fit, those with a
        missing scalar are dropped, and weights and groups are read.
        """
        time, value, sizes = block["time"], block[VALUE], block["rowsize"]
        first, last = self.reach
        code = marker_places(block)
        complete = ~np.isnan(scalars).any(axis=1) | (fold is None)
        usable, outside = (first <= time) & (time <= last) & ~np.isnan(value), np.zeros_like(sizes)
        if not (usable.all() and complete.all()):
            outside = sum_by_subject(~usable & ~np.isnan(time + value), sizes)
            usable &= np.repeat(complete, sizes)
            sizes, scalars = sum_by_subject(usable, sizes)[complete], scalars[complete]
            time, value, code = time[usable], value[usable], code[usable]
        codes = CodeHistory.empty(complete.size)
        if self.n_codes:
            rows = block[CODE_ROWS], block[CODE], block[CODE_TIME]
            codes, codes_outside = CodeHistory.of(*rows, self.n_codes, self.domain, self.reach)
            outside = outside + codes_outside
        membership = Membership() if fold is None else self.membership
        per_subject: dict[str, Any] = {
            "fold": np.zeros(complete.size, np.int64) if fold is None else fold,
            "extremes": block[EXTREMES],
            "weight": membership.weights(block),
            "bucket": membership.buckets(block),
            "sampling_key": sampling_keys_of(block[POSITION]),
            "codes": codes,
        }
        if self.exposure:
            per_subject["exposure"] = np.nan_to_num(self.follow_up.exposures(block), nan=1.0)
        per_subject = (
            per_subject
            if complete.all()
            else {name: array[complete] for name, array in per_subject.items()}
        )
        visits = np.append(0, np.cumsum(sizes)), self.positions(time), value
        records = Records(
            *visits,
            np.ascontiguousarray(scalars),
            marker=code,
            averages_ties=not self.has_old_rules,
            **per_subject,
        )
        return records, outside


def per_time(design: Design, weights: Array) -> Array:
    """What turns a function that `weights` integrate into one per unit of the user's time."""
    span = design.domain[1] - design.domain[0]
    return weights / weights_at(design.grid) if design.nodes else np.full(len(weights), 1 / span)


def in_users_time(design: Design, process: Process) -> Process:
    """The covariance, with eigenfunctions that are orthonormal over the user's domain."""
    weights, span = weights_at(design.grid), design.domain[1] - design.domain[0]
    if design.nodes:
        process = Process.from_covariance(process.covariance, weights / span)
    return Process(span * process.eigenvalues, process.eigenfunctions / np.sqrt(span), weights)
