"""Summarize each table for the client, and catch likely mistakes from summaries and previews.

The mistakes are times with and without an offset from UTC, ids that lost their leading zeros in one
table, and several markers that are being read as one.
"""

import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pleass_dask.cohort.clock import OFFSET_ADVICE
from pleass_dask.cohort.schema import Roles
from pleass_dask.errors import DataWarning, InputError, listing
from pleass_dask.io.ingest.column_roles import Layout
from pleass_dask.io.ingest.columns import EXACT_IDS
from pleass_dask.io.ingest.date_checks import Dates, midnights
from pleass_dask.io.ingest.levels import check_marker_count, labels_of

IDS_SAMPLED = 200
PREVIEW_ROWS = 3_000
_FEWEST_ROWS = 10
_MOST_LEVELS_SENT = 10_000


@dataclass(frozen=True)
class Facts:
    """A summary of one table, small enough to send to the client."""

    n_rows: int
    types: dict[str, pa.DataType | None]
    """None for a column that is all blank."""
    levels: dict[str, pa.Array | None]
    """The labels of each column that has them, or None where they are too many to send."""
    ids: pa.Array
    """The least id, the greatest, and then a sample of `IDS_SAMPLED`."""
    dates: dict[str, Dates]
    midnights: Counter[tuple[str, bool]]
    """Each marker's results at midnight, and in its busiest hour otherwise."""


def describe(subject: str, table: pa.Table, roles: Roles | None = None) -> Facts:
    """Summarize a table whose ids are in the column `subject`, and which may have `roles`."""
    types, levels, dates, n_markers = {}, {}, {}, 0
    for name, column in zip(table.column_names, table.columns, strict=True):
        blank = column.null_count == len(column)
        if pa.types.is_floating(column.type) and not blank and pd.isna(column[0].as_py()):
            blank = pc.all(pc.is_null(column, nan_is_null=True)).as_py()
        types[name] = None if blank else column.type
        if pa.types.is_dictionary(column.type):
            labels = labels_of(column)
            if roles and name == roles.marker:
                n_markers = len(labels)
                check_marker_count(n_markers, name)
            levels[name] = labels if len(labels) <= _MOST_LEVELS_SENT else None
        if pa.types.is_timestamp(column.type) and not blank:
            dates[name] = Dates.of(column)
    sampled = Counter[tuple[str, bool]]()
    if roles and roles.time in dates and (n_markers or not roles.marker):
        sampled = midnights(table, roles, n_markers)
    ids, rows = table[subject], np.random.default_rng(0).random(IDS_SAMPLED) * len(table)
    known = [*pc.min_max(ids).values(), *ids.take(rows.astype(int))] if len(table) else []
    return Facts(len(table), types, levels, pa.array(known, ids.type), dates, sampled)


def check_offsets(dates: Mapping[str, Dates]) -> None:
    """Refuse times of day with an offset from UTC beside others without. Plain dates may pass."""
    zoned = [name for name, column in dates.items() if column.zoned]
    if zoned and (local := [name for name, column in dates.items() if column.local]):
        other = "in another file or partition" if local[0] == zoned[0] else f"in {local[0]!r}"
        raise InputError(
            f"The times in {zoned[0]!r} have an offset from UTC, and those {other} have none. "
            + OFFSET_ADVICE
        )


def check_rounded_ids(facts: Sequence[Facts], name: str) -> None:
    """Warn of ids that are stored as floats, and are too long for those."""
    floats = [i for f in facts if pa.types.is_floating(f.ids.type) for i in f.ids[:2].to_pylist()]
    if max(map(abs, floats), default=0) >= EXACT_IDS:
        warnings.warn(
            f"The ids in {name!r} are floating-point numbers of over 15 digits, so they have been "
            "rounded, and may merge subjects or match none. Keep them as integers or as text.",
            DataWarning,
            stacklevel=5,
        )


def check_padding(facts: Sequence[Facts], layout: Layout) -> None:
    """Notice ids that have leading zeros among the visits and not the subjects, or the reverse."""
    visits, subjects = (
        {str(i) for f in facts if (layout.roles.time in f.types) == side for i in f.ids.to_pylist()}
        for side in (True, False)
    )
    for one, other in (visits, subjects), (subjects, visits):
        bare = {_unpadded(name): name for name in sorted(other - one)}
        if same := sorted(name for name in one - other if _unpadded(name) in bare):
            raise InputError(_padding(same[0], bare[_unpadded(same[0])]))
    # Samples of a large table seldom share an id, but a fixed width shows.
    for one, other in (visits, subjects), (subjects, visits):
        for place in range(len(layout.keys)):
            ours, theirs = _numbers(one, place), _numbers(other, place)
            is_padded = ours and re.match(r"0\d", ours[0])
            if is_padded and theirs and len(theirs[0]) < len(ours[0]):
                warnings.warn(_padding(ours[0], theirs[0]), DataWarning, stacklevel=5)
                return


def _unpadded(name: str) -> str:
    return re.sub(r"(^|/)0+(?=\d+(?:/|$))", r"\1", name)


def _numbers(ids: set[str], place: int) -> list[str]:
    """One part of each id, where that is all digits, from the shortest."""
    parts = (part for name in ids for part in name.split("/")[place : place + 1])
    return sorted(filter(str.isdigit, parts), key=lambda part: (len(part), part))


def _padding(one: str, other: str) -> str:
    return (
        "The tables of visits and of subjects differ in their ids' leading zeros, as in "
        f"{one!r} and {other!r}, so one subject would be two. Write the ids in one way: a "
        "spreadsheet drops the zeros unless the column is text."
    )


def hint_at_marker(preview: pd.DataFrame, subject: str, time: str, value: str) -> None:
    """Warn of a text column that changes within subjects and splits the values into ranges."""
    numbers = pd.to_numeric(preview[value].astype(object), errors="coerce")
    when = preview[time].astype(object)
    for name in preview.columns.difference([subject, time, value], sort=False):
        labels = preview[name].astype(object)
        if pd.api.types.infer_dtype(labels) != "string" or _is_numeric(labels):
            continue
        if labels.groupby(preview[subject].to_numpy()).nunique().mean() < 1.2:
            continue
        groups = numbers.groupby(labels.to_numpy())
        ranges = groups.quantile([0.1, 0.9]).unstack()[groups.count() >= _FEWEST_ROWS]
        if len(ranges) < 2 or ranges[0.9].min() >= ranges[0.1].max():
            continue
        low, high = ranges[0.9].idxmin(), ranges[0.1].idxmax()
        if _interleaved(when[labels == low], when[labels == high]):
            warnings.warn(
                f"The column {name!r} splits the values of {value!r} into different ranges, as "
                f"{listing([low, high])} do, yet all are read as one curve. If it names what was "
                f"measured, pass marker={name!r} (--marker).",
                DataWarning,
                stacklevel=4,
            )
            return


def _is_numeric(labels: pd.Series) -> bool:
    numbers = pd.to_numeric(labels.str.replace(",", "."), errors="coerce")
    return bool(np.mean(numbers.notna() | labels.isna() | (labels == "")) > 0.5)


def _interleaved(first: pd.Series, second: pd.Series) -> bool:
    """Whether two levels are seen over the same times, as the names of visits are not."""
    times = pd.concat([first, second])
    numbers = pd.to_numeric(times, errors="coerce")
    ranks = (numbers if numbers.notna().any() else times.astype(str)).rank(pct=True).to_numpy()
    return bool(abs(np.nanmean(ranks[: len(first)]) - np.nanmean(ranks[len(first) :])) < 0.45)
