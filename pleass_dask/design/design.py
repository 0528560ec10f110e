"""The variables, names and times of a model, and the way from a partition to a batch."""

import json
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pleass_dask.cohort.clock import Clock
from pleass_dask.cohort.partitions import POSITION
from pleass_dask.core.batch import Batch
from pleass_dask.core.codes import CodeHistory
from pleass_dask.core.count_columns import count_columns
from pleass_dask.core.fences import Fences
from pleass_dask.core.parts import BASELINE, Part
from pleass_dask.core.process import Process, weights_at
from pleass_dask.core.records import Records
from pleass_dask.core.scales import Scale, apply_scales
from pleass_dask.design.follow_up import FollowUp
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
from pleass_dask.design.variables import Marker, Scalar, Status
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.visits import (
    group_subjects,
    past_fences,
    place_visits,
    sampling_keys_of,
    scan_visits,
)
from pleass_dask.runtime.graphs import Block
from pleass_dask.text import with_unit


@dataclass(frozen=True)
class Design:
    """The variables, names and times of a model. Its methods take gathered blocks."""

    subject: str
    time: str
    value: str
    """The first marker, or "" if there is none."""
    covariates: tuple[Scalar, ...]
    response: Scalar | None
    clock: Clock
    domain: tuple[float, float]
    grid_size: int
    units: dict[str, str]
    """The unit of each variable that had the attribute `units`."""
    markers: tuple[Marker, ...] = ()
    several: bool = False
    """Whether results have a dimension `marker`."""
    status: Status | None = None
    landmark: float | None = None
    grace: tuple[float, float] = (0.0, 0.0)
    """How far before and after the domain a visit is still used, as if it were at that end."""
    nodes: tuple[float, ...] = ()
    """The grid, unless it is equally spaced."""
    counts: tuple[str, ...] = ()
    """The kinds of `core.count_columns` that follow the covariates, in a model of one curve."""
    keys: tuple[str, ...] = ()
    """The columns of ids, if there were several."""
    long: tuple[str, ...] = ()
    """The columns of values and of markers, if the table had a row per result."""
    follow_up: FollowUp = field(default_factory=FollowUp)
    membership: Membership = field(default_factory=Membership)
    lookback: float | None = None
    """If the model was fitted to windows, how far back from its landmark time each reaches."""
    horizon: float | None = None
    """How long after the landmark time the windows' follow-up was censored."""
    moment_clock: Clock | None = None
    """The clock of the cohort that the windows were cut from."""
    marker_keys: tuple[str, ...] = ()
    """This, `words` and `codes_only` say how the table was read, as in `schema.Roles`."""
    words: str | None = None
    codes_only: bool = False
    target: str | None = None
    """The marker whose curve is the response, if one is."""
    n_codes: int = 0
    """The number of codes. Their names, which may be a million, are stored beside the design."""
    has_old_rules: bool = False
    """Whether the model is of formats 1 to 3, which read a cohort as they always have."""
    gap: float = 0.0
    """The windows left out the results of this last stretch before their landmark times."""
    known_at: str | None = None
    """This and `last_seen` say how the table was read, as in `schema.Roles`."""
    last_seen: str | None = None
    stalest: float | None = None
    """For windows, the greatest `staleness` in the sample."""

    @property
    def exposure(self) -> str | None:
        """For a count, the variable that its rate is multiplied by."""
        return self.follow_up.exposure

    @property
    def static(self) -> tuple[str, ...]:
        """The markers that have no time."""
        return tuple(marker.name for marker in self.markers if marker.is_static)

    @property
    def events(self) -> tuple[str, ...]:
        """The markers that have no values."""
        return tuple(marker.name for marker in self.markers if marker.is_event)

    @property
    def names(self) -> tuple[str, ...]:
        """The markers' names."""
        return tuple(marker.name for marker in self.markers)

    @property
    def covariate_labels(self) -> list[str]:
        """The names of the covariates' columns."""
        return [label for covariate in self.covariates for label in covariate.labels]

    @property
    def given_labels(self) -> list[str]:
        """The names of the covariates' columns, and then those of the visit counts."""
        return [*self.covariate_labels, *(f"{self.value}: {kind}" for kind in self.counts)]

    @property
    def given_parts(self) -> list[Part]:
        """The part of `explain` that the constant and each of `given_labels` counts towards."""
        covariates = [
            Part.of_covariate(covariate.name)
            for covariate in self.covariates
            for _ in covariate.labels
        ]
        return [BASELINE, *covariates, *[Part.of_marker(self.value, "visits")] * len(self.counts)]

    @property
    def outcomes(self) -> tuple[Scalar, ...]:
        """The response and the status, as far as there are any."""
        return tuple(scalar for scalar in (self.response, self.status) if scalar)

    @property
    def outcome_names(self) -> tuple[str, ...]:
        """The names of the response and the status, as far as there are any."""
        return tuple(scalar.name for scalar in self.outcomes)

    @property
    def time_label(self) -> str:
        """The time's name with its unit."""
        return with_unit(self.time, self.clock.describe())

    @property
    def grid(self) -> Array:
        """The times at which results are held."""
        return np.array(self.nodes) if self.nodes else np.linspace(*self.domain, self.grid_size)

    @property
    def reach(self) -> tuple[float, float]:
        """The first and last time that is used."""
        before, after = np.maximum(self.grace, slack(self.domain)).tolist()
        return self.domain[0] - before, self.domain[1] + after

    def positions(self, time: Array) -> Array:
        """Times in grid steps, short of the last node so that each has a node after it."""
        (first, last), steps = self.domain, self.grid_size - 1
        found: Array
        if self.nodes:
            found = np.interp(time, self.nodes, np.arange(steps + 1.0))
        else:
            found = (time - first) * (steps / (last - first))
        return found.clip(0, steps * (1 - 2.0**-52), out=found)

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

    def past_fences(self, block: Block) -> Array:
        """The rows whose value is a gross error or is not valid."""
        if not self.markers:
            return np.empty(0, np.int64)
        return np.flatnonzero(
            past_fences(block["time"], block[VALUE], block[MARKER], *self._fence_tables)
        )

    def cleaned(self, block: Block, rows: Array) -> Block:
        """The block without the values in `rows`, and with the rest on their scales."""
        value = block[VALUE]
        if len(rows):
            value = value.copy()
            value[rows] = np.nan
        scaled = apply_scales([marker.scale for marker in self.markers], value, block[MARKER])
        return block | {VALUE: scaled, EXTREMES: self._extremes(block, rows)}

    def _extremes(self, block: Block, rows: Array) -> Any:
        """Count those of `rows` that may be real, as `Records.extremes` does."""
        first, last = self.reach
        rows = rows[(first <= block["time"][rows]) & (block["time"][rows] <= last)]
        shape = len(block["rowsize"]), 2 * len(self.markers)
        if not len(rows):
            return csr_array(shape)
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

    def to_json(self) -> str:
        """The design as it is stored with a model."""
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "Design":
        """The inverse of `to_json`. Format 1 has none of the fields that have defaults."""
        found = json.loads(text, object_hook=_with_tuples)
        markers = found.get("markers", [{"name": found["value"]}])
        found |= {
            "has_old_rules": found.get("has_old_rules", True),
            "covariates": tuple(_variable(Scalar, fields) for fields in found["covariates"]),
            "markers": tuple(_variable(Marker, fields) for fields in markers),
            "response": _variable(Scalar, found["response"]),
            "status": _variable(Status, found.get("status")),
            "clock": Clock(**found["clock"]),
            "moment_clock": found.get("moment_clock") and Clock(**found["moment_clock"]),
            "follow_up": FollowUp(**found.get("follow_up", {})),
            "membership": Membership(**found.get("membership", {})),
        }
        return cls(**found)


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {
        key: tuple(value) if isinstance(value, list) else value for key, value in fields.items()
    }


def _variable(kind: type[Any], fields: dict[str, Any] | None) -> Any:
    parts: dict[str, Any] = {"fences": Fences, "scale": Scale}
    return fields and kind(**{k: parts[k](**v) if k in parts else v for k, v in fields.items()})


def slack(domain: tuple[float, float]) -> float:
    """How far past an end of the domain a time may lie through rounding alone."""
    return 1e-9 * (domain[1] - domain[0]) if np.isfinite(domain).all() else 0.0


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
