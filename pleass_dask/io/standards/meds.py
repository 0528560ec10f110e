"""`read_meds`: a data set in the Medical Event Data Standard, versions 0.3.3 to 0.4."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from pleass_dask.cohort.label_conventions import MEDS_BIRTH, MEDS_DEATH
from pleass_dask.cohort.schema import SPLITS, Names, Roles, as_names
from pleass_dask.cohort.storage.places import Options, Path, Place
from pleass_dask.errors import DataWarning, InputError, listing
from pleass_dask.io.ingest.column_roles import Layout
from pleass_dask.io.standards.health_records import (
    BIRTH,
    DEATH,
    UNDATED,
    files_by_name,
    sorted_cohort,
    without_unused,
)
from pleass_dask.io.tables.cell_conventions import Reading
from pleass_dask.io.tables.dialect import Dialect
from pleass_dask.io.tables.files import File
from pleass_dask.io.tables.header import Wanted
from pleass_dask.io.tables.parallel_reading import Tables
from pleass_dask.kernels.jit import Array

SUBJECT = "subject_id"
_TIME, _CODE, _VALUE = "time", "code", "numeric_value"
_SPLITS_FILE = "metadata/subject_splits.parquet"
_HELD_OUT = "held_out"
_USUAL_SPLITS = ("train", "tuning", _HELD_OUT)


def read_meds(
    path: Path,
    split: Names = None,
    *,
    time_origin: Any = None,
    time_unit: str | None = None,
    storage_options: Options = None,
) -> xr.Dataset:
    """A cohort from a data set in the Medical Event Data Standard (MEDS).

    Each `code` is a marker, with its `numeric_value` if it has one. Rows with no time are in every
    window of their subject. The rows of birth and death are no markers. Death is the response
    `death`, with the status `death_status`, and the living are censored at their last row. Birth
    gives the covariate `age` in years: for a window at its moment, and for a whole subject at its
    first dated row, or with `time_origin="first_visit"` at time zero.

    Args:
        path: The folder that holds `data/` and `metadata/`, or its fsspec URL.
        split: The split to read, such as "train", or several, or "all". By default all but
            "held_out" are read, with a warning if there is one. A subject's split is the one in
            `metadata/subject_splits.parquet`, or else the folder of its shard.
        time_origin: "calendar" (the default), which label files need; a date; or "first_visit",
            for a model of whole subjects with a `landmark`.
        time_unit: From "seconds" to "years". The default is "days".
        storage_options: Passed to fsspec.

    Returns:
        The cohort, which is lazy if it is larger than one partition.

    Raises:
        InputError: The folder has no shards, or no such split.

    Examples:
        >>> import pathlib, tempfile
        >>> import pandas as pd
        >>> import pleass_dask as pleass
        >>> rows = pd.DataFrame({"subject_id": 1, "code": ["MEDS_BIRTH", "ICD//I10", "MEDS_DEATH"]})
        >>> rows["time"] = pd.to_datetime(["1950-01-01", "2010-01-01", "2020-01-01"])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pathlib.Path(folder, "data/train").mkdir(parents=True)
        ...     rows.to_parquet(f"{folder}/data/train/0.parquet")
        ...     cohort = pleass.read_meds(folder, split="train")
        >>> cohort.code.attrs["pleass_markers"], cohort.age.item(), cohort.death_status.item()
        (['ICD//I10'], 60.0, 1.0)
    """
    root, files = Place.of(path, storage_options), files_by_name(path, storage_options)
    shards = {
        name: file
        for name, file in files.items()
        if name.startswith("data/") and name.endswith(".parquet")
    }
    if not shards:
        raise InputError(
            f"{root} has no Parquet files under data/. Name the folder that holds data/ and "
            "metadata/, and choose a part of it with split= (--split)."
        )
    table = files[_SPLITS_FILE].place if _SPLITS_FILE in files else None
    folders = {_folder(name) for name in shards}
    offered = folders - {""}
    if table is not None:  # Other folders are then mere shards.
        offered = set(_subject_splits(table).unique()) | folders.intersection(_USUAL_SPLITS)
    splits = _chosen_splits(split, offered, root)
    reshape = _Reshape(root, table, splits)
    chosen = [file for name, file in shards.items() if reshape.needs(_folder(name))]
    if not chosen:
        raise InputError(f"{root} has no shards of that split. To read all, pass split='all'.")

    roles = Roles(SUBJECT, _TIME, (_VALUE,), marker=_CODE)
    wanted = Wanted((SUBJECT, _TIME, _CODE), (_VALUE,), labels=(_CODE,), ids=(SUBJECT,))
    reading = Reading(Layout(roles), (_CODE,), Dialect())
    held = Tables(chosen, wanted, reading, hint=False, reshape=reshape).held
    with_death = Roles(SUBJECT, _TIME, (_VALUE,), (DEATH,), marker=_CODE)
    layout = Layout(with_death, "last", time_origin, time_unit, _TIME, static_at_birth=True)
    cohort = sorted_cohort(held, layout)
    if splits is not None and offered - splits:
        cohort.attrs[SPLITS] = sorted(splits - {""})
    return cohort


def _folder(name: str) -> str:
    """The folder of a shard, just below `data/`, or "".

    >>> _folder("data/train/0.parquet"), _folder("data/0.parquet")
    ('train', '')
    """
    return name.split("/")[1] if name.count("/") > 1 else ""


def _subject_splits(table: Place) -> pd.Series:
    """Each subject's split, by id. One that is listed twice is held out if either row says so."""
    from pyarrow import parquet

    try:
        rows = parquet.read_table(pa.BufferReader(table.read()), read_dictionary=["split"])
        frame = rows.select([SUBJECT, "split"]).to_pandas(ignore_metadata=True).dropna()
    except (pa.ArrowException, KeyError) as error:
        raise InputError(
            f"{table} must be a Parquet table with the columns {SUBJECT!r} and 'split': {error}"
        ) from None
    frame = frame.iloc[np.argsort((frame["split"] != _HELD_OUT).to_numpy(), kind="stable")]
    return frame.drop_duplicates(SUBJECT).set_index(SUBJECT)["split"]


