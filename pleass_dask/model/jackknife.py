"""Intervals for measures, by a jackknife that leaves out one bucket of whole groups at a time."""

import operator
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from scipy.special import expit, logit, stdtrit

BUCKETS = 20
GAIN, AGAINST = "_gain", "_against"
"""The endings of the names of a measure's gain over a rival, and of the rival's own value."""
_SHARES = (
    *("auc", "concordance", "coverage", "brier", "average_precision"),
    *("flagged", "sensitivity", "specificity", "ppv", "npv", "observed_risk"),
)
_SIGNED = ("bias", "calibration_", "net_benefit", "observed_mean")


def _plus(first: Any, second: Any) -> Any:
    return second if first is None else first if second is None else operator.add(first, second)


def without_each(parts: Sequence[Any]) -> list[Any]:
    """For each of some sums, the total of the others. None stands for no subjects."""
    before = accumulate([None, *parts[:-1]], _plus)
    after = list(accumulate([None, *parts[:0:-1]], _plus))[::-1]
    return list(map(_plus, before, after))


def interval(name: str, value: float, replicates: Sequence[float], level: float) -> list[float]:
    """The two ends of a measure's interval, from its values without each bucket.

    This is the delete-a-group jackknife. With B buckets, and m_b the measure without bucket b,
    stderr^2 = (B - 1) / B * sum((m_b - mean(m))^2), on B - 1 degrees of freedom. By the delta
    method, a share's interval is symmetric in its log odds, and a loss's in its logarithm. A share
    of 0 or 1 has no spread to go by, so its other end is NaN.
    """
    count, reach = len(replicates), np.full(2, np.nan)
    if count > 1:
        stderr = np.sqrt((count - 1) * np.var(replicates))
        reach = stdtrit(count - 1, (1 + level) / 2) * stderr * np.array([-1, 1])
    if name.startswith(_SIGNED) or name.endswith(GAIN):
        ends = value + reach
    elif name.startswith(_SHARES):
        if 0 < value < 1:
            ends = expit(logit(value) + reach / (value * (1 - value)))
        else:
            ends = np.array([0 if value <= 0 else np.nan, 1 if value >= 1 else np.nan])
    else:
        ends = value * np.exp(np.minimum(reach / value, 50)) if value > 0 else value + reach
    return [float(end) for end in ends]


def intervals(
    figures: dict[str, float], replicates: Sequence[dict[str, float]], level: float
) -> dict[str, float]:
    """The `_lower` and `_upper` end of the `interval` of each measure but the counts and widths."""
    found = {}
    for name, value in figures.items():
        if not (name.startswith("n_") or name.endswith("_width")):
            values = [replicate.get(name, np.nan) for replicate in replicates]
            found[f"{name}_lower"], found[f"{name}_upper"] = interval(name, value, values, level)
    return found
