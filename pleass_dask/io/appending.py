"""Add new results and new subjects to a stored cohort.

One pass over the stored ids places the added subjects. A second counts the rows that are really
new, and finds anything that must be refused. A third merges each piece into a new store, which then
takes the old one's place. No stored row leaves its partition.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from pleass_dask.cohort import partitions, schema
from pleass_dask.cohort.cohort_store import open_cohort, write_cohort
from pleass_dask.cohort.storage.chunks import StoredArray
from pleass_dask.cohort.storage.outputs import restore_previous
from pleass_dask.cohort.storage.places import Options, Path, Place
from pleass_dask.cohort.storage.zarr_store import check_replaceable, open_store
from pleass_dask.core.batch import visit_rows
from pleass_dask.errors import DataWarning, InputError
from pleass_dask.io.merging import placing, reconciling
from pleass_dask.io.merging.merged_rows import Merge
from pleass_dask.io.merging.placing import Piece
from pleass_dask.io.merging.reconciling import Union
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime import graphs
from pleass_dask.runtime.graphs import Block


def append(path: Path, more: xr.Dataset, *, storage_options: Options = None) -> None:
    """Add a cohort to a stored one: whole, or not at all.

    The store becomes what reading all the tables at once would give. A result that it already has
    is not added again. A subject's variables in `more` replace the stored ones, so follow-up can
    grow. The stored ones stand if `more` lacks that variable, or if all of the subject's are blank.

    If times count from a column, a subject whose value in it has changed is refused. A cohort keeps
    those values as `pleass_origin`. One from an earlier release lacks them, and gains them from
    `more`. Until then, a change shows only if the column is also a covariate, or if `more` repeats
    enough of the subject's results, all shifted by one amount.

    Args:
        path: The store: a folder or an fsspec URL. Cohorts that are open on it must be opened
            again.
        more: The cohort to add. It may bring new subjects, markers, levels and variables. Its times
            are converted to the store's unit, and on the calendar to the store's origin.
        storage_options: Passed to fsspec.

    Raises:
        InputError: The two cohorts do not fit together. The store is then as it was.
        StoreError: The store is missing or damaged.

    Examples:
        >>> import tempfile
        >>> import pleass_dask as pleass
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = f"{folder}/cohort.zarr"
        ...     pleass.from_lists([[1, 2]], [[5, 6]], ids=["a"]).pleass.to_zarr(path)
        ...     append(path, pleass.from_lists([[2, 3], [1]], [[6, 7], [8]], ids=["a", "b"]))
        ...     pleass.open_cohort(path).value.values.tolist()
        [5.0, 6.0, 7.0, 8.0]
    """
    schema.check_layout(more)
    place = Place.of(path, storage_options)
    open_store("cohort", path, storage_options)
    place.check_writable()
    restore_previous(place)  # The write would otherwise move the store while it is being read.
    check_replaceable(place, "cohort", overwrite=True)
    stored = open_cohort(path, storage_options=storage_options)
    _require_subjects(stored, more)
    if not more.sizes["subject"]:
        return
    more = reconciling.with_stored_names(stored, more)
    union = Union.of(stored, more)
    subjects = more[["rowsize"]].compute()
    pieces = placing.plan(stored, subjects["subject"].to_numpy(), subjects["rowsize"].to_numpy())
    arrays = open_store("cohort", path, storage_options).arrays
    bare = {name: array.bare() for name, array in arrays.items()}
    inputs = _Inputs(union.for_tasks(), bare, _blocks(more, union.for_tasks()))

    touched = [piece for piece in pieces if len(piece.rows)]
    surveys = graphs.compute("compare", *(inputs.task("compare", _survey, p) for p in touched))
    gains = iter(gained for gained, _ in surveys)
    gained = [next(gains) if len(piece.rows) else np.empty(0, np.int64) for piece in pieces]
    merged = _merged(stored, union, inputs, pieces, gained)
    _warn_of_earlier_cutoff(stored, union, pieces)
    if any(changes for _, changes in surveys) or _form(merged) != _form(stored):
        write_cohort(merged, path, True, storage_options)


def _require_subjects(stored: xr.Dataset, more: xr.Dataset) -> None:
    for name, cohort in (("The store", stored), ("The new cohort", more)):
        if schema.Landmarking.of(cohort) is not None:
            raise InputError(
                f"{name} holds windows, which cannot be appended. Append to the cohort that they "
                "were cut from, and cut them again."
            )
        if "subject" not in cohort.variables:
            raise InputError(f"{name} has no ids ('subject'), so its subjects cannot be matched.")


def _warn_of_earlier_cutoff(stored: xr.Dataset, union: Union, pieces: Sequence[Piece]) -> None:
    old, new = schema.Roles.of(stored).last_seen, union.roles.last_seen
    n_left = stored.sizes["subject"] - sum(int((~piece.is_new).sum()) for piece in pieces)
    if old and old != new and reconciling.is_cutoff(new) and n_left:
        warnings.warn(
            f"The new rows have last_seen={new!r}, but {n_left:,} stored subjects are not among "
            f"them, and keep their follow-up to {old!r}. If only subjects with events are brought "
            "up to date, risks will be too high. Append the whole table of subjects.",
            DataWarning,
            stacklevel=3,
        )


def _form(cohort: xr.Dataset) -> tuple[Any, ...]:
    """All that is stored of a cohort, apart from its data."""
    variables = {name: (found.dtype, found.attrs) for name, found in cohort.variables.items()}
    return variables, schema.Roles.of(cohort)


def _blocks(more: xr.Dataset, union: Union) -> tuple[Array, list[Any]]:
    """The first subject of each of the added cohort's partitions, and their `Delayed` blocks."""
    arrays = partitions.block_arrays(more, union.added.names)
    conform = partitions.Checked(partial(union.conform, source=union.added))
    starts = np.cumsum([0, *arrays["rowsize"].chunks[0][:-1]])
    return starts, list(graphs.apply("added", conform, arrays).to_delayed())


