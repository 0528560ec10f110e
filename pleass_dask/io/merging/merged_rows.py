"""Merge the results and the variables of stored and added subjects, within one piece."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import DAY, DAYS_IN, DAYS_ONLY, FIRST_VISIT, Clock, first_measured
from pleass_dask.core.batch import visit_rows
from pleass_dask.errors import InputError, listing
from pleass_dask.io.long_table import times_of
from pleass_dask.io.merging import moved_origins
from pleass_dask.io.merging.placing import Piece
from pleass_dask.io.merging.reconciling import Union
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.ordering import group_rows, sort_groups
from pleass_dask.runtime.graphs import Block


def _is_blank(values: Array) -> Array:
    return np.asarray(values == "" if values.dtype == object else pd.isna(values))


def _same(left: Array, right: Array) -> Array:
    return np.asarray((left == right) | (_is_blank(left) & _is_blank(right)))


def _in_single_precision(values: Array) -> Array:
    """Values rounded to float32, apart from those that are too large or too small for it."""
    with np.errstate(over="ignore", under="ignore"):
        rounded = values.astype(np.float32)
    fits = np.isfinite(rounded) & (np.abs(rounded) >= np.finfo(np.float32).tiny)
    return np.where(fits, rounded, values)


def _sorted(owner: Array, count: int, keys: list[Array]) -> Array:
    """The rows by subject and then by `keys`, as reading a table orders them. Ties stay put."""
    numbers = [key if key.dtype.kind in "biuf" else pd.factorize(key, sort=True)[0] for key in keys]
    order: Array = sort_groups(*group_rows(owner, count), np.array(numbers, float))[0]
    return order


def _runs(owner: Array, count: int, keys: list[Array]) -> tuple[Array, Array]:
    """The sorted rows, and for each of them the number of its run of equal rows."""
    order = _sorted(owner, count, keys)
    begins = np.zeros(len(order), bool)
    for key in (owner, *keys):
        begins[1:] |= ~_same(key[order[1:]], key[order[:-1]])
    return order, np.cumsum(begins)


def _equal_pairs(order: Array, run: Array, n_stored: int) -> tuple[Array, Array]:
    """Pair the k-th stored row of each run with its k-th added row. Stored rows come first.

    So a result that is there twice in one cohort stays twice, and no more.
    """
    stored_in_run = np.bincount(run, order < n_stored).astype(np.int64)[run]
    partner = np.arange(len(order)) - stored_in_run
    paired = np.flatnonzero((order >= n_stored) & (order[partner] < n_stored) & (stored_in_run > 0))
    return order[partner[paired]], order[paired]


def _agreeing_pairs(
    order: Array, run: Array, n_stored: int, cells: list[Array]
) -> tuple[Array, Array]:
    """Pair stored and added rows of a run that share some result, and contradict each other in
    none.

    With a column per marker, that is one visit whose other results have come in since.
    """
    rows = pd.DataFrame({"run": run, "row": order})
    pairs = rows[order < n_stored].merge(rows[order >= n_stored], on="run")
    stored, added = pairs["row_x"].to_numpy(), pairs["row_y"].to_numpy()
    shares, contradicts = np.zeros(len(pairs), bool), np.zeros(len(pairs), bool)
    for column in cells:
        both = ~_is_blank(column[stored]) & ~_is_blank(column[added])
        shares |= both
        contradicts |= both & (column[stored] != column[added])
    left, chosen = pairs[shares & ~contradicts], [pairs[:0]]
    while len(left):
        chosen.append(taken := left.drop_duplicates("row_x").drop_duplicates("row_y"))
        left = left[~left["row_x"].isin(taken["row_x"]) & ~left["row_y"].isin(taken["row_y"])]
    pairs = pd.concat(chosen)
    return pairs["row_x"].to_numpy(), pairs["row_y"].to_numpy()


@dataclass(frozen=True)
class _Recent:
    """The rows that a merge has to sort: the added ones, and stored ones that are no earlier."""

    is_taken: Array
    """Which stored rows are among them."""
    columns: Block
    owner: Array
    n_repeated: Array
    """For each subject, how many stored rows the added ones repeat."""
    n_added: Array
    """For each subject, how many rows it gains."""
    fills_blanks: bool


@dataclass(frozen=True)
class Merge:
    """One piece's stored and added subjects, both in the form of the `union`."""

    union: Union
    piece: Piece
    stored: Block
    added: Block

    @cached_property
    def _slots(self) -> tuple[Array, Array]:
        return self.piece.slots()

    def _spread(self, stored: Array, blank: Array) -> Array:
        """Put a value for each stored subject into an array over the merged subjects."""
        blank[self._slots[0]] = stored
        return blank

    @cached_property
    def _stored_sizes(self) -> Array:
        return self._spread(self.stored["rowsize"], np.zeros(self.piece.size, np.int64))

    def _comparable(self, name: str, values: Array) -> Array:
        """A column to compare rows by.

        Converted times are equal only to the microsecond, and one export may hold its values in
        single precision.
        """
        union = self.union
        if name in union.roles.values and values.dtype.kind == "f":
            return _in_single_precision(values)
        if name in ("time", union.roles.known_at) and union.added.clock != union.stored.clock:
            return union.stored.clock.in_microseconds(values)
        return values

    def _recent_stored_rows(self, added_owner: Array) -> Array:
        """Which stored rows are not before their subject's first added one."""
        earliest, time = np.full(self.piece.size, np.inf), self.added["time"]
        if self.union.added.clock != self.union.stored.clock:
            time = time - 1 / self.union.stored.clock.microseconds
        np.fmin.at(earliest, added_owner, time)
        return np.asarray(~(self.stored["time"] < np.repeat(earliest, self._stored_sizes)))

    @cached_property
    def _recent(self) -> _Recent:
        union, roles, count = self.union, self.union.roles, self.piece.size
        added_owner = np.repeat(self._slots[1], self.added["rowsize"])
        is_taken = self._recent_stored_rows(added_owner)
        taken = np.flatnonzero(is_taken)
        stored_owner = np.searchsorted(np.cumsum(self._stored_sizes), taken, "right")
        owner = np.concatenate([stored_owner, added_owner])
        by_role = "time", *schema.as_names(roles.marker), *roles.values
        names = dict.fromkeys((*by_role, *schema.as_names(roles.known_at), *union.along("obs")))
        columns = {n: np.concatenate([self.stored[n][taken], self.added[n]]) for n in names}

        stored, added = self._repeats(columns, owner, len(taken))
        fills_blanks = False
        for column in columns.values():
            fills = _is_blank(column[stored]) & ~_is_blank(column[added])
            column[stored[fills]] = column[added[fills]]
            fills_blanks |= bool(fills.any())
        n_repeated = np.bincount(owner[added], minlength=count)
        n_added = np.bincount(added_owner, minlength=count) - n_repeated
        kept = np.delete(np.arange(len(owner)), added)
        kept = kept[_sorted(owner[kept], count, [column[kept] for column in columns.values()])]
        columns = {name: column[kept] for name, column in columns.items()}
        return _Recent(is_taken, columns, owner[kept], n_repeated, n_added, fills_blanks)

    def _repeats(self, columns: Block, owner: Array, n_stored: int) -> tuple[Array, Array]:
        """The stored rows that added ones repeat, and those added rows."""
        union, roles, count = self.union, self.union.roles, self.piece.size
        shared = {
            name: self._comparable(name, column)
            for name, column in columns.items()
            if name in union.stored.names and name in union.added.names
        }
        cells = [shared[name] for name in roles.values if name in shared]
        if not cells:
            return np.empty(0, np.int64), np.empty(0, np.int64)
        stored, added = _equal_pairs(*_runs(owner, count, list(shared.values())), n_stored)
        if len(cells) == 1:
            return stored, added
        rest = np.delete(np.arange(len(owner)), np.concatenate([stored, added]))
        keys = [column[rest] for name, column in shared.items() if name not in roles.values]
        order, run = _runs(owner[rest], count, keys)
        also_stored, also_added = _agreeing_pairs(rest[order], run, n_stored, cells)
        return np.concatenate([stored, also_stored]), np.concatenate([added, also_added])

    def results(self) -> Block:
        """The merged variables along `obs`: each subject's earlier rows, and then its recent
        ones."""
        recent = self._recent
        n_recent = np.bincount(recent.owner, minlength=self.piece.size)
        n_earlier = self._stored_sizes + recent.n_added - n_recent
        rows = np.arange(len(recent.owner)) + np.cumsum(n_earlier)[recent.owner]
        is_earlier = np.ones(int(n_earlier.sum()) + len(rows), bool)
        is_earlier[rows] = False
        stays = ~recent.is_taken if recent.is_taken.any() else slice(None)
        merged = {}
        for name, column in recent.columns.items():
            merged[name] = np.empty(len(is_earlier), column.dtype)
            merged[name][is_earlier], merged[name][rows] = self.stored[name][stays], column
        return merged

    @cached_property
    def _before(self) -> Block:
        """The added subjects' variables as they are stored, and blank for new subjects."""
        before, is_stored = {}, ~self.piece.is_new
        for name in self.union.along("subject"):
            before[name] = self.union.columns[name].blank(len(is_stored))
            before[name][is_stored] = self.stored[name][self.piece.places[is_stored]]
        return before

    @cached_property
    def _after(self) -> Block:
        """The added subjects' variables after the merge.

        A subject whose variables are all blank had results but no row in the table of subjects, so
        its stored row stands.
        """
        roles, before, added = self.union.roles, self._before, self.added
        given = [name for name in before if name in self.union.added.names]
        follow_up = (roles.responses[0], roles.status) if roles.status in given else ()
        # These have a value even for a subject with no row.
        automatic = {schema.ORIGIN} | ({roles.group} & {roles.subject, *roles.keys})
        automatic |= {roles.birth, schema.AGE} if roles.birth else set()
        has_row = self.piece.is_new.copy()
        if is_censored_anyway := bool(follow_up) and self.union.censors_everyone:
            automatic |= set(follow_up)
        for name in set(given) - automatic:
            has_row |= ~_is_blank(added[name])
        replaces = dict.fromkeys(given, has_row)
        if is_censored_anyway:
            end, status = map(str, follow_up)
            goes_on = _is_censored(before[status]) & ~(before[end] > added[end])
            is_news = ~_is_censored(added[status]) | (goes_on & ~_is_blank(added[end]))
            replaces |= dict.fromkeys((end, status), has_row | is_news)
        if roles.birth in given:
            replaces[roles.birth] = ~_is_blank(added[roles.birth])
        if schema.ORIGIN in given:
            is_first = _is_blank(before[schema.ORIGIN])
            replaces[schema.ORIGIN] = is_first | self._has_other_origin(schema.ORIGIN)
        after = before | {n: np.where(rows, added[n], before[n]) for n, rows in replaces.items()}
        if roles.status:
            after[roles.responses[0]] = self._within_day(after[roles.responses[0]])
        if roles.birth and schema.AGE in after:
            after[schema.AGE] = self._age(after[roles.birth], after.get(str(roles.entry)))
        return after

    def _age(self, birth: Array, entry: Array | None) -> Array:
        """The age at each subject's origin, or else its entry, or else its first row in either
        cohort."""
        clock, is_stored = self.union.stored.clock, ~self.piece.is_new
        when = np.zeros(len(birth))
        if clock.on_calendar:
            when, stored = (
                first_measured(block["time"], block["rowsize"], [block["time"]])
                for block in (self.added, self.stored)
            )
            when[is_stored] = np.fmin(when[is_stored], stored[self.piece.places[is_stored]])
            when = when if entry is None else np.where(np.isnan(entry), when, entry)
        age = (when - birth) * DAYS_IN[clock.unit] / DAYS_IN["years"]
        # An age that was read is kept to its last digit, unless it is outdated.
        for read in (self.added[schema.AGE], self._before[schema.AGE]):
            is_right = np.isnan(age) | np.isclose(age, read, rtol=1e-12, atol=0)
            age = np.where(is_right, read, age)
        return np.asarray(age)

    def _within_day(self, end: Array) -> Array:
        """Move an end of follow-up that is a date alone past that day's results, as reading does.

        The date and the results may have come on different nights.
        """
        clock = Clock.of(self.union.columns["time"].attrs)
        if not clock.on_calendar or clock.written in ("", DAYS_ONLY):
            return end
        elapsed, latest = clock.in_microseconds(end), np.full(len(end), -np.inf)
        at_midnight = (elapsed + np.datetime64(clock.origin, "us").astype(np.int64)) % DAY == 0
        dated = np.flatnonzero(at_midnight)
        stored = dated[~self.piece.is_new[dated]]
        for block, subjects, places in (
            (self.added, dated, dated),
            (self.stored, stored, self.piece.places[stored]),
        ):
            time = clock.in_microseconds(block["time"][visit_rows(block["rowsize"], places)])
            owner = np.repeat(subjects, block["rowsize"][places])
            by_then = time < elapsed[owner] + DAY
            np.maximum.at(latest, owner[by_then], time[by_then])
        halfway = np.ceil((latest + elapsed + DAY) / 2) / clock.microseconds
        return np.where(latest > elapsed, halfway, end)

    def subjects(self) -> Block:
        """The merged variables along `subject`."""
        ids = self._spread(self.stored["subject"], np.empty(self.piece.size, self.piece.ids.dtype))
        ids[self._slots[1]] = self.piece.ids
        merged = {"subject": ids}
        for name, values in self._after.items():
            merged[name] = self._spread(self.stored[name], np.empty(self.piece.size, values.dtype))
            merged[name][self._slots[1]] = values
        return merged

    def rows_gained(self) -> Array:
        """How many rows each added subject gains. Refuses subjects that cannot be merged."""
        self._require_whole_histories()
        self._require_same_origins()
        schema.check_row_sizes(self._stored_sizes + self._recent.n_added)
        return self._recent.n_added[self._slots[1]]

    def changes_anything(self) -> bool:
        """Whether the merged subjects differ from the stored ones."""
        if self.piece.is_new.any() or self._recent.n_added.any() or self._recent.fills_blanks:
            return True
        return not all(_same(self._before[name], now).all() for name, now in self._after.items())

    def _require_whole_histories(self) -> None:
        """Refuse a part of a stored subject's results, where reading depended on all of them."""
        roles, slots = self.union.roles, self._slots[1]
        is_partial = self._recent.n_repeated[slots] < self._stored_sizes[slots]
        has_results = self.added["rowsize"] > 0
        if self.union.stored.clock.origin == FIRST_VISIT:
            cause = "times count from each subject's first visit, whose date it does not keep"
            advice = "with times on the calendar, or with time_origin= naming a column"
            # With no visit to count from, a date of follow-up is read as blank.
            for name in set(times_of(roles)) & set(self._after):
                has_results |= _is_blank(self._after[name]) & ~_is_blank(self._before[name])
                has_results |= self._lost_end(name)
        elif last := [name for name in roles.values if f"{name}_last" in roles.responses]:
            cause = f"response is each subject's last {last[0]!r}, which has left its results"
            advice = "without response_from='last'"
        else:
            return
        if (refused := is_partial & has_results).any():
            raise InputError(
                f"The store's {cause}. So the new rows of subject "
                f"{listing(self.piece.ids[refused], 3)} cannot be joined to the stored ones. "
                f"Append all the results of such subjects, or make the store again {advice}."
            )

    def _require_same_origins(self) -> None:
        """Refuse subjects whose stored times count from another origin than the added ones."""
        union, column = self.union, self.union.stored.clock.column
        if not column:
            return
        moved, is_compared = np.zeros((2, len(self.piece.ids)), bool)
        # A cohort that lacks the origins may still have their column, as a covariate.
        for name in {schema.ORIGIN, column} & set(self._after) - {*times_of(union.roles)}:
            moved |= self._has_other_origin(name) & self._keeps_stored_times()
            is_compared |= ~_is_blank(self._before[name]) & ~_is_blank(self.added[name])
        sign, otherwise = f"have another {column!r}", " Even a difference of rounding counts."
        if not (moved.any() or is_compared.all()):
            moved = self._has_shifted_results(~is_compared)
            sign = f"repeat stored results at shifted times, as if {column!r} had changed"
            otherwise = " If they are new results, append them along with all the stored ones."
        if moved.any():
            raise InputError(
                f"The new rows of subject {listing(self.piece.ids[moved], 3)} {sign}. The stored "
                f"times count from the earlier {column!r}, so the two cannot be joined. Read the "
                f"new rows with the earlier {column!r}, or make the store again from all the "
                f"tables.{otherwise}"
            )

    def _has_other_origin(self, name: str) -> Array:
        """Which added subjects have an origin in the variable `name`, and another one stored."""
        before, after = self._before[name], self.added[name]
        differs = before != after
        if before.dtype.kind in "iuf" and self.union.added.clock != self.union.stored.clock:
            if name != schema.ORIGIN:  # A covariate is not converted along with the times.
                after = self.union.added.clock.convert(after, self.union.stored.clock)
            differs = ~np.isclose(before, after, rtol=1e-12, atol=0)
        return np.asarray(differs & ~_is_blank(before) & ~_is_blank(after))

    def _keeps_stored_times(self) -> Array:
        """Which added subjects have stored results, or a stored time that is not given again."""
        keeps: Array = self._stored_sizes[self._slots[1]] > 0
        for name in set(times_of(self.union.roles)) & set(self._after):
            before = self._before[name]
            keeps |= (self._after[name] == before) & (self.added[name] != before)
        return keeps

    def _has_shifted_results(self, among: Array) -> Array:
        """Which added subjects in the mask `among` repeat stored results, shifted by one amount."""
        union, roles, slots = self.union, self.union.roles, self._slots[1]
        is_partial = self._recent.n_repeated[slots] < self._stored_sizes[slots]
        suspects = np.flatnonzero(among & is_partial & (self.added["rowsize"] > 0))
        ticks_in_unit = union.stored.clock.microseconds if union.stored.clock.unit else 10**6
        tables = []
        for block, places in (self.stored, self.piece.places[suspects]), (self.added, suspects):
            rows = visit_rows(block["rowsize"], places)
            subject = np.repeat(suspects, block["rowsize"][places])
            ticks = np.round(block["time"][rows].astype(float) * ticks_in_unit)
            marker = block[roles.marker][rows] if roles.marker else np.zeros_like(subject)
            cells = [self._comparable(name, block[name][rows]) for name in roles.values]
            tables.append(moved_origins.result_table(subject, ticks, marker, cells))
        return np.isin(np.arange(len(slots)), moved_origins.shifted_subjects(*tables))

    def _lost_end(self, name: str) -> Array:
        """Which added subjects have a status, but no time `name` to go with it."""
        status = self.union.roles.status
        if status not in self.union.added.names or name != self.union.roles.responses[0]:
            return np.zeros(len(self.piece.ids), bool)
        return _is_blank(self.added[name]) & ~_is_blank(self.added[status])


def _is_censored(status: Array) -> Array:
    """Which statuses are blank, or what `last_seen` gives a subject with no event."""
    return np.asarray(_is_blank(status) | (status == ("censored" if status.dtype == object else 0)))
