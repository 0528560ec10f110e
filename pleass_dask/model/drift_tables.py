"""A cohort's differences from training, as tables that a reader can take in."""

import numpy as np
import pandas as pd

from pleass_dask.core.entries import Stored
from pleass_dask.core.statistic import Keyed
from pleass_dask.design import Design
from pleass_dask.report.layout import Table, number

_MOST_FLAGS, _MOST_CODES = 10, 20


def flags(drift: pd.DataFrame) -> Table:
    """The flagged rows of `Model.drift`, in words."""
    rows = []
    for name, row in drift[drift["flagged"]].iterrows():
        said = row["change"]
        if any(word in said for word in ("lower", "higher")) and np.isfinite(row["value_now"]):
            said += f" ({number(row['value_now'])}, from {number(row['value_training'])})"
        rows.append((str(name), said))
    return Table("This cohort differs from the training data", (), rows).shortened(_MOST_FLAGS)


def differences(drift: pd.DataFrame) -> Table:
    """All of `Model.drift`, but of the codes only those that moved most."""
    is_code = (drift["kind"] == "code").to_numpy()
    rows = [
        [
            str(name),
            "yes" if row["flagged"] else "",
            *(_percent(row[f"share_{when}"]) for when in ("training", "now")),
            *(number(row[f"value_{when}"]) for when in ("training", "now")),
            "-" if np.isnan(row["shift"]) else f"{row['shift']:+.2f}".replace("-0.00", "+0.00"),
        ]
        for name, row in drift[~is_code | (is_code.cumsum() <= _MOST_CODES)].iterrows()
    ]
    header = (
        "",
        "flagged",
        "recorded in training",
        "recorded here",
        "value in training",
        "value here",
    )
    note = (
        "'Recorded' is the share of subjects or windows that have any record of it. "
        "A value is the median subject's, or the mean prediction before any recalibration. The "
        "shift is in standard deviations, of the level, spread, timing or frequency that changed. "
        "A flag is for a change that is beyond chance, and large enough to matter."
    )
    return Table("", (*header, "shift"), rows, note)


def _percent(share: float) -> str:
    return "-" if np.isnan(share) else f"{share:.0%}"


def sizes(design: Design, stored: Stored, n_subjects: int, profile: Keyed) -> Table:
    """The number of subjects, and how densely they were measured."""
    noun = "subject" if design.lookback is None else "window"
    used, outside, then = profile["n_used"], profile["n_outside"], stored["n_subjects"]
    shares = stored["share_outside"], outside / max(used + outside, 1)
    rows = [
        [f"{noun}s", f"{then:,}", f"{n_subjects:,}"],
        [f"results per {noun}", number(stored["n_visits"] / then), number(used / n_subjects)],
        ["results outside the model's times", *(f"{share:.1%}" for share in shares)],
    ]
    return Table("", ("", "in training", "here"), rows)