@dataclass(frozen=True)
class _Inputs:
    """What the tasks of a merge read."""

    union: Union
    stored: dict[str, StoredArray]
    added: tuple[Array, list[Any]]

    def task(self, name: str, function: Callable[[Merge], Any], piece: Piece) -> Any:
        """A `Delayed` call of `function` on the merge of one piece."""
        starts, blocks = self.added
        needed = np.unique(np.searchsorted(starts, piece.rows, "right") - 1)
        run = partial(_run, function, self.union, self.stored, piece)
        return graphs.task(name, run, *(blocks[index] for index in needed))


def _read(array: StoredArray, start: int, stop: int) -> Array:
    return array.read(start, stop) if stop > start else np.empty(0, array.dtype)


def _stored_rows(arrays: dict[str, StoredArray], piece: Piece) -> tuple[Array, int]:
    """The row sizes of a piece's stored subjects, and the number of stored rows before them."""
    first_subject, first_row = piece.partition_start
    rowsize = _read(arrays["rowsize"], first_subject, piece.stop).astype(np.int64, copy=False)
    skipped = piece.start - first_subject
    return rowsize[skipped:], first_row + int(rowsize[:skipped].sum())


def _run(
    function: Callable[[Merge], Any],
    union: Union,
    arrays: dict[str, StoredArray],
    piece: Piece,
    *blocks: Block,
) -> Any:
    graphs.keep_freed_memory()
    rowsize, first_row = _stored_rows(arrays, piece)
    spans = {"subject": (piece.start, piece.stop), "obs": (first_row, first_row + rowsize.sum())}
    stored = {"rowsize": rowsize}
    for name in ("subject", *union.stored.names):
        stored[name] = _read(arrays[name], *spans[arrays[name].dims[0]])
    if schema.ROW_NUMBER in arrays:
        numbers = _read(arrays[schema.ROW_NUMBER], piece.start, piece.stop)
        schema.check_order(numbers, np.arange(piece.start, piece.stop))
    added = _added_subjects(union, piece.rows, blocks)
    return function(Merge(union, piece, union.conform(stored, union.stored), added))


