"""Notice several markers that are being read as one."""

import warnings

import numpy as np
import pandas as pd

from pleass_dask.errors import DataWarning, listing

PREVIEW_ROWS = 3_000
_FEWEST_ROWS = 10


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
