"""Intervals for measures, by a jackknife that leaves out one bucket of whole groups at a time."""

import operator
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from scipy.special import expit, logit, stdtrit

BUCKETS = 20
_SHARES = ("auc", "concordance", "coverage", "brier")
_SIGNED = ("bias",)


def _plus(first: Any, second: Any) -> Any:
    return second if first is None else first if second is None else operator.add(first, second)


def without_each(parts: Sequence[Any]) -> list[Any]:
    """For each of some sums, the total of the others. None stands for no subjects."""
    before = accumulate([None, *parts[:-1]], _plus)
    after = list(accumulate([None, *parts[:0:-1]], _plus))[::-1]
    return list(map(_plus, before, after))


def intervals(
    figures: dict[str, float], replicates: Sequence[dict[str, float]], level: float
) -> dict[str, float]:
    """The `_lower` and `_upper` end of each measure, from its values without each bucket.

    This is the delete-a-group jackknife. With B buckets, and m_b the measure without bucket b,
    stderr^2 = (B - 1) / B * sum((m_b - mean(m))^2), on B - 1 degrees of freedom. By the delta
    method, a share's interval is symmetric in its log odds, and a loss's in its logarithm.
    """
    found, count = {}, len(replicates)
    for name, value in figures.items():
        if name.startswith("n_") or name.endswith("_width"):
            continue
        values = np.array([replicate.get(name, np.nan) for replicate in replicates])
        reach = np.full(2, np.nan)
        if count > 1:
            stderr = np.sqrt((count - 1) * values.var())
            reach = stdtrit(count - 1, (1 + level) / 2) * stderr * np.array([-1, 1])
        if name.startswith(_SHARES):
            inside = 0 < value < 1
            ends = expit(logit(value) + reach / (value * (1 - value))) if inside else value + reach
            ends = ends.clip(0, 1)
        elif name in _SIGNED or not value > 0:
            ends = value + reach
        else:
            ends = value * np.exp(np.minimum(reach / value, 50))
        found[f"{name}_lower"], found[f"{name}_upper"] = ends.tolist()
    return found