def _added_subjects(union: Union, rows: Array, blocks: Sequence[Block]) -> Block:
    """The subjects at the positions `rows` of the added cohort, from the blocks that hold them."""

    def select(block: Block, which: Array) -> Block:
        along = {"subject": which, "obs": visit_rows(block["rowsize"], which)}
        taken = {name: block[name][along[column.dim]] for name, column in union.columns.items()}
        return taken | {"rowsize": block["rowsize"][which]}

    parts = [{name: column.blank(0) for name, column in union.columns.items()}]
    parts[0]["rowsize"] = np.empty(0, np.int64)
    parts += [select(b, np.flatnonzero(np.isin(b[partitions.POSITION], rows))) for b in blocks]
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return select(joined, np.searchsorted(np.sort(rows), rows))


def _survey(merge: Merge) -> tuple[Array, bool]:
    return merge.rows_gained(), merge.changes_anything()


def _all_variables(merge: Merge) -> Block:
    return merge.subjects() | merge.results()


def _row_sizes(arrays: dict[str, StoredArray], piece: Piece, gained: Array) -> Block:
    """A piece's merged row sizes, which the store's index needs before any row is merged."""
    (stored, added), rowsize = piece.slots(), np.zeros(piece.size, np.int64)
    rowsize[stored] = _stored_rows(arrays, piece)[0]
    rowsize[added] += gained
    return {"rowsize": rowsize}


def _total(block: Block) -> tuple[int]:
    return (int(block["rowsize"].sum()),)


def _lazy(blocks: Any, name: str, dtype: Any, chunks: tuple[int, ...]) -> Any:
    """The lazy array of what opaque blocks hold under `name`, whose lengths are `chunks`."""
    column = graphs.pick(blocks, name, dtype, ())
    return da.Array(column.dask, column.name, (chunks,), meta=np.empty(0, dtype))


def _merged(
    stored: xr.Dataset,
    union: Union,
    inputs: _Inputs,
    pieces: Sequence[Piece],
    gained: Sequence[Array],
) -> xr.Dataset:
    """The merged cohort, lazily, with a partition for each piece."""
    chunks = {"subject": tuple(piece.size for piece in pieces)}
    sizes = [
        graphs.task("row-sizes", _row_sizes, inputs.stored, *pair)
        for pair in zip(pieces, gained, strict=True)
    ]
    rowsize = _lazy(graphs.opaque_array("sizes", sizes), "rowsize", np.int64, chunks["subject"])
    chunks["obs"] = graphs.reduce_partitions("row-sizes", _total, {"rowsize": rowsize})
    blocks = graphs.opaque_array(
        "merged", [inputs.task("merge", _all_variables, p) for p in pieces]
    )

    ids = reconciling.Column("subject", pieces[0].ids.dtype, stored["subject"].attrs)
    variables = {str(name): variable for name, variable in stored.variables.items()}
    variables["rowsize"] = xr.Variable("subject", rowsize, stored["rowsize"].attrs)
    variables.pop(schema.ROW_NUMBER, None)
    for name, column in (union.columns | {"subject": ids}).items():
        data = _lazy(blocks, name, column.dtype, chunks[column.dim])
        variables[name] = xr.Variable(column.dim, data, column.attrs)
    coords = {name: variables.pop(name) for name in map(str, stored.coords) if name in variables}
    attrs = reconciling.attrs_with(stored.attrs, union.roles)
    return schema.renumber(xr.Dataset(variables, xr.Coordinates(coords, indexes={}), attrs))
