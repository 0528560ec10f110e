"""Find subjects whose times count from another moment in the new rows than in the store.

This is for a cohort that lacks `schema.ORIGIN`, as those of earlier releases do. A corrected origin
then shows only in results that come again, all shifted by one amount.
"""

import numpy as np
import pandas as pd

from pleass_dask.kernels.jit import Array

_SERIES = ["subject", "marker"]
_RESULT = [*_SERIES, "value"]
_ROUNDING = 2
"""By how many ticks two times may differ from rounding alone."""
_CHANGES_BEYOND_CHANCE = 5
"""How many values, besides each marker's first, make a repeated sequence no coincidence."""


def result_table(subject: Array, ticks: Array, marker: Array, cells: list[Array]) -> pd.DataFrame:
    """A row for each value that has a time. Each column of `cells` has markers of its own."""
    parts = []
    for index, value in enumerate(cells):
        known = np.isfinite(ticks) & ~pd.isna(value)
        columns = {
            "subject": subject[known],
            "marker": marker[known].astype(np.int64) * len(cells) + index,
            "value": value[known],
            "time": ticks[known],
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def shifted_subjects(stored: pd.DataFrame, added: pd.DataFrame) -> Array:
    """The subjects whose stored results come again in `added`, all shifted by one amount.

    After the shift, every stored result within the span of the added ones must be among them. But
    steady or coarse values also recur by chance, so the values must vary: once, if the added
    results begin with the whole stored history, shifted by no more than its length, and otherwise
    several times.

    Args:
        stored: The store's `result_table`.
        added: That of the new rows.
    """
    shift = _likeliest_shifts(stored, added)
    stored, added = (table[table["subject"].isin(shift.index)] for table in (stored, added))
    if stored.empty:
        return np.empty(0, np.int64)
    history = stored.groupby("subject")["time"].agg(["min", "max", "size"])
    span = added.groupby("subject")["time"].agg(["min", "max"]).loc[stored["subject"]]
    time = stored["time"].to_numpy() + shift.loc[stored["subject"]].to_numpy()
    first, last = span["min"].to_numpy() - _ROUNDING, span["max"].to_numpy() + _ROUNDING
    overlap = pd.merge_asof(
        stored.assign(time=time)[(first <= time) & (time <= last)].sort_values("time"),
        added.assign(found=1.0).sort_values("time"),
        on="time",
        by=_RESULT,
        tolerance=_ROUNDING,
        direction="nearest",
    )
    found = overlap.groupby("subject")["found"].agg(["count", "size"]).reindex(history.index)
    changes = (overlap.groupby(_SERIES)["value"].nunique() - 1).groupby("subject").sum()
    interleaves = shift.reindex(history.index).abs() <= history["max"] - history["min"]
    end = (history["max"] + shift + _ROUNDING).loc[added["subject"]].to_numpy()
    n_by_then = (added["time"] <= end).groupby(added["subject"]).sum()
    is_whole = (found["size"] == history["size"]) & (n_by_then == history["size"])
    needed = np.where(interleaves & is_whole, 1, _CHANGES_BEYOND_CHANCE)
    is_shifted = (found["count"] == found["size"]) & (changes.reindex(history.index) >= needed)
    return np.asarray(history.index[is_shifted])


def _likeliest_shifts(stored: pd.DataFrame, added: pd.DataFrame) -> pd.Series:
    """By subject, the shift that brings most stored results onto added ones, unless it is none."""
    # With one added row for each value, there are no more pairs than stored rows.
    pairs = stored.merge(added.drop_duplicates(_RESULT), on=_RESULT, suffixes=("", "_added"))
    shift = pairs["time_added"] - pairs["time"]
    pairs["shift"] = shift.where(shift.abs() > _ROUNDING, 0.0)
    votes = pairs.groupby(["subject", "shift"]).size().reset_index(name="votes")
    votes["distance"] = votes["shift"].abs()
    ranked = votes.sort_values(["votes", "distance"], ascending=[False, True])
    best = ranked.drop_duplicates("subject").set_index("subject")
    return best["shift"][(best["shift"] != 0) & (best["votes"] > 1)]