def _chosen_splits(split: Names, offered: set[str], root: Place) -> frozenset[str] | None:
    """The splits to read, where "" stands for subjects in none. None is everyone."""
    if split is None:
        if _HELD_OUT not in offered:
            return None
        warnings.warn(
            f"The split {_HELD_OUT!r} of {root} is left out, so that no model is trained on it. "
            f"Choose among {listing(sorted(offered))} and 'all' with split= (--split).",
            DataWarning,
            stacklevel=3,
        )
        return frozenset(offered - {_HELD_OUT} | {""})
    names = as_names(split)
    if "all" in names:
        return None
    if not names or not offered.issuperset(names):
        raise InputError(
            f"{root} has no split {listing(sorted(set(names) - offered, key=str))}. "
            f"Choose among {listing([*sorted(offered), 'all'])}."
        )
    return frozenset(names)


@dataclass(frozen=True)
class _Reshape:
    """Keeps the rows of the chosen splits, and moves births and deaths to a table of subjects."""

    root: Place
    table: Place | None
    """The table of splits. Each task reads it, so that millions of ids are in no graph."""
    splits: frozenset[str] | None

    def needs(self, folder: str) -> bool:
        """Whether a folder of shards is read. The table of splits cannot overrule `held_out`."""
        if self.splits is None or folder in self.splits:
            return True
        return self.table is not None and folder != _HELD_OUT

    def __call__(self, file: File, tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
        listed = _subject_splits(self.table) if self.table and self.splits else None
        for table in tables:
            if listed is not None:
                table = table.filter(self._is_chosen(table[SUBJECT].to_numpy(), listed, file))
            yield from _without_birth_and_death(table)

    def _is_chosen(self, ids: Array, listed: pd.Series, file: File) -> Array:
        splits = self.splits or frozenset()
        if listed.size and (ids.dtype.kind in "iuf") != (listed.index.dtype.kind in "iuf"):
            raise InputError(
                f"The ids are numbers in one of {file.place} and {self.table}, and text in the "
                "other. Give them one type."
            )
        folder = _folder(file.place.path.removeprefix(f"{self.root.path}/"))
        if_unlisted = folder in splits or "" in splits
        is_chosen = np.append(listed.isin(splits).to_numpy(), if_unlisted)
        return np.asarray(is_chosen[listed.index.get_indexer(pd.Index(ids))])


def _without_birth_and_death(table: pa.Table) -> Iterator[pa.Table]:
    """Yield the other rows, then a table of the births and deaths, and any deaths with no time."""
    codes = table[_CODE].combine_chunks()
    is_birth, is_death = (
        pc.starts_with(codes.dictionary, prefix).take(codes.indices).fill_null(False)
        for prefix in (MEDS_BIRTH, MEDS_DEATH)
    )
    is_either, ids, time = pc.or_(is_birth, is_death), table[SUBJECT], table[_TIME]
    others = table.drop_columns(_CODE).filter(is_other := pc.invert(is_either))
    yield others.append_column(_CODE, without_unused(codes.filter(is_other)))
    dates = {BIRTH: pc.if_else(is_birth, time, None), DEATH: pc.if_else(is_death, time, None)}
    yield pa.table({SUBJECT: ids, **dates}).filter(is_either)
    is_undated = pc.and_(is_death, pc.is_null(time, nan_is_null=True))
    yield pa.table({SUBJECT: ids, UNDATED: is_undated}).filter(is_undated)
