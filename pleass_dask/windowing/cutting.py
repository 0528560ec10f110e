"""Build the landmark data set: a cohort of windows, as Dask arrays.

Each column is cut inside the task that uses it, so overlapping windows are never all in memory.
"""

import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from pleass_dask.cohort import partitions, schema
from pleass_dask.cohort.clock import DAYS_IN, Clock
from pleass_dask.cohort.label_conventions import MEDS_BIRTH
from pleass_dask.design.follow_up import FollowUp
from pleass_dask.errors import DataWarning, InputError
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime import graphs, settings
from pleass_dask.runtime.graphs import Block
from pleass_dask.windowing.landmark_times import MOMENT, N_LISTED, Listed, Rule, Table, tolerance_of
from pleass_dask.windowing.selection import Censoring, Selection, Selector, censored_code
from pleass_dask.windowing.time_checks import ResultTimes, coarse_date_warnings
from pleass_dask.windowing.window_partitions import LISTED, Partitioner, Piece, slice_by_piece

# Keys in a block, for `Piece.skipped` and `Piece.windows`. No variable can have these names.
_SKIPPED, _COUNT = "\0skipped", "\0count"
# A partition's size is meant for rows of about this many columns, and wider ones count for more.
_USUAL_COLUMNS = 4
# The windows of a cohort in memory are loaded too, unless they need more than twice its memory and
# more than this many bytes for each row of a partition.
_BYTES_PER_ROW = 100


def check_cuttable(cohort: xr.Dataset) -> None:
    """Refuse a dataset that is not a cohort, or that already holds windows."""
    schema.check_layout(cohort)
    if schema.Landmarking.of(cohort) is not None:
        raise InputError("These are windows already. Cut the cohort that they came from.")
    if MOMENT in cohort.variables:
        raise InputError(f"Windows use the name {MOMENT!r} themselves. Rename that variable.")


def in_partitions(cohort: xr.Dataset) -> xr.Dataset:
    """The cohort as Dask arrays in aligned chunks, with positions as ids if it has none."""
    chunks = partitions.aligned_chunks(cohort)
    lazy = partitions.rebuild(cohort, partial(partitions.rechunked, chunks=chunks))
    if "subject" not in lazy.variables:
        positions = xr.Variable(
            "subject", da.arange(lazy.sizes["subject"], chunks=(chunks["subject"],))
        )
        lazy = lazy.assign_coords(schema.subject_coordinate(positions))
    return schema.mark_aligned(lazy)


def cut(
    cohort: xr.Dataset,
    lookback: float,
    moments: Rule | Callable[[xr.Dataset], Table],
    *,
    horizon: float | None = None,
    while_followed: bool = True,
    gap: float = 0.0,
) -> xr.Dataset:
    """The windows of a cohort.

    Args:
        cohort: Any cohort.
        lookback: A positive length, on the cohort's clock.
        moments: A rule, or a function that routes a table to the partitions of the cohort that
            it is given.
        horizon: Where follow-up is censored, counted from the moment.
        while_followed: False, as for scoring, also keeps the moments outside a subject's
            follow-up. The time that is left may then be zero or negative.
        gap: The results of this last stretch before each moment are left out.

    Returns:
        A cohort with one subject for each window.
    """
    check_cuttable(cohort)
    roles = schema.Roles.of(cohort)
    end = roles.responses[0] if roles.status and roles.responses else None
    if horizon is not None and end is None:
        raise InputError(
            "horizon= censors a time to an event, but the cohort has none. Read it with response= "
            "and status=, or leave horizon= out."
        )
    source = in_partitions(cohort)
    rule, table = (moments, None) if isinstance(moments, Rule) else (Listed(), moments(source))
    given = table.given if table else rule.given
    if given.clock:
        # Scoring keeps the entry under a second name, as windows drop the entry itself.
        entry = cohort.variables[roles.entry].data if roles.entry else None
        entries = [str(name) for name, v in cohort.variables.items() if v.data is entry]
        source = _on_clock(
            source, given.clock, ("time", roles.known_at, roles.birth, end, *entries)
        )
    since, until = (roles.entry, end) if end and while_followed else (None, None)
    clock = Clock.of(source["time"].attrs)
    births = _codes_of_birth(cohort) if roles.marker and rule.reads_values else ()
    selector = Selector(rule, lookback, gap, roles, since, until, clock, births)
    for name in (*selector.values, *schema.as_names(roles.known_at)):
        schema.check_variable(cohort, name, "obs", "biuf")
    for name in filter(None, (since, end)):
        schema.check_variable(cohort, name, "subject", "iuf")

    cutter, codes, times = _Cutter.of(
        source, selector, table, roles.status if horizon else None, end
    )
    times.check_moments(given, clock)
    lengths = {"gap": gap, "every": getattr(rule, "every", None), "horizon": horizon}
    messages = times.untimed_warning(cohort), *coarse_date_warnings(cohort, given, lengths, until)
    for message in filter(None, messages):
        warnings.warn(message, DataWarning, stacklevel=3)
    variables = cutter.variables(lookback, gap, table)
    if end and roles.status:
        code = censored_code(cohort[roles.status], codes) if horizon else None
        limit = horizon if horizon and code is not None else np.inf
        variables |= cutter.follow_up(
            end, roles.status, Censoring(limit, code, tolerance_of(clock))
        )
    landmarking = schema.Landmarking(lookback, horizon, gap, rule.kind, roles.known_at)
    windows = _labelled(variables, source, landmarking)
    memory_limit = max(2 * cohort.nbytes, _BYTES_PER_ROW * settings.count("partition-size"))
    return windows if schema.is_lazy(cohort) or windows.nbytes > memory_limit else _loaded(windows)


