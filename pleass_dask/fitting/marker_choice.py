"""Which markers a fit uses, where a cohort has more than a model takes."""

import warnings
from functools import partial

import numpy as np
import xarray as xr

from pleass_dask import limits
from pleass_dask.cohort import schema
from pleass_dask.cohort.partitions import Checked
from pleass_dask.design.gathering import CODE, Source
from pleass_dask.errors import DataWarning, listing
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime import graphs
from pleass_dask.runtime.graphs import Block


def most_measured(cohort: xr.Dataset) -> tuple[str, ...]:
    """All of a cohort's markers, or as many as a model takes of those that most subjects have."""
    names = schema.markers(cohort) or ("value",)
    if len(names) <= limits.MARKERS:
        return names
    source = Source.of(cohort, names)
    task = Checked(partial(_count_subjects, source))
    subjects = graphs.reduce_partitions("count-markers", task, source.arrays(cohort, ()))
    order = np.argsort(-subjects, kind="stable")
    kept, rest = np.sort(order[: limits.MARKERS]), order[limits.MARKERS :]
    warnings.warn(
        f"A model takes up to the limit of {limits.MARKERS} markers, so it uses the most widely "
        f"measured of these {len(names):,}. It leaves out {listing((names[k] for k in rest), 5)}, "
        f"which at most {subjects[rest[0]]:,} subjects have. To choose, name them with value=.",
        DataWarning,
        stacklevel=5,
    )
    return tuple(names[k] for k in kept)


def _count_subjects(source: Source, block: Block) -> Array:
    block, count = source.gather(block), len(source.names)
    pairs = np.repeat(np.arange(len(block["rowsize"])) * count, block["rowsize"]) + block[CODE]
    return np.bincount(np.unique(pairs) % count, minlength=count)
