"""Cohorts on disk: regular chunks, plus an index of places where subjects begin."""

import numpy as np
import xarray as xr
from dask.base import tokenize

from pleass_dask.cohort import partitions, schema
from pleass_dask.cohort.storage.chunks import StoredArray
from pleass_dask.cohort.storage.places import Options, Path
from pleass_dask.cohort.storage.zarr_store import open_store, write_store
from pleass_dask.runtime import graphs


def write_cohort(cohort: xr.Dataset, path: Path, overwrite: bool, storage_options: Options) -> None:
    """Store a cohort, with an index of the places at which it can be partitioned."""
    schema.check_layout(cohort)
    work = cohort.sizes["subject"] + cohort.sizes["obs"]
    cuts = partitions.find_cuts(cohort, int(np.clip(work // 256, 1, 2**16)))
    write_store(cohort, "cohort", path, overwrite, storage_options, cuts)


def open_cohort(path: Path, *, storage_options: Options = None) -> xr.Dataset:
    """Open a stored cohort lazily, in partitions of whole subjects.

    Args:
        path: A folder or an fsspec URL.
        storage_options: Passed to fsspec.

    Returns:
        The cohort as Dask arrays. Only its metadata and its index of partitions are read now.

    Raises:
        StoreError: The store is missing, unfinished, damaged or too new. A damaged chunk raises
            when it is read.

    Examples:
        >>> import tempfile
        >>> import pleass_dask as pleass
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pleass.simulate(100).pleass.to_zarr(f"{folder}/cohort.zarr")
        ...     pleass.open_cohort(f"{folder}/cohort.zarr").sizes["subject"]
        100
    """
    store = open_store("cohort", path, storage_options)
    assert store.index is not None
    chunks = partitions.choose_chunks(store.index.load())

    def lazily(array: StoredArray) -> object:
        if array.dims not in (("subject",), ("obs",)):
            return array.load()
        sizes = chunks[array.dims[0]]
        name = f"read-{tokenize(store.write_id, array.store.path, array.key, sizes)}"
        return graphs.lazy_array(name, array.bare().read, sizes, array.dtype)

    return schema.mark_aligned(store.dataset({n: lazily(a) for n, a in store.arrays.items()}))
