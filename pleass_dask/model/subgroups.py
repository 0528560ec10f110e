"""Split a cohort by one of its variables, into a bounded number of subgroups."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pleass_dask.cohort import partitions, schema
from pleass_dask.cohort.clock import Clock
from pleass_dask.core.statistic import Keyed
from pleass_dask.design.variables import is_text
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.visits import sampling_keys_of
from pleass_dask.model.scored_windows import as_dates
from pleass_dask.runtime import graphs
from pleass_dask.runtime.graphs import Block
from pleass_dask.text import as_text
from pleass_dask.windowing.landmark_times import MOMENT

OTHER, MISSING = "(other)", "(missing)"
# Past so many distinct values, numbers are put in bands, and the rarer labels are merged.
_MOST_VALUES, _MOST_MOMENTS = 12, 40
_BANDS, _WINDOWS_IN_A_BAND = 4, 50
_SAMPLED = 20_000


@dataclass(frozen=True)
class Split:
    """The subgroups of a variable: its `values`, or bands that start at them."""

    name: str
    values: Array
    labels: tuple[Any, ...]
    """A label for each of the values, and then `OTHER` and `MISSING`."""
    variable: str | None = None
    """The variable that is read, if it is not called `name`."""

    def places(self, block: Block) -> Array:
        """Each subject's place among the labels."""
        array, count = block[self.variable or self.name], len(self.values)
        if is_text(array):
            text = as_text(pd.Series(array))
            found = pd.Index(self.values).get_indexer(text)
            return np.where(text == "", count + 1, np.where(found < 0, count, found))
        array = array.astype(float)
        bands = np.searchsorted(self.values[1:], array, "right")
        return np.where(np.isnan(array), count + 1, bands)


def subject_arrays(cohort: xr.Dataset, names: Iterable[str]) -> dict[str, Any]:
    """Some variables of the subjects in the cohort's partitions, for a pass that reads no
    results."""
    chunks = partitions.aligned_chunks(cohort)
    arrays = {name: partitions.rechunked(cohort[name].variable, chunks).data for name in names}
    return arrays | {partitions.POSITION: graphs.row_numbers(chunks["subject"])}


def sampled_share(cohort: xr.Dataset) -> float:
    """The inclusion probability that gives a sample of a bounded size."""
    return _SAMPLED / max(cohort.sizes["subject"], 1)


def drawn(block: Block, inclusion: float) -> Array:
    """Which subjects are in the sample with this inclusion probability, in any partitioning."""
    return np.asarray(sampling_keys_of(block[partitions.POSITION]) < inclusion)


def _known(array: Array) -> Array:
    if is_text(array):
        text = as_text(pd.Series(array))
        return np.asarray(text[text != ""])
    return np.asarray(array[~np.isnan(array.astype(float))], float)


def _profile(names: tuple[str, ...], inclusion: float, block: Block) -> Keyed:
    """For each variable: enough distinct values to show if there are too many, and a sample."""
    sampled, found = drawn(block, inclusion), Keyed()
    for name in names:
        distinct = _known(pd.unique(block[name]))[: _MOST_MOMENTS + 1].tolist()
        found[name] = Keyed(distinct=Counter(distinct), sample=(_known(block[name][sampled]),))
    return found


def find_splits(cohort: xr.Dataset, names: tuple[str, ...]) -> tuple[Split, ...]:
    """Choose the subgroups of each named variable, in one pass that reads only those."""
    if not names:
        return ()
    for name in names:
        schema.check_variable(cohort, name, "subject")
    task = partial(_profile, names, sampled_share(cohort))
    seen = graphs.reduce_partitions("subgroups", task, subject_arrays(cohort, names))
    return tuple(
        _split(cohort[name], sorted(profile["distinct"]), np.concatenate(profile["sample"]))
        for name, profile in seen.items()
    )


def _split(variable: xr.DataArray, distinct: list[Any], sample: Array) -> Split:
    """A subgroup for each value if they are few; else the commonest labels, or quantile bands."""
    name, clock = str(variable.name), Clock.of(variable.attrs)
    are_few = len(distinct) <= (_MOST_MOMENTS if name == MOMENT else _MOST_VALUES)
    if variable.dtype.kind in "OUT":
        if len(distinct) > _MOST_MOMENTS:
            distinct = sorted(label for label, _ in Counter(sample).most_common(_MOST_MOMENTS))
        return Split(name, np.array(distinct, object), (*distinct, OTHER, MISSING))
    if are_few:
        values = np.array(distinct, float)
        labels = list(pd.DatetimeIndex(as_dates(values, clock))) if clock.on_calendar else distinct
        return Split(name, values, (*labels, OTHER, MISSING))
    count = _BANDS
    if name == MOMENT:
        count = int(np.clip(len(sample) // _WINDOWS_IN_A_BAND, _BANDS, _MOST_MOMENTS))
    sample = sample if len(sample) else np.array(distinct)
    starts = np.unique(np.quantile(sample, np.arange(count) / count, method="inverted_cdf"))
    if len(starts) == 1:  # Nearly all have the lowest value, and are set against the rest.
        starts = np.append(starts, np.min([x for x in distinct if x > starts[0]], initial=np.inf))
    if clock.on_calendar:
        cuts = np.datetime_as_string(as_dates(starts[1:], clock), "auto").tolist()
    else:
        cuts = _distinct_words(starts[1:])
    between = [f"{low} to under {high}" for low, high in pairwise(cuts)]
    return Split(name, starts, (f"under {cuts[0]}", *between, f"{cuts[-1]} and on", OTHER, MISSING))


def _distinct_words(numbers: Array) -> list[str]:
    """Numbers as text, with as few digits as tell them apart."""
    tries = (
        [np.format_float_positional(x, digits, fractional=False, trim="-") for x in numbers]
        for digits in range(4, 18)
    )
    return next(words for words in tries if len(set(words)) == len(words))