def _codes_of_birth(cohort: xr.Dataset) -> tuple[int, ...]:
    return tuple(k for k, name in enumerate(schema.markers(cohort)) if name.startswith(MEDS_BIRTH))


def _age(windows: Selection, birth: Array, years_in_unit: float) -> Array:
    return np.asarray((windows.moment - windows.of_subjects(birth)) * years_in_unit)


def _on_clock(cohort: xr.Dataset, target: Clock, names: tuple[str | None, ...]) -> xr.Dataset:
    """A lazy cohort with the times in `names` counted from another date, to the microsecond."""
    clock, moved = Clock.of(cohort["time"].attrs), {}
    for name in filter(None, names):
        variable = cohort[name].variable
        data = variable.data.map_blocks(_from_other_date, clock, target, dtype=float)
        attrs = variable.attrs | (target.attrs() if name == "time" else {})
        moved[name] = xr.Variable(variable.dims, data, attrs)
    return schema.mark_aligned(cohort.assign(moved))


def _from_other_date(times: Array, clock: Clock, target: Clock) -> Array:
    shift = np.datetime64(target.origin, "us") - np.datetime64(clock.origin, "us")
    return np.asarray((clock.in_microseconds(times) - shift.astype(np.int64)) / target.microseconds)


def _select(selector: Selector, block: Block) -> Selection:
    history, candidates = selector.candidates(block)
    (skipped,), (count,) = block[_SKIPPED], block[_COUNT]
    return selector.select(history, candidates, 0, len(history)).part(skipped, skipped + count)


