"""What the readers of MEDS and OMOP share.

Each reads its files as `read_table` does, and reshapes the rows on the workers into tables of
results and tables of subjects. Those are then sorted into a cohort whose outcome is death.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa
import xarray as xr

from pleass_dask.cohort.storage.places import Options, Path, Place
from pleass_dask.errors import DataWarning, InputError
from pleass_dask.io.ingest import sorting
from pleass_dask.io.ingest.column_roles import Layout
from pleass_dask.io.ingest.scratch import Held
from pleass_dask.io.tables.files import File, find_files
from pleass_dask.runtime import settings

BIRTH, DEATH = "birth", "death"
UNDATED = "\0undated"
"""A column that marks a table of rows which need a date, and have none."""


def files_by_name(path: Path, storage_options: Options) -> dict[str, File]:
    """The files in a folder and below it, by their paths within it."""
    root = Place.of(path, storage_options)
    files = find_files(path, storage_options)
    if not all(file.place.path.startswith(f"{root.path}/") for file in files):
        raise InputError(f"{root} is not a folder. Name the folder that holds the whole data set.")
    return {file.place.path.removeprefix(f"{root.path}/"): file for file in files}


def column_of(table: pa.Table, name: str, kind: pa.DataType) -> pa.Array:
    """A column as one array, or nulls of the type `kind` if the table lacks it."""
    if name not in table.column_names:
        return pa.nulls(len(table), kind)
    return table[name].combine_chunks()


def without_unused(labels: pa.DictionaryArray) -> pa.DictionaryArray:
    """Labels whose dictionary has only what some row holds. Any other would become a marker."""
    used = labels.indices.dictionary_encode()
    return pa.DictionaryArray.from_arrays(used.indices, labels.dictionary.take(used.dictionary))


def has_values(held: Sequence[Held], name: str) -> bool:
    """Whether some table has the column `name`, and not all blank."""
    return any(part.facts.types.get(name) for part in held)


def sorted_cohort(held: Sequence[Held], layout: Layout) -> xr.Dataset:
    """The cohort of the reshaped tables. It has an age if anyone has a date of birth."""
    if undated := sum(part.facts.n_rows for part in held if UNDATED in part.facts.types):
        warnings.warn(
            f"{undated:,} rows of events or deaths have no date, and are left out. Fill the dates "
            "in, to use them.",
            DataWarning,
            stacklevel=3,
        )
    held = [part for part in held if UNDATED not in part.facts.types]
    if has_values(held, BIRTH):
        layout = replace(layout, roles=replace(layout.roles, birth=BIRTH))
    lazy = sum(part.facts.n_rows for part in held) > settings.count("partition-size")
    return sorting.to_cohort(held, layout, lazy=lazy, join_ids=True)