@dataclass(frozen=True)
class _Cutter:
    """Makes the lazy columns of the windows."""

    source: xr.Dataset
    pieces: list[Piece]
    selections: Any
    """An array whose blocks are each piece's `Selection`."""

    @classmethod
    def of(
        cls,
        source: xr.Dataset,
        selector: Selector,
        table: Table | None,
        status: str | None,
        end: str | None,
    ) -> tuple["_Cutter", set[Any], ResultTimes]:
        """Count the windows in one pass, which also finds the status codes and the results'
        times."""
        inputs = {name: (source[name].data, str(source[name].dims[0])) for name in selector.names}
        if table:
            inputs |= {N_LISTED: (table.counts, "subject"), MOMENT: (table.moments, LISTED)}
        width = sum("obs" in variable.dims for variable in source.variables.values())
        row_weight = max(width / _USUAL_COLUMNS, 1)
        follow_up = FollowUp(end)
        partitioner = Partitioner(
            selector, status, follow_up, row_weight, settings.count("partition-size")
        )
        roles = selector.roles
        measured = [
            n
            for n in schema.as_names(roles.marker) or roles.values
            if source[n].dtype.kind in "biuf" and source[n].ndim == 1
        ]
        arrays = partitions.block_arrays(
            source, (*schema.as_names(status), *follow_up.names, *measured)
        )
        arrays |= {name: array for name, (array, _) in inputs.items()}
        counts = graphs.reduce_partitions("windows", partitions.Checked(partitioner.count), arrays)
        overrun = sum((count.overrun for count in counts), Counter[str]())
        if message := follow_up.unit_warning(overrun):
            warnings.warn(message, DataWarning, stacklevel=4)
        pieces = partitioner.divide(counts)

        arrays = {name: slice_by_piece(array, dim, pieces) for name, (array, dim) in inputs.items()}
        arrays[_SKIPPED] = da.from_array(np.array([piece.skipped for piece in pieces]), 1)
        arrays[_COUNT] = da.from_array(np.array([piece.windows for piece in pieces]), 1)
        selections = graphs.apply("select", partial(_select, selector), arrays)
        codes = {code for count in counts for code in count.codes}
        return cls(source, pieces, selections), codes, sum((c.times for c in counts), ResultTimes())

    def variables(self, lookback: float, gap: float, table: Table | None) -> dict[str, xr.Variable]:
        """All of the cohort's variables for each window, the moment, and the table's columns."""
        roles = schema.Roles.of(self.source)
        names = [str(n) for n in self.source.variables if n not in (roles.known_at, roles.birth)]
        variables = {name: self._inherited(name) for name in names}
        time, clock = self._input("time"), Clock.of(self.source["time"].attrs)
        times = self._column(
            partial(Selection.times, lookback=lookback, gap=gap), "obs", float, time
        )
        attrs = {k: v for k, v in self.source["time"].attrs.items() if not k.startswith("pleass_")}
        variables["time"] = xr.Variable("obs", times, attrs | Clock(unit=clock.unit).attrs())
        sizes = self._column(attrgetter("size"), "subject", np.int64)
        variables["rowsize"] = xr.Variable("subject", sizes, self.source["rowsize"].attrs)
        moments = self._column(attrgetter("moment"), "subject", float)
        variables[MOMENT] = xr.Variable("subject", moments, clock.attrs())
        if roles.birth and schema.AGE in variables:
            age = partial(_age, years_in_unit=DAYS_IN[clock.unit] / DAYS_IN["years"])
            ages = self._column(age, "subject", float, self._input(roles.birth))
            variables[schema.AGE] = xr.Variable("subject", ages)
        for name, array in table.columns.items() if table else ():
            listed = slice_by_piece(array, LISTED, self.pieces)
            column = self._column(Selection.of_table, "subject", array.dtype, listed)
            variables[name] = xr.Variable("subject", column)
        return variables

    def follow_up(self, end: str, status: str, censoring: Censoring) -> dict[str, xr.Variable]:
        """The variables that change when follow-up counts from the moment."""
        ends, codes = self._input(end), self._input(status)
        left = self._column(censoring.time_left, "subject", float, ends)
        changed = {end: xr.Variable("subject", left, self.source[end].attrs)}
        if censoring.code is not None:
            column = self._column(censoring.status, "subject", codes.dtype, codes, ends)
            attrs = self.source[status].attrs | censoring.attrs()
            changed[status] = xr.Variable("subject", column, attrs)
        return changed

    def _input(self, name: str) -> Any:
        return slice_by_piece(self.source[name].data, str(self.source[name].dims[0]), self.pieces)

    def _inherited(self, name: str) -> xr.Variable:
        """A variable of the cohort, repeated for each window or for each window's rows."""
        variable = self.source.variables[name]
        dim = next((dim for dim in ("subject", "obs") if dim in variable.dims), None)
        if dim is None:
            return variable
        transposed = variable.transpose(dim, ...)
        take = partial(Selection.of_rows, variable=name) if dim == "obs" else Selection.of_subjects
        column = self._column(
            take, dim, variable.dtype, slice_by_piece(transposed.data, dim, self.pieces)
        )
        return xr.Variable(transposed.dims, column, variable.attrs).transpose(*variable.dims)

    def _column(self, make: Callable[..., Array], dim: str, dtype: Any, *inputs: Any) -> Any:
        """A lazy column, each block of which is `make(selection, *inputs)` for one piece.

        It is a blockwise layer, so Dask fuses it with the task that uses it.
        """
        sizes = tuple(piece.rows if dim == "obs" else piece.windows for piece in self.pieces)
        index = tuple(range(inputs[0].ndim if inputs else 1))
        token = tokenize(make, self.selections.name, [array.name for array in inputs])
        return da.blockwise(
            make,
            index,
            *(self.selections, index[:1]),
            *(item for array in inputs for item in (array, index)),
            name=f"pleass-window-{token}",
            align_arrays=False,
            adjust_chunks={0: sizes},
            meta=np.empty((0,) * len(index), dtype),
        )


def _labelled(
    variables: dict[str, xr.Variable], source: xr.Dataset, landmarking: schema.Landmarking
) -> xr.Dataset:
    """The windows' variables as a cohort, in which one subject's windows form a group."""
    original = schema.Roles.of(source)
    roles = replace(
        original, group=original.group or "subject", entry=None, known_at=None, birth=None
    )
    if original.entry and original.entry not in roles.per_subject:
        del variables[original.entry]
    attrs = {
        key: value
        for key, value in source.attrs.items()
        if key not in ("pleass_entry", "pleass_known_at", "pleass_birth")
    }
    attrs |= roles.attrs() | landmarking.attrs()
    names = [name for name in variables if name in source.coords or name == MOMENT]
    coords = xr.Coordinates({name: variables.pop(name) for name in names}, indexes={})
    return schema.renumber(xr.Dataset(variables, coords, attrs))


def _loaded(windows: xr.Dataset) -> xr.Dataset:
    # Only the arrays: Dask would hash a whole dataset, with the names of all its markers.
    lazy = {name: variable for name, variable in windows.variables.items() if variable.chunks}
    arrays = graphs.compute("windows", *(variable.data for variable in lazy.values()))
    loaded = windows.copy()
    for name, array in zip(lazy, arrays, strict=True):
        loaded.variables[name].data = array
    ids = schema.subject_coordinate(loaded.variables["subject"])
    return schema.mark_aligned(loaded.assign_coords(ids))
